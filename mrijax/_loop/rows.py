"""Write results into the rows of a buffer."""

from typing import Protocol, TypeAlias, cast

import jax.numpy as jnp
from jax import Array

from mrijax._jax.trees import write_row
from mrijax._jax.types import ArrayTree, Count, Flag

# A buffer, a named tuple that is a `RowSink`, or None if nothing is written. A buffer has one more
# row than it needs, and that spare row takes the writes that are not meant.
Rows: TypeAlias = ArrayTree


class RowSink(Protocol):
    """What stands in for a buffer in reverse mode, where only a row's share in the loss matters."""

    def write(self, index: Count, row: Array, active: Flag, /) -> Rows:
        """Take the row with this index, if the flag is set."""


def blank(length: int, row: Array) -> Array:
    """A buffer for so many rows like this one."""
    return jnp.zeros((length + 1, *row.shape), row.dtype)


def write(rows: Rows, index: Count, row: Array, active: Flag) -> Rows:
    """Write a row if the flag is set."""
    if rows is None:
        return None
    if isinstance(rows, Array):
        return write_row(rows, jnp.where(active, index, len(rows) - 1), row)
    return cast(RowSink, rows).write(index, row, active)
