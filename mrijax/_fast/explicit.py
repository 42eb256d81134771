"""Explicit embedded Runge-Kutta pairs."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mrijax._backend.trees import count, varying, write_row
from mrijax._fast.arithmetic import Sum, combine
from mrijax._fast.contract import FastSolver, ForcedProblem, Trial, Work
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


def _point(
    weights: np.ndarray, dense: bool, i: Array, row: Array, x: Array, dt: Array, rates: Array
) -> Array:
    """x plus dt times the sum of the rates under `row`, which is row i of the weights."""
    if dense:
        used = np.flatnonzero(weights.any(axis=0)).tolist() or [0]
        return x + dt * combine([row[j] for j in used], [rates[j] for j in used])
    return lax.switch(i, [partial(_sparse_point, one.tolist()) for one in weights], x, dt, rates)


def _sparse_point(weights: list[float], x: Array, dt: Array, rates: Array) -> Array:
    return x + dt * _sparse_sum(weights, rates)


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
        dense = x.value.size <= _LARGEST_DENSE or self.replays
        if known and not table.reuses_last_stage:  # The rate at the end is one more stage.
            A, c = np.pad(np.vstack([A, table.b]), ((0, 0), (0, 1))), np.append(c, 1)

        def stage(rates: Array, row: Any) -> tuple[Array, None]:
            i, weights, node = row
            point = _point(A[known:], dense, i, weights, x.value, dt, rates)
            found = problem.rate(tau + node * h, lax.optimization_barrier(point))
            return varying(write_row(rates, i + known, found)), None

        first = jnp.zeros_like(x.value) if rate is None else rate
        rows = (
            count(np.arange(len(c) - known)),
            A[known:].astype(h.dtype),
            c[known:].astype(h.dtype),
        )
        shape = len(c), *first.shape
        if dense:
            blank = jnp.broadcast_to(first, shape)
        else:
            blank = write_row(varying(lax.empty(shape, first.dtype)), count(0), first)
        rates = lax.scan(stage, varying(blank), rows)[0]
        new = x.plus(dt * _sparse_sum(table.b.tolist(), rates))
        error = dt * _sparse_sum((table.b - table.b_embedded).tolist(), rates)
        return Trial(
            new, error, Work(fast_evals=len(c) - known), rates[-1] if known else None, memory
        )
