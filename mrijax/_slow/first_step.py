"""The size of the first step, where the user gives none."""

import jax.numpy as jnp
from jax import Array, lax

from mrijax._fast.contract import Interval
from mrijax._jax.trees import varying
from mrijax._jax.types import Time, Vector
from mrijax._slow.equation import Equation

# Steps are scaled by this number, pi / 4, so that no stage falls on a multiple of a period that
# divides the span.
_IRRATIONAL = 0.7853981634
# The next three are shares of the span, so that no choice depends on the unit of time. The trial
# step is short enough to show a derivative, and long enough to rise above rounding in float64.
_TRIAL_STEP = 1e-6 * _IRRATIONAL
# A state at zero gives nothing to go by. A controller needs three steps to grow from here to 1/20.
_FROM_ZERO = 1e-4
# However calm the start looks, a first step is no longer than this.
_LONGEST = 0.05


def first_step_of_the_paper(
    equation: Equation, span: Interval, y: Vector, slope: Vector, order: int
) -> Time:
    """From the time in which the slow term would move y by its own size. It evaluates nothing."""
    length = jnp.abs(span.step)
    size = equation.norm.of_values(y, y)
    motion = equation.norm.of_values(slope * length, y)
    share = jnp.fmin(size / motion, 1) * size ** (-1 / (order + 1))
    return length * jnp.where((size > 1) & (share > 0), jnp.fmin(share, 0.1), 1e-3)


def estimate_first_step(
    equation: Equation, span: Interval, y: Vector, order: int
) -> tuple[tuple[Array, ...], Time]:
    """The slow values at y, and a first step. It evaluates the slow and the fast term twice.

    The step follows from the time in which the slow values move y by its own size, and the time in
    which they change themselves. The second comes from one more evaluation, a short Euler step
    ahead, as in Hairer, Norsett and Wanner, Solving Ordinary Differential Equations I, II.4. With
    no slow part, the whole right-hand side takes its place.
    """
    norm = equation.norm.of_values
    size = jnp.maximum(norm(y, y), 1)

    # Both evaluations are turns of one loop, so that the program holds one copy of each term.
    def evaluate(
        point: tuple[Array, Vector], _: None
    ) -> tuple[tuple[Array, Vector], tuple[tuple[Array, ...], Vector, Array]]:
        tau, change = point
        t = span.time(tau)
        values = equation.slow_values(t, y + change)
        slope = lax.stop_gradient(equation.slope_given(t, y + change, values)) * span.step
        trial = jnp.fmin(_TRIAL_STEP, 0.01 * size / norm(slope, y))
        return varying((trial, trial * slope)), (values, slope, trial)

    origin = varying((jnp.zeros_like(span.step), jnp.zeros_like(y)))
    _, (values, slopes, trials) = lax.scan(evaluate, origin, length=2)
    here, ahead = _slow_motion(equation, span, y, lax.stop_gradient(values), slopes)

    moving = size / norm(here, y)
    turning = jnp.sqrt(size * trials[0] / norm(ahead - here, y))
    share = jnp.fmin(jnp.fmin(moving, turning), 1) * size ** (-1 / (order + 1))
    # A state at zero has no size to measure its motion by.
    has_size = (size > 1) & (share > 0)
    share = jnp.where(has_size, jnp.fmin(share, _LONGEST), jnp.fmin(_FROM_ZERO, 30 * turning))
    share = jnp.where(share > 0, share, _TRIAL_STEP)
    return tuple(both[0] for both in values), _IRRATIONAL * jnp.abs(span.step) * share


def _slow_motion(
    equation: Equation, span: Interval, y: Vector, values: tuple[Array, ...], slopes: Array
) -> tuple[Vector, Vector]:
    """How far the slow part would move y over the span, at the start and a trial step ahead."""
    if not values:
        return slopes[0], slopes[1]
    if equation.costly is None:
        total = sum(values[1:], values[0]) * span.step
        return total[0], total[1]
    # A costly part has no slope of its own. Only the effect of its change can be told apart.
    changed = equation.slope_given(span.time(0), y, (values[0][1],))
    return jnp.zeros_like(y), lax.stop_gradient(changed) * span.step - slopes[0]
