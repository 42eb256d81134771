"""Rosenbrock pairs: one Jacobian and one factorisation in each step, and no iteration."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mrijax._fast.arithmetic import Sum, horner
from mrijax._fast.contract import FastTerm, ForcedProblem, Trial, Work
from mrijax._fast.growth import GrowthWatch
from mrijax._fast.tabulated import TableSolver, sparse_sum
from mrijax._jax.trees import count, varying, when_any, write_row
from mrijax._jax.types import ArrayTree, Flag, Vector
from mrijax._linear.contract import LinearSolver
from mrijax._linear.system import ShiftedSystem, shifted_system
from mrijax._methods.tables import RosenbrockTable

# A coefficient below this is the rounding error of a zero, and would cost a term in a sum.
_ROUNDING = 1e-11


class Turns(NamedTuple):
    """The coefficients of the turns of the loop over stages, with a row for each.

    A turn solves for its increment, and ends with the rate that the next turn needs. The last one
    ends with the rate at the end of the step.
    """

    coupling: np.ndarray  # c_ij
    drift_weight: np.ndarray  # d_i
    next_weights: np.ndarray  # a_(i+1)j, and m_j in the last turn
    next_node: np.ndarray


@cache
def _transformed(table: RosenbrockTable) -> tuple[Turns, np.ndarray]:
    """The turns, and the weights of the increments in the error estimate."""

    def cleaned(weights: np.ndarray) -> np.ndarray:
        return np.where(np.abs(weights) < _ROUNDING, 0.0, weights)

    inverse = np.linalg.inv(table.gamma)
    turns = Turns(
        coupling=cleaned(-np.tril(inverse, -1)),
        drift_weight=cleaned(table.gamma.sum(axis=1)),
        next_weights=cleaned(np.vstack([table.A[1:], table.b]) @ inverse),
        next_node=np.append(table.c[1:], 1),
    )
    return turns, cleaned((table.b - table.b_embedded) @ inverse)


class RosenbrockStages(NamedTuple):
    """What the turns of one step have computed, with a row for each turn."""

    system: ShiftedSystem
    increments: Array
    points: Array  # at which the turns have ended
    last_rate: Vector


@dataclass(frozen=True, kw_only=True)
class Rosenbrock(TableSolver):
    """(I - gamma dt J) u_i = gamma (dt r_i + sum_j c_ij u_j + d_i h dt dr/dtau), with dt = h H.

    r_i is the rate at (tau + c_i h, x + sum_j a_ij u_j), and the step adds sum_i m_i u_i. This is
    the form with no products by J, from Hairer and Wanner, Solving Ordinary Differential Equations
    II, IV.7.
    """

    linear: LinearSolver

    @property
    def turns(self) -> Turns:
        """The coefficients of the loop over stages."""
        turns, _ = _transformed(self.table)
        return turns

    @property
    def gamma(self) -> float:
        """The diagonal coefficient, which all stages share."""
        assert isinstance(self.table, RosenbrockTable)
        return float(self.table.gamma[0, 0])

    def init(self, term: FastTerm, x: Vector) -> GrowthWatch:
        return GrowthWatch.first(x.dtype)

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
        assert isinstance(memory, GrowthWatch)
        turns, error_weights = _transformed(table)
        first = problem.rate(tau, x.value) if rate is None else rate
        system, increments, _, last_rate = self.stages(problem, tau, h, x.value, first)
        increment = sparse_sum(turns.next_weights[-1], increments)
        watch = memory.after_attempt(self.linear.growth(system.factors), increment)

        def feedback(change: Vector) -> Vector:
            return (self.linear.solve(system.factors, change) - change) / self.gamma

        return Trial(
            x=x.plus(increment),
            error=sparse_sum(error_weights, increments),
            work=Work(fast_evals=table.stages + (rate is None), jacobian_evals=1),
            rate=None if rate is None else last_rate,
            memory=watch,
            is_too_long=watch.is_too_long,
            feedback=feedback,
        )

    def stages(
        self, problem: ForcedProblem, tau: Array, h: Array, x: Vector, first: Vector
    ) -> RosenbrockStages:
        """The stages of a step from x, where the rate is `first`."""
        table = self.table
        turns = self.turns
        gamma = self.gamma
        dt = h * problem.interval.step
        f = problem.term.at(problem.interval.time(tau), problem.u(tau))
        system = shifted_system(self.linear, f, x, gamma * dt, problem.term.differentiable)
        if not self.replays:
            system = system.forward_only()
        drift = h * rate_of_change(problem, tau, h, x, first)

        def stage(
            carry: tuple[Array, Vector], row: list[Array]
        ) -> tuple[tuple[Array, Vector], Vector]:
            increments, stage_rate = carry
            i, couplings, drift_weight, weights, node = row

            def right_side(coupled: Vector) -> Vector:
                return gamma * (dt * (stage_rate + drift_weight * drift) + coupled)

            right = self.weighted(turns.coupling, i, couplings, increments, right_side)
            increments = write_row(increments, i, system.solve(right))
            point = self.weighted(
                turns.next_weights, i, weights, increments, lambda total: x + total
            )
            point = lax.optimization_barrier(point)
            return varying((increments, problem.rate(tau + node * h, point))), point

        rows = [count(np.arange(table.stages)), *(jnp.asarray(part, h.dtype) for part in turns)]
        start = self.blank(table.stages, first), first
        (increments, last_rate), points = lax.scan(stage, varying(start), rows)
        return RosenbrockStages(system, increments, points, last_rate)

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
        assert isinstance(trial.memory, GrowthWatch)
        next_h, watch = trial.memory.limit(h, next_h, problem.interval.step)
        return next_h, trial._replace(memory=watch)

    def is_held_back(self, memory: ArrayTree) -> Flag:
        assert isinstance(memory, GrowthWatch)
        return memory.is_holding


def rate_of_change(problem: ForcedProblem, tau: Array, h: Array, x: Vector, rate: Vector) -> Vector:
    """The rate's partial derivative by tau."""
    term = problem.term
    interval = problem.interval

    def derivative(coefficients: tuple[Vector, ...]) -> Vector:
        higher = [power * one for power, one in enumerate(coefficients) if power]
        return horner(higher, tau - problem.start) if higher else jnp.zeros_like(coefficients[0])

    def by_difference() -> Vector:
        # The shift balances truncation against the rounding of the time, and stays in the step.
        eps = jnp.finfo(x.dtype).eps
        width = jnp.maximum(h, eps)
        spacing = eps * (1 + jnp.abs(interval.start / interval.step))
        shift = jnp.minimum(jnp.sqrt(spacing * width), width)
        later = term.f(interval.time(tau + shift), x, problem.u(tau + shift))
        return (later - (rate - problem.force(tau))) / shift

    def recover(change: Vector) -> Vector:
        return jnp.where(jnp.isnan(change), lax.stop_gradient(by_difference()), change)

    if term.autonomous and not term.inputs.size:
        return derivative(problem.forcing)
    if term.differentiable:
        point = interval.time(tau), problem.u(tau)
        velocity = interval.step, derivative(problem.inputs)
        _, change = jax.jvp(lambda t, u: term.f(t, x, u), point, velocity)
        if term.may_be_singular:  # The root of an input that rests at zero gives 0 times infinity.
            change = when_any(jnp.isnan(change).any(), recover, change)
    else:
        change = by_difference()
    return derivative(problem.forcing) + jnp.where(jnp.isfinite(change), change, 0)
