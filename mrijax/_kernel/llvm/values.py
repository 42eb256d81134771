"""Write the arithmetic of a graph, and find each scalar wherever it was left.

A scalar that differs between lanes is wide: it is a vector in the text. The rest are worked out
once, and copied into every lane where a wide instruction needs them.
"""

from collections import Counter
from collections.abc import Callable, Hashable

from mrijax._kernel.graph import analysis
from mrijax._kernel.graph.analysis import NodeSet
from mrijax._kernel.graph.builder import ScalarGraph
from mrijax._kernel.graph.instructions import BOOL, LIBRARY, TYPES
from mrijax._kernel.graph.nodes import Buffer, Node, Region, Scalar
from mrijax._kernel.graph.parts import Sequencing
from mrijax._kernel.llvm import maths, workspace
from mrijax._kernel.llvm.lanes import Lanes, literal
from mrijax._kernel.llvm.text import FunctionText
from mrijax._kernel.llvm.workspace import ALIGNMENT, Footprint

# Inlining the calls of any one maths function may add this many instructions. Beyond that, only
# the calls in loops over arrays are inlined. A heart cell with 60 exponentials in each evaluation
# ran no faster with all of them inlined, and took two thirds longer in LLVM. So it was with a split
# of two equations, whose program held 140 sines and cosines. With few calls, it saved 5%.
_MOST_INLINED = 1200


