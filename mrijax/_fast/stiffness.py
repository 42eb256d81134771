"""How stiff the fast term is, and what it does to a change in the forcing."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from mrijax._backend.trees import varying
from mrijax._fast.arithmetic import irregular
from mrijax._fast.contract import FastTerm, ForcedProblem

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


def damp(term: FastTerm, t: Array, y: Array, dt: Array, changes: Sequence[Array]) -> list[Array]:
    """What is left of changes in the state that build up over dt: (I - dt df/dx)^-1 of each."""
    assert term.blocks is not None
    blocks, (term, y) = term.blocks, lax.stop_gradient((term, y))
    jacobian = term.jacobian(t, term.moved.take(y), term.inputs.take(y))
    factors = blocks.factor(blocks.shifted(jacobian, dt))
    return [term.moved.put(blocks.solve(factors, term.moved.take(one)), one) for one in changes]
