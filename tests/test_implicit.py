"""Stiff terms at either scale, and the linear solvers behind them."""

import jax.numpy as jnp
import numpy as np
import pytest

import mrijax
from mrijax.problems import kaps
from tests.equations import zero


@pytest.mark.parametrize("fast_method", ["ESDIRK32", "ESDIRK43"])
def test_an_implicit_fast_solve_ignores_the_fast_rate(fast_method):
    def run(rate):
        problem = kaps(rate)
        terms = problem.f_slow, problem.f_fast, problem.y0, problem.ts, problem.args
        solution = mrijax.solve(*terms, fast_method=fast_method, rtol=1e-5, atol=1e-5)
        np.testing.assert_allclose(solution.ys, problem.reference(), atol=2e-4)
        return int(solution.stats.fast_steps + solution.stats.rejected_fast_steps)

    assert run(1e8) < 1.5 * run(1e4)


def diffusion(t, u, args):
    return (jnp.roll(u, 1) - 2 * u + jnp.roll(u, -1)) * (len(u) / 2 / np.pi) ** 2


def eigenvalues(points):
    return -((2 * np.sin(np.pi * np.arange(points) / points) * points / 2 / np.pi) ** 2)


def by_fourier(t, u, args, gamma, residual):
    damping = (1 - gamma * eigenvalues(len(u))).astype(complex)
    return jnp.fft.ifft(jnp.fft.fft(residual.astype(complex)) / damping).real


@pytest.mark.parametrize(
    ("points", "newton"),
    [(100, None), (100, mrijax.Newton("gmres")), (5000, mrijax.Newton(preconditioner=by_fourier))],
    ids=["dense", "GMRES", "preconditioned"],
)
@pytest.mark.quick("preconditioned")
def test_implicit_diffusion_takes_long_steps(points, newton):
    x = 2 * np.pi * np.arange(points) / points
    modes = np.stack([np.sin(x), np.cos(7 * x)])
    f_slow = mrijax.IMEX(lambda t, u, _: u / 2, diffusion)
    options = {"rtol": 1e-5, "atol": 1e-5, "newton": newton}
    solution = mrijax.solve(f_slow, lambda t, u, _: -u, modes.sum(axis=0), [0, 1], **options)
    expected = np.exp(eigenvalues(points)[[1, 7]] - 0.5) @ modes
    np.testing.assert_allclose(solution.y_final, expected, atol=3e-5)
    assert solution.stats.steps < 150  # An explicit method needs points^2 / 25.
    if newton is None:
        assert 3 * solution.stats.jacobian_evals < solution.stats.steps


def test_a_newton_failure_is_a_rejected_step():
    def run(controller):
        options = {"method": "IRK21a", "first_step": 0.9, "controller": controller, "rtol": 1e-5}
        return mrijax.solve(lambda t, y, _: y**2, zero, 1.0, [0, 0.9], **options)

    # The stage equation z = 1 + 0.45 (1 + z^2) has no root.
    assert run(mrijax.FixedStep(0.9, 1)).status == mrijax.Status.NEWTON_FAILED
    adaptive = run(None)
    assert adaptive.stats.rejected_steps > 0 and adaptive.y_final == pytest.approx(10, rel=1e-3)
