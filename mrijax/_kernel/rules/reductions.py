"""Sums, extremes, sorts and their like."""

from collections.abc import Callable, Sequence
from functools import partial
from math import prod
from operator import gt, lt
from typing import Any

from mrijax._kernel.graph.instructions import INDEX
from mrijax._kernel.graph.nodes import Graph, Index, Scalar
from mrijax._kernel.rules.arrays import (
    Array,
    Registers,
    Stored,
    build,
    in_registers,
    settled,
)
from mrijax._kernel.rules.elementwise import (
    Complex,
    Value,
    constant,
    convert,
    operation,
    scalars,
    total_order,
    where,
)
from mrijax._kernel.rules.moves import reshape
from mrijax._kernel.rules.positions import (
    FEW_ROWS,
    SMALL,
    Position,
    for_each,
    in_a_loop,
    replaced,
    unravel,
)
from mrijax._kernel.unsupported import Unsupported

_MOST_UNROLLED = 512  # terms, over all entries of a result
_LONGEST_SORT = 128
_OF_NOTHING = {"add": 0, "or": 0, "xor": 0, "mul": 1}


def _fold(out: Array, terms: int, step: Callable[..., list[Value]], first: list[Value]) -> list:
    """`state = step(i, state)` for each term after the first."""
    if terms <= FEW_ROWS or (terms <= SMALL and terms * out.size <= _MOST_UNROLLED):
        for i in range(1, terms):
            first = step(i, first)
        return first
    return _rolled(out.graph, terms, step, first)


def _rolled(graph: Graph, terms: int, step: Callable[..., list[Value]], first: list[Value]) -> list:
    """`_fold`, in a loop."""

    def values(flat: Sequence[Scalar]) -> list[Value]:
        parts = iter(flat)
        return [
            Complex(next(parts), next(parts)) if type(x) is Complex else next(parts) for x in first
        ]

    return values(graph.count(1, terms, lambda i, x: scalars(step(i, values(x))), scalars(first)))


def combined(
    op: str, out: Array, terms: int, term: Callable[[Position, Index], Value], *sources: Array
) -> Array:
    """For each entry of the result, so many terms under one operation."""
    combine = operation(op, out.dtype.kind == "c")

    def entry(at: Position) -> Value:
        if terms:
            return _fold(out, terms, lambda i, x: [combine(x[0], term(at, i))], [term(at, 0)])[0]
        if op not in _OF_NOTHING and (op, out.dtype.kind) != ("and", "b"):
            raise Unsupported(f"the `{op}` of an empty array")
        return constant(out.graph, _OF_NOTHING.get(op, True), out.dtype)

    return settled(build(out, entry, sources, cost=1))


def fills_vectors(x: Array, axes: Sequence[int]) -> bool:
    """Whether these are the last axes, and long enough to be summed a vector at a time."""
    last = list(axes) == list(range(len(x.shape) - len(axes), len(x.shape)))
    terms = prod(x.shape[axis] for axis in axes)
    return last and x.size > SMALL and x.graph.width > 1 and terms >= 2 * x.graph.width


