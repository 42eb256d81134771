"""Published stiff and multirate problems, solved with no option but the tolerance."""

from functools import cache

import numpy as np
import pytest
from scipy.linalg import expm

import mrijax
from experiments import published

exhaustive = pytest.mark.exhaustive


@cache
def problem(name):
    """Built once, so that every tolerance reuses its program."""
    return getattr(published, name)()


def solve(name, rtol=1e-6):
    solution = mrijax.solve(*problem(name), rtol=rtol)
    assert solution.status == mrijax.Status.SUCCESS, solution
    return solution


def assert_within_100_tolerances(found, expected, rtol=1e-6):
    np.testing.assert_allclose(found, expected, rtol=100 * rtol, atol=rtol)


@pytest.mark.parametrize(
    ("name", "fast_evals"),
    [
        ("rober", 50_000),
        pytest.param("hires", 230_000, marks=exhaustive),
        pytest.param("orego", 420_000, marks=exhaustive),
        pytest.param("pollu", 20_000, marks=exhaustive),
    ],
)
def test_a_problem_of_the_test_set_is_solved_within_its_budget(name, fast_evals):
    solution = solve(name)
    assert_within_100_tolerances(solution.y_final, published.REFERENCE[name])
    assert solution.stats.fast_evals <= fast_evals


@pytest.mark.parametrize("rtol", np.geomspace(1e-3, 1e-8, 21).tolist())
def test_rober_is_right_at_every_tolerance(rtol):
    assert_within_100_tolerances(solve("rober", rtol).y_final, published.REFERENCE["rober"], rtol)


@exhaustive
def test_the_two_way_coupling_follows_its_matrix_exponential():
    *_, y0, ts, _ = problem("twoway")
    matrix = np.array([[0, 100, 1], [-100, 0, 0], [1, 0, -1]])
    exact = np.array([expm(t * matrix) @ np.asarray(y0) for t in ts.tolist()])
    ys = np.asarray(solve("twoway").ys)
    # The oscillator passes through zero, so its error is measured against its amplitude of 10.
    np.testing.assert_allclose(ys, exact, rtol=1e-4, atol=1e-3)
    for t, printed in published.REFERENCE["twoway"].items():
        np.testing.assert_allclose(ys[round(10 * t)], printed, rtol=1e-4, atol=1e-3)


@exhaustive
def test_the_brusselator_matches_the_values_that_sundials_prints():
    rms = np.sqrt((np.asarray(solve("brusselator_1d").ys) ** 2).mean(axis=2))
    for t, printed in published.REFERENCE["brusselator_1d"].items():
        np.testing.assert_allclose(rms[round(10 * t)], printed, rtol=1e-4)
