"""Add the terms that `pooling` has found to the totals that a batch shares.

Every term is taken as a product of matrices. Members that run side by side hand their factors to a
routine, whose vectors hold entries. It takes the sum over those members as part of the product, and
so passes over the total once for them all.
"""

from collections.abc import Callable, Iterator, Mapping
from math import prod
from typing import NamedTuple

import numpy as np

from mrijax._kernel.graph.builder import ScalarGraph
from mrijax._kernel.graph.instructions import INDEX
from mrijax._kernel.graph.nodes import Buffer, Index, Scalar
from mrijax._kernel.rules import moves
from mrijax._kernel.rules.numbers import as_real, constant
from mrijax._kernel.rules.pooling import Deposit
from mrijax._kernel.rules.positions import Position, in_loops
from mrijax._kernel.rules.tensors import InMemory, Tensor, Tensors, copied, settled

# A block of the total is this many vectors wide, and as high as the registers allow. A square one
# takes the fewest loads for each product, and most processors have room for sixteen sums.
_BLOCK_VECTORS = 4


class SharedTotals(NamedTuple):
    """Where deposits go.

    Attributes:
        buffers: The total of each pooled result, by its number.
        is_member: False in a lane past the end of the batch, which repeats the last member.
        lanes: How many members run side by side.
        new_routine: Makes an empty graph whose vectors hold entries.
    """

    buffers: Mapping[int, InMemory]
    is_member: Scalar
    lanes: int
    new_routine: Callable[[], ScalarGraph]


def deposit(totals: SharedTotals, operation: Deposit, operands: Tensors) -> None:
    """The rule of a `Deposit`."""
    gate, *factors = operands
    graph = gate.graph
    total = totals.buffers[operation.result]
    with graph.region(gate.scalar() & totals.is_member):
        left, right = _as_matrices(operation, total, factors)
        terms, rows = left.shape
        _, columns = right.shape
        if totals.lanes == 1:
            matrix = InMemory(total.shaped((rows, columns)), total.buffer)
            _add_product(matrix, settled(left), settled(right), terms)
            return
        name = f"deposit.{terms}.{rows}.{columns}.{total.dtype}"
        if name not in graph.routines:
            graph.routines[name] = _routine(totals, total.dtype, terms, rows, columns)
        own = [copied(left), copied(right), InMemory.blank(left), InMemory.blank(right)]
        graph.call(name, total.buffer, [x.buffer for x in own])


def _as_matrices(operation: Deposit, total: Tensor, factors: Tensors) -> tuple[Tensor, Tensor]:
    """Two matrices with a row for each term of the sum, whose product has the total's entries."""
    if len(factors) == 1:
        (x,) = factors
        if x.size == 1:
            row = moves.filled(total.shaped((1, total.shape[-1])), x.flat(0))
        else:
            turned = moves.transpose(total, x, permutation=operation.axes)
            row = moves.reshape(total.shaped((1, total.size)), turned)
        one = constant(total.graph, 1, total.dtype)
        return moves.filled(total.shaped((1, total.size // row.size)), one), row
    summed, _ = operation.params["dimension_numbers"]
    left, right = map(_terms_first, factors, summed)
    is_turned = list(operation.axes) != sorted(operation.axes)
    return (right, left) if is_turned else (left, right)


def _terms_first(x: Tensor, summed: tuple[int, ...]) -> Tensor:
    order = [*summed, *(axis for axis in range(len(x.shape)) if axis not in summed)]
    turned = moves.transpose(x.shaped(tuple(x.shape[k] for k in order)), x, permutation=order)
    terms = prod(x.shape[axis] for axis in summed)
    return moves.reshape(x.shaped((terms, x.size // terms)), turned)


def _routine(
    totals: SharedTotals, dtype: np.dtype, terms: int, rows: int, columns: int
) -> ScalarGraph:
    """It gathers the factors of the active lanes into two plain matrices, and adds their product.

    Its operands are the total, the two factors with their lanes interleaved, and room for each.
    """
    graph = totals.new_routine()
    lanes = totals.lanes
    active = graph.input(INDEX)

    def operand(number: int, *shape: int) -> InMemory:
        buffer = Buffer("operand", graph.root, dtype, prod(shape))
        buffer.number = number
        buffer.is_frozen = False
        return InMemory(Tensor(graph, shape, dtype), buffer)

    total = operand(0, rows, columns)
    interleaved = operand(1, terms, rows, lanes), operand(2, terms, columns, lanes)
    gathered = operand(3, lanes * terms, rows), operand(4, lanes * terms, columns)

    def gather(lane: Scalar, state: list[Scalar]) -> list[Scalar]:
        (filled,) = state
        is_active = (active >> lane) & 1
        with graph.region(is_active.differs(0)):
            for source, target in zip(interleaved, gathered, strict=True):
                own = moves.row(source.shaped(source.shape[:2]), source, lane, axis=2)
                target.fill(own, corner=(filled, 0))
        return [filled + is_active * terms]

    (all_terms,) = graph.count(0, lanes, gather, [graph.index(0)])
    _add_product(total, *gathered, all_terms)
    graph.results.append(total.buffer)
    return graph


class _Tiles(NamedTuple):
    """Equal blocks along an axis, each of `length` vectors of `width` entries."""

    start: int
    number: int
    length: int
    width: int

    def indices(self, graph: ScalarGraph, block: Index) -> list[Index]:
        first = block * (self.length * self.width) + self.start
        starts = [first + k * self.width for k in range(self.length)]
        return starts if self.width == 1 else [graph.ramp(start) for start in starts]


def _tiling(entries: int, longest: int, width: int) -> Iterator[_Tiles]:
    """Blocks that cover an axis. They may not overlap, since each is added to."""
    start = 0
    for own_width in dict.fromkeys((width, 1)):
        whole, rest = divmod((entries - start) // own_width, longest)
        for number, length in ((whole, longest), (1, rest)):
            if number and length:
                yield _Tiles(start, number, length, own_width)
                start += number * length * own_width


def _add_product(total: InMemory, left: Tensor, right: Tensor, terms: Index) -> None:
    """Add the outer products of the first rows of two matrices, of which there is at least one."""
    graph = total.graph
    rows, columns = total.shape

    def add_blocks(down: _Tiles, across: _Tiles) -> None:
        def one_block(block: Position) -> None:
            own_rows = down.indices(graph, block[0])
            places = [(i, j) for i in own_rows for j in across.indices(graph, block[1])]

            def add_term(k: Scalar, sums: list[Scalar]) -> list[Scalar]:
                return [
                    old + as_real(left.at((k, i))) * as_real(right.at((k, j)))
                    for old, (i, j) in zip(sums, places, strict=True)
                ]

            sums = graph.count(0, terms, add_term, [as_real(total.at(at)) for at in places])
            for at, new in zip(places, sums, strict=True):
                total.put(at, new)

        in_loops(graph, (down.number, across.number), one_block)

    for across in _tiling(columns, _BLOCK_VECTORS, graph.width):
        for down in _tiling(rows, max(graph.accumulators // across.length, 1), width=1):
            add_blocks(down, across)
