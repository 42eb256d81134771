"""The highest and the lowest value that some entries take during fast solves, and when."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mrijax._jax.fields import STATIC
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


class Heights(NamedTuple):
    """A value for the peaks of each entry, and one for its troughs.

    A trough is kept as a peak of the negated entry, so that one formula serves both. They are two
    arrays, and not two rows of one, because a fast step then updates them in a single pass.
    """

    up: Array
    down: Array

    @staticmethod
    def of(entries: Selection, x: Vector) -> "Heights":
        """Of one state."""
        values = entries.take(lax.stop_gradient(x)).ravel()
        return Heights(up=values, down=-values)

    @property
    def extent(self) -> Array:
        """The range of each entry, from its trough to its peak."""
        return self.up + self.down

    def joined(self, other: "Heights") -> "Heights":
        """The greater of the two, for each entry."""
        return jax.tree.map(jnp.maximum, self, other)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Peaks:
    """The records so far. They only steer, and have no derivative."""

    entries: Selection = field(metadata=STATIC)  # among those that the fast term moves
    height: Heights
    tau: Heights  # at which each was reached
    # The longest step that shows the peaks, for a solver whose error does not size its steps.
    spacing: Array

    @staticmethod
    def first(entries: Selection, x: Vector, spacing: Array) -> "Peaks":
        """At tau = 0."""
        height = Heights.of(entries, x)
        tau = jax.tree.map(jnp.zeros_like, height)
        return Peaks(entries=entries, height=height, tau=tau, spacing=spacing)

    def after(self, tau: Array, x: Vector) -> "Peaks":
        """The peaks once a solve has reached x."""
        values = Heights.of(self.entries, x)
        margin = _IMPROVEMENT * self.height.extent
        is_record = jax.tree.map(lambda value, old: value > old + margin, values, self.height)
        now = lax.stop_gradient(tau)
        return replace(
            self,
            height=jax.tree.map(jnp.where, is_record, values, self.height),
            tau=jax.tree.map(lambda is_new, old: jnp.where(is_new, now, old), is_record, self.tau),
        )

    def next_look(self, tau: Array, steps: Count) -> Array:
        """Where an exact solver is to end its next step, after so many."""
        turns = _GOLDEN * jnp.asarray(steps, tau.dtype)
        irregular = (0.5 + turns - jnp.floor(turns)) / _MOST_LOOKS
        return tau + jnp.maximum(self.spacing, irregular)
