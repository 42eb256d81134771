"""How stiff the fast term is, and what it does to a change in the forcing."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from mrijax._fast.arithmetic import irregular
from mrijax._fast.contract import FastTerm, ForcedProblem
from mrijax._jax.trees import varying

POWER_ITERATIONS = 4


def directional_derivative(
    problem: ForcedProblem, tau: Array, x: Array, rate: Array, direction: Array
) -> Array:
    """df/dx times `direction` over its norm, by a difference from `rate`, the rate at x."""
    norm = problem.term.norm.of_values
    size = jnp.sqrt(jnp.finfo(x.dtype).eps) * jnp.maximum(norm(x, x), 1)
    return (problem.rate(tau, x + direction * (size / norm(direction, x))) - rate) / size


def spectral_radius(
    problem: ForcedProblem, tau: Array, x: Array, rate: Array
) -> tuple[Array, Array]:
    """That of df/dx by the power method, and whether its mode decays without turning."""
    norm = problem.term.norm.of_values

    def iterate(now: Any, _: None) -> tuple[Any, None]:
        direction, growth = now[:2]
        image = directional_derivative(problem, tau, x, rate, direction)
        size = norm(image, x)
        return varying((image / size, size, growth, norm(image / size + direction, x))), None

    zero = jnp.zeros((), x.dtype)
    first = irregular(x) * (jnp.abs(x) + 1 / norm(jnp.ones_like(x), 0 * x)), zero, zero, zero
    (_, last, before, turn), _ = lax.scan(iterate, varying(first), length=POWER_ITERATIONS)
    # A pair of complex eigenvalues shows its modulus only over two iterations.
    radius = jnp.sqrt(last) * jnp.sqrt(before)
    return jnp.where(jnp.isfinite(radius), radius, 0), turn < 1


def damper(term: FastTerm, t: Array, y: Array, dt: Array) -> Callable[[Array], Array]:
    """(I - dt df/dx)^-1: what is left of a change in the state that builds up over dt."""
    assert term.blocks is not None
    blocks, (term, y) = term.blocks, lax.stop_gradient((term, y))
    jacobian = term.jacobian(t, term.moved.take(y), term.inputs.take(y))
    factors = blocks.factor(blocks.shifted(jacobian, lax.stop_gradient(dt)))
    return lambda change: term.moved.put(blocks.solve(factors, term.moved.take(change)), change)


def rate_along(term: FastTerm, t: Array, y: Array, change: Array) -> Array:
    """The norm of df/dx times a change in the state, over that of the change."""
    term, t, y, change = lax.stop_gradient((term, t, y, change))
    x, u, direction = term.moved.take(y), term.inputs.take(y), term.moved.take(change)
    image = jax.jvp(lambda x: term.f(t, x, u), (x,), (direction,))[1]
    rate = term.norm.of_values(image, x) / term.norm.of_values(direction, x)
    return jnp.where(jnp.isfinite(rate), rate, 0)
