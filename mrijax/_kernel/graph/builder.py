"""Build one member's program as scalar operations, memory and loops.

An operation on constants is folded, a repeated one is shared, and one that is the same in every
turn goes before its loop. All three come free as the graph is built, so LLVM's optimiser, which
would take longer than all the rest, is not run.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mrijax._kernel.graph import simplify
from mrijax._kernel.graph.instructions import BOOL, COMPARISONS, INDEX, INSTRUCTIONS, LIBRARY
from mrijax._kernel.graph.nodes import Block, Buffer, Call, Index, Load, Node, Region, Scalar, Store
from mrijax._kernel.unsupported import Unsupported


class Unrolling(NamedTuple):
    """How much of a program is spelled out, entry by entry and turn by turn.

    Spelled out, an array lives in registers, and its constant and unused entries vanish. In a
    loop, its code takes the same time to compile whatever its size.

    Attributes:
        small: Any array of up to this many entries is spelled out.
        scalars: Up to this many, a result is spelled out if its operands already are.
        scan_cost: A short scan is spelled out if all its turns together cost no more than this.
        most_nodes: The graph is given up once it has this many nodes.
    """

    small: int
    scalars: int
    scan_cost: int
    most_nodes: int


class TooLong(Unsupported):
    """The graph has outgrown its `Unrolling`."""


class ScalarGraph:
    """A program under construction, for one member. It knows of no other.

    Attributes:
        width: A loop over an array may take this many entries in each turn, as a `ramp`.
        accumulators: How many running sums the target can hold in registers at once.
        inputs: The scalars that the program is given. They differ from lane to lane.
        results: The buffers or scalars that it is run for.
        block: Where new nodes go.
        routines: The graphs that it calls, by name.
    """

    def __init__(self, unrolling: Unrolling, width: int = 1, accumulators: int = 1) -> None:
        self.unrolling = unrolling
        self.width = width
        self.accumulators = accumulators
        self.root = Block(None, None, is_certain=False)
        self.block = self.root
        self.inputs: list[Scalar] = []
        self.results: list[Node] = []
        self.routines: dict[str, ScalarGraph] = {}
        self._known: dict[Hashable, Scalar] = {}
        self._tables: dict[Hashable, Buffer] = {}
        self._holding: list[Scalar] = []  # the flags that let the open regions start
        self._length = 0

    def input(self, dtype: np.dtype) -> Scalar:
        """One more scalar that the program is given."""
        self.inputs.append(Scalar(self, "input", (), self.root, dtype))
        return self.inputs[-1]

    def constant(self, number: ArrayLike, dtype: np.dtype) -> Scalar:
        """The one node for this number."""
        value = dtype.type(number)
        key = dtype, value.tobytes()
        if (node := self._known.get(key)) is None:
            node = self._known[key] = Scalar(self, "constant", (), self.root, dtype)
            node.value = value
            if dtype.kind in "iu":
                node.bounds = int(value), int(value)
        return node

    def index(self, index: Index) -> Scalar:
        """An index as a node."""
        return index if isinstance(index, Scalar) else self.constant(index, INDEX)

    def apply(self, op: str, *args: Scalar) -> Scalar:
        """The result of an instruction or of a library function."""
        if op == "select" and args[0] in self._holding:
            return args[1]
        operand_type = args[-1].dtype
        dtype = BOOL if op in COMPARISONS else operand_type
        if op not in LIBRARY and INSTRUCTIONS[op].text(operand_type) is None:
            raise Unsupported(f"`{op}` of {operand_type}")
        values = [x.value for x in args if x.value is not None]
        if len(values) == len(args):
            fold = LIBRARY.get(op) or INSTRUCTIONS[op].fold
            return self.constant(fold(*values), dtype)
        may_simplify = values or op == "select" or operand_type.kind != "f"
        simpler = simplify.simplified(op, args) if may_simplify else None
        return simpler or self._pure(op, args, dtype)

    def cast(self, op: str, x: Scalar, dtype: np.dtype) -> Scalar:
        """A "convert" of the number, or a "bitcast"."""
        if x.dtype == dtype:
            return x
        if x.value is not None:
            value = x.value.view(dtype) if op == "bitcast" else x.value.astype(dtype)
            return self.constant(value, dtype)
        simpler = simplify.simplified_conversion(x, dtype) if op == "convert" else None
        return simpler or self._pure(op, (x,), dtype)

    def ramp(self, first: Index, step: Index = 1) -> Scalar:
        """`width` indices at once: first, first + step, and so on."""
        if not self.index(step).value:
            return self.index(first)
        return self._pure("ramp", (self.index(first), self.index(step)), INDEX)

    def lane(self, x: Scalar, k: int) -> Scalar:
        """What x is for the k-th index of a ramp."""
        return self._pure("lane", (x, self.index(k)), x.dtype)

    def _pure(self, op: str, args: tuple[Scalar, ...], dtype: np.dtype) -> Scalar:
        key = op, args, dtype
        node = self._known.get(key)
        if node is None or not node.block.is_open:
            node = self._known[key] = Scalar(self, op, args, self.outermost(args), dtype)
            if dtype.kind in "iu":
                node.bounds = simplify.bounds(op, args, dtype)
            self._append(node)
        return node

    def outermost(self, args: Sequence[Scalar]) -> Block:
        """The best block for a node that is needed here and depends on these scalars alone."""
        block = self.block.floor
        for x in args:
            if x.block.depth > block.depth:
                block = x.block
        return block

    def _append(self, node: Node) -> None:
        node.block.nodes.append(node)
        self._length += 1
        if self._length > self.unrolling.most_nodes:
            raise TooLong(f"a program of more than {self.unrolling.most_nodes:,} scalar operations")

    def scratch(self, dtype: np.dtype, size: int) -> Buffer:
        """New memory, which lasts for one turn of the loop that it is made in."""
        return Buffer("scratch", self.block, dtype, size)

    def table(self, entries: np.ndarray) -> Buffer:
        """Constants in memory."""
        key = entries.dtype, entries.tobytes()
        if key not in self._tables:
            table = self._tables[key] = Buffer("table", self.root, entries.dtype, entries.size)
            table.entries = entries.ravel()
            table.number = len(self._tables)
            if entries.dtype.kind in "iu":
                table.bounds = int(entries.min()), int(entries.max())
        return self._tables[key]

    def _address(self, index: Index) -> tuple[tuple[Scalar, ...], int]:
        """An index as its terms that vary, outermost first, and a constant.

        Neighbouring entries then share their terms, and the processor adds the constant for free.
        """
        if not isinstance(index, Scalar):
            return (), int(index)
        terms = []
        offset = 0
        waiting = [index]
        while waiting:
            x = waiting.pop()
            if x.integer is not None:
                offset += x.integer
            elif x.op == "add":
                waiting += x.args
            elif x.op == "ramp":
                waiting.append(x.args[0])
                terms.append(self.ramp(0, x.args[1]))
            else:
                terms.append(x)
        return tuple(sorted(terms, key=lambda x: x.block.depth)), offset

    def load(self, buffer: Buffer, index: Index) -> Scalar:
        """An entry. The index must be in range, even where the entry is not used."""
        terms, offset = self._address(index)
        if buffer.entries is not None and not terms:
            return self.constant(buffer.entries[offset], buffer.dtype)
        if buffer.is_frozen:
            block = self.outermost(terms)
            block = buffer.block if buffer.block.depth > block.depth else block
            key: Hashable = (buffer, terms, offset)
        else:
            # What was read holds until the next store.
            block = self.block
            key = (buffer, terms, offset, block, len(buffer.stores))
        known = self._known.get(key)
        if known is not None and known.block.is_open:
            return known
        node = self._known[key] = Load(self, "load", terms, block, buffer.dtype)
        node.buffer = buffer
        node.offset = offset
        node.bounds = buffer.bounds
        self._append(node)
        return node

    def store(self, buffer: Buffer, index: Index, value: Scalar) -> None:
        """Replace an entry."""
        terms, offset = self._address(index)
        node = Store("store", (*terms, value), self.block)
        node.buffer = buffer
        node.offset = offset
        buffer.stores.append(node)
        self._append(node)

    def call(self, routine: str, target: Buffer, buffers: Sequence[Buffer]) -> None:
        """Run one of `routines`."""
        node = Call("call", (), self.block)
        node.routine = routine
        node.target = target
        node.buffers = buffers
        target.stores.append(node)
        self._append(node)

    @contextmanager
    def inside(self, block: Block) -> Iterator[None]:
        """Add to another open block for a while."""
        outer = self.block
        self.block = block
        yield
        self.block = outer

    @contextmanager
    def region(self, first: Scalar) -> Iterator[Region]:
        """Build the body of a region. Unless told otherwise, it runs at most once."""
        region = Region(first, self.constant(False, BOOL), self.block)
        self._holding.append(first)
        with self.inside(region.body):
            yield region
        self._holding.pop()
        region.before.is_open = False
        region.body.is_open = False
        self._append(region)

    def count(
        self,
        start: int,
        stop: Index,
        step: Callable[[Scalar, list[Scalar]], Sequence[Scalar]],
        state: Sequence[Scalar],
    ) -> list[Scalar]:
        """A loop of `state = step(i, state)` over an array, with at least one turn."""
        with self.region(self.constant(True, BOOL)) as loop:
            loop.is_over_entries = True
            i = loop.carry(self.index(start))
            i.bounds = None if isinstance(stop, Scalar) else (start, stop - 1)
            inside = [loop.carry(x) for x in state]
            following = step(i, inside)
            results = [loop.result(x, new) for x, new in zip(inside, following, strict=True)]
            loop.result(i, i + 1)
            loop.again(i + 1 < stop)
        return results
