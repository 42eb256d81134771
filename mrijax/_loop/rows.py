"""Writing results into rows. In reverse mode an object with these methods stands in for them."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from mrijax._jax.trees import write_row


def write(rows: Any, index: Array, row: Array, wanted: Array) -> Any:
    """Write a row if it is wanted. An array's last row is spare, and takes it otherwise."""
    if not isinstance(rows, Array):
        return rows and rows.write(index, row, wanted)
    return write_row(rows, jnp.where(wanted, index, len(rows) - 1), row)


def fill(rows: Any, mask: Array, value: Array) -> Any:
    """Write a scalar into each row of the mask."""
    return jnp.where(mask, value, rows) if isinstance(rows, Array) else rows.fill(mask, value)
