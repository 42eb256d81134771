"""Keep chosen entries of the state from going below zero."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from mrijax._fast.arithmetic import Sum
from mrijax._slow.contract import SlowTask


def _mark(y: Array) -> float:
    """Below this an entry has run out. One that merely starts at zero keeps its derivatives."""
    return -(float(jnp.finfo(y.dtype).tiny) ** 0.75)


def _at_least(floor: Any, mask: Array, y: Array) -> Array:
    raised = floor + jnp.where(y < _mark(y), 0, y - lax.stop_gradient(y))
    return jnp.where(mask & (y < floor), raised, y)


def as_argument(mask: Array | None, y: Array) -> Array:
    """y for the user's functions. It stays just above zero, where a root has a finite slope."""
    return y if mask is None else _at_least(float(jnp.finfo(y.dtype).tiny), mask, y)


def as_result(mask: Array | None, y: Array) -> Array:
    """y, or rows of such states, for a `Solution`."""
    return y if mask is None else _at_least(0.0, jnp.broadcast_to(mask, y.shape), y)


def project(mask: Array | None, y: Sum) -> Sum:
    """Put the entries that have run out back to zero, keeping only the mark that they have."""
    if mask is None:
        return y
    out = mask & (y.value < _mark(y.value))
    residue = None if y.residue is None else jnp.where(out, 0, y.residue)
    return Sum(jnp.where(out, 2 * _mark(y.value), y.value), residue)


def deficit(
    mask: Array, task: SlowTask, new: Array, first_slope: Array, last_slope: Array
) -> Array:
    """How far a step has gone below zero, in units of the tolerance.

    An entry that was at zero and is still driven down just stays there, and does not count. If it
    turns upwards inside the step, the dip before the turn counts, as it would have been cut off.
    """
    equation = task.equation
    old = task.y.value
    first = task.interval.step * first_slope
    last = task.interval.step * last_slope
    dip = jnp.where((old <= 0) & (first < 0), first**2 / (2 * (first - last)), 0)
    below = jnp.where(mask & ~((old <= 0) & (last <= 0)), jnp.minimum(new, dip), 0)
    return equation.norm.of_values(below, jnp.zeros_like(new))
