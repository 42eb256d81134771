"""The paper's measures against values worked out by hand, and its optimal search."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

from mrijax.problems import kaps, kpr
from mrijax.tuning import FAILURE, Case, Measures, Suite, optimal_steps, relative_error


def test_spectral_and_pointwise_errors():
    truth, error = np.diag([10.0, 1.0]), np.diag([0.3, 0.2])
    assert relative_error(truth + error, truth) == pytest.approx(0.03)
    assert relative_error(truth + error, truth, "pointwise") == pytest.approx(0.2)


def test_error_of_a_batch_of_pytrees_is_nan_for_the_unfinished_member_alone():
    truth = {"u": np.array([3.0]), "v": np.array([[4.0]])}
    ys = {"u": np.array([[3.0], [np.nan]]), "v": np.array([[[5.0]], [[4.0]]])}
    np.testing.assert_allclose(relative_error(ys, truth), [0.2, np.nan])


def test_deviations_and_objective():
    fields = dict(success=[True, False], error=[1e-5, np.nan], slow_evals=[30, 1], tol=1e-3)
    fields |= dict(fast_evals=[500, 1], slow_baseline=10, fast_baseline=100)
    fields |= dict(steps=0, rejected_steps=0)
    measures = Measures(**{name: np.array(value) for name, value in fields.items()})
    np.testing.assert_allclose(measures.error_deviation, [-2, np.nan])
    np.testing.assert_allclose(measures.slow_cost_deviation, [3, np.nan])
    np.testing.assert_allclose(measures.fast_cost_deviation, [5, np.nan])
    np.testing.assert_allclose(measures.objective, [10 * 3 + 5 + 10 * 4, FAILURE])


# From https://github.com/fishac/AdaptiveHMControllerPaper (commit e183ad0), with the fast cost
# summed over the chosen steps; the authors' own totals for KPR are 684 and 1884.
@pytest.mark.parametrize(
    ("build", "method", "tol", "steps", "slow", "fast"),
    [
        (kpr, "ERK33a", 1e-3, 23, 69, 756),
        (kpr, "ERK33a", 1e-5, 71, 213, 2856),
        (kaps, "ESDIRK34a", 1e-5, 76, 760, 912),
    ],
)
def test_optimal_search_finds_the_authors_steps(build, method, tol, steps, slow, fast):
    problem = build()
    best = optimal_steps(problem, tol, method=method, increment=0.1)
    assert (len(best.H), best.slow_evals, best.fast_evals) == (steps, slow, fast)
    assert best.H.sum() == pytest.approx(problem.ts[-1])


def test_optimal_search_stops_and_says_why():
    with pytest.raises(RuntimeError, match="after max_steps=3"):
        optimal_steps(kpr(), 1e-5, method="ERK33a", max_steps=3)
    with pytest.raises(RuntimeError, match="could not follow the true solution"):
        optimal_steps(dataclasses.replace(kpr(), y0=np.full(2, np.nan)), 1e-3, method="ERK33a")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: relative_error(np.ones(3), np.ones(3), "max"), "not an error measure"),
        (lambda: relative_error(np.ones(3), np.ones(4)), r"ys has shape \(3,\)"),
        (lambda: relative_error(np.ones(3), np.zeros(3)), "zero at every time"),
        (lambda: optimal_steps(kpr(), 0.0), "tol must be one positive number"),
        (lambda: optimal_steps(kpr(), 1e-3, increment=-1), "increment=-1"),
        (lambda: optimal_steps(kpr(), 1e-3, method="MERK43"), "cost of MRI-GARK methods"),
        (lambda: Case(jnp.sin, 1e-3), "wrap your equation"),
        (lambda: Case(kpr(), 1e-3, baseline=(0, 5)), "two positive counts"),
        (lambda: Suite([]), "one or more Case"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
