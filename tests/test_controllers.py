"""Each controller's formula, against values worked out here from Fish and Reynolds' paper."""

import math

import jax.numpy as jnp
import numpy as np
import pytest

import mrijax
from tests.equations import TIGHT, linear_fast, linear_slow, zero

P, p = 3, 2
# (H, M, slow error, fast error) of three accepted steps, oldest first.
STEPS = [(0.1, 100, 0.2, 0.1), (0.12, 120, 0.05, 0.4), (0.15, 90, 0.3, 0.02)]
SLOW, FAST = ([0.5 / step[k] for step in reversed(STEPS)] for k in (2, 3))  # eta, newest first


def drive(controller, steps):
    proposal, state = controller.init(jnp.array(steps[0][0]))
    for H, *rest in steps:
        M, slow, fast = map(jnp.float64, rest)
        sub_cycles = proposal.ratio is not None
        sizes = (M, None) if sub_cycles else (None, jnp.float64(proposal.fast_tolerance))
        attempt = mrijax.Attempt(jnp.array(H), *sizes, slow, fast, P, p)
        accepted, proposal, state = controller.update(state, attempt)
    return accepted, proposal


def power_product(bases, exponents):
    return math.prod(base**exponent for base, exponent in zip(bases, exponents, strict=False))


@pytest.mark.parametrize(
    ("controller", "slow_gains", "fast_gains", "trend"),
    [
        (mrijax.ConstantConstant(), [0.42], [0.44], False),
        (mrijax.LinearLinear(), [1.36 / 2, -0.82 / 2], [1.84 / 2, -0.94 / 2], True),
        (mrijax.PIMR(), [1.04 / 2, -0.18 / 2], [1.14 / 2, -0.34 / 2], False),
        (mrijax.PIDMR(), [1.22 / 3, -0.44 / 3, 0.34 / 3], [1.62 / 3, -0.88 / 3, 0.46 / 3], False),
    ],
)
def test_multirate_formulas(controller, slow_gains, fast_gains, trend):
    slow, fast = power_product(SLOW, slow_gains), power_product(FAST, fast_gains)
    H = 0.15 * (0.15 / 0.12 if trend else 1) * slow ** (1 / P)
    M = 90 * (90 / 120 if trend else 1) * slow ** ((p + 1) / (P * p)) * fast ** (-1 / p)
    accepted, proposal = drive(controller, STEPS)
    assert accepted and proposal.step == pytest.approx(0.85 * H, rel=1e-13)
    assert proposal.ratio == math.ceil(0.85 * M)


@pytest.mark.parametrize(
    ("controller", "growth"),
    [
        (mrijax.I(), 0.3 ** (-1 / P)),
        (mrijax.PI(), 0.3 ** (-0.6 / P)),
        (mrijax.PID(), 0.3 ** (-0.49 / P) * 0.05 ** (0.34 / P) * 0.2 ** (-0.1 / P)),
        (mrijax.Gustafsson(), 0.15 / 0.12 * 0.3 ** (-0.8 / P) * 0.05 ** (0.6 / P)),
    ],
)
def test_single_rate_formulas(controller, growth):
    proposal = drive(controller, STEPS)[1]
    assert proposal.step == pytest.approx(0.85 * 0.15 * growth, rel=1e-13) and proposal.ratio == 90


def test_the_errors_of_both_scales_share_one_budget():
    accepted, proposal = drive(mrijax.ConstantConstant(), [*STEPS, (0.2, 50, 0.6, 0.5)])
    assert not accepted and proposal.step == pytest.approx(0.3 * 0.2) and proposal.ratio == 90


@pytest.mark.parametrize("controller", [mrijax.Decoupled(), mrijax.HTol()])
def test_slow_rule_of_the_adaptive_fast_controllers(controller):
    accepted, proposal = drive(controller, [(0.1, 0, 0.0625, 50)])
    assert accepted and proposal.step == pytest.approx(0.1 * 0.85 * 2)
    accepted, proposal = drive(controller, [(0.1, 0, 16, 0.1)])
    assert not accepted and proposal.step == pytest.approx(0.1 * 0.85 / 2)


def test_htol_steers_the_summed_fast_error_to_its_target():
    first = mrijax.HTol().init(jnp.array(0.1))[0].fast_tolerance
    proposal = drive(mrijax.HTol(), [(0.1, 0, 1, 4 * 2 ** (4 - p))])[1]
    assert proposal.fast_tolerance == pytest.approx(first / 4)


@pytest.mark.parametrize("strategy", ["FS", "SA-mean", "SA-max", "LASA-mean", "LASA-max"])
def test_fast_error_strategies(strategy):
    """ERK33 has 4 stages and 3 fast solves; Heun's method multiplies y by R, and Euler's by E."""
    z = -0.05
    R, E = 1 + z + z**2 / 2, 1 + z
    local = [(R - E) * (1 + R) * R ** (2 * leg) for leg in range(3)]
    by_stage = [(R**2 - E**2) * R ** (2 * leg) for leg in range(3)]
    expected = {
        "FS": R**6 - E**6,
        "SA-mean": sum(by_stage) / 4,
        "SA-max": max(by_stage),
        "LASA-mean": sum(local) / 4,
        "LASA-max": max(local),
    }
    options = {"method": "ERK33", "fast_method": "Heun-Euler", "rtol": 0, "atol": 1}
    result = mrijax.step(zero, linear_fast, 1.0, 0, 0.3, 6, (0, -1), fast_error=strategy, **options)
    assert result.fast_error == pytest.approx(expected[strategy], rel=1e-10)


def test_slow_evaluations_stay_flat_as_the_rates_part():
    def run(omega):
        rates = np.array([-1, 0j]), np.array([0, -1j * omega])
        return mrijax.solve(linear_slow, linear_fast, np.ones(2, complex), [0, 1], rates, **TIGHT)

    solutions = {omega: run(omega) for omega in (50, 500, 5000)}
    for omega, solution in solutions.items():
        np.testing.assert_allclose(solution.y_final, np.exp([-1, -1j * omega]), atol=1e-6)
        assert int(solution.stats.slow_evals) < 1.2 * int(solutions[50].stats.slow_evals)
