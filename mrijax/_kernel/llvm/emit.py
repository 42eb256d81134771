"""Write a graph as an LLVM function that runs as many members as it has lanes.

A loop goes on while any lane asks for it, and a mask tells which lanes those are. With one lane,
all of that reduces to plain scalar code.
"""

import hashlib
from collections.abc import Callable, Iterable
from typing import NamedTuple

from mrijax._kernel.graph.instructions import BOOL
from mrijax._kernel.graph.nodes import Buffer, Call, Load, Node, Region, Scalar, Store
from mrijax._kernel.graph.parts import Assignment, Part
from mrijax._kernel.llvm.memory import MemoryWriter
from mrijax._kernel.llvm.text import FunctionText
from mrijax._kernel.llvm.workspace import ALIGNMENT, is_literal

# How often the user has pressed Ctrl-C. Whoever calls `@member` on the host declares this, and
# copies it to the start of the workspace. Once the two differ, every `while` loop ends.
INTERRUPTS = "mrijax_interrupts"


class MemberFunction(NamedTuple):
    """`@member(operands..., workspace, lane, slot)`, and all that it calls.

    The operands are pointers. The threads of a GPU share a workspace, in which each has its
    `lane`. The `slot` is each member's place in the batch.

    Attributes:
        operands: The numbers of the kernel's arguments and results that it takes.
        workspace: Its bytes.
    """

    text: str
    operands: list[int]
    workspace: int


class _Phi(NamedTuple):
    """A value in a register that passes from turn to turn of a loop."""

    name: str
    kind: str
    first: str
    following: str


