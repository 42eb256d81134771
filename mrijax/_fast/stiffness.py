"""How stiff the fast term is, and what it does to a change in the forcing."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mrijax._fast.arithmetic import irregular
from mrijax._fast.contract import FastTerm, ForcedProblem
from mrijax._fast.switching import Stiffness
from mrijax._jax.trees import varying
from mrijax._jax.types import Time, Vector
from mrijax._linear.system import frozen, shifted_system

# Two iterations bring out the fastest modes, and two more measure them. A review needs the radius
# only to within some tens of per cent.
POWER_ITERATIONS = 4


class _PowerIterate(NamedTuple):
    direction: Vector
    growth: Array
    growth_before: Array
    turn: Array  # how far the direction is from the opposite of the one before


def directional_derivative(
    problem: ForcedProblem, tau: Array, x: Vector, rate: Vector, direction: Vector
) -> Vector:
    """df/dx times `direction` over its norm. `rate` is the rate at x, for a difference."""
    norm = problem.term.norm.of_values
    if problem.term.is_clipped and problem.term.differentiable:
        # A difference would carry small entries below zero, where f does not see them.
        return jax.jvp(partial(problem.rate, tau), (x,), (direction / norm(direction, x),))[1]
    size = problem.term.norm.difference_step(x)
    return (problem.rate(tau, x + direction * (size / norm(direction, x))) - rate) / size


def measure_stiffness(
    problem: ForcedProblem, tau: Array, end: Array, x: Vector, rate: Vector
) -> Stiffness:
    """The spectral radius of df/dx by the power method.

    At the edge of f's domain, as with the root of an entry at zero, it cannot be measured. It then
    counts as infinite, which leaves the choice to a trial of the stiff solver.
    """
    problem, x, rate = lax.stop_gradient((problem, x, rate))
    norm = problem.term.norm.of_values

    def iterate(old: _PowerIterate, _: None) -> tuple[_PowerIterate, None]:
        image = directional_derivative(problem, tau, x, rate, old.direction)
        growth = norm(image, x)
        direction = jnp.where(growth == 0, old.direction, image / growth)
        turn = norm(direction + old.direction, x)
        return varying(_PowerIterate(direction, growth, old.growth, turn)), None

    zero = jnp.zeros((), x.dtype)
    absolute_tolerance = 1 / norm(jnp.ones_like(x), 0 * x)
    first = _PowerIterate(irregular(x) * (jnp.abs(x) + absolute_tolerance), zero, zero, zero)
    last, _ = lax.scan(iterate, varying(first), length=POWER_ITERATIONS)
    # A pair of complex eigenvalues shows its modulus only over two iterations.
    radius = jnp.sqrt(last.growth) * jnp.sqrt(last.growth_before)
    return Stiffness(
        spectral_radius=jnp.where(jnp.isfinite(radius), radius, jnp.inf),
        decays=last.turn < 1,
        time_left=lax.stop_gradient(end - tau) * jnp.abs(problem.interval.step),
    )


def damper(term: FastTerm, t: Time, y: Vector, dt: Time) -> Callable[[Vector], Vector]:
    """(I - dt df/dx)^-1: what is left of a change in the state that builds up over dt."""
    term, t, y, dt = frozen((term, t, y, dt))
    linear = term.linear
    assert linear is not None
    f = term.at(t, term.inputs.take(y))
    factors = shifted_system(linear, f, term.moved.take(y), dt, term.differentiable).factors
    return lambda change: term.moved.put(linear.solve(factors, term.moved.take(change)), change)


def rate_along(term: FastTerm, t: Time, y: Vector, change: Vector) -> Array:
    """The norm of df/dx times a change in the state, over that of the change."""
    term, t, y, change = lax.stop_gradient((term, t, y, change))
    x = term.moved.take(y)
    direction = term.moved.take(change)
    _, image = jax.jvp(term.at(t, term.inputs.take(y)), (x,), (direction,))
    rate = term.norm.of_values(image, x) / term.norm.of_values(direction, x)
    return jnp.where(jnp.isfinite(rate), rate, 0)