class ValueWriter:
    """The part of an emitter that knows scalars.

    Attributes:
        wide: The nodes that differ between lanes.
        offsets: The place in the workspace of each scratch buffer, and of each scalar that is
            needed outside the function that computes it.
        text: The function that is being written.
        definitions: The text of every other function and table, by its name.
        mask: The name of the flags of the lanes that are active, or None if all are.
    """

    def __init__(self, graph: ScalarGraph, lanes: Lanes) -> None:
        self.graph = graph
        self.lanes = lanes
        self.needed = analysis.needed(graph)
        self.wide = self.find_wide()
        self._calls = Counter(x.op for x in self.wide if x.op in LIBRARY)
        self.sequencing = Sequencing(graph, self.needed, self.length_of, may_cut=lanes.is_host)
        self.wide.update(
            {copy: None for copy, x in self.sequencing.copies.items() if x in self.wide}
        )
        self.offsets, self.workspace_bytes = workspace.lay_out(
            graph, self.sequencing, self._footprint
        )
        self.text = FunctionText()
        self.definitions: dict[str, str] = {}
        self.mask: str | None = None
        self._literals: dict[tuple[Scalar, bool], str] = {}

    def find_wide(self) -> NodeSet:
        return analysis.varying(self.graph, self.needed) if self.lanes.width > 1 else {}

    def length_of(self, node: Node) -> int | None:
        """About how many instructions a node takes, or None for a region that may be cut."""
        if isinstance(node, Region):
            return None
        if node.op in LIBRARY and isinstance(node, Scalar) and self._is_inlined(node):
            return self._callee(node).length
        return 1

    def stride(self, buffer: Buffer) -> int:
        """How far it is from one entry of a member to its next."""
        is_own = buffer.op == "scratch" and (buffer in self.wide or self.lanes.width == 1)
        return self.lanes.stride if is_own else 1

    def _footprint(self, node: Node) -> Footprint:
        assert isinstance(node, Buffer | Scalar)
        if isinstance(node, Scalar):
            return Footprint(node.dtype.itemsize * (self.lanes.width if node in self.wide else 1))
        # The threads of a GPU reach a buffer at different times. So one may take another's place
        # only if each thread has the same bytes in both.
        stride = self.stride(node)
        size = workspace.rounded_up(max(node.size, 1) * stride * node.dtype.itemsize, ALIGNMENT)
        return Footprint(size, layout=(stride, node.dtype.itemsize))

    def type_of(self, x: Scalar) -> str:
        return self.lanes.type(x.dtype, x in self.wide)

    def from_caller(self, key: Hashable, kind: str, find: Callable[[], str]) -> str:
        """Something that this function is given. `find` names it in the caller."""
        inner = self.text
        if key not in inner.names:
            assert inner.caller is not None
            self.text = inner.caller
            inner.names[key] = inner.parameter(kind, find())
            self.text = inner
        return inner.names[key]

    def given(self, key: Hashable, kind: str) -> str:
        """One of the parameters of the outermost function."""
        return self.from_caller(key, kind, lambda: self.given(key, kind))

    def _place(self, x: Scalar) -> str:
        start = self.given("workspace", "ptr")
        pointer = self.text.add_once(f"getelementptr i8, ptr {start}, i64 {self.offsets[x]}")
        # XLA aligns the workspace, but no instruction that would trap otherwise is asked for.
        return f"ptr {pointer}, align {x.dtype.itemsize}"

    def keep(self, x: Scalar, name: str) -> None:
        """Write a scalar to its place in the workspace."""
        self.text.lines.append(f"store {self.type_of(x)} {name}, {self._place(x)}")
        self.text.recent.pop(x, None)
        self.text.recent.pop(("spread", x), None)

    def define(self, x: Scalar, name: str) -> None:
        """Note a scalar's name, and pass it on to any other function that needs it."""
        self.text.define(x, name)
        if x in self.offsets:
            self.keep(x, name)

    def name(self, x: Scalar) -> str:
        """The name of a scalar that is no literal."""
        text = self.text
        if x in text.names:
            return text.names[x]
        if text.is_shared:
            return self.from_caller(x, self.type_of(x), lambda: self.name(x))
        x = workspace.keeper(x, self.sequencing)
        if x not in text.recent:
            text.recent[x] = text.add(f"load {self.type_of(x)}, {self._place(x)}")
        return text.recent[x]

    def value(self, x: Scalar, is_wide: bool) -> str:
        """A scalar as an operand of an instruction, which is wide or not."""
        if x.value is not None:
            if (x, is_wide) not in self._literals:
                self._literals[x, is_wide] = literal(x.value, is_wide)
            return self._literals[x, is_wide]
        name = self.name(x)
        if not is_wide or x in self.wide:
            return name
        text = self.text
        is_at_hand = x in text.names
        spreads = text.names if is_at_hand else text.recent
        key = "spread", workspace.keeper(x, self.sequencing)
        if key not in spreads:
            spreads[key] = "%" + text.fresh()
            spread = self.lanes.spread(spreads[key], TYPES[x.dtype], name)
            if is_at_hand:
                text.insert_after(x, spread)
            else:
                text.lines.append(spread)
        return spreads[key]

    def blend(self, kind: str, new: str, old: str) -> str:
        """The new value in the active lanes, and the old in the rest."""
        flags = self.lanes.type(BOOL, is_wide=True)
        return self.text.add(f"select {flags} {self.mask}, {kind} {new}, {kind} {old}")

    def compute(self, node: Scalar) -> str:
        """Write an operation that touches no memory."""
        is_wide = node in self.wide
        args = [self.value(x, is_wide) for x in node.args]
        if node.op == "copy":
            return args[0]
        if node.op not in LIBRARY:
            return self.text.add(self.lanes.instruction(node, args, is_wide))
        kind = self.type_of(node)
        callee = self._callee(node)
        self.definitions |= callee.definitions
        if is_wide and self.mask and not callee.length:
            # What the idle lanes hold could send the library a slow way.
            harmless = literal(node.dtype.type(0.5), is_wide=True)
            args = [self.blend(kind, x, harmless) for x in args]
        call = f"call {kind} {callee.name}({', '.join(f'{kind} {x}' for x in args)})"
        return self.text.add(f"{call} alwaysinline" if self._is_inlined(node) else call)

    def _callee(self, node: Scalar) -> maths.Callee:
        return maths.callee(node.op, node.dtype, len(node.args), self.lanes, node in self.wide)

    def _is_inlined(self, node: Scalar) -> bool:
        length = self._callee(node).length
        region = node.block.region
        is_over_entries = region is not None and region.is_over_entries
        return length > 0 and (is_over_entries or length * self._calls[node.op] <= _MOST_INLINED)
