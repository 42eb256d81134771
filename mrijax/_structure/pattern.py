"""The places where the Jacobian of a term may be nonzero, from its dependence graph."""

import numpy as np
from scipy import sparse

from mrijax._structure.analysis import Structure

# The search is given up after following so many paths at once or in all, which takes some tenths of
# a second. A pattern that needs more is too dense, or too large, for a sparse factorisation to pay.
_MOST_PATHS_AT_ONCE = 2**21
_MOST_PATHS = 2**24


def jacobian_pattern(structure: Structure, among: np.ndarray) -> sparse.csr_array | None:
    """Of the entries in the mask with respect to themselves. It is None if nothing is proved."""
    paths = structure.paths
    if paths is None:
        return None
    entries = np.flatnonzero(among)
    # Row i marks the nodes that result i reaches by going back along so many edges.
    frontier = _marks(np.arange(entries.size), paths.results[entries], (entries.size, paths.nodes))
    operands = _marks(paths.heads, paths.tails, (paths.nodes, paths.nodes))
    as_column = _marks(entries + 1, np.arange(entries.size), (paths.nodes, entries.size))
    operand_counts = np.diff(operands.indptr)
    pattern = frontier @ as_column
    followed = 0
    while frontier.nnz:
        # Each round also takes time for every row, however few of them are still going.
        ahead = int(operand_counts[frontier.indices].sum(dtype=np.int64)) + entries.size
        followed += ahead
        if ahead > _MOST_PATHS_AT_ONCE or followed > _MOST_PATHS:
            return None
        frontier = frontier @ operands
        pattern += frontier @ as_column
    pattern.sort_indices()
    return pattern


def _marks(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=shape)
