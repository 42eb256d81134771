"""A numerical failure is a status of one member, and says what to do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mrijax
from mrijax import Status
from tests.equations import DECAY, blow_up, both_controllers, linear, rotation


@both_controllers
def test_one_member_blows_up(controller):
    solution = jax.vmap(lambda y0: blow_up(y0, controller=controller))(jnp.array([0.5, 2, -1]))
    assert solution.success.tolist() == [True, False, True]
    np.testing.assert_allclose(solution.ys[::2, -1], [1, -0.5], rtol=1e-6)
    assert solution.t_final[1] == pytest.approx(0.5, abs=1e-5)
    assert np.isnan(solution.ys[1, -1])
    assert solution.stats.slow_evals[1] < 50_000
    assert "3 members: 2 SUCCESS, 1 " in str(solution)
    with pytest.raises(mrijax.SolveError, match=r"(?s)1 of 3.*member 1 at t = 0\.(5|4999)"):
        solution.raise_for_status()


@both_controllers
def test_step_limit_leaves_the_time_and_state_reached(controller):
    solution = rotation(max_steps=3, controller=controller)
    assert solution.status == Status.MAX_STEPS and str(solution.status) == "MAX_STEPS"
    assert solution.stats.steps + solution.stats.rejected_steps == 3
    assert 0 < solution.t_final < 1 and np.isnan(solution.ys[1])
    assert abs(solution.y_final - np.exp((-1 - 50j) * float(solution.t_final))) < 1e-7
    with pytest.raises(mrijax.SolveError, match=r"(?s)max_steps.*stiff"):
        solution.raise_for_status()


@both_controllers
def test_bad_starts_fail_at_once(controller):
    solution = jax.vmap(lambda y0: linear(y0=y0, controller=controller))(
        jnp.array([1, np.nan, np.inf])
    )
    assert solution.status.tolist() == [Status.SUCCESS, Status.BAD_START, Status.BAD_START]
    assert solution.ys[0, -1] == pytest.approx(np.exp(-3), abs=1e-7)
    assert not solution.stats.steps[1:].any() and not solution.stats.rejected_steps[1:].any()


def half(t, y, args):
    return y / 2


def half_below_twenty(t, y, args):
    return y / 2 + 0 * jnp.sqrt(20 - y)


@both_controllers
@pytest.mark.parametrize("terms", [(half, half_below_twenty), (half_below_twenty, half)])
@pytest.mark.quick("terms0-default", "terms1-default", "terms1-H-M")
def test_nan_in_a_trial_step_is_a_rejection(controller, terms):
    options = {"rtol": 1e-4, "atol": 1e-4, "first_step": 3, "controller": controller}
    solution = mrijax.solve(*terms, 1.0, [0, np.log(19.9)], **options)
    assert solution.success and solution.stats.rejected_steps > 0
    assert solution.ys[-1] == pytest.approx(19.9, rel=1e-3)

    beyond = mrijax.solve(*terms, 1.0, [0, 4], **options)
    assert not beyond.success and np.isfinite(beyond.y_final)
    assert beyond.t_final == pytest.approx(np.log(20), abs=1e-2)


@both_controllers
def test_a_fast_solve_that_gives_up_is_never_a_wrong_success(controller):
    solution = rotation(first_step=1, max_fast_steps=5, controller=controller)
    assert solution.stats.rejected_steps > 0
    assert not solution.success or abs(solution.ys[-1] - np.exp(-1 - 50j)) < 1e-6


def test_total_fast_steps_are_bounded():
    limits = {"max_fast_steps": 1000, "max_total_fast_steps": 10_000}
    solution = linear((-1.0, -1e12), fast_method="Tsitouras", **limits)
    assert solution.status == Status.MAX_FAST_STEPS
    assert solution.stats.fast_steps < 20_000
    with pytest.raises(mrijax.SolveError, match="stiff"):
        solution.raise_for_status()


def test_a_fixed_step_that_overflows_is_a_failure():
    solution = linear((-1.0, -1e200), controller=mrijax.FixedStep(0.1, 2))
    assert solution.status == Status.NOT_FINITE and solution.t_final == 0


def test_a_hundred_thousand_steps_finish_within_the_default_bounds():
    solution = linear(max_step=1e-5)
    assert solution.success and solution.stats.steps >= 100_000
    assert solution.ys[-1] == pytest.approx(np.exp(-3), rel=1e-11)


def test_bad_traced_arguments_become_statuses():
    def run(ts, rtol, max_step):
        return linear(DECAY, ts=ts, rtol=rtol, max_step=max_step)

    good = [0.0, 0.5, 1.0]
    ts = jnp.array([good, [0, 2, 1], [0, 0.5, np.nan], good, good, good])
    rtols, max_steps = jnp.array([1e-8] * 3 + [-1, np.nan, 1e-8]), jnp.array([1.0] * 5 + [0.0])
    solution = jax.vmap(run)(ts, rtols, max_steps)
    assert solution.status.tolist() == [0] + [Status.BAD_TIMES] * 2 + [Status.BAD_OPTION] * 3
    assert np.isnan(solution.ys[1:]).all()
