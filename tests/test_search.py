"""A sample of the search for wrong successes, on a seed that the manual's tally does not use."""

import numpy as np
import pytest

from experiments.search import peer, trial
from experiments.search.draws import FAMILIES, draw

SEED = 7
FIRST = pytest.param(FAMILIES[0], id=FAMILIES[0].name)
SWEPT = [pytest.param(one, id=one.name, marks=pytest.mark.exhaustive) for one in FAMILIES]


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.name)
def test_the_known_answers_are_those_that_scipy_finds(family):
    draws = [draw(family, SEED, index) for index in range(9)]
    assert np.median([trial.error(family, d, peer.states(family, d)) for d in draws]) < 100


@pytest.mark.parametrize("family", [FIRST, *SWEPT[1:]])
def test_no_success_is_wrong_unless_scipy_is_far_off_too(family):
    for index in range(200):
        d = draw(family, SEED, index)
        error = trial.error(family, d, trial.states(family, d))
        assert not np.isnan(error), f"draw {index} failed"
        if error > trial.WRONG:
            assert trial.error(family, d, peer.states(family, d)) > trial.RIGHT, index


@pytest.mark.parametrize("family", SWEPT[:1])
def test_no_gradient_is_wrong_where_the_value_is_right(family):
    for index in range(60):
        d = draw(family, SEED, index)
        if (
            family.has_gradient(d)
            and trial.error(family, d, trial.states(family, d)) <= trial.WRONG
        ):
            assert trial.gradient_error(family, d) <= trial.WRONG, index
