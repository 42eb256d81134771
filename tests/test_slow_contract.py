"""A slow method that lives wholly in this file runs through the real loop and its derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mrijax
from mrijax._fast.contract import Work
from mrijax._slow.contract import Review, SlowMethod, SlowStart, SlowState, SlowStep

STEP = 1 / 16
TS = [0, 0.5, 1]


class TwoStep(SlowMethod):
    """Adams and Bashforth's method of order 2 at equal steps. Its value is the last slope.

    It reports an error of 2 on its third attempt, and its memory counts the attempts.
    """

    def init(self, equation, span, y, first_step):
        state = SlowState(values=equation.slope(span.time(0), y), memory=jnp.int32(0))
        return SlowStart(state, jnp.array(STEP), Work(slow_evals=1))

    def step(self, task, state, observations):
        slope = task.equation.slope(task.interval.time(0), task.y.value)
        y = task.y.plus(task.interval.step * (1.5 * slope - 0.5 * state.values))
        return SlowStep(
            y=y,
            state=SlowState(slope, state.memory),
            slow_error=jnp.where(state.memory == 2, 2.0, 0.0),
            fast_error=jnp.array(0.0),
            approved=task.active,
            fault=jnp.int32(0),
            work=Work(slow_evals=1),
            observations=observations,
            observed_y=y.value,
        )

    def review(self, task, before, step, accepted, attempts):
        return Review(memory=attempts)


@jax.tree_util.register_static
class EqualSteps:
    """It rejects an error above 1, and never changes the step."""

    def init(self, first_step):
        return mrijax.Proposal(first_step, fast_tolerance=1.0), ()

    def update(self, state, attempt):
        return attempt.slow_error <= 1, mrijax.Proposal(STEP, fast_tolerance=1.0), state


METHOD, CONTROLLER = TwoStep(), EqualSteps()


def solved(rate):
    terms = (lambda t, y, rate: -rate * y), (lambda t, y, rate: -y * y)
    options = {"method": METHOD, "controller": CONTROLLER}
    solution = mrijax.solve(*terms, 1.0, TS, rate, **options)
    return solution.y_final, solution


def by_hand(rate, steps=16):
    y = 1.0
    before = -rate - 1
    for _ in range(steps):
        slope = -rate * y - y * y
        y, before = y + STEP * (1.5 * slope - 0.5 * before), slope
    return y


def test_the_loop_takes_its_steps_and_drops_the_one_that_is_rejected():
    y, solution = solved(2.0)
    assert y == pytest.approx(by_hand(2.0), rel=1e-13)
    assert solution.ys[1] == pytest.approx(by_hand(2.0, steps=8), rel=1e-13)
    stats = solution.stats
    assert (stats.steps, stats.rejected_steps, stats.slow_evals) == (16, 1, 18)


def test_a_method_that_shows_nothing_inside_its_steps_can_have_no_event():
    with pytest.raises(ValueError, match="inside of its steps"):
        mrijax.integrate(lambda t, y, _: -y, 1.0, TS, method=METHOD, event=lambda t, y, _: y - 0.5)


def test_the_gradient_passes_through_its_own_state():
    slope, _ = jax.grad(solved, has_aux=True)(2.0)
    np.testing.assert_allclose(slope, jax.grad(by_hand)(2.0), rtol=1e-12)


def test_dense_output_is_differentiated_at_its_own_time():
    def between_steps(rate):
        terms = (lambda t, y, rate: -rate * y), (lambda t, y, rate: -y * y)
        options = {"method": METHOD, "controller": CONTROLLER}
        return mrijax.solve(*terms, 1.0, [0, 1], rate, dense=50, **options).evaluate(0.53)

    def to_that_time(rate):
        """Eight whole steps reach t = 0.5, and one of 0.03 follows."""
        y, before = by_hand(rate, steps=8), by_hand(rate, steps=7)
        return y + 0.03 * (1.5 * (-rate * y - y * y) - 0.5 * (-rate * before - before * before))

    slope = jax.grad(between_steps)(2.0)
    np.testing.assert_allclose(slope, jax.grad(to_that_time)(2.0), rtol=1e-12)
