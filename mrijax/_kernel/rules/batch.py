"""The graph of a whole kernel: find a member's operands in the batch, run it, store its results."""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np

from mrijax._kernel.graph.instructions import INDEX
from mrijax._kernel.graph.nodes import Buffer, Graph, Index
from mrijax._kernel.rules import flow
from mrijax._kernel.rules.arrays import Array, Stored, in_registers
from mrijax._kernel.rules.elementwise import real_type
from mrijax._kernel.rules.positions import SMALL
from mrijax._kernel.rules.translate import Translator
from mrijax._kernel.unsupported import Unsupported

_MOST_ENTRIES = 2**31 - 1  # Indices have 32 bits.


def _operand(like: Array, number: int, row: Index, rows: int) -> Stored:
    size = rows * like.size * (2 if like.dtype.kind == "c" else 1)
    if size > _MOST_ENTRIES:
        raise Unsupported(f"an array of {size:,} entries")
    buffer = Buffer("operand", like.graph.root, real_type(like.dtype), size, number)
    return Stored(like.graph, like.shape, like.dtype, buffer, row * like.size)


def _row(member: Index, sizes: Sequence[int], batched: Sequence[bool]) -> tuple[Index, int]:
    """A member's row in an operand that has only some of the batch's axes, and the rows in all."""
    if all(batched):
        return member, prod(sizes)
    row: Index = 0
    rows = 1
    for size, own in zip(sizes, batched, strict=True):
        if own:
            row, rows = row + member % size * rows, rows * size
        member = member // size
    return row, rows


def translate(
    program: Any, loop: Any, axes: Sequence[Any], ordered: bool = False, width: int = 1
) -> Graph:
    """The member primitive as a graph. Its operands are numbered, and then its results.

    If `ordered`, one more operand says which member to run in each slot. `width` is the graph's.
    """
    if program.effects:
        raise Unsupported("a callback or another side effect")
    graph, sizes = Graph(width), [axis.size for axis in axes]
    translator, member = Translator(graph), graph.slot
    if ordered:
        order = _operand(Array(graph, (), INDEX), len(program.in_avals), graph.slot, prod(sizes))
        member = order.at(())
    with np.errstate(all="ignore"):
        operands: list[Array] = []
        for number, aval in enumerate(program.in_avals):
            batched = [axis.batched[number] for axis in axes]
            x: Array = _operand(translator.typed(aval), number, *_row(member, sizes, batched))
            operands.append(in_registers(x) if any(batched) and x.size <= SMALL else x)
        outs = [*map(translator.typed, program.out_avals)]
        results = flow.member(translator, outs, operands, program=program, loop=loop, axes=())
        for number, x in enumerate(results, len(operands) + ordered):
            graph.results.append(_operand(x, number, member, prod(sizes)).fill(x).buffer)
    return graph
