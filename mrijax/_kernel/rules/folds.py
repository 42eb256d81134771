"""Ways to combine many terms for each entry of a result, as a sum or a product of matrices does.

A running sum must wait for its own last addition, so long sums are taken several at a time.
"""

from collections.abc import Callable, Sequence
from itertools import product
from math import prod
from typing import TypeAlias

from mrijax._kernel.graph.builder import ScalarGraph
from mrijax._kernel.graph.nodes import Index, Scalar
from mrijax._kernel.rules.numbers import (
    Complex,
    Value,
    add,
    plus_zero,
    scalar_count,
    scalars,
    where,
)
from mrijax._kernel.rules.positions import (
    FEW,
    Position,
    Shape,
    in_loops,
    positions,
    start_of_run,
)
from mrijax._kernel.rules.tensors import InMemory, InRegisters, Tensor, build, in_registers, settled

Combine: TypeAlias = Callable[[Value, Value], Value]
Term: TypeAlias = Callable[[Position, Index], Value]
Step: TypeAlias = Callable[[Index, list[Value]], list[Value]]

# Up to this many entries, a result is spelled out sooner than it is made in a loop and read back.
SHORTEST_LOOP = 2 * FEW


def is_short(out: Tensor, terms: int) -> bool:
    """Whether the terms are spelled out. All entries of a small result then take no more
    operations than a few elementwise ones do."""
    small = out.graph.unrolling.small
    return terms <= FEW or (terms <= small and terms * out.size <= FEW * small)


def fold(
    graph: ScalarGraph, terms: range, step: Step, state: list[Value], unrolled: bool
) -> list[Value]:
    """`state = step(i, state)` for each term."""
    if unrolled or not terms:
        for i in terms:
            state = step(i, state)
        return state

    def values(flat: Sequence[Scalar]) -> list[Value]:
        parts = iter(flat)
        return [
            Complex(next(parts), next(parts)) if isinstance(x, Complex) else next(parts)
            for x in state
        ]

    def turn(i: Scalar, now: list[Scalar]) -> list[Scalar]:
        return scalars(step(i, values(now)))

    return values(graph.count(terms.start, terms.stop, turn, scalars(state)))


def _side_by_side(
    graph: ScalarGraph,
    combine: Combine,
    terms: int,
    values: Callable[[Index], list[Value]],
    unrolled: bool = False,
) -> list[Value]:
    """Several reductions in one loop. `values` gives one term of each."""

    def step(i: Index, before: list[Value]) -> list[Value]:
        return list(map(combine, before, values(i)))

    first = values(0)
    if combine is not add or terms == 1:
        return fold(graph, range(1, terms), step, first, unrolled)
    starts = [plus_zero(x) for x in first]
    totals = fold(graph, range(1, terms), step, starts, unrolled)
    # A start that is a constant zero is simplified away, so there the zero is added last.
    return [
        plus_zero(total) if isinstance(start, Scalar) and start.value == 0 else total
        for start, total in zip(starts, totals, strict=True)
    ]


def spelled_out(
    combine: Combine, out: Tensor, terms: int, term: Term, sources: Sequence[Tensor]
) -> Tensor:
    """A reduction with no loop over its terms."""

    def entry(at: Position) -> Value:
        (total,) = _side_by_side(out.graph, combine, terms, lambda i: [term(at, i)], unrolled=True)
        return total

    if all(isinstance(x, InRegisters) for x in sources) and out.size <= out.graph.unrolling.scalars:
        return InRegisters(out, [entry(at) for at in positions(out.shape)])
    result = build(out, entry, sources, cost=1)
    # An outer product is as cheap as any elementwise operation, and is best fused with the next.
    return result if terms == 1 else settled(result)


def _block_shape(shape: Shape, most_entries: int, widest: int) -> Shape:
    """The shape of a block of the last entries, such that few are left over at each end."""
    lengths: list[int] = []
    for length in reversed(shape):
        longest = most_entries if lengths else min(most_entries, widest)
        blocks = -(-length // max(longest, 1))
        lengths.append(-(-length // blocks))
        most_entries //= lengths[-1]
    return tuple(reversed(lengths))


def in_blocks(
    combine: Combine,
    out: Tensor,
    terms: int,
    term: Term,
    along_terms: bool = False,
    widest: int | None = None,
) -> Tensor:
    """A reduction that keeps a block of the result in registers, and loops over the terms.

    Where vectors hold entries, they lie along the terms if asked to, and otherwise along the
    result's last axis. Blocks overlap at the end of an axis, which does no harm. A block has no
    more than `widest` sums along the last axis.
    """
    graph = out.graph
    shape = out.shape
    width = graph.width if shape and shape[-1] >= graph.width and not along_terms else 1
    in_vectors = (*shape[:-1], shape[-1] // width) if shape else ()
    sums = graph.accumulators // scalar_count(out.dtype)
    block = _block_shape(in_vectors, sums, widest or sums)
    extents = (*block[:-1], block[-1] * width) if shape else ()
    counts = tuple(-(-length // extent) for length, extent in zip(shape, extents, strict=True))
    result = InMemory.blank(out)

    def indices(axis: int, n: Index) -> list[Index]:
        first = start_of_run(n, extents[axis], shape[axis])
        if width > 1 and axis == len(shape) - 1:
            return [graph.ramp(first + k * width) for k in range(block[axis])]
        return [first + k for k in range(block[axis])]

    def totals(places: list[Position]) -> list[Value]:
        reduction = _along_vectors if along_terms else _side_by_side
        return reduction(graph, combine, terms, lambda i: [term(at, i) for at in places])

    def one_block(number: Position) -> None:
        places = list(product(*(indices(axis, n) for axis, n in enumerate(number))))
        for at, total in zip(places, totals(places), strict=True):
            result.put(at, total)

    if prod(counts) == 1 and width == 1 and out.size <= SHORTEST_LOOP:
        return InRegisters(out, totals(list(positions(shape))))
    in_loops(graph, counts, one_block)
    result.is_looped = out.size > SHORTEST_LOOP
    return in_registers(result) if out.is_small and not result.is_looped else result


def _along_vectors(
    graph: ScalarGraph, combine: Combine, terms: int, values: Callable[[Index], list[Value]]
) -> list[Value]:
    """`_side_by_side`, with a partial result of each reduction in every lane."""
    width = graph.width
    whole = terms // width
    found = _side_by_side(graph, combine, whole, lambda n: values(graph.ramp(n * width)))
    if terms % width:
        last = graph.ramp(terms - width)
        is_new = last >= whole * width
        pairs = zip(found, values(last), strict=True)
        found = [where(is_new, combine(x, new), x) for x, new in pairs]

    def over_lanes(x: Value, first: int, lanes: int) -> Value:
        if lanes > 1:
            half = lanes // 2
            return combine(over_lanes(x, first, half), over_lanes(x, first + half, half))
        if isinstance(x, Complex):
            return Complex(graph.lane(x.re, first), graph.lane(x.im, first))
        return graph.lane(x, first)

    return [over_lanes(x, 0, width) for x in found]


def lie_along_vectors(x: Tensor, axes: Sequence[int]) -> bool:
    """Whether these are the last axes, and long enough to be summed a vector at a time."""
    rank = len(x.shape)
    are_last = list(axes) == list(range(rank - len(axes), rank))
    terms = prod(x.shape[axis] for axis in axes)
    return are_last and x.graph.width > 1 and terms >= 2 * x.graph.width
