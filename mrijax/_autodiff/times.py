"""Derivatives with respect to times, which the loop takes as constants.

Moving a time by dt moves the state there by f dt, and an event moves so as to keep g at zero.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from mrijax._autodiff.pullback import dense
from mrijax._stepping.equation import Equation


def _slope(equation: Equation, t: Array, y: Array) -> Array:
    slope = sum(equation.slopes(t, y), equation.fast(t, y))
    # A failed member must not put NaN into a gradient that masks it out.
    return jnp.where(jnp.isfinite(slope), slope, 0)


@jax.custom_jvp
def _follow(equation: Equation, t: Array, y: Array, moving: Array) -> Array:
    return y


def _follow_derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (equation, t, y, _), (_, _, dy, dt) = primals, tangents
    if isinstance(dt, SymbolicZero):
        return y, dense(dy)
    return y, dense(dy) + dt * _slope(*lax.stop_gradient((equation, t, y)))


_follow.defjvp(_follow_derivative, symbolic_zeros=True)


def follow(equation: Equation, t: Array, y: Array, sign: int = 1) -> Array:
    """y, with the derivative of a state that moves along the solution as t does, or against it."""
    return _follow(lax.stop_gradient(equation), lax.stop_gradient(t), y, sign * t)


@jax.custom_jvp
def _keep_zero(t: Array, value: Array, rate: Array) -> Array:
    return t


@_keep_zero.defjvp
def _keep_zero_derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return primals[0], -tangents[1] / primals[2]


def event_time(equation: Equation, t: Array, y: Array, index: Array) -> Array:
    """t, with the derivative of the time at which entry `index` of the event is zero."""
    fired, fixed = index >= 0, lax.stop_gradient((equation, t, y))

    def entry(event: Any, t: Array, y: Array) -> Array:
        return event(t, y)[jnp.maximum(index, 0)]

    def along_solution(t: Array, y: Array) -> Array:
        return entry(fixed[0].event, t, y)

    rate = jax.jvp(along_solution, fixed[1:], (jnp.ones_like(t), _slope(*fixed)))[1]
    # Where nothing fired, g may have no derivative, and none of it must come through.
    event, y = jax.tree.map(
        lambda x: jnp.where(fired, x, lax.stop_gradient(x)), (equation.event, y)
    )
    return _keep_zero(fixed[1], entry(event, fixed[1], y), jnp.where(fired, rate, 1))
