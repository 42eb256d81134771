"""Turn an elimination into tables of the arithmetic that factors a matrix and solves with it.

The factors live in one array of slots. First come the entries of L and U, in the order in which a
solve reads them. Then come the pivots, and last a zero and a one for the tables to pad with.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mrijax._linear.elimination import Elimination

# What a turn of a loop over a table costs beside its products, in products: it reads and writes
# its target, and multiplies or divides it.
_TURN_COST = 2
_WIDTHS = (1, 2, 3, 4, 6, 8)


class FactorTable(NamedTuple):
    """Row by row, for the slots v: v[target] = (v[target] - sum v[left] v[right]) / v[divisor]."""

    target: np.ndarray  # (rows,)
    left: np.ndarray  # (rows, width)
    right: np.ndarray  # (rows, width)
    divisor: np.ndarray  # (rows,)


class SolveTable(NamedTuple):
    """Row by row: x[target] = (x[target] - sum of the next slots times x[source]) / slots[divisor].

    It holds both the forward and the backward substitution.
    """

    target: np.ndarray  # (rows,)
    source: np.ndarray  # (rows, width)
    divisor: np.ndarray  # (rows,)


class DiagonalUpdates(NamedTuple):
    """The slots of the products that are subtracted from each pivot, and of that pivot."""

    left: np.ndarray
    right: np.ndarray
    pivot: np.ndarray


@dataclass(frozen=True, eq=False)
class Schedule:
    """All that a sparse LU factorisation needs to know of the pattern.

    Attributes:
        entry: For each slot, the nonzero of the pattern that it starts from, or -1 for none.
        factor: Doolittle's method, which finishes each entry in one go.
        solve: The substitutions.
        diagonal_updates: What the check of the pivots reads.
    """

    entry: np.ndarray
    factor: FactorTable
    solve: SolveTable
    diagonal_updates: DiagonalUpdates

    @property
    def first_pivot(self) -> int:
        """The slot of the pivot of unknown 0. Those of the others follow it."""
        return self.solve.source.size

    @property
    def zero(self) -> int:
        """The slot that holds 0."""
        return len(self.entry) - 2

    @property
    def one(self) -> int:
        """The slot that holds 1."""
        return len(self.entry) - 1


class _Packing(NamedTuple):
    """Sums of many lengths, cut into rows of one width."""

    sum_of_row: np.ndarray
    is_last: np.ndarray  # whether the row ends its sum
    place_of_term: np.ndarray  # in the flattened table
    width: int

    def table(self, terms: np.ndarray, padding: np.ndarray | int) -> np.ndarray:
        """An array (rows, width), with a number for each term."""
        table = np.empty((len(self.sum_of_row), self.width), np.int32)
        table[:] = np.reshape(padding, (-1, 1))
        table.ravel()[self.place_of_term] = terms
        return table


def _pack(sum_of_term: np.ndarray, is_needed: np.ndarray, width: int | None) -> _Packing:
    """Sums keep their order, as do the terms of each. An empty sum gets a row if it is needed."""
    lengths = np.bincount(sum_of_term, minlength=len(is_needed))

    def rows_at(width: int) -> np.ndarray:
        return np.maximum(-(-lengths // width), is_needed)

    width = width or min(_WIDTHS, key=lambda one: rows_at(one).sum() * (one + _TURN_COST))
    rows = rows_at(width)
    ends = np.cumsum(rows)
    sum_of_row = np.repeat(np.arange(len(rows)), rows)
    by_sum = np.argsort(sum_of_term, kind="stable")
    place_of_term = np.empty(len(by_sum), np.int64)
    place_of_term[by_sum] = np.repeat((ends - rows) * width, lengths) + _counted(lengths)
    is_last = np.arange(len(sum_of_row)) == ends[sum_of_row] - 1
    return _Packing(sum_of_row, is_last, place_of_term, width)


def _counted(lengths: np.ndarray) -> np.ndarray:
    """0, 1, ... up to each length in turn."""
    return np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)


def _ranks(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The order that sorts the keys, and the place of each key in it."""
    order = np.argsort(keys, kind="stable")
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order))
    return order, ranks


