"""Products of matrices. A large one is read in its own order, a few rows at a time."""

from collections.abc import Iterable, Sequence
from functools import reduce
from math import prod
from operator import add
from typing import Any

from mrijax._kernel.graph.nodes import Index
from mrijax._kernel.rules import reductions
from mrijax._kernel.rules.arrays import Array, Stored, copied, settled
from mrijax._kernel.rules.elementwise import Value, convert
from mrijax._kernel.rules.moves import transpose, zeros
from mrijax._kernel.rules.positions import SMALL, Position, for_all, in_a_loop, unravel

_ROWS = 4  # Their factors, or their sums, fill half of the registers.


class _Factor:
    """An operand, whose axes are in the batch, summed over, or free."""

    def __init__(self, x: Array, summed: Sequence[int], batch: Sequence[int], out: Array) -> None:
        self.x, self.summed, self.batch, self.dtype = settled(x), summed, batch, out.dtype
        self.lengths = tuple(x.shape[axis] for axis in summed)
        self.free = tuple(n for axis, n in enumerate(x.shape) if axis not in (*batch, *summed))

    def at(self, batch: Position, free: Position, i: Index) -> Value:
        axes, on_axes = (*self.batch, *self.summed), batch + unravel(i, self.lengths)
        position = reductions.merged(len(self.x.shape), axes, on_axes, free)
        return convert(self.x.at(position), self.dtype)


def dot(out: Array, a: Array, b: Array, *, dimension_numbers: Any, **_: Any) -> Array:
    """The rule of `dot_general`."""
    summed, batches = dimension_numbers
    left, right = (_Factor(*one, out) for one in zip((a, b), summed, batches, strict=True))
    first, middle, terms = len(left.batch), len(a.shape) - len(left.summed), prod(left.lengths)

    def term(at: Position, i: Index) -> Value:
        return left.at(at[:first], at[first:middle], i) * right.at(at[:first], at[middle:], i)

    other, matrix = (right, left) if a.size > b.size else (left, right)
    along_rows = tuple(matrix.summed) == (len(matrix.x.shape) - 1,)
    if first or terms <= SMALL or prod(matrix.free) <= SMALL:
        if along_rows and reductions.fills_vectors(matrix.x, matrix.summed):
            return reductions.in_vectors("add", out, terms, term)
        return reductions.combined("add", out, terms, term, left.x, right.x)
    result = Stored.blank(out.graph, other.free + matrix.free, out.dtype)
    (_sum_along_rows if along_rows else _add_up_rows)(result, other, matrix, terms)
    axes, split = range(len(out.shape)), len(other.free) if matrix is left else 0
    return transpose(out, result, permutation=[*axes[split:], *axes[:split]])


def _sum_along_rows(result: Stored, other: _Factor, matrix: _Factor, terms: int) -> None:
    """Several sums at once, so that none waits for its own last addition."""
    rows = prod(matrix.free)

    def some_rows(own: Position, numbers: Iterable[Index]) -> None:
        places = [unravel(n, matrix.free) for n in numbers]

        def products(i: Index) -> list[Value]:
            return [other.at((), own, i) * matrix.at((), place, i) for place in places]

        sums = reductions.totals(result.graph, add, terms, products)
        for place, total in zip(places, sums, strict=True):
            result.put(own + place, total)

    def block(at: Position) -> None:
        some_rows(at[1:], (at[0] * _ROWS + k for k in range(_ROWS)))

    in_a_loop(result.graph, (rows // _ROWS, *other.free), block)
    if rest := range(rows - rows % _ROWS, rows):
        in_a_loop(result.graph, other.free, lambda own: some_rows(own, rest))


def _add_up_rows(result: Stored, other: _Factor, matrix: _Factor, terms: int) -> None:
    graph = result.graph
    # Vectors of entries may overlap at the end of a row, and then must not add in place.
    in_place = matrix.free[-1] % graph.width == 0

    def add_rows(rows: Sequence[Index]) -> None:
        before = result if in_place else copied(result)

        def for_one(own: Position) -> None:
            factors = [(other.at((), own, i), i) for i in rows]

            def update(at: Position) -> None:
                products = (factor * matrix.at((), at, i) for factor, i in factors)
                result.put(own + at, reduce(add, products, before.at(own + at)))

            for_all(graph, matrix.free, update)

        in_a_loop(graph, other.free, for_one)

    result.fill(zeros(result))
    in_a_loop(
        graph, (terms // _ROWS,), lambda n: add_rows([n[0] * _ROWS + k for k in range(_ROWS)])
    )
    if rest := range(terms - terms % _ROWS, terms):
        add_rows(rest)
