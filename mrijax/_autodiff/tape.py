"""Checkpoints for walking back along steps whose number is not known beforehand.

Write the step count n in mixed radix. Checkpoint n goes to the slot of its lowest nonzero digit, so
the tape always holds the last few steps, and ever sparser ones before them. Walking back, a gap is
filled by stepping forward again from the checkpoint before it. Up to the first radix nothing is
recomputed; each further digit in use costs one more pass.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from mrijax._batching.member import loop_per_member
from mrijax._jax.trees import count, read_row, select, write_row

# No solve takes this many steps. So this checkpoint's slot is free for idle writes, and a walk that
# starts from it fills its first gap with the whole solve.
BEYOND = 2**30


@dataclass(frozen=True)
class Slots:
    """The layout of a tape. With one radix, it holds that many steps and has no gaps."""

    radices: tuple[int, ...]

    @staticmethod
    def unbounded(*leading: int) -> "Slots":
        """A tape for any number of steps. The leading radices multiply to a power of 4."""
        return Slots(leading) if prod(leading) > BEYOND else Slots.unbounded(*leading, 4)

    def blank(self, checkpoint: Any) -> Any:
        """An empty tape for checkpoints like this one."""
        size = 1 + sum(radix - 1 for radix in self.radices)
        return jax.tree.map(lambda x: jnp.zeros((size, *x.shape), x.dtype), checkpoint)

    def locate(self, n: Array) -> tuple[Array, Array]:
        """The slot of checkpoint n, and the steps back to the one before it on the tape."""
        if len(self.radices) == 1:
            return n, count(1)
        slot, gap, offset, stride = count(0), count(1), 0, 1
        for radix in self.radices:
            digit = lax.shift_right_logical(n, count(stride.bit_length() - 1)) & (radix - 1)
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


# From (tape, checkpoint, its number, the number to stop at, whether to run) to the tape, the number
# reached, how the last step ended, and whether all went as it should.
Refill = Callable[[Any, Any, Array, Array, Array], tuple[Any, Array, Any, Array]]
# From (checkpoint, how its step ended, cotangent, whether to run) to the earlier cotangent and how
# the step before it ended.
PullBack = Callable[[Any, Any, Any, Array], tuple[Any, Any]]


def walk_back(
    slots: Slots,
    tape: Any,
    steps: Array,
    ending: Any,
    cotangent: Any,
    refill: Refill | None,
    pull_back: PullBack,
) -> Any:
    """Pull a cotangent back through the steps. It is NaN if they cannot be recomputed."""

    def back_to_a_gap(tape: Any, now: tuple[Any, ...]) -> tuple[Any, ...]:
        def one_step(now: tuple[Any, ...], _: None) -> tuple[tuple[Any, ...], None]:
            running, steps, ending, cotangent = now
            checkpoint = slots.read(tape, jnp.maximum(steps - 1, 0))
            cotangent, ending = pull_back(checkpoint, ending, cotangent, running)
            goes_on = (steps > 1) & (slots.locate(steps - 1)[1] == 1)
            return (goes_on, steps - 1, ending, cotangent), None

        return loop_per_member(one_step, now, None)[0][1:]

    if refill is None:
        return back_to_a_gap(tape, (steps > 0, steps, ending, cotangent))[-1]

    # With two loops, members that run side by side fill their gaps at the same time.
    def retreat(now: tuple[Any, ...], tape: Any) -> tuple[tuple[Any, ...], Any]:
        running, steps, ending, fresh, sound, cotangent = now
        gap = slots.locate(steps)[1]
        missing, anchor = running & ~fresh & (gap > 1), steps - gap
        tape, *refilled = refill(tape, slots.read(tape, anchor), anchor, steps, missing)
        steps, ending, sound = select(missing, tuple(refilled), (steps, ending, sound))
        wanted = running & sound & (steps > 0)
        steps, ending, cotangent = back_to_a_gap(tape, (wanted, steps, ending, cotangent))
        return (sound & (steps > 0), steps, ending, jnp.array(False), sound, cotangent), tape

    first = steps > 0, steps, ending, steps < BEYOND, jnp.array(True), cotangent
    (*_, sound, cotangent), _ = loop_per_member(retreat, first, tape)
    return spoilt_unless(sound, cotangent)


def spoilt_unless(sound: Array, tree: Any) -> Any:
    """The tree, or NaN in its values and all its derivatives."""
    return jax.tree.map(lambda x: x * jnp.where(sound, 1, jnp.nan).astype(x.dtype), tree)
