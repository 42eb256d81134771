"""Explicit embedded Runge-Kutta pairs."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mrijax._fast.arithmetic import Sum
from mrijax._fast.contract import ForcedProblem, Trial, Work
from mrijax._fast.tabulated import TableSolver, sparse_sum
from mrijax._jax.trees import count, varying, write_row
from mrijax._jax.types import ArrayTree, Count, Flag, Vector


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
        rate: Vector | None,
        memory: ArrayTree,
        tolerance: Array,
        wanted: Flag,
    ) -> Trial:
        table = self.table
        dt = h * problem.interval.step
        A = table.A
        c = table.c
        known = int(rate is not None)  # the stages that need no evaluation
        if known and not table.reuses_last_stage:  # The rate at the end is one more stage.
            A = np.pad(np.vstack([A, table.b]), ((0, 0), (0, 1)))
            c = np.append(c, 1)
        evaluations = len(c) - known

        def stage(rates: Array, row: tuple[Count, Array, Array]) -> tuple[Array, None]:
            i, weights, node = row
            point = self.weighted(A[known:], i, weights, rates, lambda total: x.value + dt * total)
            found = problem.rate(tau + node * h, lax.optimization_barrier(point))
            return varying(write_row(rates, i + known, found)), None

        first = jnp.zeros_like(x.value) if rate is None else rate
        if self.is_dense(first):
            blank = jnp.broadcast_to(first, (len(c), *first.shape))
        else:
            blank = write_row(self.blank(len(c), first), count(0), first)
        rows = (
            count(np.arange(evaluations)),
            jnp.asarray(A[known:], h.dtype),
            jnp.asarray(c[known:], h.dtype),
        )
        rates, _ = lax.scan(stage, varying(blank), rows)
        return Trial(
            x=x.plus(dt * sparse_sum(table.b, rates)),
            error=dt * sparse_sum(table.b - table.b_embedded, rates),
            work=Work(fast_evals=evaluations),
            rate=rates[-1] if known else None,
            memory=memory,
        )
