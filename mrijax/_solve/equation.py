"""Trace the user's functions once each, as functions of one real array."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mrijax._batching.checks import checkable
from mrijax._jax.hoisting import Hoisted, hoist
from mrijax._jax.partition import is_number
from mrijax._jax.precision import full_precision
from mrijax._jax.trees import count, varying
from mrijax._jax.types import Count, PyTree, Time, Vector
from mrijax._loop import nonnegative
from mrijax._loop.events import Events
from mrijax._loop.state import ImpulseSchedule
from mrijax._solve.arguments import Arguments
from mrijax._solve.layout import Layout
from mrijax._solve.terms import Field

_ADVICE_FOR_A_JUMP = "Return the whole new state, not a change in it; to leave it as it is, `y`."
_ADVICE_FOR_A_PRECONDITIONER = "Return an array like the residual; for no effect, the residual."


def _trace(function: Callable[..., Array], *examples: Array) -> Hoisted:
    with full_precision(examples[-1].dtype):
        return hoist(checkable(function), *varying(examples))


def _time(y: Vector) -> Time:
    return jnp.zeros((), y.dtype)


def _as_seen(layout: Layout, mask: Array | None, y: Vector) -> PyTree:
    """The state as the user sees it in results, events and impulses."""
    return layout.unflatten(nonnegative.as_result(mask, y))


def trace_term(f: Field, name: str, given: Arguments, layout: Layout, y: Vector) -> Hoisted:
    """A term as a function of (t, y)."""

    def flat(t: Time, y: Vector) -> Vector:
        return layout.flatten(f(t, layout.unflatten(y), given.args), name)

    return _trace(flat, _time(y), y)


def trace_preconditioner(
    preconditioner: Callable[..., PyTree] | None, given: Arguments, layout: Layout, y: Vector
) -> Hoisted | None:
    """A preconditioner as a function of (t, y, gamma, residual)."""
    if preconditioner is None:
        return None

    def flat(t: Time, y: Vector, gamma: Array, residual: Vector) -> Vector:
        x = preconditioner(t, layout.unflatten(y), given.args, gamma, layout.unflatten(residual))
        return layout.flatten(x, "preconditioner", _ADVICE_FOR_A_PRECONDITIONER)

    return lax.stop_gradient(_trace(flat, _time(y), y, _time(y), y))


def trace_events(given: Arguments, layout: Layout, y: Vector, mask: Array | None) -> Events | None:
    """All conditions as one vector, and each reset."""
    if not given.events:
        return None
    sizes: list[int] = []

    def conditions(t: Time, y: Vector) -> Array:
        state = _as_seen(layout, mask, y)
        found = [_condition(event.condition(t, state, given.args)) for event in given.events]
        sizes.extend(map(len, found))
        return jnp.concatenate([values.astype(y.dtype) for values in found])

    def trace_reset(reset: Field | None) -> Hoisted | None:
        if reset is None:
            return None

        def flat(t: Time, y: Vector) -> Vector:
            new = reset(t, _as_seen(layout, mask, y), given.args)
            return layout.flatten(new, "reset", _ADVICE_FOR_A_JUMP)

        return _trace(flat, _time(y), y)

    condition = _trace(conditions, _time(y), y)
    owners = tuple(index for index, size in enumerate(sizes) for _ in range(size))
    return Events(
        condition=condition,
        resets=tuple(trace_reset(event.reset) for event in given.events),
        owners=owners,
        directions=tuple(given.events[owner].direction for owner in owners),
        at_start=tuple(given.events[owner].at_start for owner in owners),
    )


def _condition(returned: PyTree) -> Array:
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
    given: Arguments, layout: Layout, y: Vector, mask: Array | None, direction: Array
) -> ImpulseSchedule | None:
    """The impulses in the order of a solve in this direction."""
    impulses = given.impulses
    if impulses is None:
        return None

    def flat(index: Count, t: Time, y: Vector) -> Vector:
        new = impulses.apply(index, t, _as_seen(layout, mask, y), given.args)
        return layout.flatten(new, "impulses", _ADVICE_FOR_A_JUMP)

    times = jnp.asarray(impulses.times)
    order = count(jnp.argsort(direction * lax.stop_gradient(times), stable=True))
    return ImpulseSchedule(
        times=jnp.append(times[order], direction * jnp.inf),
        indices=order,
        apply=_trace(flat, count(0), _time(y), y),
    )


class SaveFunction(NamedTuple):
    """What is saved in place of the state."""

    function: Hoisted | None  # From (t, y) to one real array; None if the state itself is saved.
    layout: Layout  # From that array to the user's pytree.


def trace_save(given: Arguments, layout: Layout, y: Vector, mask: Array | None) -> SaveFunction:
    """The user's `save`, whose results all take the precision of the solve."""
    save = given.save
    if save is None:
        return SaveFunction(None, layout)
    layouts = []

    def flat(t: Time, y: Vector) -> Array:
        saved = save(t, _as_seen(layout, mask, y), given.args)
        leaves = jax.tree.leaves(saved)
        are_numbers = all(is_number(leaf) or isinstance(leaf, bool) for leaf in leaves)
        if not are_numbers or not sum(map(jnp.size, leaves)):
            raise TypeError(
                f"`save` must return an array or a pytree of arrays, but returned {saved!r}. To "
                "save nothing on the way, give `ts` only its two ends."
            )
        layouts.append(Layout.of(saved, layout.dtype))
        return layouts[0].flatten(saved, "save")

    function = _trace(flat, _time(y), y)
    return SaveFunction(function, layouts[0])
