"""The stabilised pairs take long steps on a stiff fast term, and stay accurate."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mrijax
from tests.equations import rotation, zero

PAIRS = {"Stabilised-3": 38, "Stabilised-4": 14}
TS = np.linspace(0, 2, 5)


def relaxation(t, y, args):
    """Draws y to cos t, at a rate that falls by the factor exp(-fading) in each unit of time."""
    rate, fading = args
    return -rate * jnp.exp(-fading * t) * (y - jnp.cos(t)) - jnp.sin(t)


def relax(fast_method, rate, fading=0.0, y0=1.0, **options):
    options |= {"fast_method": fast_method, "rtol": 1e-5, "atol": 1e-5, "stops": TS}
    return mrijax.solve(zero, relaxation, y0, TS, (rate, fading), **options)


@pytest.mark.parametrize(("name", "length"), PAIRS.items())
def test_the_stability_interval(name, length):
    table = mrijax.butcher_table(name)
    one = np.ones(table.stages)
    growth = [
        1 + z * table.b @ np.linalg.solve(np.eye(table.stages) - z * table.A, one)
        for z in -np.linspace(0.01, length, 500)
    ]
    assert np.abs(growth).max() < 1


@pytest.mark.parametrize(("name", "length"), PAIRS.items())
def test_steps_stay_just_inside_the_interval(name, length):
    rate, covered = 1e5, 1.2 * TS[-1]  # ERK45a covers a fifth of each step twice.
    solution = relax(name, rate, y0=2.0)
    np.testing.assert_allclose(solution.ys[1:], np.cos(TS[1:]), atol=2e-5)
    assert int(solution.stats.fast_steps) < 1.3 * rate * covered / length
    assert 10 * solution.stats.rejected_fast_steps < solution.stats.fast_steps


@pytest.mark.parametrize(("name", "length"), PAIRS.items())
def test_steps_follow_a_stiffness_that_fades(name, length):
    rate, fading = 1e6, 10.0
    solution = relax(name, rate, fading)
    np.testing.assert_allclose(solution.ys, np.cos(TS), atol=1e-4)
    assert int(solution.stats.fast_steps) < 1.6 * rate / fading / length


@pytest.mark.parametrize("name", PAIRS)
def test_an_oscillation_is_solved_too(name):
    assert abs(rotation(fast_method=name).ys[-1] - np.exp(-1 - 50j)) < 1e-7


def test_a_jump_in_the_state_is_not_taken_for_stiffness():
    def two_slopes(t, y, args):
        return jnp.where(y > 1, -1.0, -2.0)

    def solve(y0):
        return mrijax.solve(zero, two_slopes, y0, [0, 1], fast_method="Stabilised-4")

    y0s = 1 + np.geomspace(1e-12, 0.5, 40)
    solutions = jax.vmap(solve)(y0s)
    np.testing.assert_allclose(solutions.ys[:, -1], 1 - 2 * (2 - y0s), atol=1e-3)
    assert solutions.stats.fast_steps.max() < 300


@pytest.mark.exhaustive
def test_lockstep_matches_solo_runs_in_float32():
    def run(rate):
        return relax("Stabilised-4", rate, np.float32(0), np.float32(2))

    rates = np.array([1, 1e2, 1e4], np.float32)
    together = mrijax.ensemble(run, schedule="lockstep")(rates)
    exact = np.cos(TS) + np.exp(-np.outer(rates, TS))
    np.testing.assert_allclose(together.ys, exact, atol=1e-4)
    alone = [run(rate).stats.fast_evals for rate in rates]
    np.testing.assert_allclose(together.stats.fast_evals, alone, rtol=0.1)


@pytest.mark.parametrize("autodiff", ["forward", "reverse"])
@pytest.mark.exhaustive
def test_derivatives(autodiff):
    def final(rate):
        def to_ramp(t, y, rate):
            return rate * (t - y)

        options = {"fast_method": "Stabilised-3", "autodiff": autodiff, "rtol": 1e-9, "atol": 1e-9}
        return mrijax.solve(zero, to_ramp, 0.0, [0, 1], rate, **options).ys[-1]

    derivative = {"forward": jax.jacfwd, "reverse": jax.grad}[autodiff]
    assert derivative(final)(2000.0) == pytest.approx(2000.0**-2, rel=1e-4)  # y(1) = 1 - 1 / rate
