"""What the solvers that a table defines have in common: weighted sums over their stages."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mrijax._fast.arithmetic import combine
from mrijax._fast.contract import FastSolver
from mrijax._jax.trees import varying
from mrijax._jax.types import Count, Vector
from mrijax._jax.weights import weighted_sum
from mrijax._methods.tables import ButcherTable, overshoots

if TYPE_CHECKING:
    from mrijax._fast.driver import SolveFast

# On more entries than this, the zeros of a table cost more than a branch for each stage. It is
# also the largest array that the kernel keeps in scalars.
_LARGEST_DENSE = 64


@dataclass(frozen=True)
class TableSolver(FastSolver):
    """A solver that a table defines. Its stages are a rolled loop, so f is compiled once."""

    table: ButcherTable
    shares_rate: bool = False  # It takes turns with other solvers, which all carry the rate.
    replays: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", self.table.name)
        object.__setattr__(self, "embedded_order", self.table.embedded_order)
        object.__setattr__(self, "carries_rate", self.shares_rate or self.table.reuses_last_stage)
        object.__setattr__(self, "is_implicit", self.table.implicit)
        object.__setattr__(self, "overshoots", overshoots(self.table))

    def for_replay(self, solve_fast: "SolveFast") -> FastSolver:
        return replace(self, replays=True)

    def is_dense(self, x: Vector) -> bool:
        """Whether a stage weighs every vector, and not only those that it has a weight for."""
        return x.size <= _LARGEST_DENSE or self.replays

    def blank(self, stages: int, x: Vector) -> Array:
        """Room for a vector from each stage."""
        allocate = jnp.zeros if self.is_dense(x) else lax.empty
        return varying(allocate((stages, *x.shape), x.dtype))

    def weighted(
        self,
        weights: np.ndarray,
        i: Count,
        row: Array,
        vectors: Array,
        then: Callable[[Vector], Vector],
    ) -> Vector:
        """`then` of the sum of the vectors under `row`, which is row i of the weights."""
        if self.is_dense(vectors[0]):
            used = np.flatnonzero(weights.any(axis=0)).tolist() or [0]
            # Where a kernel spells the stages out, it knows each row and leaves its zeros out.
            with weighted_sum():
                total = combine([row[j] for j in used], _rows(vectors, used))
            return then(total)

        def one_row(own: np.ndarray) -> Vector:
            return varying(then(sparse_sum(own, vectors)))

        return lax.switch(i, [partial(one_row, own) for own in weights])


def sparse_sum(weights: np.ndarray, vectors: Array) -> Vector:
    """A weighted sum that never reads a vector whose weight is zero, as that may be unset."""
    used = np.flatnonzero(weights).tolist() or [0]
    return varying(combine(weights[used].tolist(), _rows(vectors, used)))


def _rows(vectors: Array, used: list[int]) -> list[Vector]:
    """In reverse mode, each row that was indexed by itself would cost a pass over all the rows."""
    every = jnp.unstack(vectors)
    return [every[j] for j in used]
