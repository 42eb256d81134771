"""What can be proved about a term f(t, y) from its trace."""

from dataclasses import dataclass, field
from math import prod
from typing import NamedTuple

import numpy as np
from jax import Array

from mrijax._jax.hoisting import Hoisted
from mrijax._jax.shortcuts import shortcut
from mrijax._structure.dependence import UnreadableError, follow
from mrijax._structure.graph import JUMPS, NONLINEAR, TIME, components, node, reachable

# Blocks are packed together once their table has this many places, and is mostly padding.
# A smaller table stays in a CPU's cache, so its padding costs little.
_LARGEST_PADDED_TABLE = 2**16


class DependencePaths(NamedTuple):
    """The edges on paths from y to the result, and the node of each entry of the result."""

    tails: np.ndarray
    heads: np.ndarray
    nodes: int
    results: np.ndarray


@dataclass(frozen=True, eq=False)
class Structure:
    """The findings on a term. The masks are over `y.ravel()`.

    Attributes:
        moved: False only where the result is always zero. A product with a known zero counts as
            zero, and so does zero divided by something.
        read: The entries of y on which the result may depend.
        autonomous: It is proved not to depend on t.
        affine: It is proved to be A y + c, with A and c free of t and y.
        switches: It holds something that can jump with y, such as a comparison or a floor.
        paths: How the result depends on y, or None if that could not be followed.
        unread: The first operation on y that could not be followed entry by entry, and so is taken
            to couple all that it reads, with the user's line. It is empty if there is none.
    """

    moved: np.ndarray
    read: np.ndarray
    autonomous: bool
    affine: bool
    switches: bool
    paths: DependencePaths | None = field(default=None, repr=False)
    unread: str = ""

    def blocks(self, among: np.ndarray | None = None) -> np.ndarray:
        """The independent blocks of the Jacobian, restricted to a superset of the moved entries.

        Each column is a block, as rising positions in `y.ravel()[among]`, padded with -1. Where
        padding would swamp a large table, several small blocks share a column.
        """
        entries = np.flatnonzero(self.moved if among is None else among)
        if not entries.size:
            return np.zeros((0, 0), int)
        if self.paths is None:
            return np.arange(entries.size)[:, None]
        tails, heads, count, results = self.paths
        # What is computed from the other entries alone is a constant here, and couples nothing.
        live = reachable(entries + 1, tails, heads, count)
        kept = live[tails]
        rows = entries[live[results[entries]]]
        tails = np.append(tails[kept], results[rows])
        heads = np.append(heads[kept], rows + 1)
        return _table(components(tails, heads, count)[entries + 1])


def _table(component: np.ndarray) -> np.ndarray:
    """A column for each component, that holds the positions of its members."""
    _, column, sizes = np.unique(component, return_inverse=True, return_counts=True)
    height = int(sizes.max())
    if height * sizes.size > max(_LARGEST_PADDED_TABLE, 4 * component.size):
        column = _packed(sizes, height)[column]
        sizes = np.bincount(column)
    order = np.argsort(column, kind="stable")
    row = np.arange(order.size) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    table = np.full((height, sizes.size), -1)
    table[row, column[order]] = order
    return table


def _packed(sizes: np.ndarray, height: int) -> np.ndarray:
    """The column of each block, when each column takes blocks until the next does not fit."""
    columns = []
    column = 0
    used = 0
    for size in sizes.tolist():
        if used + size > height:
            column += 1
            used = 0
        used += size
        columns.append(column)
    return np.array(columns)


def analyse(term: Hoisted, y: Array) -> Structure:
    """Read a term of (t, y). It never raises: what it cannot read, it leaves unproved."""
    n = prod(y.shape)
    with shortcut("reading the structure of a term", UnreadableError):
        return _read(term, n)
    return Structure(
        moved=np.ones(n, bool),
        read=np.ones(n, bool),
        autonomous=False,
        affine=False,
        switches=False,
        unread="the whole term",
    )


def _read(term: Hoisted, n: int) -> Structure:
    program, values, graph, unread = follow(term)
    labels = values[program.outputs[0]].parts[0].ravel()
    flags = int(np.bitwise_or.reduce(labels))
    results = node(labels).astype(np.int32)
    tails, heads = graph.edges()
    used = reachable(results, heads, tails, graph.count)
    return Structure(
        moved=labels != 0,
        read=used[1 : n + 1],
        autonomous=not flags & TIME,
        affine=not flags & (TIME | NONLINEAR),
        switches=bool(flags & JUMPS),
        paths=DependencePaths(tails[used[heads]], heads[used[heads]], graph.count, results),
        unread=unread[0].describe() if unread else "",
    )
