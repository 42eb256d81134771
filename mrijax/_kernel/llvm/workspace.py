"""Lay out the scratch buffers, and the scalars that pass from one part of a program to another.

Each takes the place of the last of its size that died, which is still in the cache.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from itertools import count, takewhile
from typing import NamedTuple

from mrijax._kernel.graph.builder import ScalarGraph
from mrijax._kernel.graph.nodes import Block, Buffer, Call, Load, Node, Region, Scalar, Store
from mrijax._kernel.graph.parts import Assignment, Part, Sequencing

ALIGNMENT = 64  # bytes, which is a cache line and the widest vector


class Footprint(NamedTuple):
    """The bytes that something takes. Only things of the same `layout` may share a place."""

    size: int
    layout: Hashable = None


class _Access(NamedTuple):
    time: int
    block: Block


def is_literal(x: Scalar) -> bool:
    """Whether it is written out wherever it is used, and so needs no place."""
    return x.value is not None or (x.op == "ramp" and x.args[0].value is not None)


def keeper(x: Scalar, sequencing: Sequencing) -> Scalar:
    """The scalar whose place holds this one. A result stays where its carry was last written."""
    if x.op == "result" and x.args[0].block.region in sequencing.in_memory:
        return x.args[0]
    return x


class _Lifetimes:
    """When each buffer and scalar is written to the workspace or read, in the order of the text.

    Most scalars are read only in the part that computes them, and so never get there.
    """

    def __init__(self, graph: ScalarGraph, sequencing: Sequencing) -> None:
        self._sequencing = sequencing
        self._clock = count()
        self._uses = defaultdict[Node, list[_Access]](list)
        self._spans: dict[Region, tuple[int, int]] = {}
        # The blocks that buffers and carries in memory last through.
        self._homes: dict[Node, Block] = {}
        # When each scalar is computed, and the part that has it in a register.
        self._births: dict[Node, int] = {}
        self._owners: dict[Node, Part | None] = {}
        self._define(graph.inputs, None)
        self._visit(sequencing.order[graph.root], None)

    def _define(self, scalars: Iterable[Scalar], part: Part | None) -> None:
        for x in scalars:
            self._births[x] = next(self._clock)
            self._owners[x] = part

    def _read(self, scalars: Iterable[Scalar], block: Block, part: Part | None) -> None:
        for x in scalars:
            is_at_hand = self._owners.get(x, x) is part
            if not is_at_hand and not is_literal(x):
                self._touch([keeper(x, self._sequencing)], block)

    def _touch(self, nodes: Iterable[Node], block: Block) -> None:
        use = _Access(next(self._clock), block)
        for node in nodes:
            self._uses[node].append(use)

    def _touch_buffers(self, buffers: Sequence[Buffer], block: Block) -> None:
        self._homes.update((buffer, buffer.block) for buffer in buffers)
        self._touch(buffers, block)

    def _visit(self, nodes: Iterable[Node], part: Part | None) -> None:
        for node in nodes:
            if type(node) is Scalar:
                self._read(node.args, node.block, part)
                self._births[node] = next(self._clock)
                self._owners[node] = part
            elif isinstance(node, Part):
                self._visit(node.nodes, node)
            elif isinstance(node, Region):
                self._visit_region(node, part)
            else:
                self._visit_access(node, part)

    def _visit_access(self, node: Node, part: Part | None) -> None:
        self._read(node.args, node.block, part)
        if isinstance(node, Load | Store) and node.buffer.op == "scratch":
            self._touch_buffers([node.buffer], node.block)
        if isinstance(node, Load):
            self._define([node], part)
        elif isinstance(node, Call):
            self._touch_buffers(node.buffers, node.block)
        elif isinstance(node, Assignment):
            # The first assignment stands just outside the carry's region.
            self._homes.setdefault(node.carry, node.block)
            self._touch([node.carry], node.block)

    def _visit_region(self, region: Region, part: Part | None) -> None:
        sequencing = self._sequencing
        first, again = region.args
        in_registers = [] if region in sequencing.in_memory else sequencing.carried(region)
        carries = [carry for carry, _ in in_registers]
        self._read([first, *(carry.args[0] for carry in carries)], region.block, part)
        self._visit(sequencing.order[region.before], part)
        start = next(self._clock)
        self._define(carries, part)
        self._visit(sequencing.order[region.body], part)
        self._read([again, *(carry.args[1] for carry in carries)], region.body, part)
        self._spans[region] = start, next(self._clock)
        self._define([result for _, result in in_registers], part)

    def of_all_in_memory(self) -> dict[Node, tuple[int, int]]:
        """The first and the last time that each needs its place."""
        return {node: self._lifetime(node, uses) for node, uses in self._uses.items()}

    def _lifetime(self, node: Node, uses: list[_Access]) -> tuple[int, int]:
        """What is used in a loop, and made outside it, must last through all of its turns."""
        home = self._homes.get(node, node.block)
        # The results of a branch outlast it, so a loop may lie beside the home and not inside it.
        around_home = set(_outwards(home))
        times = [self._births.get(node, uses[0].time), uses[-1].time]
        for innermost in {use.block for use in uses}:
            for block in takewhile(lambda block: block not in around_home, _outwards(innermost)):
                if block.region and block is block.region.body and block.region.repeats:
                    times += self._spans[block.region]
        return min(times), max(times)


def _outwards(block: Block | None) -> Iterator[Block]:
    """The block, and all that lie around it."""
    while block is not None:
        yield block
        block = block.parent


def lay_out(
    graph: ScalarGraph, sequencing: Sequencing, footprint: Callable[[Node], Footprint]
) -> tuple[dict[Node, int], int]:
    """The offset of everything that lives in the workspace, and the bytes in all.

    The first cache line is left for the target's own use.
    """
    lifetimes = _Lifetimes(graph, sequencing).of_all_in_memory()
    births = [(first, False, node) for node, (first, _) in lifetimes.items()]
    deaths = [(last, True, node) for node, (_, last) in lifetimes.items()]
    offsets: dict[Node, int] = {}
    free = defaultdict[Footprint, list[int]](list)
    total = ALIGNMENT
    for _, dies, node in sorted(births + deaths, key=lambda change: change[:2]):
        wanted = footprint(node)
        if dies:
            free[wanted].append(offsets[node])
        elif free[wanted]:
            offsets[node] = free[wanted].pop()
        else:
            offsets[node] = rounded_up(total, min(wanted.size, ALIGNMENT))
            total = offsets[node] + wanted.size
    return offsets, rounded_up(total, ALIGNMENT)


def rounded_up(size: int, multiple: int) -> int:
    return -(-size // multiple) * multiple
