"""One step of an embedded Runge-Kutta pair on the forced fast problem."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mrijax._backend.member import call_per_member
from mrijax._backend.trees import count, read_row, varying, write_row
from mrijax._linear.newton import Factorisation, StageSolver
from mrijax._methods.tables import ButcherTable
from mrijax._stepping.equation import Equation, Frame, Sum, Work, combine

# XLA would fuse each stage's sum into f_fast, and so compute it again for every use of y there.
# On states above this size that costs more than a call does.
_LARGEST_FUSED = 32


class ForcedProblem(NamedTuple):
    """dv/dtau = H (f_fast + a polynomial in tau - start)."""

    equation: Equation
    frame: Frame
    forcing: tuple[Array, ...]
    start: Array

    def force(self, tau: Array) -> Array:
        """The polynomial."""
        total = self.forcing[-1]
        for coefficient in self.forcing[-2::-1]:
            total = coefficient + (tau - self.start) * total
        return total


class Trial(NamedTuple):
    """The outcome of one step."""

    v: Sum
    rate: Array | None  # at the end, if the pair gives it
    error: Array
    converged: Array
    memory: Factorisation | None
    work: Work


@dataclass(frozen=True)
class RungeKutta:
    """A fast pair, ready to step."""

    table: ButcherTable
    newton: StageSolver | None
    advances_embedded: bool = False
    forgets_rate: bool = False
    transposable: bool = False  # free of what reverse mode cannot pass through

    @property
    def carries_rate(self) -> bool:
        """Whether a step gives the first stage of the next."""
        return self.table.reuses_last_stage and not (self.advances_embedded or self.forgets_rate)

    @cached_property
    def stability_interval(self) -> float:
        """The largest h k, to within 0.1%, up to which steps on y' = -k y do not grow."""
        table = self.table
        z = -np.geomspace(0.01, 2 * table.stages**2, 20_000)
        stages = np.zeros((table.stages, len(z)))
        for i, row in enumerate(table.A):
            stages[i] = (1 + z * (row @ stages)) / (1 - z * row[i])
        grows = np.abs(1 + z * (table.b @ stages)) > 1
        return float(-z[max(grows.argmax() - 1, 0)]) if grows.any() else np.inf

    @property
    def stabilised(self) -> bool:
        """Whether the pair is explicit, and spends its stages on a long stability interval."""
        return self.newton is None and self.stability_interval > 1.1 * self.table.stages

    def blank_memory(self, v: Array) -> Factorisation | None:
        """What an implicit pair's first step starts from."""
        return None if self.newton is None else self.newton.blank(v)

    def rate(self, problem: ForcedProblem, tau: Array, v: Array) -> Array:
        """f_fast plus the forcing."""

        def evaluate() -> Array:
            return problem.equation.fast(problem.frame.time(tau), v) + problem.force(tau)

        fused = self.transposable or v.size <= _LARGEST_FUSED
        return evaluate() if fused else call_per_member(evaluate)

    def step(
        self,
        problem: ForcedProblem,
        tau: Array,
        h: Array,
        v: Sum,
        rate: Array | None,
        memory: Factorisation | None,
        wanted: Array,
    ) -> Trial:
        """Advance from tau to tau + h."""
        table, dt = self.table, h * problem.frame.step
        rates = [self.rate(problem, tau, v.value) if rate is None else rate]
        work, converged = Work(fast_evals=int(rate is None)), jnp.array(True)
        if self.newton is None:
            for i in range(1, table.stages):
                stage = v.value + dt * combine(table.A[i, :i].tolist(), rates)
                rates.append(self.rate(problem, tau + float(table.c[i]) * h, stage))
            work = work.plus(Work(fast_evals=table.stages - 1))
        else:
            rates, converged, memory, more = self._implicit_stages(
                problem, tau, h, v.value, rates[0], memory, wanted
            )
            work = work.plus(more)
        weights = table.b_embedded if self.advances_embedded else table.b
        return Trial(
            v.plus(dt * combine(weights.tolist(), rates)),
            rates[-1] if self.carries_rate else None,
            dt * combine((table.b - table.b_embedded).tolist(), rates),
            converged,
            memory,
            work,
        )

    def _implicit_stages(
        self,
        problem: ForcedProblem,
        tau: Array,
        h: Array,
        v: Array,
        first_rate: Array,
        memory: Factorisation | None,
        wanted: Array,
    ) -> tuple[list[Array], Array, Factorisation | None, Work]:
        table, equation, newton, dt = (
            self.table,
            problem.equation,
            self.newton,
            h * problem.frame.step,
        )
        assert newton is not None

        def stage(carry: tuple, row: tuple) -> tuple[tuple, None]:
            rates, converged, memory, work = carry
            i, weights, diagonal, c = row
            known, gamma = v + dt * combine(list(weights), list(rates)), dt * diagonal
            previous = read_row(rates, i - 1)
            root = newton.solve(
                equation.measure,
                equation.fast,
                equation.fast_preconditioner,
                problem.frame.time(tau + c * h),
                known + gamma * problem.force(tau + c * h),
                gamma,
                v,
                memory,
                converged,
            )
            # The stage's own equation gives its rate; f_fast would magnify Newton's error.
            rate = (root.z - known) / jnp.where(gamma == 0, 1, gamma)
            rates = write_row(rates, i, jnp.where(gamma == 0, previous, rate))
            work = work.plus(Work(fast_evals=root.evals, jacobian_evals=root.jacobians))
            return (rates, root.converged, root.memory, work), None

        columns = (np.tril(table.A, -1), np.diag(table.A), table.c)
        rows = (count(np.arange(1, table.stages)), *(jnp.asarray(x[1:], v.dtype) for x in columns))
        rates = jnp.broadcast_to(first_rate, (table.stages, *v.shape))
        (rates, converged, memory, work), _ = lax.scan(
            lambda *both: varying(stage(*both)), varying((rates, wanted, memory, Work.none())), rows
        )
        return list(rates), converged, memory, work
