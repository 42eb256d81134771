"""Notice when events come so close together that the next one would be lost in rounding.

A ball that bounces ever lower is the usual case. Its last bounces are too small to change the
float that holds its height, and it would then fall through the floor unseen.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mrijax._jax.trees import count
from mrijax._jax.types import Count, Flag, Time
from mrijax._loop.grid import spacing

# Each bounce gains up to one resolution of height, as it starts from just beyond the floor. So a
# ball that keeps a share k of its speed never drops below 1 / (1 - k^2) resolutions. This bound
# stops those up to k = 0.98, and a livelier one stays on its floor until `max_events`.
_FEWEST_RESOLUTIONS = 32
# A steep spike is also resolved poorly, but its swings do not fade as those of a ball do.
_FADED = 1 / 16
# Events that are this many floats of time apart count as simultaneous.
_SIMULTANEOUS = 64
# Resets may set each other off, so each entry may fire twice at one time, with this many to spare.
_SPARE_REPEATS = 16


class PileUp(NamedTuple):
    """The signs of a pile-up so far. The arrays have an entry for each condition."""

    swing: Array  # The largest size since the entry last fired.
    largest_swing: Array  # The same since the start.
    resolution: Array  # How sharply its last crossing was located, in the condition's own units.
    # The side to which its reset has turned it back, until it is seen there. Otherwise zero.
    rebound_side: Array
    repeats: Count  # How many events in a row were simultaneous.
    last_event: Time

    @staticmethod
    def first(values: Array, start: Time) -> "PileUp":
        """Before any event."""
        zeros = jnp.zeros_like(values)
        return PileUp(
            swing=jnp.abs(values),
            largest_swing=zeros,
            resolution=zeros,
            rebound_side=zeros,
            repeats=count(0),
            last_event=start,
        )

    def after_sample(self, values: Array, signs: Array) -> "PileUp":
        """Take in a sample of the conditions."""
        return self._replace(
            swing=jnp.maximum(self.swing, jnp.abs(values)),
            rebound_side=jnp.where(signs == 0, self.rebound_side, 0),
        )

    def after_event(
        self, fired: Array, resolution: Array, rebound_side: Array, time: Time
    ) -> "PileUp":
        """Start a new swing for each entry that has fired."""
        is_repeat = time - self.last_event <= _SIMULTANEOUS * spacing(time)
        return PileUp(
            swing=jnp.where(fired, 0, self.swing),
            largest_swing=jnp.maximum(self.largest_swing, self.swing),
            resolution=jnp.where(fired, resolution, self.resolution),
            rebound_side=jnp.where(fired, rebound_side, self.rebound_side),
            repeats=jnp.where(is_repeat, self.repeats + 1, 0),
            last_event=time,
        )

    def fell_through(self, values: Array, slack: Array) -> Array:
        """The entries that were turned back, and yet have come out on the far side of zero."""
        return self.rebound_side * values < -slack

    def has_happened(self, fired: Array) -> Flag:
        """Whether the solve must end at the event of these entries."""
        is_blurred = self.swing < _FEWEST_RESOLUTIONS * self.resolution
        has_faded = self.swing < _FADED * self.largest_swing
        is_lost = (is_blurred & has_faded) | (self.rebound_side != 0)
        return (fired & is_lost).any() | (self.repeats > _SPARE_REPEATS + 2 * len(fired))