def totals(
    graph: Graph, combine: Callable[..., Value], terms: int, values: Callable[[Index], list[Value]]
) -> list[Value]:
    """Several long reductions side by side, each with a partial result in every lane."""
    width, whole = graph.width, terms // graph.width

    def step(n: Index, before: list[Value]) -> list[Value]:
        return [*map(combine, before, values(graph.ramp(graph.index(n * width))))]

    def over_lanes(x: Value, first: int, lanes: int) -> Value:
        if lanes > 1:
            return combine(*(over_lanes(x, first + k, lanes // 2) for k in (0, lanes // 2)))
        parts = [graph.lane(part, first) for part in scalars([x])]
        return Complex(*parts) if type(x) is Complex else parts[0]

    if width == 1:
        return _rolled(graph, terms, lambda i, x: [*map(combine, x, values(i))], values(0))
    found = _rolled(graph, whole, step, values(graph.ramp(graph.index(0))))
    if terms % width:
        last = graph.ramp(graph.index(terms - width))
        pairs = zip(found, values(last), strict=True)
        found = [where(last >= whole * width, combine(x, new), x) for x, new in pairs]
    return [over_lanes(x, 0, width) for x in found]


def in_vectors(op: str, out: Array, terms: int, term: Callable[[Position, Index], Value]) -> Array:
    """`combined`, a vector of terms at a time."""
    graph, combine = out.graph, operation(op, out.dtype.kind == "c")

    def entry(at: Position) -> Value:
        return totals(graph, combine, terms, lambda i: [term(at, i)])[0]

    if out.size == 1:
        return build(out, entry)
    result = Stored.blank(graph, out.shape, out.dtype)
    in_a_loop(graph, out.shape, lambda at: result.put(at, entry(at)))
    return result if out.size > SMALL else in_registers(result)


def merged(rank: int, axes: Sequence[int], on_axes: Position, others: Position) -> Position:
    """A position from its indices on some axes and those on the rest."""
    given, rest = dict(zip(axes, on_axes, strict=True)), iter(others)
    return tuple(given[axis] if axis in given else next(rest) for axis in range(rank))


def _reduce(op: str, out: Array, x: Array, *, axes: Sequence[int], **_: Any) -> Array:
    lengths = tuple(x.shape[axis] for axis in axes)
    if fills_vectors(x, sorted(axes)):
        rows = reshape(Array(x.graph, (*out.shape, prod(lengths)), x.dtype), x)
        return in_vectors(op, out, prod(lengths), lambda at, i: rows.at((*at, i)))

    def term(at: Position, i: Index) -> Value:
        return x.at(merged(len(x.shape), axes, unravel(i, lengths), at))

    return combined(op, out, prod(lengths), term, x)


def _arg_extreme(
    beats: Callable[..., Scalar], out: Array, x: Array, *, axes: Any, **_: Any
) -> Array:
    def entry(at: Position) -> Value:
        def candidate(i: Index) -> list[Scalar]:
            return [x.at(merged(len(x.shape), axes, (i,), at)), x.graph.index(i)]

        def step(i: Index, best: list[Scalar]) -> list[Value]:
            new = candidate(i)
            # The first NaN wins.
            wins = beats(new[0], best[0]) | (new[0].differs(new[0]) & best[0].equals(best[0]))
            return [where(wins, *pair) for pair in zip(new, best, strict=True)]

        return convert(_fold(out, x.shape[axes[0]], step, candidate(0))[1], out.dtype)

    return settled(build(out, entry, [x], cost=1))


def _cumulative(op: str, out: Array, x: Array, *, axis: int, reverse: bool) -> Array:
    combine, length = operation(op, x.dtype.kind == "c"), x.shape[axis]
    result: Registers | Stored = Stored.blank(x.graph, x.shape, x.dtype)
    if x.size <= min(SMALL, _MOST_UNROLLED // length):
        result = Registers(x.graph, x.shape, x.dtype, [None] * x.size)

    def along(at: Position) -> None:
        def step(i: Index, before: list[Value]) -> list[Value]:
            position = replaced(at, axis, length - 1 - i if reverse else i)
            total = combine(before[0], x.at(position)) if before else x.at(position)
            result.put(position, total)
            return [total]

        _fold(out, length, step, step(0, []))

    for_each(x.graph, replaced(x.shape, axis, 1), along)
    return result


def _sort(
    outs: Sequence[Array], *xs: Array, dimension: int, num_keys: int, **_: Any
) -> list[Array]:
    """Each entry goes to the place that is the number of entries before it."""
    graph, length, xs = xs[0].graph, xs[0].shape[dimension], tuple(map(settled, xs))
    if length > _LONGEST_SORT or any(x.dtype.kind == "c" for x in xs[:num_keys]):
        raise Unsupported(f"a `sort` of complex numbers, or of more than {_LONGEST_SORT}")
    results = [Stored.blank(graph, x.shape, x.dtype) for x in xs]

    def key(x: Scalar) -> Scalar:
        if x.dtype.kind == "f":  # All NaNs are alike, and so are both zeros.
            x = where(x.differs(x), float("nan"), where(x.equals(0), 0, x))
        return total_order(x)

    def place(flat: Scalar, _: Any) -> list[Scalar]:
        at = unravel(flat, xs[0].shape)

        def count(j: Scalar, total: Sequence[Scalar]) -> list[Scalar]:
            before = j < at[dimension]
            for x in reversed(xs[:num_keys]):
                other, own = key(x.at(replaced(at, dimension, j))), key(x.at(at))
                before = where(other.equals(own), before, other < own)
            return [total[0] + convert(before, INDEX)]

        (rank,) = graph.count(0, length, count, [graph.index(0)])
        for result, x in zip(results, xs, strict=True):
            result.put(replaced(at, dimension, rank), x.at(at))
        return []

    graph.count(0, xs[0].size, place, [])
    return list(results)


_COMBINERS = {"sum": "add", "prod": "mul", "max": "max", "min": "min"}
RULES: dict[str, Callable[..., Any]] = {
    **{f"reduce_{name}": partial(_reduce, op) for name, op in _COMBINERS.items()},
    **{f"reduce_{op}": partial(_reduce, op) for op in ("and", "or", "xor")},
    **{f"cum{name}": partial(_cumulative, op) for name, op in _COMBINERS.items()},
    "argmax": partial(_arg_extreme, gt),
    "argmin": partial(_arg_extreme, lt),
    "sort": _sort,
}
