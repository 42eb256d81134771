"""Which entries of the state each scalar of a program depends on, as a directed graph.

Each scalar is described by one integer, its label. The low bits are flags. The others number a node
of the graph, and are zero if the scalar is free of y. A label of zero means that the scalar is
always zero. An operation that only moves data can then be run on the labels themselves.
"""

from functools import reduce

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

NONZERO = 1  # The scalar may be other than zero.
TIME = 2  # It may depend on t.
NONLINEAR = 4  # It may depend on y other than linearly.
JUMPS = 8  # It may jump as y changes smoothly.
_BITS = 4
_FLAGS = 2**_BITS - 1


def node(labels: np.ndarray) -> np.ndarray:
    """The node of each label; zero where the scalar is free of y."""
    return labels >> _BITS


def flagged(labels: np.ndarray, flags: int) -> np.ndarray:
    """Set flags on the labels that depend on y."""
    return np.where(labels > _FLAGS, labels | flags, labels)


class DependenceGraph:
    """Nodes 1 to n are the entries of y. An edge leads from an operand to a result."""

    def __init__(self, n: int) -> None:
        self.count = 1
        self._edges: list[tuple[np.ndarray, np.ndarray]] = []
        self.state = self._new(np.ones(n, bool)) << _BITS | NONZERO

    def _new(self, where: np.ndarray) -> np.ndarray:
        """A fresh node wherever the mask holds, and zero elsewhere."""
        nodes = np.zeros(where.shape, np.int32)
        count = int(np.count_nonzero(where))
        nodes[where] = np.arange(self.count, self.count + count, dtype=np.int32)
        self.count += count
        return nodes

    def _link(self, operands: np.ndarray, results: np.ndarray) -> None:
        operands, results = np.broadcast_arrays(operands, results)
        real = (operands > 0) & (results > 0)
        self._edges.append((operands[real], results[real]))

    def join(self, *labels: np.ndarray) -> np.ndarray:
        """The labels of an elementwise sum."""
        return reduce(self._join_pair, labels)

    def _join_pair(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        left = node(a)
        right = node(b)
        distinct = np.asarray((left != right) & (left > 0) & (right > 0))
        if not distinct.any():
            return np.asarray(a | b)
        nodes = self._new(distinct)
        self._link(left, nodes)
        self._link(right, nodes)
        return np.where(distinct, nodes << _BITS | (a | b) & _FLAGS, a | b)

    def multiply(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The labels of an elementwise product."""
        product = self.join(np.where(b != 0, a, 0), np.where(a != 0, b, 0))
        return np.where((a > _FLAGS) & (b > _FLAGS), product | NONLINEAR, product)

    def sum(self, labels: np.ndarray, axes: tuple[int, ...] | None = None) -> np.ndarray:
        """The labels of a sum over axes, which are kept with length one."""
        # A broadcast axis repeats one label, and may be very long.
        summed = range(labels.ndim) if axes is None else axes
        repeats = [i in summed and not step for i, step in enumerate(labels.strides)]
        labels = np.asarray(labels[tuple(slice(1 if one else None) for one in repeats)])
        merged = np.asarray(np.bitwise_or.reduce(labels, axes, keepdims=True))
        nodes = self._new(np.asarray(merged > _FLAGS))
        if nodes.any():
            self._link(node(labels), nodes)
        return np.asarray(nodes << _BITS | merged & _FLAGS)

    def sum_into(self, targets: np.ndarray, labels: np.ndarray, size: int) -> np.ndarray:
        """The labels of a vector of zeros, after adding `labels[i]` at `targets[i]`."""
        merged = np.zeros(size, np.int32)
        np.bitwise_or.at(merged, targets, labels.astype(np.int32))
        nodes = self._new(merged > _FLAGS)
        self._link(node(labels), nodes[targets])
        return nodes << _BITS | merged & _FLAGS

    def accumulate(self, labels: np.ndarray) -> np.ndarray:
        """The labels of a cumulative sum along the first axis."""
        merged = np.bitwise_or.accumulate(labels, axis=0)
        nodes = self._new(merged > _FLAGS)
        self._link(node(labels), nodes)
        self._link(nodes[:-1], nodes[1:])
        return nodes << _BITS | merged & _FLAGS

    def edges(self) -> tuple[np.ndarray, np.ndarray]:
        """The operand and the result of every edge."""
        none = np.zeros(0, np.int32)
        operands, results = zip((none, none), *self._edges, strict=True)
        return np.concatenate(operands), np.concatenate(results)


def _adjacency(tails: np.ndarray, heads: np.ndarray, count: int) -> sparse.csr_matrix:
    return sparse.csr_matrix((np.ones(tails.size), (tails, heads)), shape=(count, count))


def reachable(starts: np.ndarray, tails: np.ndarray, heads: np.ndarray, count: int) -> np.ndarray:
    """A mask of the nodes on paths from the starts. It is False for node zero."""
    # Node zero has no edges of its own, so it can be the one root of the search.
    tails = np.append(tails, np.zeros_like(starts))
    heads = np.append(heads, starts)
    order = csgraph.breadth_first_order(
        _adjacency(tails, heads, count), i_start=0, return_predecessors=False
    )
    mask = np.zeros(count, bool)
    mask[order[1:]] = True
    return mask


def components(tails: np.ndarray, heads: np.ndarray, count: int) -> np.ndarray:
    """The connected component of each node, whatever the direction of the edges."""
    return csgraph.connected_components(_adjacency(tails, heads, count), directed=False)[1]
