"""The nodes of a graph: scalars, memory, and the regions that loop or branch."""

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

if TYPE_CHECKING:
    from mrijax._kernel.graph.builder import ScalarGraph

Number: TypeAlias = float | np.generic
# The least and the greatest value that an integer can have.
Bounds: TypeAlias = tuple[int, int]


class Block:
    """Nodes that run in order.

    Attributes:
        region: The innermost region that it is in.
        floor: The outermost block that always leads to this one. A node may be moved out that far
            without ever running in vain.
        is_open: Whether nodes are still being added, so that its scalars can be used.
    """

    def __init__(self, parent: "Block | None", region: "Region | None", is_certain: bool) -> None:
        self.nodes: list[Node] = []
        self.parent = parent
        self.region = region
        self.depth: int = parent.depth + 1 if parent else 0
        self.floor: Block = parent.floor if parent and is_certain else self
        self.is_open = True

    def regions(self) -> Iterator["Region"]:
        """The regions around it, from the innermost outwards."""
        block = self
        while block.region is not None:
            yield block.region
            block = block.region.block


class Node:
    """Anything in a graph. `args` are the scalars that it reads."""

    __slots__ = ("op", "args", "block")

    def __init__(self, op: str, args: Sequence["Scalar"], block: Block) -> None:
        self.op = op
        self.args = args
        self.block = block


def _operator(op: str, swapped: bool = False) -> Callable[["Scalar", "Operand"], "Scalar"]:
    def method(self: "Scalar", other: "Operand") -> "Scalar":
        if swapped:
            return self.graph.apply(op, self.like(other), self)
        return self.graph.apply(op, self, self.like(other))

    return method


class Scalar(Node):
    """A real number, an integer or a flag. Python's operators add nodes to its graph.

    Attributes:
        value: The number, if it is a constant.
        bounds: Its range, if it is an integer and that is known.
    """

    __slots__ = ("graph", "dtype", "value", "bounds")

    def __init__(
        self, graph: "ScalarGraph", op: str, args: Sequence["Scalar"], block: Block, dtype: np.dtype
    ) -> None:
        self.op = op
        self.args = args
        self.block = block
        self.graph = graph
        self.dtype = dtype
        self.value: np.generic | None = None
        self.bounds: Bounds | None = None

    def like(self, other: "Operand") -> "Scalar":
        """A plain number as a constant of this type."""
        return other if isinstance(other, Scalar) else self.graph.constant(other, self.dtype)

    @property
    def integer(self) -> int | None:
        """The value of an integer constant."""
        return None if self.value is None else int(self.value.item())

    __add__ = __radd__ = _operator("add")
    __mul__ = __rmul__ = _operator("mul")
    __sub__ = _operator("sub")
    __rsub__ = _operator("sub", swapped=True)
    __truediv__ = _operator("div")
    __rtruediv__ = _operator("div", swapped=True)
    # These two round towards zero, so they are for indices, which are never negative.
    __floordiv__ = _operator("div")
    __mod__ = _operator("rem")
    __and__ = __rand__ = _operator("and")
    __or__ = _operator("or")
    __xor__ = _operator("xor")
    __lshift__ = _operator("shift_left")
    __rshift__ = _operator("shift_right_logical")
    __lt__ = _operator("lt")
    __gt__ = _operator("lt", swapped=True)
    __le__ = _operator("le")
    __ge__ = _operator("le", swapped=True)
    equals = _operator("eq")
    differs = _operator("ne")

    def __neg__(self) -> "Scalar":
        return self.graph.apply("neg", self)

    def __abs__(self) -> "Scalar":
        return self.graph.apply("abs", self)

    def __invert__(self) -> "Scalar":
        return self ^ ~self.dtype.type(0)


Operand: TypeAlias = Scalar | Number
Index: TypeAlias = int | Scalar


