"""Trace the user's functions once each, as functions of one real array."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from mrijax._batching.checks import checkable
from mrijax._jax.hoisting import Hoisted, hoist
from mrijax._jax.precision import full_precision
from mrijax._jax.trees import count, varying
from mrijax._loop import nonnegative
from mrijax._loop.events import Events
from mrijax._solve.arguments import Arguments
from mrijax._solve.layout import Layout
from mrijax._solve.terms import Field


def _trace(function: Callable[..., Any], *examples: Array) -> Hoisted:
    with full_precision(examples[-1].dtype):
        return hoist(checkable(function), *varying(examples))


def _time(y: Array) -> Array:
    return jnp.zeros((), y.dtype)


def trace_term(f: Field, name: str, given: Arguments, layout: Layout, y: Array) -> Hoisted:
    """A term as a function of (t, y)."""
    return _trace(
        lambda t, y: layout.flatten(f(t, layout.unflatten(y), given.args), name), _time(y), y
    )


def trace_preconditioner(p: Any, given: Arguments, layout: Layout, y: Array) -> Hoisted | None:
    """A preconditioner as a function of (t, y, gamma, residual)."""

    def flat(t: Array, y: Array, gamma: Array, r: Array) -> Array:
        x = p(t, layout.unflatten(y), given.args, gamma, layout.unflatten(r))
        return layout.flatten(x, "preconditioner")

    return None if p is None else lax.stop_gradient(_trace(flat, _time(y), y, _time(y), y))


def trace_events(given: Arguments, layout: Layout, y: Array, mask: Array | None) -> Events | None:
    """All conditions as one vector, and each reset."""
    if not given.events:
        return None
    sizes: list[int] = []

    def conditions(t: Array, y: Array) -> Array:
        state = layout.unflatten(nonnegative.as_result(mask, y))
        found = [_condition(event.condition(t, state, given.args)) for event in given.events]
        sizes.extend(map(len, found))
        return jnp.concatenate([values.astype(y.dtype) for values in found])

    def reset(function: Field) -> Hoisted:
        def flat(t: Array, y: Array) -> Array:
            state = layout.unflatten(nonnegative.as_result(mask, y))
            return layout.flatten(function(t, state, given.args), "reset")

        return _trace(flat, _time(y), y)

    condition = _trace(conditions, _time(y), y)
    owners = tuple(index for index, size in enumerate(sizes) for _ in range(size))
    return Events(
        condition,
        tuple(None if event.reset is None else reset(event.reset) for event in given.events),
        owners,
        tuple(given.events[owner].direction for owner in owners),
        tuple(given.events[owner].at_start for owner in owners),
    )


def _condition(returned: Any) -> Array:
    if not jax.tree.leaves(returned):
        raise ValueError(f"`event` must return a scalar or a vector, but returned {returned!r}.")
    values = jnp.atleast_1d(jnp.asarray(returned))
    if values.ndim != 1 or not values.size:
        raise ValueError(f"`event` must return a scalar or a vector, not shape {values.shape}.")
    if values.dtype == bool or jnp.iscomplexobj(values):
        raise TypeError(
            f"`event` returned {values.dtype}. Return real values that change sign at the event, "
            "such as `y - 1` in place of `y > 1`."
        )
    return values


def trace_impulses(
    given: Arguments, layout: Layout, y: Array, mask: Array | None, direction: Array
) -> tuple[Array, Array, Hoisted] | None:
    """The times in the solve's order and then one that never comes, their indices, and `apply`."""
    if given.impulses is None:
        return None
    times, apply = given.impulses

    def flat(index: Array, t: Array, y: Array) -> Array:
        state = layout.unflatten(nonnegative.as_result(mask, y))
        return layout.flatten(apply(index, t, state, given.args), "impulses")

    order = count(jnp.argsort(direction * lax.stop_gradient(times), stable=True))
    return jnp.append(times[order], direction * jnp.inf), order, _trace(flat, count(0), _time(y), y)
