"""What a replay writes to in place of its rows: only what they add to the loss."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mrijax._jax.trees import count, read_row
from mrijax._jax.types import Count, Flag


class Projection(NamedTuple):
    """The sum of each row that is written times its cotangent.

    Only the sum's derivative matters, so its value may be left at zero.
    """

    cotangents: Array
    total: Array
    # The rows pass through a step's fast solves in order, so they also keep the place on the tape.
    place: Count

    @staticmethod
    def onto(cotangents: Array, place: Count | int = 0) -> "Projection":
        """Before any row is written."""
        return Projection(cotangents, jnp.zeros((), cotangents.dtype), count(place))

    def write(self, index: Count, row: Array, wanted: Flag) -> "Projection":
        """As `rows.write`."""
        share = (read_row(self.cotangents, index) * jnp.where(wanted, row, 0)).sum()
        return self._replace(total=self.total + share)
