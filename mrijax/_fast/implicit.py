"""ESDIRK pairs: an explicit first stage, then a Newton solve for each of the others."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from mrijax._fast.arithmetic import Sum, combine
from mrijax._fast.contract import FastTerm, ForcedProblem, Trial, Work
from mrijax._fast.growth import GrowthWatch
from mrijax._fast.tabulated import TableSolver
from mrijax._jax.trees import count, read_row, varying, write_row
from mrijax._jax.types import ArrayTree, Count, Flag, Time, Vector
from mrijax._linear.newton import Factorisation, StageSolver

# The last rate of a step is a difference quotient. It is noise if the step is this short beside
# the slow one, and moves x by less than so many roundings.
_SLIVER = 1e-9
_FEW_ROUNDINGS = 1e3


class _Memory(NamedTuple):
    factorisation: Factorisation | None
    watch: GrowthWatch


class _Progress(NamedTuple):
    """What the loop over the stages carries."""

    rates: Array
    converged: Flag
    factorisation: Factorisation | None
    work: Work


def _with_inputs(
    f: Callable[[Time, Vector, Vector], Vector], u: Vector, t: Time, x: Vector
) -> Vector:
    return f(t, x, u)


@dataclass(frozen=True, kw_only=True)
class Implicit(TableSolver):
    """z_i = x + dt sum_j a_ij k_j with k_i = rate(tau + c_i h, z_i), and dt = h H.

    See Kennedy and Carpenter, Diagonally implicit Runge-Kutta methods for ordinary differential
    equations: a review (NASA/TM-2016-219173).
    """

    newton: StageSolver

    def init(self, term: FastTerm, x: Vector) -> _Memory:
        return _Memory(self.newton.blank(x), GrowthWatch.first(x.dtype))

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
        assert isinstance(memory, _Memory)
        table = self.table
        term = problem.term
        dt = h * problem.interval.step

        def stage(old: _Progress, row: tuple[Count, Array, Array, Array]) -> tuple[_Progress, None]:
            i, weights, diagonal, node = row
            known = x.value + dt * combine(list(weights), list(old.rates))
            gamma = dt * diagonal
            stage_tau = tau + node * h
            root = self.newton.solve(
                norm=term.norm.of_values,
                term=Partial(_with_inputs, term.f, problem.u(stage_tau)),
                preconditioner=term.preconditioner,
                t=problem.interval.time(stage_tau),
                base=known + gamma * problem.force(stage_tau),
                gamma=gamma,
                guess=x.value,
                memory=old.factorisation,
                wanted=old.converged,
            )
            # The stage's own equation gives its rate; f_fast would magnify Newton's error.
            found = (root.z - known) / jnp.where(gamma == 0, 1, gamma)
            found = jnp.where(gamma == 0, read_row(old.rates, i - 1), found)
            new = _Progress(
                rates=write_row(old.rates, i, found),
                converged=root.converged,
                factorisation=root.memory,
                work=old.work.plus(Work(fast_evals=root.evals, jacobian_evals=root.jacobians)),
            )
            return varying(new), None

        first = problem.rate(tau, x.value) if rate is None else rate
        start = _Progress(
            rates=jnp.broadcast_to(first, (table.stages, *first.shape)),
            converged=wanted,
            factorisation=memory.factorisation,
            work=Work.none(0).plus(Work(fast_evals=int(rate is None))),
        )
        rows = (
            count(np.arange(1, table.stages)),
            jnp.asarray(np.tril(table.A, -1)[1:], h.dtype),
            jnp.asarray(np.diag(table.A)[1:], h.dtype),
            jnp.asarray(table.c[1:], h.dtype),
        )
        last, _ = lax.scan(stage, varying(start), rows)
        increment = dt * combine(table.b.tolist(), list(last.rates))
        if rate is not None:
            noise = _FEW_ROUNDINGS * term.norm.rounding(x.value)
            moves = term.norm.of_values(increment, x.value) > noise
            rate = jnp.where(moves | (h > _SLIVER), last.rates[-1], rate)
        watch = memory.watch
        if last.factorisation is not None:
            growth = self.newton.linear.growth(last.factorisation.factors)
            watch = watch.after_attempt(growth, increment)
        return Trial(
            x=x.plus(increment),
            error=dt * combine((table.b - table.b_embedded).tolist(), list(last.rates)),
            work=last.work,
            rate=rate,
            memory=_Memory(last.factorisation, watch),
            converged=last.converged,
            is_too_long=watch.is_too_long,
        )

    def limit(
        self,
        problem: ForcedProblem,
        tau: Array,
        h: Array,
        x: Vector,
        trial: Trial,
        rejected: Flag,
        next_h: Array,
    ) -> tuple[Array, Trial]:
        assert isinstance(trial.memory, _Memory)
        next_h, watch = trial.memory.watch.limit(h, next_h, problem.interval.step)
        return next_h, trial._replace(memory=trial.memory._replace(watch=watch))
