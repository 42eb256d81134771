"""Explicit embedded Runge-Kutta pairs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mrijax._fast.arithmetic import Sum, combine
from mrijax._fast.contract import FastSolver, ForcedProblem, Trial, Work
from mrijax._jax.trees import count, varying, write_row
from mrijax._methods.tables import ButcherTable

# On more entries than this, the zeros of a table cost more than a branch for each stage.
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

    def for_replay(self, solve_fast: Any) -> FastSolver:
        return replace(self, replays=True)

    def is_dense(self, x: Array) -> bool:
        """Whether a stage weighs every vector, and not only those that it has a weight for."""
        return x.size <= _LARGEST_DENSE or self.replays

    def blank(self, stages: int, x: Array) -> Array:
        """Room for a vector from each stage."""
        return varying((jnp.zeros if self.is_dense(x) else lax.empty)((stages, *x.shape), x.dtype))

    def weighted(
        self, weights: np.ndarray, i: Array, row: Array, vectors: Array, then: Callable
    ) -> Array:
        """`then` of the sum of the vectors under `row`, which is row i of the weights."""
        if self.is_dense(vectors[0]):
            used = np.flatnonzero(weights.any(axis=0)).tolist() or [0]
            return then(combine([row[j] for j in used], [vectors[j] for j in used]))

        def one_row(own: list[float]) -> Array:
            return varying(then(_sparse_sum(own, vectors)))

        return lax.switch(i, [partial(one_row, own) for own in weights.tolist()])


def _sparse_sum(weights: list[float], vectors: Array) -> Array:
    used = [j for j, weight in enumerate(weights) if weight] or [0]
    return varying(combine([weights[j] for j in used], [vectors[j] for j in used]))


class Explicit(TableSolver):
    """k_i = rate(tau + c_i h, x + dt sum_j a_ij k_j), and the step adds dt sum_i b_i k_i.

    dt is h H. See Hairer, Norsett and Wanner, Solving Ordinary Differential Equations I, II.4.
    """

    def step(
        self,
        problem: ForcedProblem,
        tau: Array,
        h: Array,
        x: Sum,
        rate: Array | None,
        memory: Any,
        tolerance: Array,
        wanted: Array,
    ) -> Trial:
        table, dt = self.table, h * problem.interval.step
        A, c, known = table.A, table.c, int(rate is not None)
        if known and not table.reuses_last_stage:  # The rate at the end is one more stage.
            A, c = np.pad(np.vstack([A, table.b]), ((0, 0), (0, 1))), np.append(c, 1)

        def stage(rates: Array, row: Any) -> tuple[Array, None]:
            i, weights, node = row
            point = self.weighted(A[known:], i, weights, rates, lambda total: x.value + dt * total)
            found = problem.rate(tau + node * h, lax.optimization_barrier(point))
            return varying(write_row(rates, i + known, found)), None

        first = jnp.zeros_like(x.value) if rate is None else rate
        rows = (
            count(np.arange(len(c) - known)),
            A[known:].astype(h.dtype),
            c[known:].astype(h.dtype),
        )
        if self.is_dense(first):
            blank = jnp.broadcast_to(first, (len(c), *first.shape))
        else:
            blank = write_row(self.blank(len(c), first), count(0), first)
        rates = lax.scan(stage, varying(blank), rows)[0]
        new = x.plus(dt * _sparse_sum(table.b.tolist(), rates))
        error = dt * _sparse_sum((table.b - table.b_embedded).tolist(), rates)
        return Trial(
            new, error, Work(fast_evals=len(c) - known), rates[-1] if known else None, memory
        )
