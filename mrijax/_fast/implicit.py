"""ESDIRK pairs: an explicit first stage, then a Newton solve for each of the others."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from mrijax._fast.arithmetic import Sum, combine
from mrijax._fast.contract import FastTerm, ForcedProblem, Trial, Work
from mrijax._fast.explicit import TableSolver
from mrijax._jax.trees import count, read_row, varying, write_row
from mrijax._linear.newton import StageSolver

_SLIVER = 1e-9  # of the slow step


def _with_inputs(f: Any, u: Array, t: Array, x: Array) -> Array:
    return f(t, x, u)


@dataclass(frozen=True, kw_only=True)
class Implicit(TableSolver):
    """z_i = x + dt sum_j a_ij k_j with k_i = rate(tau + c_i h, z_i), and dt = h H.

    See Kennedy and Carpenter, Diagonally implicit Runge-Kutta methods for ordinary differential
    equations: a review (NASA/TM-2016-219173).
    """

    newton: StageSolver

    def init(self, term: FastTerm, x: Array) -> Any:
        return self.newton.blank(x)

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
        table, term, dt = self.table, problem.term, h * problem.interval.step

        def stage(carry: tuple, row: tuple) -> tuple[tuple, None]:
            rates, converged, memory, work = carry
            i, weights, diagonal, c = row
            known, gamma = x.value + dt * combine(list(weights), list(rates)), dt * diagonal
            u, t = problem.u(tau + c * h), problem.interval.time(tau + c * h)
            base = known + gamma * problem.force(tau + c * h)
            root = self.newton.solve(
                term.norm.of_values,
                Partial(_with_inputs, term.f, u),
                term.preconditioner,
                *(t, base, gamma, x.value, memory, converged),
            )
            # The stage's own equation gives its rate; f_fast would magnify Newton's error.
            found = (root.z - known) / jnp.where(gamma == 0, 1, gamma)
            rates = write_row(rates, i, jnp.where(gamma == 0, read_row(rates, i - 1), found))
            work = work.plus(Work(fast_evals=root.evals, jacobian_evals=root.jacobians))
            return varying((rates, root.converged, root.memory, work)), None

        first = problem.rate(tau, x.value) if rate is None else rate
        columns = (np.tril(table.A, -1), np.diag(table.A), table.c)
        rows = (count(np.arange(1, table.stages)), *(jnp.asarray(a[1:], h.dtype) for a in columns))
        work = Work.none(0).plus(Work(fast_evals=int(rate is None)))
        carry = jnp.broadcast_to(first, (table.stages, *first.shape)), wanted, memory, work
        (rates, converged, memory, work), _ = lax.scan(stage, varying(carry), rows)
        increment = dt * combine(table.b.tolist(), list(rates))
        if rate is not None:
            # The last rate is a difference quotient, which is noise if the step hardly moves x.
            moves = term.norm.of_values(increment, x.value) > 1e3 * term.norm.rounding(x.value)
            rate = jnp.where(moves | (h > _SLIVER), rates[-1], rate)
        error = dt * combine((table.b - table.b_embedded).tolist(), list(rates))
        return Trial(x.plus(increment), error, work, rate, memory, converged)
