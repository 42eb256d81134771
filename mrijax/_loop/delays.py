"""Derivatives by the times of jumps and events, which the steps take as constants.

Suppose that such a time moves by a small delay d. The state there then moves along the solution,
by about d f. The jump acts on that moved state, and the result is carried back by -d with the f
that holds after the jump. The steps go on from there, at the unmoved time.

Every delay here is zero in value, and has the derivatives of the time that it stands for. So this
changes nothing but derivatives.
"""

from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from mrijax._jax.types import Term, Time, Vector


class Dynamics(Protocol):
    """A pytree that gives the right-hand side, as an `Equation` does."""

    def slope(self, t: Time, y: Vector) -> Vector:
        """y' at (t, y)."""


def change_in(value: Array) -> Array:
    """Zero, with the value's derivatives."""
    return jnp.where(jnp.isfinite(value), value - lax.stop_gradient(value), 0)


def pinned(y: Vector, value: Vector) -> Vector:
    """`value`, with the derivatives of y."""
    return lax.stop_gradient(value) + change_in(y)


def finite_part(slope: Vector) -> Vector:
    """Zero for NaN, which a failed member must not put into a gradient that masks it out."""
    return jnp.where(jnp.isfinite(slope), slope, 0)


def shift(equation: Dynamics, t: Time, y: Vector, delay: Time, order: int) -> Vector:
    """The change in y from t to t + delay, by Euler's or the midpoint rule.

    Over no time at all, a rule of order p has the right derivatives up to the p-th.
    """
    if order > 2:
        raise NotImplementedError(
            "Where `ts`, `stops` or an impulse's time is differentiated, or there is an event, "
            f"mrijax gives first and second derivatives only, but one of order {order} was asked "
            "for. Take differences of the second."
        )
    if order == 1:
        equation, t, y = lax.stop_gradient((equation, t, y))
        return delay * finite_part(equation.slope(t, y))
    midpoint = y + delay / 2 * finite_part(equation.slope(t, y))
    return delay * finite_part(equation.slope(t + delay / 2, midpoint))


def event_delay(
    equation: Dynamics, condition: Term, entry: Array, t: Time, y: Vector, order: int
) -> Time:
    """The delay of an event, which keeps the entry of the condition with this mask at zero."""

    def value(condition: Term, t: Time, y: Vector) -> Array:
        return jnp.where(entry, condition(t, y), 0).sum()

    def rate_of_change(equation: Dynamics, condition: Term, t: Time, y: Vector) -> Array:
        velocity = (jnp.ones_like(t), finite_part(equation.slope(t, y)))
        _, rate = jax.jvp(lambda t, y: value(condition, t, y), (t, y), velocity)
        return jnp.where(rate == 0, jnp.finfo(t.dtype).tiny, rate)

    rate = rate_of_change(*lax.stop_gradient((equation, condition, t, y)))
    # Each turn of the chord method makes one more derivative right.
    delay = -change_in(value(condition, t, y)) / rate
    if order > 1:
        moved = y + shift(equation, t, y, delay, order)
        delay -= change_in(value(condition, t + delay, moved)) / rate
    return delay