class Buffer(Node):
    """Memory. Its `op` says whose it is.

    A "scratch" buffer is the member's own, and lasts as long as its block. An "operand" is one of
    the kernel's arguments or results, and holds all members. A "table" holds constants.

    Attributes:
        number: An operand's place among the kernel's arguments and results, or a table's name.
        entries: A table's constants.
        bounds: The range of a table of integers.
        is_frozen: Whether it gets no more stores, so that a load from it may be moved or shared.
    """

    __slots__ = ("dtype", "size", "stores", "number", "entries", "bounds", "is_frozen")

    def __init__(self, op: str, block: Block, dtype: np.dtype, size: int) -> None:
        super().__init__(op, (), block)
        self.dtype = dtype
        self.size = size
        self.stores: list[Store | Call] = []
        self.number = -1
        self.entries: np.ndarray | None = None
        self.bounds: Bounds | None = None
        self.is_frozen = op != "scratch"


class Load(Scalar):
    """The entry of a buffer whose index is the sum of `offset` and the `args`."""

    __slots__ = ("buffer", "offset")
    buffer: Buffer
    offset: int


class Store(Node):
    """Writes the last of its `args`, at the index that is the sum of `offset` and the others."""

    __slots__ = ("buffer", "offset")
    buffer: Buffer
    offset: int


class Call(Node):
    """Runs one of the graph's routines, once for all the lanes that are active.

    The routine is given its target, the other buffers, and a bit for each of those lanes.

    Attributes:
        target: The buffer that it is run for, which the lanes share.
        buffers: Scratch buffers, in which it finds the lanes interleaved.
    """

    __slots__ = ("routine", "target", "buffers")
    routine: str
    target: Buffer
    buffers: Sequence[Buffer]


class Region(Node):
    """A loop or a branch, whose two `args` are flags.

    If the first holds, it runs `before` once and then `body`. It runs `body` again for as long as
    the second holds, which in a branch is never.

    Attributes:
        carried: Each value that passes from turn to turn, as seen inside and as seen afterwards.
            The two `args` of the one inside are its first value and its next.
        is_over_entries: Whether it counts through the entries of an array.
        is_endless: Whether only its data decide when it ends, as in a `while` loop.
    """

    __slots__ = ("before", "body", "carried", "is_over_entries", "is_endless")

    def __init__(self, first: Scalar, never: Scalar, block: Block) -> None:
        super().__init__("region", (first, never), block)
        self.before = Block(block, self, is_certain=bool(first.value))
        self.body = Block(self.before, self, is_certain=True)
        self.carried: list[tuple[Scalar, Scalar]] = []
        self.is_over_entries = False
        self.is_endless = False

    @property
    def repeats(self) -> bool:
        """Whether the body may run more than once."""
        again = self.args[1].value
        return again is None or bool(again)

    def carry(self, initial: Scalar) -> Scalar:
        """A value that passes from turn to turn."""
        return Scalar(initial.graph, "carry", (initial,), self.body, initial.dtype)

    def result(self, carry: Scalar, following: Scalar) -> Scalar:
        """Give a carry its next value, and return its value after the region."""
        initial = carry.args[0]
        carry.args = (initial, following)
        result = Scalar(carry.graph, "result", (carry,), self.block, carry.dtype)
        self.carried.append((carry, result))
        return initial if following is carry or following is initial else result

    def again(self, condition: Scalar) -> None:
        """Say whether another turn follows."""
        self.args = (self.args[0], condition)


def call(op: str, first: Scalar, *others: Operand) -> Scalar:
    """An instruction or a library function."""
    return first.graph.apply(op, first, *map(first.like, others))


def select(flag: Scalar, yes: Operand, no: Operand) -> Scalar:
    """One of two numbers, of which at least one is a `Scalar`."""
    typed = yes if isinstance(yes, Scalar) else no
    assert isinstance(typed, Scalar)
    return flag.graph.apply("select", flag, typed.like(yes), typed.like(no))


def bits_of(x: Scalar) -> Scalar:
    """A float's bits, as a signed integer."""
    return x.graph.cast("bitcast", x, np.dtype(f"i{x.dtype.itemsize}"))
