"""Put like members side by side, since a vector of them takes as long as its slowest.

Members with like arguments tend to take like steps. The order changes no result.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr

from mrijax._kernel.member import AxisLike, LoopLike

# Fewer members fill too few vectors for their order to repay the time to compile a sort.
_FEWEST_MEMBERS = 64
# In entries. The sum of many more that differ is nearly the same for all members.
_LARGEST_ARGUMENT = 8
# A grid comes in a good order, which a sort would spoil. So the new order is taken only if it makes
# the gaps between neighbours this many times smaller, which it does for a shuffled sweep.
_LEAST_GAIN = 4


def telling(program: ClosedJaxpr, loop: LoopLike | None, axes: Sequence[AxisLike]) -> list[int]:
    """The numbers of the arguments to sort by, if that may be worth its time."""
    if loop is not None or len(axes) != 1 or axes[0].size < _FEWEST_MEMBERS:
        return []
    return [
        number
        for number, aval in enumerate(program.in_avals)
        if axes[0].batched[number]
        and jnp.issubdtype(aval.dtype, jnp.floating)
        and 0 < aval.size <= _LARGEST_ARGUMENT
    ]


def order(*arguments: Array) -> Array:
    """The members by the sum of their scaled arguments, unless that is little better than now."""
    table = jnp.hstack([x.reshape(len(x), -1).astype(jnp.float32) for x in arguments])
    table = (table - table[:1]) / jnp.ptp(table, axis=0, keepdims=True)
    table = jnp.where(jnp.isfinite(table), table, 0)
    given = np.arange(len(table), dtype=np.int32)
    _, found = lax.sort_key_val(table.sum(axis=1), given, is_stable=False)
    # Both orders are measured at once, since XLA takes its time to compile each pass.
    both = jnp.stack([given, found])
    old_gaps, new_gaps = jnp.abs(table[both[:, 1:]] - table[both[:, :-1]]).sum(axis=(1, 2))
    return jnp.where(_LEAST_GAIN * new_gaps < old_gaps, found, given)
