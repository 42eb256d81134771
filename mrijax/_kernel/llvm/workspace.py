"""Lay the scratch buffers out. One takes the place of the last that died, which is in the cache."""

from collections import defaultdict
from collections.abc import Callable, Container
from itertools import count
from typing import Any

from mrijax._kernel.graph.analysis import loops_around
from mrijax._kernel.graph.nodes import Block, Buffer, Graph

ALIGNMENT = 64


def _lifetimes(graph: Graph, needed: Container[Any]) -> dict[Buffer, tuple[int, int]]:
    """From the first use to the last, in the order of the text."""
    clock, spans, uses = count(), {}, defaultdict[Buffer, dict[Any, None]](dict)

    def visit(block: Block) -> None:
        node: Any
        for node in block.nodes:
            if node not in needed or node.op not in ("loop", "load", "store"):
                continue
            first = next(clock)
            if node.op == "loop":
                visit(node.before)
                visit(node.body)
            else:
                uses[node.buffer if node.op == "store" else node.args[0]][node] = None
            spans[node] = first, next(clock)

    def lifetime(buffer: Buffer) -> tuple[int, int]:
        # A buffer that was made outside a loop must last through all of its turns.
        loops = {loop for use in uses[buffer] for loop in loops_around(use.block)}
        users = *uses[buffer], *loops.difference(loops_around(buffer.block))
        return min(spans[x][0] for x in users), max(spans[x][1] for x in users)

    visit(graph.root)
    return {buffer: lifetime(buffer) for buffer in uses if buffer.op == "scratch"}


def lay_out(
    graph: Graph, needed: Container[Any], stride: Callable[[Buffer], int]
) -> tuple[dict[Buffer, int], int]:
    """Each buffer's offset, and the bytes in all.

    Only buffers of one layout share a place, since GPU threads reach a buffer at different times.
    """
    lifetimes, offsets, total = _lifetimes(graph, needed), dict[Buffer, int](), 0
    changes = [(time, buffer) for buffer, both in lifetimes.items() for time in both]
    free = defaultdict[Any, list[int]](list)
    for time, buffer in sorted(changes, key=lambda change: change[0]):
        entry = stride(buffer) * buffer.dtype.itemsize
        size = -(-(buffer.size + 1) * entry // ALIGNMENT) * ALIGNMENT
        places = free[size, stride(buffer), entry]
        if time == lifetimes[buffer][1]:
            places.append(offsets[buffer])
        elif places:
            offsets[buffer] = places.pop()
        else:
            offsets[buffer], total = total, total + size
    return offsets, total
