"""Objects that version 0.1 has pickled still load and work.

The file was written by commit 55acae7 on JAX 0.10, in float64. All its objects are of KPR.
"""

import pickle
from pathlib import Path

import numpy as np
import pytest

import mrijax
from mrijax._solve.records import method_code
from mrijax.problems import kpr


@pytest.fixture(scope="module")
def stored():
    path = Path(__file__).with_name("data") / "objects_55acae7.pickle"
    return pickle.loads(path.read_bytes())


def test_the_code_of_a_method_never_changes():
    """A stored solution holds these numbers. The file lists the names of version 0.2 in order."""
    names = (Path(__file__).with_name("data") / "method_codes.txt").read_text().splitlines()
    assert [method_code(name) for name in names] == list(range(len(names)))


def test_a_suite_measures_a_controller(stored):
    measures = stored["suite"].measure(mrijax.PIMR())
    # Fish and Reynolds stored 102 slow evaluations for this case: ERK33a at a tolerance of 1e-3.
    assert measures.slow_evals.tolist() == [102]
    assert measures.slow_baseline.tolist() == [100]


def test_a_split_evaluates_its_terms(stored):
    problem = kpr()
    point = 0.3, problem.y0, problem.args
    np.testing.assert_array_equal(stored["split"].f_slow(*point), problem.f_slow(*point))
    np.testing.assert_array_equal(stored["split"].f_fast(*point), problem.f_fast(*point))


def test_a_solution_keeps_its_states_and_the_names_of_its_methods(stored):
    solution = stored["solution"]
    assert solution.status == mrijax.Status.SUCCESS
    np.testing.assert_allclose(solution.ys, kpr().reference(), rtol=1e-4)
    assert list(solution.history.method) == ["MERK43"] * 4
    assert list(solution.history.fast_method) == ["Tsitouras"] * 4
