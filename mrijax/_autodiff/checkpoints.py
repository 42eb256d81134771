"""Checkpoints for walking back along steps whose number is not known beforehand.

Write the step count n in mixed radix. Checkpoint n goes to the slot of its lowest nonzero digit, so
the slots always hold the last few steps, and ever sparser ones before them. Walking back, a gap is
filled by stepping forward again from the checkpoint before it. Up to the first radix nothing is
recomputed; each further digit in use costs one more pass.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from math import prod
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from mrijax._batching.member import loop_per_member
from mrijax._jax.trees import count, read_row, select, unwritten, write_row
from mrijax._jax.types import Count, Flag

# No solve takes this many steps. So this checkpoint's slot is free for idle writes, and a walk that
# starts from it fills its first gap with the whole solve.
BEYOND = 2**30

T = TypeVar("T")
Storage = TypeVar("Storage")  # what a walk reads its steps from
Ending = TypeVar("Ending")  # how a step ended, which the checkpoint after it tells
Carried = TypeVar("Carried")  # the cotangents


@dataclass(frozen=True)
class Slots:
    """Where checkpoints are kept, as rows of a pytree. With one radix, there are no gaps."""

    radices: tuple[int, ...]

    @staticmethod
    def unbounded(*leading: int) -> "Slots":
        """For any number of steps. The leading radices multiply to a power of 4."""
        return Slots(leading) if prod(leading) > BEYOND else Slots.unbounded(*leading, 4)

    def blank(self, checkpoint: T) -> T:
        """Room for checkpoints like this one. It is not cleared, as little of it may be used."""
        size = 1 + sum(radix - 1 for radix in self.radices)
        return jax.tree.map(lambda x: unwritten((size, *x.shape), x.dtype), checkpoint)

    def locate(self, n: Count) -> tuple[Count, Count]:
        """The slot of checkpoint n, and the steps back to the one that is kept before it."""
        if len(self.radices) == 1:
            return n, count(1)
        slot = count(0)
        gap = count(1)
        offset = 0
        stride = 1
        for radix in self.radices:
            digit = lax.shift_right_logical(n, count(stride.bit_length() - 1)) & (radix - 1)
            is_lowest = (slot == 0) & (digit != 0)
            slot = jnp.where(is_lowest, offset + digit, slot)
            gap = jnp.where(is_lowest, stride, gap)
            offset += radix - 1
            stride *= radix
        return slot, gap

    def write(self, rows: T, n: Count, checkpoint: T) -> T:
        """Store checkpoint n. Storing the one after the last step spoils no other."""
        slot, _ = self.locate(n)
        return write_row(rows, slot, checkpoint)

    def read(self, rows: T, n: Count) -> T:
        """Checkpoint n."""
        slot, _ = self.locate(n)
        return read_row(rows, slot)

    def gap_before(self, n: Count) -> Count:
        """The steps back from checkpoint n to the one that is kept before it."""
        _, gap = self.locate(n)
        return gap


class Position(NamedTuple, Generic[Ending]):
    """Where a walk stands."""

    steps: Count  # that lie before it
    ending: Ending  # of the last of those


class Refilled(NamedTuple, Generic[Ending]):
    """The outcome of stepping forward again."""

    at: Position[Ending]
    sound: Flag  # The steps went as they should.
    at_hand: Flag  # The last of them can be pulled through at once.


# The states of the two loops below. Each begins with whether to go on.
_Walking: TypeAlias = tuple[Flag, Position[Ending], Carried]
_Retreating: TypeAlias = tuple[Flag, Refilled[Ending], Carried]


class Walk(ABC, Generic[Storage, Ending, Carried]):
    """Steps that have been taken, through which a cotangent can be pulled back."""

    @abstractmethod
    def pull_through(
        self, storage: Storage, at: Position[Ending], carried: Carried, active: Flag
    ) -> tuple[Carried, Ending]:
        """The cotangent before the last step that lies behind, and how the one before it ended.

        `active` is false for a member that only keeps its batch company.
        """

    def holds(self, storage: Storage, steps: Count) -> Flag:
        """Whether the last of so many steps is at hand, given that the one after it was."""
        return jnp.array(True)

    def back_to_a_gap(
        self, storage: Storage, at: Position[Ending], carried: Carried, active: Flag
    ) -> tuple[Position[Ending], Carried]:
        """Pull back through steps for as long as they are at hand."""

        def one_step(
            now: _Walking[Ending, Carried], _: None
        ) -> tuple[_Walking[Ending, Carried], None]:
            running, at, carried = now
            carried, ending = self.pull_through(storage, at, carried, running)
            steps = at.steps - 1
            goes_on = (steps > 0) & self.holds(storage, steps)
            return (goes_on, Position(steps, ending), carried), None

        (_, at, carried), _ = loop_per_member(
            one_step, (active & (at.steps > 0), at, carried), None
        )
        return at, carried


class WalkWithGaps(Walk[Storage, Ending, Carried]):
    """A walk that takes steps again where they have not been kept."""

    @abstractmethod
    def refill(
        self, storage: Storage, target: Count, active: Flag
    ) -> tuple[Storage, Refilled[Ending]]:
        """Step forward from the last checkpoint before the target, and keep those steps."""

    def to_the_start(self, storage: Storage, at: Position[Ending], carried: Carried) -> Carried:
        """Pull back through all steps. The result is NaN if they cannot be taken again."""

        # With one loop inside another, members that run side by side fill their gaps together.
        def retreat(
            now: _Retreating[Ending, Carried], storage: Storage
        ) -> tuple[_Retreating[Ending, Carried], Storage]:
            running, before, carried = now
            is_missing = running & ~before.at_hand
            storage, refilled = self.refill(storage, before.at.steps, is_missing)
            at, sound, at_hand = select(is_missing, refilled, before)
            at, carried = self.back_to_a_gap(storage, at, carried, running & sound & at_hand)
            after = Refilled(at, sound, at_hand=jnp.array(False))
            return (sound & (at.steps > 0), after, carried), storage

        first = Refilled(at, sound=jnp.array(True), at_hand=at.steps < BEYOND)
        (_, last, carried), _ = loop_per_member(retreat, (at.steps > 0, first, carried), storage)
        return nan_unless(last.sound, carried)


def nan_unless(sound: Flag, tree: T) -> T:
    """The tree, or NaN in its values and in all its derivatives."""

    def spoil(x: Array) -> Array:
        return x * jnp.where(sound, 1, jnp.nan).astype(x.dtype)

    return jax.tree.map(spoil, tree)
