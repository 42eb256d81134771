"""Write the loads and stores of a graph.

Members that run side by side interleave their scratch buffers, so that the same entry of all of
them is one vector. An index that differs between lanes takes a gather or a scatter.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from mrijax._kernel.graph.instructions import BOOL, INDEX
from mrijax._kernel.graph.nodes import Buffer, Load, Region, Scalar, Store
from mrijax._kernel.llvm.lanes import intrinsic_suffix, stored_type
from mrijax._kernel.llvm.values import ValueWriter


class MemoryWriter(ValueWriter):
    """The part of an emitter that knows buffers."""

    # The innermost region that some lanes may have left, and to which `mask` belongs.
    masking: Region | None = None

    def _start(self, buffer: Buffer) -> tuple[str, int]:
        """A pointer, and how many bytes after it the buffer begins."""
        if self.text.is_shared:
            return self.from_caller(buffer, "ptr", partial(self.pointer, buffer, (), 0)), 0
        if buffer.op == "operand":
            return self.given(buffer, "ptr"), 0
        if buffer.op == "table":
            return self._table(buffer), 0
        start = self.given("workspace", "ptr")
        if not self.lanes.is_host:
            kind = stored_type(buffer.dtype)
            start = self.text.add_once(f"getelementptr {kind}, ptr {start}, i32 %lane")
        return start, self.offsets[buffer]

    def _table(self, buffer: Buffer) -> str:
        assert buffer.entries is not None
        name = f"@table.{buffer.number}"
        if name not in self.definitions:
            data = buffer.entries.tobytes()
            escaped = "\\" + data.hex("\\")
            self.definitions[name] = (
                f'{name} = private constant [{len(data)} x i8] c"{escaped}", align 64'
            )
        return name

    def pointer(self, buffer: Buffer, terms: Sequence[Scalar], offset: int) -> str:
        """An entry's address, a term at a time, so that LLVM can hoist and share the terms."""
        pointer, first = self._start(buffer)
        step = self.stride(buffer) * buffer.dtype.itemsize
        for term in terms:
            index = self.name(term)
            pointer = self.text.add_once(f"getelementptr [{step} x i8], ptr {pointer}, i32 {index}")
        if rest := first + offset * step:
            pointer = self.text.add_once(f"getelementptr i8, ptr {pointer}, i64 {rest}")
        return pointer

    def locate(self, node: Load | Store) -> tuple[str, list[Scalar]]:
        """The address that all lanes share, and the terms of the index in which they differ."""
        terms = node.args if isinstance(node, Load) else node.args[:-1]
        shared = [term for term in terms if term not in self.wide]
        own = [term for term in terms if term in self.wide]
        return self.pointer(node.buffer, shared, node.offset), own

    def load(self, node: Load) -> str:
        """Read an entry."""
        kind = stored_type(node.dtype)
        whole = self.lanes.vector(kind) if node in self.wide else kind
        pointer, own_terms = self.locate(node)
        if own_terms:
            name = self.gather(node.buffer, pointer, own_terms)
        else:
            name = self.text.add(f"load {whole}, ptr {pointer}, align {node.dtype.itemsize}")
        if node.dtype == BOOL:
            return self.text.add(f"icmp ne {whole} {name}, zeroinitializer")
        return name

    def store(self, node: Store) -> None:
        """Write an entry. Idle lanes leave alone any memory that outlasts their region."""
        buffer = node.buffer
        pointer, own_terms = self.locate(node)
        is_wide = buffer in self.wide or bool(own_terms)
        kind = stored_type(buffer.dtype)
        whole = self.lanes.vector(kind) if is_wide else kind
        new = self.value(node.args[-1], is_wide)
        if buffer.dtype == BOOL:
            new = self.text.add(f"zext {self.lanes.type(BOOL, is_wide)} {new} to {whole}")
        mask = self.mask if self.masking not in list(buffer.block.regions()) else None
        if own_terms:
            self.scatter(buffer, pointer, own_terms, new, mask)
            return
        place = f"ptr {pointer}, align {buffer.dtype.itemsize}"
        if mask:
            new = self.blend(whole, new, self.text.add(f"load {whole}, {place}"))
        self.text.lines.append(f"store {whole} {new}, {place}")

    def _own_offsets(self, buffer: Buffer, terms: Sequence[Scalar]) -> str:
        """How many scalars each lane's entry lies beyond the shared address."""
        indices = self.lanes.type(INDEX, is_wide=True)
        total = self.value(terms[0], is_wide=True)
        for term in terms[1:]:
            total = self.text.add_once(f"add {indices} {total}, {self.value(term, is_wide=True)}")
        if self.stride(buffer) == 1:
            return total
        total = self.text.add_once(f"mul {indices} {total}, splat (i32 {self.lanes.stride})")
        return self.text.add_once(f"add {indices} {total}, {self.lanes.numbers}")

    def gather(self, buffer: Buffer, pointer: str, terms: Sequence[Scalar]) -> str:
        """Read a different entry in each lane."""
        lanes = self.lanes
        whole = lanes.vector(stored_type(buffer.dtype))
        flags = lanes.type(BOOL, is_wide=True)
        pointers = lanes.vector("ptr")
        intrinsic = self._intrinsic("gather", buffer.dtype)
        self.definitions[intrinsic] = (
            f"declare {whole} {intrinsic}({pointers}, i32, {flags}, {whole})"
        )
        body = (
            f"%x = call {whole} {intrinsic}({pointers} %each, i32 {buffer.dtype.itemsize}, "
            f"{flags} splat (i1 true), {whole} poison)\nret {whole} %x"
        )
        name = self._define_access("gather", buffer.dtype, whole, "", body)
        offsets = f"{lanes.vector('i32')} {self._own_offsets(buffer, terms)}"
        return self.text.add(f"call {whole} {name}(ptr {pointer}, {offsets})")

    def scatter(
        self, buffer: Buffer, pointer: str, terms: Sequence[Scalar], new: str, mask: str | None
    ) -> None:
        """Write a different entry in each lane, or in each that the mask allows."""
        lanes = self.lanes
        whole = lanes.vector(stored_type(buffer.dtype))
        flags = lanes.type(BOOL, is_wide=True)
        pointers = lanes.vector("ptr")
        intrinsic = self._intrinsic("scatter", buffer.dtype)
        self.definitions[intrinsic] = f"declare void {intrinsic}({whole}, {pointers}, i32, {flags})"
        body = (
            f"call void {intrinsic}({whole} %x, {pointers} %each, i32 {buffer.dtype.itemsize}, "
            f"{flags} %mask)\nret void"
        )
        more = f", {whole} %x, {flags} %mask"
        name = self._define_access("scatter", buffer.dtype, "void", more, body)
        offsets = f"{lanes.vector('i32')} {self._own_offsets(buffer, terms)}"
        active = f"{flags} {mask or 'splat (i1 true)'}"
        self.text.lines.append(
            f"call void {name}(ptr {pointer}, {offsets}, {whole} {new}, {active})"
        )

    def _intrinsic(self, verb: str, dtype: np.dtype) -> str:
        width = self.lanes.width
        return f"@llvm.masked.{verb}.{intrinsic_suffix(dtype, width)}.v{width}p0"

    def _define_access(self, verb: str, dtype: np.dtype, result: str, more: str, body: str) -> str:
        """Where the processor has no such instruction LLVM goes lane by lane. Spelled out at
        each use, that would double the time to compile, and so it stays a call."""
        kind = stored_type(dtype)
        indices = self.lanes.vector("i32")
        is_native = self.lanes.has_scatter and dtype.itemsize >= 4
        name = f"@{verb}.{kind}"
        self.definitions[name] = (
            f"define internal {result} {name}(ptr %base, {indices} %at{more}) "
            f"{'alwaysinline' if is_native else 'noinline'} nounwind {{\n"
            f"%each = getelementptr {kind}, ptr %base, {indices} %at\n{body}\n}}"
        )
        return name
