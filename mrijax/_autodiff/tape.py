"""Checkpoints for walking back along steps whose number is not known beforehand.

Write the step count n in mixed radix. Checkpoint n goes to the slot of its lowest nonzero digit, so
the tape always holds the last few steps, and ever sparser ones before them. Walking back, a gap is
filled by stepping forward again from the checkpoint before it. Up to the first radix nothing is
recomputed; each further digit in use costs one more pass.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate
from operator import mul
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mrijax._backend.member import loop_per_member
from mrijax._backend.trees import count, read_row, write_row

_MOST_STEPS = 2**31 - 1
SPARE = 2**30  # No solve takes this many steps, so this checkpoint's slot is free for idle writes.


@dataclass(frozen=True)
class Slots:
    """The layout of a tape."""

    leading: tuple[int, ...]  # The radices beyond these are 4.

    @property
    def _radices(self) -> list[int]:
        radices = list(self.leading)
        while list(accumulate(radices, mul))[-1] < _MOST_STEPS:
            radices.append(4)
        return radices

    def blank(self, checkpoint: Any) -> Any:
        """An empty tape for checkpoints like this one."""
        size = 1 + sum(radix - 1 for radix in self._radices)
        return jax.tree.map(lambda x: jnp.zeros((size, *x.shape), x.dtype), checkpoint)

    def locate(self, n: Array) -> tuple[Array, Array]:
        """The slot of checkpoint n, and the steps back to the one before it on the tape."""
        slot, gap, offset, stride = count(0), count(1), 0, 1
        for radix in self._radices:
            digit = lax.div(n, count(stride)) & (radix - 1)
            lowest = (slot == 0) & (digit != 0)
            slot, gap = jnp.where(lowest, offset + digit, slot), jnp.where(lowest, stride, gap)
            offset, stride = offset + radix - 1, stride * radix
        return slot, gap

    def write(self, tape: Any, n: Array, checkpoint: Any) -> Any:
        """Store checkpoint n. Storing the one after the last step spoils no other."""
        return write_row(tape, self.locate(n)[0], checkpoint)

    def read(self, tape: Any, n: Array) -> Any:
        """Checkpoint n."""
        return read_row(tape, self.locate(n)[0])


class _Walk(NamedTuple):
    running: Array
    steps: Array  # still ahead
    end: Any  # where the next of them ended
    fresh: Array  # its checkpoint is known to be on the tape
    sound: Array
    cotangent: Any


# From (tape, checkpoint, its number, where to stop, whether to run) to (tape, steps, success).
Refill = Callable[[Any, Any, Array, Any, Array], tuple[Any, Array, Array]]
# From (checkpoint, where its step ended, cotangent, whether to run) to the earlier cotangent.
PullBack = Callable[[Any, Any, Any, Array], Any]


def walk_back(
    slots: Slots,
    tape: Any,
    steps: Array,
    end: Any,
    cotangent: Any,
    refill: Refill,
    pull_back: PullBack,
) -> Any:
    """Pull a cotangent back through the steps. It is NaN if they cannot be recomputed.

    A checkpoint's first field is its place. A refill goes by places, not by counts, so it does no
    harm if rounding makes it take other steps than the first pass did.
    """

    def retreat(now: _Walk, tape: Any) -> tuple[_Walk, Any]:
        gap = slots.locate(now.steps)[1]
        missing, anchor = now.running & ~now.fresh & (gap > 1), now.steps - gap
        tape, refilled, done = refill(tape, slots.read(tape, anchor), anchor, now.end, missing)
        steps, sound = jnp.where(missing, refilled, now.steps) - 1, ~missing | done
        checkpoint = slots.read(tape, steps)
        cotangent = pull_back(checkpoint, now.end, now.cotangent, now.running & sound)
        fresh = jnp.array(False)
        return _Walk(sound & (steps > 0), steps, checkpoint[0], fresh, sound, cotangent), tape

    first = _Walk(steps > 0, steps, end, jnp.array(True), jnp.array(True), cotangent)
    last, _ = loop_per_member(retreat, first, tape)
    return jax.tree.map(lambda x: jnp.where(last.sound, x, jnp.nan), last.cotangent)
