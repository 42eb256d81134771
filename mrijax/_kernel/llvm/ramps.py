"""Write a graph for one member at a time, whose vectors hold neighbouring entries of its arrays.

A `Graph.ramp` is the index of such a vector. All that depends on one is a vector too.
"""

import hashlib
from collections import defaultdict
from copy import copy
from typing import Any

from mrijax._kernel.graph import analysis
from mrijax._kernel.graph.instructions import BOOL, INDEX
from mrijax._kernel.graph.nodes import Buffer, Graph, Loop, Scalar
from mrijax._kernel.llvm.emit import Emitter
from mrijax._kernel.llvm.lanes import listed, stored_type

_LONGEST_STEP = 4  # Up to this, it pays to read the entries in between too.


class _Parameters(dict):
    """The names in a function. A node from outside it becomes its next parameter."""

    def __init__(self) -> None:
        super().__init__()
        self.nodes: list[Any] = []

    def __missing__(self, node: Any) -> str:
        self[node] = f"%a{len(self.nodes)}"
        self.nodes.append(node)
        return self[node]


class RampEmitter(Emitter):
    """An emitter whose lanes are entries. Its loops and branches are the same in all of them."""

    def find_varying(self, graph: Graph) -> dict[Any, None]:
        return analysis.ramped(self.needed)

    def value(self, x: Scalar, wide: bool) -> str:
        if x.op != "ramp":
            return super().value(x, wide)
        first, step = x.args  # Most ramps only give an address, so they are spelled out late.
        steps = listed(k * int(step.value) for k in range(self.lanes.width))
        return self.add(f"add {self.type(INDEX, True)} {self.value(first, True)}, {steps}")

    def compute(self, node: Scalar) -> str:
        if node.op == "ramp":
            return ""
        if node.op != "lane":
            return super().compute(node)
        vector, k = self.value(node.args[0], True), node.args[1].value
        return self.add(f"extractelement {self.type(node.dtype, True)} {vector}, i32 {k}")

    def loop(self, loop: Loop) -> None:
        """A loop over an array is a function, which all loops with the same text share.

        LLVM's time grows faster than a function's length, and most such loops recur.
        """
        gives_scalars = any(result in self.needed for _, result in loop.carried)
        if gives_scalars or not loop.over_entries or isinstance(self.names, _Parameters):
            return super().loop(loop)
        inner, names = copy(self), _Parameters()
        inner.lines, inner.names, inner.label, inner.count = ["entry:"], names, "entry", 0
        inner.spreads, inner.defined_at = {}, defaultdict(int)
        inner.loop(loop)
        types = [
            "ptr" if type(x) is Buffer else self.type(x.dtype, x in self.varying)
            for x in names.nodes
        ]
        parameters = ", ".join(f"{kind} %a{i}" for i, kind in enumerate(types))
        text = "\n".join([f"({parameters}) noinline nounwind {{", *inner.lines, "ret void\n}"])
        name = f"@loop.{hashlib.sha256(text.encode()).hexdigest()[:24]}"
        self.lanes.definitions[name] = f"define internal fastcc void {name}{text}"
        given = (f"{kind} {self.names[x]}" for kind, x in zip(types, names.nodes, strict=True))
        self.lines.append(f"call fastcc void {name}({', '.join(given)})")

    def step(self, index: Scalar) -> int | None:
        """From the entry of one lane to that of the next, if that is a constant."""
        is_even = index.op == "ramp" and index.args[0] not in self.varying
        return int(index.args[1].value) if is_even else None

    def pointer(self, base: str, kind: str, index: Scalar) -> str:
        """An address, a term of the index at a time, so that LLVM can hoist and fold the terms."""
        if index.op == "add":
            outer, inner = sorted(index.args, key=lambda x: x.block.depth)
            return self.pointer(self.pointer(base, kind, outer), kind, inner)
        return self.add(f"getelementptr {kind}, ptr {base}, i32 {self.value(index, False)}")

    def each_pointer(self, buffer: Buffer, index: Scalar, step: int) -> list[str]:
        kind = stored_type(buffer.dtype)
        first = self.pointer(self.names[buffer], kind, index.args[0])
        offsets = (k * step for k in range(self.lanes.width))
        return [self.add(f"getelementptr {kind}, ptr {first}, i32 {k}") for k in offsets]

    def read(self, buffer: Buffer, index: Scalar, wide: bool) -> str:
        step, kind = self.step(index), stored_type(buffer.dtype)
        if step is None:
            return super().read(buffer, index, wide)
        if abs(step) > _LONGEST_STEP:
            whole, found = self.lanes.vector(kind), "poison"
            for k, at in enumerate(self.each_pointer(buffer, index, step)):
                entry = self.add(f"load {kind}, ptr {at}")
                found = self.add(f"insertelement {whole} {found}, {kind} {entry}, i32 {k}")
            return found
        offsets = [k * step for k in range(self.lanes.width)]
        lowest, run = min(offsets), f"<{abs(offsets[-1]) + 1} x {kind}>"
        at = self.pointer(self.names[buffer], kind, index.args[0])
        at = self.add(f"getelementptr {kind}, ptr {at}, i32 {lowest}") if lowest else at
        found = self.add(f"load {run}, ptr {at}, align {buffer.dtype.itemsize}")
        if step == 1:
            return found
        picks = f"{self.type(INDEX, True)} {listed(k - lowest for k in offsets)}"
        return self.add(f"shufflevector {run} {found}, {run} poison, {picks}")

    def store(self, node: Any) -> None:
        (index, x), buffer = node.args, node.buffer
        if index not in self.varying:
            return super().store(node)
        kind, new = stored_type(x.dtype), self.value(x, True)
        whole = self.lanes.vector(kind)
        if x.dtype == BOOL:
            new = self.add(f"zext {self.type(BOOL, True)} {new} to {whole}")
        if (step := self.step(index)) == 1:
            at = self.pointer(self.names[buffer], kind, index.args[0])
            self.lines.append(f"store {whole} {new}, ptr {at}, align {x.dtype.itemsize}")
        elif step is not None:
            for k, at in enumerate(self.each_pointer(buffer, index, step)):
                entry = self.add(f"extractelement {whole} {new}, i32 {k}")
                self.lines.append(f"store {kind} {entry}, ptr {at}")
        else:
            where = self.scattered(buffer, self.value(index, True))
            self.lines.append(f"call void {self.lanes.scatter(kind)}({where}, {whole} {new})")
