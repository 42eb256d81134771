"""The graph of a whole kernel: find a member's operands in the batch, run it, store its results."""

from collections.abc import Sequence
from functools import partial
from math import prod
from typing import NamedTuple

import numpy as np
from jax.extend.core import ClosedJaxpr

from mrijax._kernel.graph.builder import ScalarGraph, TooLong, Unrolling
from mrijax._kernel.graph.instructions import INDEX
from mrijax._kernel.graph.nodes import Buffer, Index
from mrijax._kernel.member import AxisLike, LoopLike
from mrijax._kernel.rules import flow
from mrijax._kernel.rules.deposits import SharedTotals
from mrijax._kernel.rules.numbers import minimum, real_type, scalar_count
from mrijax._kernel.rules.pooling import Pooled
from mrijax._kernel.rules.tensors import InMemory, Tensor, Tensors, in_registers
from mrijax._kernel.rules.translate import Translator
from mrijax._kernel.unsupported import Unsupported

_MOST_ENTRIES = np.iinfo(INDEX).max

# A program is translated with the first of these that it does not outgrow. The first spells out the
# state of a system of 64 equations, the rates of a mechanism with four reactions to each, and the
# stages of a method for a handful. A node takes some 50 microseconds to build and compile, so the
# limits on their number keep any kernel to seconds.
GENEROUS = Unrolling(small=64, scalars=256, scan_cost=8000, most_nodes=120_000)
FRUGAL = Unrolling(small=8, scalars=8, scan_cost=0, most_nodes=250_000)
# Up to this many vectors of one member's entries, the cost of a loop outweighs what it saves. With
# it, stiff diffusion on rings of 30 and of 60 cells takes about the same time for each cell.
_FEW_VECTORS = 3


class Capabilities(NamedTuple):
    """What the rules must know of a target. `ScalarGraph` explains the two numbers."""

    width: int
    accumulators: int
    has_aliases: bool  # whether a result of the kernel can take the memory of an operand


class Pooling(NamedTuple):
    """A program with pooled results, and what is needed to add to their totals.

    Attributes:
        lanes: How many members run side by side.
        routines: The target of the routines that they call.
    """

    pooled: Pooled
    lanes: int
    routines: Capabilities


class Translation(NamedTuple):
    """A kernel's graph. The kernel's operands are numbered, and then its results.

    Attributes:
        aliases: For each operand that is updated where it lies, the number of the result that it
            becomes, counted from the first result.
    """

    graph: ScalarGraph
    aliases: dict[int, int]


def translate(
    program: ClosedJaxpr,
    loop: LoopLike | None,
    axes: Sequence[AxisLike],
    target: Capabilities,
    is_ordered: bool = False,
    pooling: Pooling | None = None,
) -> Translation:
    """The member primitive as a graph.

    If it is ordered, one more operand says which member to run in each slot of the batch. A
    pooled result has no axis for the batch, and must hold zeros when the kernel starts.
    """
    if program.effects:
        raise Unsupported("a callback or another side effect")

    def attempt(unrolling: Unrolling) -> Translation:
        if target.width > 1:
            # With entries in the lanes, a loop takes a whole vector where scalars take one entry,
            # and so it pays from fewer entries on.
            small = min(unrolling.small, _FEW_VECTORS * target.width)
            unrolling = unrolling._replace(small=small, scalars=unrolling.small)
        graph = ScalarGraph(unrolling, target.width, target.accumulators)
        with np.errstate(all="ignore"):
            return _translate(graph, program, loop, axes, is_ordered, target.has_aliases, pooling)

    try:
        return attempt(GENEROUS)
    except TooLong:
        return attempt(FRUGAL)


def _translate(
    graph: ScalarGraph,
    program: ClosedJaxpr,
    loop: LoopLike | None,
    axes: Sequence[AxisLike],
    is_ordered: bool,
    has_aliases: bool,
    pooling: Pooling | None,
) -> Translation:
    translator = Translator(graph)
    sizes = [axis.size for axis in axes]
    members = prod(sizes)
    first_result = len(program.in_avals) + is_ordered
    slot = graph.input(INDEX)
    # Lanes past the end of the batch repeat its last member.
    member = minimum(slot, graph.index(members - 1))
    if is_ordered:
        member = _operand(Tensor(graph, (), INDEX), first_result - 1, member, members).scalar()

    operands: Tensors = []
    aliases = {}
    for number, aval in enumerate(program.in_avals):
        like = translator.typed(aval)
        batched = [axis.batched[number] for axis in axes]
        is_buffer = loop is not None and number >= loop.constants + loop.states
        if has_aliases and loop and is_buffer and all(batched) and not like.is_small:
            # A loop writes a few rows of such a buffer, so a copy in and out would cost the most.
            aliases[number] = number - loop.constants
            x = _operand(like, first_result + aliases[number], member, members, is_writable=True)
        else:
            row, rows = _row(member, sizes, batched)
            x = _operand(like, number, row, rows)
        operands.append(in_registers(x) if any(batched) and x.is_small else x)

    outs = [translator.typed(aval) for aval in program.out_avals]
    totals = {}
    if pooling is not None:
        for k in pooling.pooled.results:
            totals[k] = _operand(outs[k], first_result + k, row=0, rows=1, is_writable=True)
        routines = pooling.routines
        new_routine = partial(ScalarGraph, FRUGAL, routines.width, routines.accumulators)
        translator.totals = SharedTotals(totals, slot < members, pooling.lanes, new_routine)
    body = program if pooling is None else pooling.pooled.usage
    results = flow.member(translator, outs, operands, body, loop, axes=())
    in_place = {result: operands[operand] for operand, result in aliases.items()}
    for k, result in enumerate(results):
        if k in totals:
            graph.results.append(totals[k].buffer)
            continue
        target = in_place.get(k) or _operand(result, first_result + k, member, members)
        assert isinstance(target, InMemory)
        if not (isinstance(result, InMemory) and result.buffer is target.buffer):
            target.fill(result)
        graph.results.append(target.buffer)
    return Translation(graph, aliases)


def _operand(
    like: Tensor, number: int, row: Index, rows: int, is_writable: bool = False
) -> InMemory:
    """One row of one of the kernel's arguments or results."""
    size = rows * like.size * scalar_count(like.dtype)
    if size > _MOST_ENTRIES:
        raise Unsupported(f"an array of {size:,} entries")
    buffer = Buffer("operand", like.graph.root, real_type(like.dtype), size)
    buffer.number = number
    buffer.is_frozen = not is_writable
    return InMemory(like, buffer, row * like.size)


def _row(member: Index, sizes: Sequence[int], batched: Sequence[bool]) -> tuple[Index, int]:
    """A member's row in an operand that has only some of the batch's axes, and the rows in all."""
    if all(batched):
        return member, prod(sizes)
    row: Index = 0
    rows = 1
    for size, is_batched in zip(sizes, batched, strict=True):
        if is_batched:
            row = row + member % size * rows
            rows *= size
        member = member // size
    return row, rows
