"""Sums, extremes, sorts and their like."""

from collections.abc import Callable, Sequence
from functools import partial
from math import nan, prod
from operator import gt, lt

from mrijax._kernel.graph.instructions import BOOL, INDEX
from mrijax._kernel.graph.nodes import Index, Scalar, select
from mrijax._kernel.rules import folds, moves
from mrijax._kernel.rules.elementwise import entry_rule
from mrijax._kernel.rules.numbers import (
    Value,
    as_real,
    constant,
    convert,
    convert_real,
    plus_zero,
    total_order,
    where,
)
from mrijax._kernel.rules.positions import (
    Position,
    for_each,
    in_loops,
    merged,
    positions,
    replaced,
    unravel,
)
from mrijax._kernel.rules.tensors import (
    InMemory,
    InRegisters,
    Tensor,
    Tensors,
    build,
    in_registers,
    settled,
)
from mrijax._kernel.unsupported import Unsupported

# The sort compares every pair of entries. Beyond this length XLA's is several times faster.
_LONGEST_SORT = 128
_OF_NOTHING = {"add": 0, "or": 0, "xor": 0, "mul": 1}


def _reduce(op: str, out: Tensor, x: Tensor, *, axes: Sequence[int], **_: object) -> Tensor:
    combine = entry_rule(op, out.dtype.kind == "c")
    axes = sorted(axes)
    lengths = tuple(x.shape[axis] for axis in axes)
    terms = prod(lengths)
    if not terms:
        if op not in _OF_NOTHING and not (op == "and" and out.dtype == BOOL):
            raise Unsupported(f"the `{op}` of an empty array")
        return moves.filled(out, constant(out.graph, _OF_NOTHING.get(op, True), out.dtype))
    if x.is_small or isinstance(x, InRegisters):
        x = in_registers(x)
    elif folds.lie_along_vectors(x, axes):
        rows = moves.reshape(x.shaped((*out.shape, terms)), x)
        return folds.in_blocks(
            combine, out, terms, lambda at, i: rows.at((*at, i)), along_terms=True
        )
    elif not out.shape and x.is_flat:
        return folds.in_blocks(combine, out, terms, lambda _, i: x.flat(i))

    def term(at: Position, i: Index) -> Value:
        return x.at(merged(axes, unravel(i, lengths), at))

    if isinstance(x, InRegisters) or folds.is_short(out, terms):
        return folds.spelled_out(combine, out, terms, term, [x])
    # The text holds a term for each entry of a block, so a long chain is better run once.
    if out.size > 1 and x.chain > folds.SHORTEST_LOOP:
        x = settled(x)
    return folds.in_blocks(combine, out, terms, term)


def _arg_extreme(
    beats: Callable[[Scalar, Scalar], Scalar],
    out: Tensor,
    x: Tensor,
    *,
    axes: Sequence[int],
    **_: object,
) -> Tensor:
    terms = x.shape[axes[0]]

    def entry(at: Position) -> Value:
        def candidate(i: Index) -> list[Value]:
            return [x.at(merged(axes, (i,), at)), x.graph.index(i)]

        def step(i: Index, best: list[Value]) -> list[Value]:
            new = candidate(i)
            value = as_real(new[0])
            record = as_real(best[0])
            is_first_nan = value.differs(value) & record.equals(record)
            wins = beats(value, record) | is_first_nan
            return [where(wins, *pair) for pair in zip(new, best, strict=True)]

        unrolled = folds.is_short(out, terms)
        _, index = folds.fold(x.graph, range(1, terms), step, candidate(0), unrolled)
        return convert(index, out.dtype)

    return settled(build(out, entry, [x], cost=1))


def _cumulative(op: str, out: Tensor, x: Tensor, *, axis: int, reverse: bool) -> Tensor:
    combine = entry_rule(op, x.dtype.kind == "c")
    length = x.shape[axis]
    result = InRegisters(x, list(x.values())) if x.is_small else InMemory.blank(x)

    def along(at: Position) -> None:
        def step(i: Index, before: list[Value]) -> list[Value]:
            position = replaced(at, axis, length - 1 - i if reverse else i)
            total = x.at(position)
            if before:
                total = combine(before[0], total)
            elif op == "add" and length > 1:
                total = plus_zero(total)
            result.put(position, total)
            return [total]

        folds.fold(x.graph, range(1, length), step, step(0, []), unrolled=x.is_small)

    lines = tuple(1 if k == axis else n for k, n in enumerate(x.shape))
    if x.is_small:
        for at in positions(lines):
            along(at)
    else:
        for_each(x.graph, lines, along)
    return result


def _sort_key(value: Value) -> Scalar:
    x = as_real(value)
    if x.dtype.kind == "f":
        # All NaNs are alike, and so are both zeros.
        x = select(x.differs(x), nan, select(x.equals(0), 0, x))
    return total_order(x)


def _sort(outs: Tensors, *operands: Tensor, dimension: int, num_keys: int, **_: object) -> Tensors:
    """Each entry goes to the place that is the number of entries before it."""
    arrays = [settled(x) for x in operands]
    keys = arrays[:num_keys]
    graph = keys[0].graph
    length = keys[0].shape[dimension]
    if length > _LONGEST_SORT or any(x.dtype.kind == "c" for x in keys):
        raise Unsupported(f"a `sort` of complex numbers, or of more than {_LONGEST_SORT}")
    results = [InMemory.blank(x) for x in arrays]

    def place(at: Position) -> None:
        def count(j: Scalar, total: list[Scalar]) -> list[Scalar]:
            is_before = j < at[dimension]
            for x in reversed(keys):
                other = _sort_key(x.at(replaced(at, dimension, j)))
                own = _sort_key(x.at(at))
                is_before = select(other.equals(own), is_before, other < own)
            return [total[0] + convert_real(is_before, INDEX)]

        (rank,) = graph.count(0, length, count, [graph.index(0)])
        for result, x in zip(results, arrays, strict=True):
            result.put(replaced(at, dimension, rank), x.at(at))

    in_loops(graph, keys[0].shape, place)
    return list(results)


_COMBINERS = {"sum": "add", "prod": "mul", "max": "max", "min": "min"}
RULES: dict[str, Callable[..., Tensor | Tensors]] = {
    **{f"reduce_{name}": partial(_reduce, op) for name, op in _COMBINERS.items()},
    **{f"reduce_{op}": partial(_reduce, op) for op in ("and", "or", "xor")},
    **{f"cum{name}": partial(_cumulative, op) for name, op in _COMBINERS.items()},
    "argmax": partial(_arg_extreme, gt),
    "argmin": partial(_arg_extreme, lt),
    "sort": _sort,
}
