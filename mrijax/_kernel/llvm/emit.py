"""Write a graph as one LLVM function, which runs as many members as it has lanes.

A value that differs between members is a vector. A loop goes on while any lane asks for it, and a
mask tells which lanes those are. With one lane, all of that reduces to plain scalar code.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from mrijax._kernel.graph import analysis
from mrijax._kernel.graph.instructions import (
    BOOL,
    INDEX,
    INSTRUCTIONS,
    LIBRARY,
    TYPES,
    conversion,
)
from mrijax._kernel.graph.nodes import Block, Buffer, Graph, Loop, Scalar
from mrijax._kernel.llvm.lanes import Lanes, stored_type
from mrijax._kernel.llvm.workspace import ALIGNMENT, lay_out


class Function(NamedTuple):
    """`@member(operands..., workspace, lane, slot)`, and all that it calls.

    The operands are pointers, to the arrays with these numbers. Members that run side by side share
    a workspace, in which each has its `lane`. The `slot` is each one's place in the batch.
    """

    text: str
    operands: list[int]
    workspace: int  # bytes


def _literal(x: Scalar) -> str:
    if x.dtype.kind == "f":
        return f"0x{int(np.float64(x.value).view(np.uint64)):016X}"
    return str(x.value).lower() if x.dtype == BOOL else str(x.value.view(f"i{x.dtype.itemsize}"))


class Emitter:
    """Writes one graph, with a member in each lane."""

    def __init__(self, graph: Graph, lanes: Lanes) -> None:
        self.graph, self.lanes, self.needed = graph, lanes, analysis.needed(graph)
        self.varying = self.find_varying(graph)
        self.lines: list[str] = []
        self.names: dict[Any, str] = {graph.slot: "%slot"}
        self.spreads: dict[Any, str] = {}
        self.defined_at: dict[Any, int] = {}
        self.label, self.count = "entry", 0
        self.mask: str | None = None  # of the lanes that are in `self.region`
        self.region: Loop | None = None
        self.tables: list[str] = []
        self.offsets, self.workspace = lay_out(graph, self.needed, self.stride)

    def find_varying(self, graph: Graph) -> dict[Any, None]:
        return analysis.varying(graph, self.needed) if self.lanes.width > 1 else {}

    def fresh(self) -> str:
        self.count += 1
        return f"v{self.count}"

    def add(self, text: str) -> str:
        self.count += 1
        self.lines.append(f"%v{self.count} = {text}")
        return f"%v{self.count}"

    def start(self, label: str) -> None:
        self.lines.append(f"{label}:")
        self.label = label

    def define(self, node: Scalar, name: str) -> None:
        self.names[node], self.defined_at[node] = name, len(self.lines) - 1

    def type(self, dtype: np.dtype, wide: bool) -> str:
        return self.lanes.vector(TYPES[dtype]) if wide else TYPES[dtype]

    def value(self, x: Scalar, wide: bool) -> str:
        """The node's name, or that of a copy in every lane, made once where the node is."""
        if x.value is not None:
            return f"splat ({TYPES[x.dtype]} {_literal(x)})" if wide else _literal(x)
        if not wide or x in self.varying:
            return self.names[x]
        if x not in self.spreads:
            self.spreads[x] = name = "%" + self.fresh()
            spread = self.lanes.spread(name, TYPES[x.dtype], self.names[x])
            self.lines[self.defined_at[x]] += "\n" + spread
        return self.spreads[x]

    def blend(self, vector: str, new: str, old: str) -> str:
        flags = self.type(BOOL, True)
        return self.add(f"select {flags} {self.mask}, {vector} {new}, {vector} {old}")

    def allocate(self, buffer: Buffer) -> None:
        if buffer.op == "operand":
            self.names[buffer] = f"%operand{buffer.source}"
        elif buffer.op == "table":
            self.names[buffer] = name = "@" + self.fresh()
            data = buffer.source.tobytes()
            text = "\\" + data.hex("\\")
            self.tables.append(f'{name} = private constant [{len(data)} x i8] c"{text}", align 8')
        else:
            kind = stored_type(buffer.dtype)
            start = self.add(f"getelementptr i8, ptr %workspace, i64 {self.offsets[buffer]}")
            self.names[buffer] = self.add(f"getelementptr {kind}, ptr {start}, i32 %lane")

    def stride(self, buffer: Buffer) -> int:
        """From one entry of a member to its next."""
        own = buffer.op == "scratch" and (buffer in self.varying or self.lanes.width == 1)
        return self.lanes.stride if own else 1

    def address(self, buffer: Buffer, index: Scalar) -> str:
        entry = f"[{self.stride(buffer)} x {stored_type(buffer.dtype)}]"
        at = self.value(index, False)
        return self.add(f"getelementptr {entry}, ptr {self.names[buffer]}, i32 {at}")

    def scattered(self, buffer: Buffer, index: str) -> str:
        """The arguments that locate an entry for each lane."""
        indices = self.type(INDEX, True)
        if self.stride(buffer) > 1:
            index = self.add(f"mul {indices} {index}, splat (i32 {self.lanes.stride})")
            index = self.add(f"add {indices} {index}, {self.lanes.numbers}")
        return f"ptr {self.names[buffer]}, {indices} {index}"

    def read(self, buffer: Buffer, index: Scalar, wide: bool) -> str:
        kind = stored_type(buffer.dtype)
        whole = self.lanes.vector(kind) if wide else kind
        if index in self.varying:
            where = self.scattered(buffer, self.value(index, True))
            return self.add(f"call {whole} {self.lanes.gather(kind)}({where})")
        where = self.address(buffer, index)
        return self.add(f"load {whole}, ptr {where}, align {buffer.dtype.itemsize}")

    def load(self, node: Scalar) -> str:
        wide, kind = node in self.varying, stored_type(node.dtype)
        name = self.read(node.args[0], node.args[1], wide)
        if node.dtype != BOOL:
            return name
        whole = self.lanes.vector(kind) if wide else kind
        return self.add(f"icmp ne {whole} {name}, zeroinitializer")

    def store(self, node: Any) -> None:
        (index, x), buffer = node.args, node.buffer
        wide, kind = buffer in self.varying, stored_type(x.dtype)
        whole, new = self.lanes.vector(kind) if wide else kind, self.value(x, wide)
        if x.dtype == BOOL:
            new = self.add(f"zext {self.type(BOOL, wide)} {new} to {whole}")
        masked = self.mask and self.region not in list(analysis.loops_around(buffer.block))
        if index in self.varying:
            at = self.names[index]
            if masked:  # Idle lanes write to a spare entry past the end.
                at = self.blend(self.type(INDEX, True), at, f"splat (i32 {buffer.size})")
            where = self.scattered(buffer, at)
            self.lines.append(f"call void {self.lanes.scatter(kind)}({where}, {whole} {new})")
            return
        where = f"ptr {self.address(buffer, index)}, align {x.dtype.itemsize}"
        if masked:
            new = self.blend(whole, new, self.add(f"load {whole}, {where}"))
        self.lines.append(f"store {whole} {new}, {where}")

    def compute(self, node: Scalar) -> str:
        wide, dtype = node in self.varying, node.args[-1].dtype
        args, kind = [self.value(x, wide) for x in node.args], self.type(dtype, wide)
        if node.op in LIBRARY:
            if wide and self.mask:  # What idle lanes hold could send the library a slow way.
                args = [self.blend(kind, x, f"splat ({TYPES[dtype]} 0.5)") for x in args]
            function = self.lanes.function(node.op, dtype, len(args), wide)
            return self.add(f"call {kind} {function}({', '.join(f'{kind} {x}' for x in args)})")
        if node.op in ("convert", "bitcast"):
            how = conversion(dtype, node.dtype) if node.op == "convert" else "bitcast"
            return self.add(f"{how} {kind} {args[0]} to {self.type(node.dtype, wide)}")
        suffix = f"{f'v{self.lanes.width}' if wide else ''}f{8 * dtype.itemsize}"
        text: Any = INSTRUCTIONS[node.op].text(dtype)
        return self.add(text.format(*args, t=kind, s=suffix, c=self.type(BOOL, wide)))

    def block(self, block: Block) -> None:
        node: Any
        for node in block.nodes:
            if node not in self.needed:
                continue
            if node.op == "loop":
                self.loop(node)
            elif node.op == "store":
                self.store(node)
            else:
                self.define(node, self.load(node) if node.op == "load" else self.compute(node))

    def narrow(self, loop: Loop, flag: Scalar) -> tuple[str | None, str]:
        """The mask of the lanes that take a turn, and whether there are any."""
        if loop not in self.varying:
            return self.mask, self.value(flag, False)
        mask, flags, width = self.value(flag, True), self.type(BOOL, True), self.lanes.width
        if self.mask:
            mask = self.add(f"and {flags} {self.mask}, {mask}")
        bits = self.add(f"bitcast {flags} {mask} to i{width}")
        return mask, self.add(f"icmp ne i{width} {bits}, 0")

    @contextmanager
    def within(self, loop: Loop, mask: str | None) -> Iterator[None]:
        outer = self.mask, self.region
        if loop in self.varying:
            self.mask, self.region = mask, loop
        yield
        self.mask, self.region = outer

    def loop(self, loop: Loop) -> None:
        first, again = loop.args
        carried = [pair for pair in loop.carried if pair[0] in self.needed]
        kinds = [self.type(x.dtype, x in self.varying) for x, _ in carried]
        initial = [self.value(x.args[0], x in self.varying) for x, _ in carried]
        before, body, end, skipped_from = self.fresh(), self.fresh(), self.fresh(), self.label
        mask, wanted = self.narrow(loop, first)
        skip = f"br i1 {wanted}, label %{before}, label %{end}"
        self.lines.append(f"br label %{before}" if first.value else skip)
        self.start(before)
        with self.within(loop, mask):
            self.block(loop.before)
            last = self.turns(loop, carried, kinds, initial, body, end)
        latch = self.label
        self.start(end)
        results = []
        for (_, result), kind, old, new in zip(carried, kinds, initial, last, strict=True):
            if result in self.needed:
                skipped = "" if first.value else f", [{old}, %{skipped_from}]"
                results.append((result, self.add(f"phi {kind} [{new}, %{latch}]{skipped}")))
        for result, name in results:
            self.define(result, name)

    def turns(
        self, loop: Loop, carried: list, kinds: list[str], initial: list[str], body: str, end: str
    ) -> list[str]:
        """Write a loop's body, and return the carried values at its end."""
        self.lines.append(f"br label %{body}")
        entered_from, first_mask, again = self.label, self.mask, loop.args[1]
        self.start(body)
        head, repeats = len(self.lines), again.value is None or bool(again.value)
        self.lines += ["", ""]  # for the phis, and for the copies of those in every lane
        names = ["%" + self.fresh() for _ in carried]
        for (carry, _), name in zip(carried, names, strict=True):
            self.define(carry, name)
        if repeats and loop in self.varying:
            self.mask = "%" + self.fresh()
        self.block(loop.body)
        last = []
        for (carry, result), kind, name in zip(carried, kinds, names, strict=True):
            new = self.value(carry.args[1], carry in self.varying)
            kept = loop in self.varying and result in self.needed
            last.append(self.blend(kind, new, name) if kept else new)
        phis = list(zip(names, kinds, initial, last, strict=True))
        if repeats:
            mask, wanted = self.narrow(loop, again)
            self.lines.append(f"br i1 {wanted}, label %{body}, label %{end}")
            if loop in self.varying:
                phis.append((self.mask, self.type(BOOL, True), first_mask, mask))  # type: ignore[arg-type]
        else:
            self.lines.append(f"br label %{end}")
        self.lines[head] = "\n".join(
            f"{name} = phi {kind} [{old}, %{entered_from}]" + f", [{new}, %{self.label}]" * repeats
            for name, kind, old, new in phis
        )
        return last

    def function(self) -> Function:
        """The whole graph."""
        lanes, buffers = self.lanes, [node for node in self.needed if type(node) is Buffer]
        for buffer in buffers:
            self.allocate(buffer)
        self.block(self.graph.root)
        operands = sorted(buffer.source for buffer in buffers if buffer.op == "operand")
        slot = self.type(INDEX, self.graph.slot in self.varying)
        parameters = [f"ptr %operand{number}" for number in operands]
        parameters += ["ptr %workspace", "i32 %lane", f"{slot} %slot"]
        # Left unaligned, half of the vectors on the stack would straddle cache lines.
        notes = f"nounwind alignstack({ALIGNMENT})" if lanes.width > 1 else "nounwind"
        head = f"define internal void @member({', '.join(parameters)}) {notes} {{\nentry:"
        parts = [*self.tables, *lanes.definitions.values(), head, *self.lines, "ret void\n}\n"]
        return Function("\n".join(parts), operands, self.workspace)
