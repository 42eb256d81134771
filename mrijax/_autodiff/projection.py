"""What a replay writes to in place of its rows: only what they add to the loss."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mrijax._jax.trees import read_row


class Projection(NamedTuple):
    """The sum of each row that is written times its cotangent.

    Only the sum's derivative matters, so its value may be left at zero.
    """

    weights: Array
    total: Array

    def write(self, index: Array, row: Array, wanted: Array) -> "Projection":
        """As `rows.write`."""
        share = (read_row(self.weights, index) * jnp.where(wanted, row, 0)).sum()
        return self._replace(total=self.total + share)

    def fill(self, mask: Array, value: Array) -> "Projection":
        """As `rows.fill`."""
        return self._replace(total=self.total + jnp.where(mask, self.weights, 0).sum() * value)
