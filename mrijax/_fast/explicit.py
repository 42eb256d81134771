"""Explicit embedded Runge-Kutta pairs."""

from dataclasses import dataclass, replace
from typing import Any

from jax import Array

from mrijax._backend.member import call_per_member
from mrijax._fast.arithmetic import Sum, combine
from mrijax._fast.contract import FastSolver, ForcedProblem, Trial, Work
from mrijax._methods.tables import ButcherTable

# XLA would fuse each stage's sum into f_fast, and so compute it again for every use of x there.
# On states above this size that costs more than a call does.
_LARGEST_FUSED = 32


@dataclass(frozen=True)
class TableSolver(FastSolver):
    """A solver that a table of coefficients defines."""

    table: ButcherTable
    shares_rate: bool = False  # It takes turns with other solvers, which all carry the rate.
    transposable: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", self.table.name)
        object.__setattr__(self, "embedded_order", self.table.embedded_order)
        object.__setattr__(self, "carries_rate", self.shares_rate or self.table.reuses_last_stage)

    def for_replay(self, solve_fast: Any) -> FastSolver:
        return replace(self, transposable=True)

    def rate(self, problem: ForcedProblem, tau: Array, x: Array) -> Array:
        """f_fast plus the forcing."""
        if self.transposable or x.size <= _LARGEST_FUSED:
            return problem.rate(tau, x)
        return call_per_member(lambda: problem.rate(tau, x))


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
        rates = [self.rate(problem, tau, x.value) if rate is None else rate]
        for i in range(1, table.stages):
            stage = x.value + dt * combine(table.A[i, :i].tolist(), rates)
            rates.append(self.rate(problem, tau + float(table.c[i]) * h, stage))
        new = x.plus(dt * combine(table.b.tolist(), rates))
        error = dt * combine((table.b - table.b_embedded).tolist(), rates)
        if rate is not None and not table.reuses_last_stage:
            rates.append(self.rate(problem, tau + h, new.value))
        work = Work(fast_evals=len(rates) - (rate is not None))
        return Trial(new, error, work, None if rate is None else rates[-1], memory)
