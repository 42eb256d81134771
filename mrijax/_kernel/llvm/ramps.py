"""Write a graph for one member at a time, whose vectors hold neighbouring entries of its arrays.

A ramp is the index of such a vector, and all that depends on one is a vector too.
"""

from collections.abc import Sequence
from functools import partial

from mrijax._kernel.graph import analysis
from mrijax._kernel.graph.analysis import NodeSet
from mrijax._kernel.graph.instructions import INDEX
from mrijax._kernel.graph.nodes import Buffer, Node, Region, Scalar
from mrijax._kernel.llvm.emit import Emitter
from mrijax._kernel.llvm.lanes import listed, stored_type
from mrijax._kernel.llvm.workspace import is_literal

# Up to this step it takes fewer instructions to read the entries in between too, and drop them.
_LONGEST_STEP = 4
_CALL_LENGTH = 8  # instructions, with those that pass a few pointers and scalars


class RampEmitter(Emitter):
    """An emitter whose lanes are entries. Its loops and branches are the same in all of them."""

    def find_wide(self) -> NodeSet:
        return analysis.ramped(self.needed)

    def _is_shared(self, region: Region) -> bool:
        """A loop over an array becomes a function that all loops with the same text share.

        Most such loops recur, since each copy of a term or a stage has the same ones.
        """
        gives_scalars = any(result in self.needed for _, result in region.carried)
        return region.is_over_entries and not gives_scalars

    def length_of(self, node: Node) -> int | None:
        if isinstance(node, Region) and self._is_shared(node):
            return _CALL_LENGTH
        return super().length_of(node)

    def region(self, region: Region) -> None:
        if self._is_shared(region) and not self.text.is_shared:
            self.call_out(partial(super().region, region), is_shared=True)
        else:
            super().region(region)

    def _indices(self, first: int, step: Scalar) -> str:
        assert step.integer is not None
        return listed(first + k * step.integer for k in range(self.lanes.width))

    def value(self, x: Scalar, is_wide: bool) -> str:
        if x.op == "ramp" and is_literal(x):
            first, step = x.args
            return self._indices(first.integer or 0, step)
        return super().value(x, is_wide)

    def compute(self, node: Scalar) -> str:
        if node.op == "ramp":
            first, step = node.args
            indices = self.lanes.type(INDEX, is_wide=True)
            firsts = self.value(first, is_wide=True)
            return self.text.add(f"add {indices} {firsts}, {self._indices(0, step)}")
        if node.op == "lane":
            x, k = node.args
            whole = self.lanes.type(node.dtype, is_wide=True)
            vector = self.value(x, is_wide=True)
            return self.text.add(f"extractelement {whole} {vector}, i32 {k.integer}")
        return super().compute(node)

    def _each_pointer(self, kind: str, first: str, step: int) -> list[str]:
        return [
            self.text.add(f"getelementptr {kind}, ptr {first}, i32 {k * step}")
            for k in range(self.lanes.width)
        ]

    def gather(self, buffer: Buffer, pointer: str, terms: Sequence[Scalar]) -> str:
        step = _even_step(terms)
        if step is None:
            return super().gather(buffer, pointer, terms)
        text = self.text
        kind = stored_type(buffer.dtype)
        if abs(step) > _LONGEST_STEP:
            whole = self.lanes.vector(kind)
            found = "poison"
            for k, own in enumerate(self._each_pointer(kind, pointer, step)):
                entry = text.add(f"load {kind}, ptr {own}")
                found = text.add(f"insertelement {whole} {found}, {kind} {entry}, i32 {k}")
            return found
        offsets = [k * step for k in range(self.lanes.width)]
        lowest = min(offsets)
        run = f"<{abs(offsets[-1]) + 1} x {kind}>"
        if lowest:
            pointer = text.add(f"getelementptr {kind}, ptr {pointer}, i32 {lowest}")
        found = text.add(f"load {run}, ptr {pointer}, align {buffer.dtype.itemsize}")
        if step == 1:
            return found
        picks = f"{self.lanes.vector('i32')} {listed(k - lowest for k in offsets)}"
        return text.add(f"shufflevector {run} {found}, {run} poison, {picks}")

    def scatter(
        self, buffer: Buffer, pointer: str, terms: Sequence[Scalar], new: str, mask: str | None
    ) -> None:
        step = _even_step(terms)
        kind = stored_type(buffer.dtype)
        whole = self.lanes.vector(kind)
        if step is None:
            super().scatter(buffer, pointer, terms, new, mask)
        elif step == 1:
            alignment = buffer.dtype.itemsize
            self.text.lines.append(f"store {whole} {new}, ptr {pointer}, align {alignment}")
        else:
            for k, own in enumerate(self._each_pointer(kind, pointer, step)):
                entry = self.text.add(f"extractelement {whole} {new}, i32 {k}")
                self.text.lines.append(f"store {kind} {entry}, ptr {own}")


def _even_step(terms: Sequence[Scalar]) -> int | None:
    """How far it is from the entry of one lane to that of the next, if that is a constant."""
    if len(terms) == 1 and terms[0].op == "ramp":
        return terms[0].args[1].integer
    return None
