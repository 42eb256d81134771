"""Writing results into rows, or only finding what they add to a loss."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mrijax._backend.trees import read_row, write_row


class Projection(NamedTuple):
    """Stands in for rows in reverse mode: the sum of each row that is written times its cotangent.

    Only the sum's derivative matters, so its value may be left at zero.
    """

    weights: Array
    total: Array


def write(rows: Any, index: Array, row: Array, wanted: Array) -> Any:
    """Write a row if it is wanted. An array's last row is spare, and takes it otherwise."""
    if rows is None:
        return None
    if isinstance(rows, Projection):
        share = (read_row(rows.weights, index) * jnp.where(wanted, row, 0)).sum()
        return rows._replace(total=rows.total + share)
    return write_row(rows, jnp.where(wanted, index, len(rows) - 1), row)


def fill(rows: Any, mask: Array, value: Array) -> Any:
    """Write a scalar into each row of the mask."""
    if isinstance(rows, Projection):
        return rows._replace(total=rows.total + jnp.where(mask, rows.weights, 0).sum() * value)
    return jnp.where(mask, value, rows)
