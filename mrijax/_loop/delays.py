"""Derivatives by the times of jumps and events, which the steps take as constants.

Moving a time by d moves the state there along the solution. Every d here is zero in value, so
nothing changes but derivatives.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from mrijax._slow.equation import Equation


def change_in(value: Array) -> Array:
    """Zero, with the value's derivatives."""
    return jnp.where(jnp.isfinite(value), value - lax.stop_gradient(value), 0)


def pinned(y: Array, value: Array) -> Array:
    """`value`, with the derivatives of y."""
    return lax.stop_gradient(value) + change_in(y)


def _slope(equation: Equation, t: Array, y: Array) -> Array:
    slope = equation.slope(t, y)
    # A failed member must not put NaN into a gradient that masks it out.
    return jnp.where(jnp.isfinite(slope), slope, 0)


def shift(equation: Equation, t: Array, y: Array, by: Array, order: int) -> Array:
    """The change in y from t to t + `by`, by Euler's or the midpoint rule.

    Over no time at all, a rule of order p has the right derivatives up to the p-th.
    """
    if order > 2:
        raise NotImplementedError(
            "Where `ts`, `stops` or an impulse's time is differentiated, or there is an event, "
            f"mrijax gives first and second derivatives only, but one of order {order} was asked "
            "for. Take differences of the second."
        )
    if order == 1:
        return by * _slope(*lax.stop_gradient((equation, t, y)))
    return by * _slope(equation, t + by / 2, y + by / 2 * _slope(equation, t, y))


def event_delay(
    equation: Equation, condition: Any, entry: Array, t: Array, y: Array, order: int
) -> Array:
    """By how much the event moves, so as to keep the entry of this mask at zero."""

    def value(condition: Any, t: Array, y: Array) -> Array:
        return jnp.where(entry, condition(t, y), 0).sum()

    fixed, *point = lax.stop_gradient((condition, t, y))
    velocity = jnp.ones_like(t), _slope(lax.stop_gradient(equation), *point)
    rate = jax.jvp(lambda *both: value(fixed, *both), tuple(point), velocity)[1]
    rate = jnp.where(rate == 0, jnp.finfo(t.dtype).tiny, rate)
    # Each turn of the chord method makes one more derivative right.
    delay = -change_in(value(condition, t, y)) / rate
    if order > 1:
        moved = y + shift(equation, t, y, delay, order)
        delay -= change_in(value(condition, t + delay, moved)) / rate
    return delay
