"""`solve_verified` reports success only within the tolerance."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mrijax
from mrijax import Status
from mrijax.problems import bicoupling
from tests.equations import half_square, linear_fast, linear_slow


def sweep(solver, **options):
    problem, tolerances = bicoupling(), np.array([1e-3, 5e-4, 3e-4, 2e-4, 1e-4, 1e-5, 1e-7])
    terms, exact = (problem.f_slow, problem.f_fast, problem.y0, problem.ts), problem.reference()
    solutions = jax.vmap(lambda tol: solver(*terms, rtol=tol, atol=tol, **options))(tolerances)
    scaled = (np.asarray(solutions.ys) - exact) / np.multiply.outer(tolerances, 1 + abs(exact))
    return solutions, np.sqrt((scaled**2).mean(axis=2))


def test_the_global_error_holds_where_a_plain_solve_exceeds_it():
    # The default methods would be within the tolerance here with no second solve.
    named = {"method": "ERK45a", "fast_method": "Tsitouras"}
    plain, plain_errors = sweep(mrijax.solve, **named)
    verified, errors = sweep(mrijax.solve_verified, **named)
    assert plain_errors.max() > 1
    assert verified.success.all() and errors.max() <= 1 and verified.error.max() <= 1
    # Here the error falls far more slowly than the tolerance.
    assert (errors.max(axis=1) <= verified.error.max(axis=1)).all()
    assert (verified.stats.slow_evals > 2 * plain.stats.slow_evals).all()


def test_the_estimate_bounds_the_true_error():
    verified, errors = sweep(mrijax.solve_verified)
    assert (errors.max(axis=1) <= verified.error.max(axis=1)).all()


@pytest.mark.exhaustive
def test_each_member_has_its_own_verdict():
    def run(y0, end, tol):
        options = {"rtol": tol, "atol": tol, "event": lambda t, y, _: y + 0.6}
        return mrijax.solve_verified(half_square, half_square, y0, [0, end], 1.0, **options)

    y0s, ends = np.array([0.5, 2, -1, 0.5, 0.5]), np.array([1.0, 1, 1, 0, 1])
    found = mrijax.ensemble(run, schedule="lockstep")(y0s, ends, np.array([1e-6] * 4 + [3e-16]))
    assert found.success.tolist() == [True, False, True, True, False]
    assert found.status[2] == Status.EVENT and found.status[4] == Status.NOT_VERIFIED
    assert found.ys[0, 1] == pytest.approx(1, abs=2e-6)
    assert found.t_final[2] == pytest.approx(2 / 3, abs=2e-6)


def test_chaos_is_not_verified():
    def lorenz_slow(t, y, args):
        return jnp.stack([0.0, y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]])

    def lorenz_fast(t, y, args):
        return jnp.stack([10 * (y[1] - y[0]), 0.0, 0.0])

    solution = mrijax.solve_verified(lorenz_slow, lorenz_fast, np.ones(3), [0, 1, 80], rtol=1e-4)
    assert solution.status == Status.NOT_VERIFIED and solution.error[1] < 1 < solution.error[2]
    with pytest.raises(mrijax.SolveError, match="chaotic"):
        solution.raise_for_status()


def test_it_has_a_gradient():
    def final(p):
        return mrijax.solve_verified(linear_slow, linear_fast, 1.0, [0, 1], (-p, -2.0)).ys[-1]

    assert jax.grad(final)(1.0) == pytest.approx(-np.exp(-3), rel=1e-5)


@pytest.mark.parametrize("position", [0, pytest.param(1, marks=pytest.mark.exhaustive)])
def test_either_term_may_be_none(position):
    """Over 30 periods, the errors of the steps add up to more than the tolerance."""
    terms = [None, None]
    terms[position] = lambda t, y, _: (y[0] ** 2 + y[1] ** 2) * jnp.array([y[1], -y[0]])
    solution = mrijax.solve_verified(*terms, np.array([0, 1.0]), [0, 200], rtol=1e-4, atol=1e-4)
    assert solution.success and solution.error.max() <= 1
    np.testing.assert_allclose(solution.y_final, [np.sin(200), np.cos(200)], rtol=1e-4, atol=1e-4)


def test_fixed_steps_are_refused():
    with pytest.raises(ValueError, match="ignores the tolerances"):
        terms = linear_slow, linear_fast, 1.0, [0, 1], (-1, -2)
        mrijax.solve_verified(*terms, controller=mrijax.FixedStep(0.1, 2))
