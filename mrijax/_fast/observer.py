"""What may watch a fast solve from outside: the saves and the events of the slow loop."""

from collections.abc import Callable
from typing import Protocol, TypeAlias, TypeVar

from jax import Array

from mrijax._fast.arithmetic import Sum
from mrijax._jax.types import ArrayTree, Count, Flag, Vector

# From tau and the entries that the fast term moves, to the whole state.
WholeState: TypeAlias = Callable[[Array, Vector], Vector]

# The observer's own state and the saves so far. The driver carries both, and reads neither.
Search = TypeVar("Search", bound=ArrayTree)
Rows = TypeVar("Rows", bound=ArrayTree)


class FastObserver(Protocol[Search, Rows]):
    """Steps end on the times that it asks for, and it may turn a step down or end the solve.

    The driver calls `next_time`, `after` and `save` if the solve has an index of the next save. It
    calls `limit`, `review` and `ends` if the solve has a search.
    """

    @property
    def watches(self) -> Flag:
        """Whether steps are to be reviewed at all."""

    def next_time(self, index: Count) -> Array:
        """The tau of a save. It is infinite if the save lies beyond this solve."""

    def after(self, index: Count) -> Count:
        """The save to visit after this one."""

    def row(self, index: Count, y: Vector) -> Array:
        """What a save holds, if the whole state there is y. Reverse mode calls this itself."""

    def save(
        self, rows: Rows, index: Count, wanted: Flag, whole: WholeState, tau: Array, x: Vector, /
    ) -> Rows:
        """Write a save, if it is wanted."""

    def limit(self, search: Search, tau: Array, end: Array) -> Array:
        """Where the next step ends, given where the solver would end it."""

    def review(
        self, search: Search, tau: Array, end: Array, whole: WholeState, old: Sum, new: Sum
    ) -> tuple[Flag, Flag, Search]:
        """Whether a step may stand, whether all that was seen is finite, and the new search."""

    def ends(self, search: Search) -> Flag:
        """Whether the solve stops here."""
