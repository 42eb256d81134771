"""Order a sparse matrix for LU factorisation, and find the fill, from its pattern alone.

Pivots are taken on the diagonal, each time that with the least Markowitz count, as KPP does for
air chemistry. On a band this finds the band, however the unknowns are numbered. On a ring it
finds cyclic reduction. Either way the work grows in line with the length.
"""

import heapq
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import sparse


class Triangle(NamedTuple):
    """The places of L or of U, off the diagonal, sorted by the step that computes them."""

    rows: np.ndarray
    columns: np.ndarray


class Elimination(NamedTuple):
    """The pattern of the factors, in the numbering of the matrix.

    Attributes:
        order: The pivots, first to last.
        levels: Of each unknown. Pivots of one level do not depend on each other.
        lower: The places of L. Their columns are the pivots.
        upper: The places of U. Their rows are the pivots.
    """

    order: np.ndarray
    levels: np.ndarray
    lower: Triangle
    upper: Triangle


def eliminate(pattern: sparse.csr_array, most_products: float) -> Elimination | None:
    """The elimination, or None if it would take more than so many multiplications."""
    in_row = _off_diagonal_sets(pattern)
    in_column = _off_diagonal_sets(sparse.csr_array(pattern.T))
    levels = [0] * len(in_row)

    def priority(k: int) -> tuple[int, int, int]:
        # Among equals the lowest level goes first, which leaves steps that a CPU can overlap.
        return len(in_row[k]) * len(in_column[k]), levels[k], k

    waiting = [priority(k) for k in range(len(levels))]
    heapq.heapify(waiting)
    is_done = [False] * len(levels)
    order = []
    products = 0
    while waiting:
        candidate = heapq.heappop(waiting)
        markowitz_count, level, pivot = candidate
        if is_done[pivot] or candidate != priority(pivot):
            continue  # It has been queued again since.
        products += markowitz_count
        if products > most_products:
            return None
        is_done[pivot] = True
        order.append(pivot)
        _fill(in_row, in_column[pivot], pivot)
        _fill(in_column, in_row[pivot], pivot)
        for neighbour in in_row[pivot] | in_column[pivot]:
            levels[neighbour] = max(levels[neighbour], level + 1)
            heapq.heappush(waiting, priority(neighbour))

    lower_pivots, lower_rows = _listed(order, in_column)
    upper_pivots, upper_columns = _listed(order, in_row)
    return Elimination(
        order=np.array(order),
        levels=np.array(levels),
        lower=Triangle(rows=lower_rows, columns=lower_pivots),
        upper=Triangle(rows=upper_pivots, columns=upper_columns),
    )


def _off_diagonal_sets(pattern: sparse.csr_array) -> list[set[int]]:
    starts = pattern.indptr.tolist()
    columns = pattern.indices.tolist()
    return [set(columns[starts[i] : starts[i + 1]]) - {i} for i in range(pattern.shape[0])]


def _fill(lines: list[set[int]], touched: set[int], pivot: int) -> None:
    """Add the pivot's row to the rows that it touches, or likewise its column."""
    for i in touched:
        lines[i] |= lines[pivot]
        lines[i] -= {i, pivot}


def _listed(order: list[int], lines: list[set[int]]) -> tuple[np.ndarray, np.ndarray]:
    """Each pivot, once for each entry of its line, and those entries."""
    pivots = np.repeat(order, [len(lines[pivot]) for pivot in order])
    entries = chain.from_iterable(sorted(lines[pivot]) for pivot in order)
    return pivots, np.fromiter(entries, np.int64, len(pivots))