class Emitter(MemoryWriter):
    """Writes one graph, with a member in each lane."""

    def function(self) -> MemberFunction:
        """The whole graph."""
        numbers = self.define_function("member")
        whole = "\n".join([*self.definitions.values(), ""])
        return MemberFunction(whole, numbers, self.workspace_bytes)

    def define_function(self, name: str) -> list[int]:
        """Add the graph to `definitions`, and return the numbers of the operands that it takes."""
        text = self.text
        buffers = [x for x in self.needed if isinstance(x, Buffer) and x.op == "operand"]
        numbers = sorted(buffer.number for buffer in buffers)
        text.names.update({buffer: f"%operand{buffer.number}" for buffer in buffers})
        text.names["workspace"] = "%workspace"
        (slot,) = self.graph.inputs
        self.define(slot, "%slot")
        self.write(self.sequencing.order[self.graph.root])
        parameters = [f"ptr %operand{number}" for number in numbers]
        parameters += ["ptr %workspace", "i32 %lane", f"{self.type_of(slot)} %slot"]
        head = f"define internal void @{name}({', '.join(parameters)}) {self._attributes()}"
        self.definitions[f"@{name}"] = f"{head} {text.body()}"
        return numbers

    def _attributes(self) -> str:
        # Left unaligned, half of the vectors on the stack would straddle cache lines.
        return f"nounwind alignstack({ALIGNMENT})" if self.lanes.width > 1 else "nounwind"

    def write(self, nodes: Iterable[Node]) -> None:
        for node in nodes:
            if isinstance(node, Load):
                self.define(node, self.load(node))
            elif isinstance(node, Scalar):
                if not is_literal(node):
                    self.define(node, self.compute(node))
            elif isinstance(node, Store):
                self.store(node)
            elif isinstance(node, Assignment):
                self._assign(node)
            elif isinstance(node, Region):
                self.region(node)
            elif isinstance(node, Part):
                self._part(node)
            elif isinstance(node, Call):
                self._call(node)

    def _call(self, call: Call) -> None:
        """A routine has no workspace of its own, and takes the mask in place of a slot."""
        width = self.lanes.width
        assert self.mask is not None
        flags = self.lanes.type(BOOL, is_wide=True)
        bits = self.text.add(f"bitcast {flags} {self.mask} to i{width}")
        active = self.text.add(f"zext i{width} {bits} to i32")
        pointers = [f"ptr {self.pointer(x, (), 0)}" for x in (call.target, *call.buffers)]
        self.text.lines.append(
            f"call void @{call.routine}({', '.join(pointers)}, ptr null, i32 0, i32 {active})"
        )

    def _part(self, part: Part) -> None:
        self.call_out(lambda: self.write(part.nodes), is_shared=False)

    def call_out(self, write: Callable[[], None], is_shared: bool) -> None:
        """Write something as a function of its own, and call that."""
        caller = self.text
        mask = self.mask
        inner = self.text = FunctionText(caller, is_shared)
        if mask:
            self.mask = inner.parameter(self.lanes.type(BOOL, is_wide=True), mask)
        write()
        self.text = caller
        self.mask = mask
        attributes = "nounwind" if is_shared else self._attributes()
        rest = f"({', '.join(inner.parameters)}) noinline {attributes} {inner.body()}"
        name = f"@part.{hashlib.sha256(rest.encode()).hexdigest()[:24]}"
        self.definitions[name] = f"define internal fastcc void {name}{rest}"
        caller.lines.append(f"call fastcc void {name}({', '.join(inner.arguments)})")
        # The function may have overwritten what was read from the workspace.
        caller.recent = {}

    def _assign(self, node: Assignment) -> None:
        carry = node.carry
        new = self.value(node.args[0], carry in self.wide)
        if node.keeps_idle_lanes and carry.block.region in self.wide:
            new = self.blend(self.type_of(carry), new, self.name(carry))
        self.keep(carry, new)

    def _narrow(self, region: Region, flag: Scalar) -> tuple[str | None, str]:
        """The mask of the lanes that take a turn, and whether there are any."""
        if region not in self.wide:
            return self.mask, self.value(flag, is_wide=False)
        flags = self.lanes.type(BOOL, is_wide=True)
        mask = self.value(flag, is_wide=True)
        if self.mask:
            mask = self.text.add(f"and {flags} {self.mask}, {mask}")
        bits = self.text.add(f"bitcast {flags} {mask} to i{self.lanes.width}")
        return mask, self.text.add(f"icmp ne i{self.lanes.width} {bits}, 0")

    def _unless_interrupted(self, wanted: str) -> str:
        now = self.text.add(f"load volatile i32, ptr @{INTERRUPTS}")
        at_start = self.text.add(f"load i32, ptr {self.given('workspace', 'ptr')}")
        undisturbed = self.text.add(f"icmp eq i32 {now}, {at_start}")
        return self.text.add(f"and i1 {wanted}, {undisturbed}")

    def region(self, region: Region) -> None:
        """Write a loop or a branch."""
        text = self.text
        first = region.args[0]
        carried = [] if region in self.sequencing.in_memory else self.sequencing.carried(region)
        initial = [self.value(carry.args[0], carry in self.wide) for carry, _ in carried]
        before = text.fresh()
        end = text.fresh()
        mask, wanted = self._narrow(region, first)
        skipped_from = text.label
        if first.value:
            text.lines.append(f"br label %{before}")
        else:
            text.lines.append(f"br i1 {wanted}, label %{before}, label %{end}")

        outer_mask = self.mask
        outer_masking = self.masking
        if region in self.wide:
            self.mask = mask
            self.masking = region
        text.start(before)
        self.write(self.sequencing.order[region.before])
        phis = self._turns(region, carried, initial, end)
        self.mask = outer_mask
        self.masking = outer_masking

        left_from = text.label
        text.start(end)
        results = {}
        for (_, result), phi in zip(carried, phis, strict=True):
            if result in self.needed:
                skipped = "" if first.value else f", [{phi.first}, %{skipped_from}]"
                results[result] = text.add(
                    f"phi {phi.kind} [{phi.following}, %{left_from}]{skipped}"
                )
        for result, name in results.items():
            self.define(result, name)

    def _turns(
        self, region: Region, carried: list[tuple[Scalar, Scalar]], initial: list[str], end: str
    ) -> list[_Phi]:
        """Write the body of a region, and return what it carries."""
        text = self.text
        body = text.fresh()
        entered_from = text.label
        first_mask = self.mask
        text.lines.append(f"br label %{body}")
        text.start(body)
        # The phis come first, but can be written only once the rest of the body has been.
        head = len(text.lines)
        text.lines.append("")
        names = ["%" + text.fresh() for _ in carried]
        text.lines.append("")
        for (carry, _), name in zip(carried, names, strict=True):
            self.define(carry, name)
        narrows = region.repeats and region in self.wide
        if narrows:
            self.mask = "%" + text.fresh()

        self.write(self.sequencing.order[region.body])

        phis = []
        for (carry, result), name, first in zip(carried, names, initial, strict=True):
            following = self.value(carry.args[1], carry in self.wide)
            if region in self.wide and result in self.needed:
                following = self.blend(self.type_of(carry), following, name)
            phis.append(_Phi(name, self.type_of(carry), first, following))
        of_mask = []
        if region.repeats:
            mask, wanted = self._narrow(region, region.args[1])
            if region.is_endless and self.lanes.is_host:
                wanted = self._unless_interrupted(wanted)
            text.lines.append(f"br i1 {wanted}, label %{body}, label %{end}")
            if narrows:
                assert self.mask and first_mask and mask
                of_mask = [_Phi(self.mask, self.lanes.type(BOOL, is_wide=True), first_mask, mask)]
        else:
            text.lines.append(f"br label %{end}")
        for phi in (*phis, *of_mask):
            back = f", [{phi.following}, %{text.label}]" if region.repeats else ""
            text.lines[head] += (
                f"{phi.name} = phi {phi.kind} [{phi.first}, %{entered_from}]{back}\n"
            )
        return phis