def make_schedule(
    pattern: sparse.csr_array, elimination: Elimination, width: int | None = None
) -> Schedule:
    """The tables, with so many products in a row, or else as many as make their loops cheapest."""
    size = pattern.shape[0]
    lower = elimination.lower
    upper = elimination.upper
    unknowns = np.arange(size)

    # The forward substitution has a sum for each unknown, by rising level, and the backward one
    # likewise by falling level.
    by_level, rank = _ranks(elimination.levels)
    sums = np.concatenate([rank[lower.rows], 2 * size - 1 - rank[upper.rows]])
    is_backward = np.arange(2 * size) >= size
    packing = _pack(sums, is_backward, width)
    target = np.concatenate([by_level, by_level[::-1]])[packing.sum_of_row]
    source = packing.table(np.concatenate([lower.columns, upper.columns]), padding=target)
    pivot_slots = source.size + unknowns
    zero = source.size + size
    one = zero + 1
    divides = packing.is_last & is_backward[packing.sum_of_row]
    divisor = np.where(divides, pivot_slots[target], one)
    solve = SolveTable(target.astype(np.int32), source, divisor.astype(np.int32))

    # From here on, the places of the factors are numbered as L, then U, then the diagonal.
    slot_of_place = np.concatenate([packing.place_of_term, pivot_slots])
    keys = np.concatenate([lower.rows, upper.rows, unknowns]) * size
    keys += np.concatenate([lower.columns, upper.columns, unknowns])
    by_key = np.argsort(keys)

    def place_at(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return by_key[np.searchsorted(keys[by_key], rows.astype(np.int64) * size + columns)]

    entry = np.full(one + 1, -1, np.int32)
    entry[slot_of_place[place_at(*pattern.nonzero())]] = np.arange(pattern.nnz)

    in_lower, in_upper = _products(elimination)
    updated = place_at(lower.rows[in_lower], upper.columns[in_upper])
    left = slot_of_place[in_lower]
    right = slot_of_place[len(lower.rows) + in_upper]
    # An entry is finished at the level of its pivot, and one of L after the pivot itself.
    pivot_of_place = np.concatenate([lower.columns, upper.rows, unknowns])
    is_lower = np.arange(len(keys)) < len(lower.rows)
    in_turn, turn = _ranks(2 * elimination.levels[pivot_of_place] + is_lower)
    packing = _pack(turn[updated], is_lower[in_turn], width)
    place = in_turn[packing.sum_of_row]
    divisor = np.where(packing.is_last & is_lower[place], pivot_slots[pivot_of_place[place]], one)
    factor = FactorTable(
        target=slot_of_place[place].astype(np.int32),
        left=packing.table(left, padding=zero),
        right=packing.table(right, padding=zero),
        divisor=divisor.astype(np.int32),
    )
    on_diagonal = slot_of_place[updated] >= source.size
    diagonal_updates = DiagonalUpdates(
        left=left[on_diagonal], right=right[on_diagonal], pivot=slot_of_place[updated[on_diagonal]]
    )
    return Schedule(entry, factor, solve, diagonal_updates)


def _products(elimination: Elimination) -> tuple[np.ndarray, np.ndarray]:
    """Each entry of L with each entry of U that has the same pivot, as indices into the two."""
    order = elimination.order
    lengths = np.bincount(elimination.upper.rows, minlength=len(order))
    starts = np.empty_like(lengths)
    starts[order] = np.cumsum(lengths[order]) - lengths[order]
    pivots = elimination.lower.columns
    in_lower = np.repeat(np.arange(len(pivots)), lengths[pivots])
    return in_lower, starts[pivots[in_lower]] + _counted(lengths[pivots])
