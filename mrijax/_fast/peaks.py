"""The highest and the lowest value that some entries take during fast solves, and when."""

from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from mrijax._jax.types import Count, Vector
from mrijax._structure.selection import Selection

# A value must beat the record by this share of the entry's range. The record of a steady
# oscillation is then its first peak, and not whichever one a step happened to hit best.
_IMPROVEMENT = 0.01
# An exact solver takes no more than about so many steps over a slow step, however many periods
# that holds. One of 16 random phases lies in the top tenth of a sine's range 97 times in 100.
_MOST_LOOKS = 16
# The multiples of the golden ratio are spread evenly modulo 1, and follow no period.
_GOLDEN = 0.6180339887


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Peaks:
    """A trough is kept as a peak of the negated entry, so the arrays have shape (2, entries).

    They only steer, and have no derivative.
    """

    entries: Selection = field(metadata={"static": True})  # among those that the fast term moves
    height: Array
    tau: Array
    # The longest step that shows the peaks, for a solver whose error does not size its steps.
    spacing: Array

    @staticmethod
    def first(entries: Selection, x: Vector, spacing: Array) -> "Peaks":
        """At tau = 0."""
        height = both_signs(entries, x)
        return Peaks(entries=entries, height=height, tau=jnp.zeros_like(height), spacing=spacing)

    def after(self, tau: Array, x: Vector) -> "Peaks":
        """The peaks once a solve has reached x."""
        values = both_signs(self.entries, x)
        least = self.height + _IMPROVEMENT * extent(self.height)
        is_record = values > least
        return replace(
            self,
            height=jnp.where(is_record, values, self.height),
            tau=jnp.where(is_record, lax.stop_gradient(tau), self.tau),
        )

    def next_look(self, tau: Array, steps: Count) -> Array:
        """Where an exact solver is to end its next step, after so many."""
        turns = _GOLDEN * jnp.asarray(steps, tau.dtype)
        irregular = (0.5 + turns - jnp.floor(turns)) / _MOST_LOOKS
        return tau + jnp.maximum(self.spacing, irregular)


def both_signs(entries: Selection, x: Vector) -> Array:
    """The entries of x in the first row, and their negatives in the second."""
    values = entries.take(lax.stop_gradient(x)).ravel()
    return jnp.stack([values, -values])


def extent(heights: Array) -> Array:
    """The range of each entry from its trough to its peak, with shape (1, entries)."""
    return heights[:1] + heights[1:]
