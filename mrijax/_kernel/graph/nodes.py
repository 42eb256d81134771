"""One member's program as scalar operations, memory and loops. It knows of no other member.

An operation on constants is folded, a repeated one is shared, and one that is the same in every
turn goes before its loop. All three come free as the graph is built, and spare LLVM's time.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from mrijax._kernel.graph.instructions import BOOL, COMPARISONS, INDEX, INSTRUCTIONS, LIBRARY
from mrijax._kernel.unsupported import Unsupported

# LLVM's time grows faster than the program, and beyond this XLA compiles much sooner.
_MOST_OPERATIONS = 150_000


class Block:
    """Nodes in order. `floor` is the outermost block that runs whenever this one does."""

    def __init__(self, parent: "Block | None", loop: "Loop | None", certain: bool) -> None:
        self.nodes: list[Node] = []
        self.loop, self.open = loop, True
        self.depth: int = parent.depth + 1 if parent else 0
        self.floor: Block = parent.floor if parent and certain else self


class Node:
    """Anything in a graph. `args` are the nodes that it needs."""

    __slots__ = ("op", "args", "block")

    def __init__(self, op: str, args: Sequence[Any], block: Block) -> None:
        self.op, self.args, self.block = op, args, block


def _operator(op: str, swapped: bool = False) -> Callable[["Scalar", Any], "Scalar"]:
    def method(self: "Scalar", other: Any) -> "Scalar":
        other = self.like(other)
        return self.graph.apply(op, other, self) if swapped else self.graph.apply(op, self, other)

    return method


class Scalar(Node):
    """A real number, an integer or a flag. Its `value` is None unless it is a constant."""

    __slots__ = ("graph", "dtype", "value")

    def __init__(
        self, graph: "Graph", op: str, args: Sequence[Any], block: Block, dtype: np.dtype
    ) -> None:
        self.op, self.args, self.block = op, args, block
        self.graph, self.dtype = graph, dtype
        self.value: Any = None

    def like(self, other: Any) -> "Scalar":
        """A plain number as a constant of this type."""
        return other if type(other) is Scalar else self.graph.constant(other, self.dtype)

    __add__ = __radd__ = _operator("add")
    __mul__ = __rmul__ = _operator("mul")
    __sub__, __rsub__ = _operator("sub"), _operator("sub", swapped=True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", swapped=True)
    __floordiv__, __mod__ = _operator("div"), _operator("rem")  # of indices, never negative
    __and__ = __rand__ = _operator("and")
    __or__, __xor__ = _operator("or"), _operator("xor")
    __lt__, __gt__ = _operator("lt"), _operator("lt", swapped=True)
    __le__, __ge__ = _operator("le"), _operator("le", swapped=True)
    equals, differs = _operator("eq"), _operator("ne")

    def __neg__(self) -> "Scalar":
        return self.graph.apply("neg", self)

    def __invert__(self) -> "Scalar":
        return self ^ ~self.dtype.type(0)


Index = int | Scalar


class Buffer(Node):
    """Memory, whose `args` are the stores into it.

    A "scratch" buffer is the member's own. An "operand" of the kernel holds all members, and a
    "table" holds constants. Once `frozen`, a buffer gets no more stores.
    """

    __slots__ = ("dtype", "size", "source", "frozen")

    def __init__(self, op: str, block: Block, dtype: np.dtype, size: int, source: Any) -> None:
        super().__init__(op, [], block)
        self.dtype, self.size, self.source, self.frozen = dtype, size, source, op != "scratch"


class Store(Node):
    """Writes its second argument at the index that is its first."""

    __slots__ = ("buffer",)
    buffer: Buffer


class Loop(Node):
    """Runs `before` and `body` if its first argument holds, and `body` again while the second does.

    A branch is a loop that never runs again.
    """

    __slots__ = ("before", "body", "carried", "over_entries")

    def __init__(self, first: Scalar, block: Block) -> None:
        super().__init__("loop", [first], block)
        self.before = Block(block, self, certain=bool(first.value))
        self.body = Block(self.before, self, certain=True)
        self.carried: list[tuple[Scalar, Scalar]] = []  # as seen inside, and afterwards
        self.over_entries = False

    def carry(self, initial: Scalar) -> Scalar:
        """A value that passes from turn to turn."""
        return Scalar(initial.graph, "carry", [initial], self.body, initial.dtype)

    def result(self, carry: Scalar, following: Scalar) -> Scalar:
        """Give a carry its next value, and return its value after the loop."""
        initial = carry.args[0]
        carry.args = [initial, following]
        result = Scalar(carry.graph, "result", (carry, self), self.block, carry.dtype)
        self.carried.append((carry, result))
        return initial if following is carry or following is initial else result

    def again(self, condition: Scalar) -> None:
        """Say whether another turn follows."""
        self.args = [self.args[0], condition]


class Graph:
    """A program under construction. `slot` is the place in the batch that is being run.

    A loop over an array may take `width` entries in each turn.
    """

    def __init__(self, width: int = 1) -> None:
        self.width = width
        self.root = self.block = Block(None, None, certain=False)
        self.slot = Scalar(self, "slot", (), self.root, INDEX)
        self.results: list[Buffer] = []
        self._known: dict[Any, Any] = {}
        self._holding: list[Scalar] = []  # the flags that let the open loops start

    def constant(self, value: Any, dtype: np.dtype) -> Scalar:
        """The one node for this number."""
        value = dtype.type(value)
        key = dtype, value.tobytes()
        if (node := self._known.get(key)) is None:
            node = self._known[key] = Scalar(self, "constant", (), self.root, dtype)
            node.value = value
        return node

    def index(self, index: Index) -> Scalar:
        """An index as a node."""
        return index if type(index) is Scalar else self.constant(index, INDEX)

    def apply(self, op: str, *args: Scalar) -> Scalar:
        """The result of an instruction or of a library function."""
        if op == "select" and args[0] in self._holding:
            return args[1]
        dtype = BOOL if op in COMPARISONS else args[-1].dtype
        if op not in LIBRARY and INSTRUCTIONS[op].text(args[-1].dtype) is None:
            raise Unsupported(f"`{op}` of {args[-1].dtype}")
        values = [x.value for x in args if x.value is not None]
        if len(values) == len(args):
            return self.constant((LIBRARY.get(op) or INSTRUCTIONS[op].fold)(*values), dtype)
        simpler = _simplify(op, *args) if values or op == "select" else None
        if not simpler and dtype == INDEX and any(x.op == "ramp" for x in args):
            simpler = self._of_ramps(op, *args)
        return simpler or self._pure(op, args, dtype)

    def ramp(self, first: Scalar, step: Index = 1) -> Scalar:
        """`width` indices at once: first, first + step, and so on."""
        step = self.index(step)
        return self._pure("ramp", (first, step), INDEX) if step.value else first

    def lane(self, x: Scalar, k: int) -> Scalar:
        """What x is for the k-th index of a ramp."""
        return self._pure("lane", (x, self.index(k)), x.dtype)

    def _of_ramps(self, op: str, *args: Scalar) -> Scalar | None:
        """Sums and multiples of ramps are ramps, and so can still be read as one run."""
        if op in ("add", "sub"):
            pairs = (x.args if x.op == "ramp" else (x, self.index(0)) for x in args)
            return self.ramp(*(self.apply(op, *both) for both in zip(*pairs, strict=True)))
        factor = next((x for x in args if x.value is not None), None)
        if op == "mul" and factor is not None:
            return self.ramp(*(one * factor for x in args for one in x.args))
        return None

    def cast(self, op: str, x: Scalar, dtype: np.dtype) -> Scalar:
        """A "convert" of the number, or a "bitcast"."""
        if x.dtype == dtype:
            return x
        if x.value is not None:
            return self.constant(
                (x.value.view if op == "bitcast" else x.value.astype)(dtype), dtype
            )
        return self._pure(op, (x,), dtype)

    def _pure(self, op: str, args: tuple[Any, ...], dtype: np.dtype) -> Scalar:
        key = op, args, dtype
        node = self._known.get(key)
        if node is None or not node.block.open:
            block = self.block.floor
            for x in args:
                if x.block.depth > block.depth:
                    block = x.block
            node = self._known[key] = Scalar(self, op, args, block, dtype)
            block.nodes.append(node)
            if len(self._known) > _MOST_OPERATIONS:
                raise Unsupported(f"a program of more than {_MOST_OPERATIONS:,} scalar operations")
        return node

    def scratch(self, dtype: np.dtype, size: int) -> Buffer:
        """New memory, which lasts for one turn of the loop that it is made in."""
        return Buffer("scratch", self.block, dtype, size, None)

    def table(self, values: np.ndarray) -> Buffer:
        """Constants in memory."""
        key = "table", values.dtype, values.tobytes()
        if key not in self._known:
            self._known[key] = Buffer("table", self.root, values.dtype, values.size, values.ravel())
        return self._known[key]

    def load(self, buffer: Buffer, index: Index) -> Scalar:
        """An entry. The index must be in range, even where the entry is not used."""
        at = self.index(index)
        if buffer.op == "table" and at.value is not None:
            return self.constant(buffer.source[at.value], buffer.dtype)
        if buffer.frozen:
            return self._pure("load", (buffer, at), buffer.dtype)
        key = "load", buffer, at, self.block, len(buffer.args)  # It holds until the next store.
        if (node := self._known.get(key)) is None:
            node = self._known[key] = Scalar(self, "load", (buffer, at), self.block, buffer.dtype)
            self.block.nodes.append(node)
        return node

    def store(self, buffer: Buffer, index: Index, value: Scalar) -> None:
        """Replace an entry."""
        node = Store("store", (self.index(index), value), self.block)
        node.buffer = buffer
        buffer.args.append(node)  # type: ignore[attr-defined]
        self.block.nodes.append(node)

    @contextmanager
    def inside(self, block: Block) -> Iterator[None]:
        """Add to another open block for a while."""
        outer, self.block = self.block, block
        yield
        self.block = outer

    @contextmanager
    def loop(self, first: Scalar) -> Iterator[Loop]:
        """Build a loop's body. Unless told otherwise, it runs at most once."""
        loop = Loop(first, self.block)
        loop.again(self.constant(False, BOOL))
        self._holding.append(first)
        with self.inside(loop.body):
            yield loop
        self._holding.pop()
        loop.before.open = loop.body.open = False
        self.block.nodes.append(loop)

    def count(
        self, start: int, stop: int, step: Callable[..., Sequence[Scalar]], state: Sequence[Scalar]
    ) -> list[Scalar]:
        """A loop of `state = step(i, state)` over an array, with at least one turn."""
        with self.loop(self.constant(True, BOOL)) as loop:
            i, inside = loop.carry(self.index(start)), [loop.carry(x) for x in state]
            results = [loop.result(*pair) for pair in zip(inside, step(i, inside), strict=True)]
            loop.result(i, i + 1)
            loop.again(i + 1 < stop)
            loop.over_entries = True
        return results


def _simplify(op: str, *args: Scalar) -> Scalar | None:
    """An operand that is the result. Zero times x is not among them, since x may be NaN."""
    if op == "select":
        flag, yes, no = args
        if flag.value is not None:
            return yes if flag.value else no
        if yes.dtype == BOOL and yes.value is not None:
            return flag | no if yes.value else ~flag & no
        if no.dtype == BOOL and no.value is not None:
            return ~flag | yes if no.value else flag & yes
        return yes if yes is no else None
    x, known = args
    if x.value is not None:
        if op not in ("add", "mul", "and", "or"):
            return None
        x, known = known, x
    if known.value == 0 and op in ("add", "sub", "or", "xor"):
        return x
    if known.value == 1 and op in ("mul", "div"):
        return x
    if x.dtype == BOOL and op in ("and", "or"):
        return x if op == "and" and known.value else known
    return None
