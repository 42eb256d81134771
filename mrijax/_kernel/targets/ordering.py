"""Put like members side by side, since a vector of them takes as long as its slowest.

Members with like arguments tend to take like steps. The order changes no result.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

_FEWEST_MEMBERS = 64
_LARGEST_ARGUMENT = 8  # entries. Many that differ would only blur the order.


def telling(program: Any, loop: Any, axes: Sequence[Any]) -> list[int]:
    """The numbers of the arguments to sort by, if that may be worth its time."""
    if loop is not None or len(axes) != 1 or axes[0].size < _FEWEST_MEMBERS:
        return []
    own = (pair for pair in enumerate(program.in_avals) if axes[0].batched[pair[0]])
    return [
        i
        for i, x in own
        if jnp.issubdtype(x.dtype, jnp.floating) and 0 < x.size <= _LARGEST_ARGUMENT
    ]


def order(*arguments: Array) -> Array:
    """The members by the sum of their scaled arguments, unless that is little better than now."""
    table = jnp.hstack([x.reshape(len(x), -1).astype(jnp.float32) for x in arguments])
    table = (table - table[:1]) / jnp.ptp(table, axis=0, keepdims=True)
    table = jnp.where(jnp.isfinite(table), table, 0)
    given = jnp.arange(len(table), dtype=jnp.int32)
    found = jnp.argsort(table.sum(axis=1), stable=False).astype(jnp.int32)
    # A grid comes in a good order, which this one would spoil.
    gaps = [jnp.abs(jnp.diff(rows, axis=0)).sum() for rows in (table, table[found])]
    return jnp.where(4 * gaps[1] < gaps[0], found, given)
