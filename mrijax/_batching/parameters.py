"""The parameters of the member primitive, which its rules and its lowering share."""

from collections.abc import Hashable, Sequence
from itertools import compress
from typing import NamedTuple, TypedDict

from jax.extend.core import ClosedJaxpr

from mrijax._batching.layouts import Lockstep, MemberLoop

# The names of the axes of a mesh over which one batch axis is sharded.
MeshAxes = tuple[Hashable, ...]


class Axis(NamedTuple):
    """One `vmap` around the program: its size, the arguments that it maps, and any request."""

    size: int
    batched: tuple[bool, ...]
    lockstep: Lockstep | None


class Orders(NamedTuple):
    """Which forward derivatives each argument and result is a tangent of, as a bit for each.

    A result depends only on the arguments whose bits are all among its own.
    """

    arguments: tuple[int, ...]
    results: tuple[int, ...]

    def reached(self, chosen: Sequence[bool]) -> list[bool]:
        """Which results may depend on the chosen arguments."""
        sources = set(compress(self.arguments, chosen))
        return [any(source & bits == source for source in sources) for bits in self.results]


class MemberParams(TypedDict):
    """All that the member primitive carries.

    Attributes:
        program: What one member runs.
        loop: How to repeat the program, or None to run it once.
        axes: The `vmap`s around it, innermost first.
        explicit: For each of those, the explicit axes of a mesh over which it is sharded.
        plain: It was traced under `plain_xla`, and so must not become a kernel.
        orders: Which of its arguments and results are tangents.
    """

    program: ClosedJaxpr
    loop: MemberLoop | None
    axes: tuple[Axis, ...]
    explicit: tuple[MeshAxes, ...]
    plain: bool
    orders: Orders
