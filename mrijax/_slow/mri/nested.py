"""A multirate method as a fast solver: one more time scale."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from mrijax._fast.arithmetic import Sum, horner
from mrijax._fast.contract import FastSolver, FastTerm, Fault, ForcedProblem, Trial, Work
from mrijax._fast.driver import SolveFast
from mrijax._jax.trees import count
from mrijax._jax.types import ArrayTree, Flag, Term, Time, Vector
from mrijax._slow.aliasing.guard import Guard, GuardedAttempt
from mrijax._slow.equation import Equation
from mrijax._slow.mri.end_check import CheckedError, check_end
from mrijax._slow.mri.stages import InnerSolvers, Stages, TableTask
from mrijax._slow.mri.step import take_step
from mrijax._slow.mri.stepper import Stepper

# The attempts in one inner solve. A step whose solve needs more is cut as if it had missed the
# tolerance by the factor below, which about halves it at order 4.
_BUDGET = 100_000
_ERROR_OVER_BUDGET = 30
# The inner tolerance follows the rule of `HTol`: it starts as if a step held ten inner ones, and is
# then scaled so that their errors sum to this level's tolerance. The bounds limit what one
# misleading estimate can do, and what many can.
_FIRST_SHARE = 0.1
_MOST_CHANGE = 10
_LEAST_SHARE = 1e-4
# A fast step may be 5% longer than it is asked to be, and must not pass the peak that it aims at.
_SHARE_OF_WAY_TO_PEAK = 0.95


class NestedMemory(NamedTuple):
    """What a level keeps from one of its steps to the next."""

    inner: InnerSolvers
    share: Array  # of this level's tolerance, to which each inner step is held
    guard: Guard | None  # against aliasing, if this level's term is exposed to it


@dataclass(frozen=True)
class Nested(FastSolver):
    """A step is a slow step of the level below, whose slow term takes up the forcing."""

    stepper: Stepper
    measures_error = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", "Multirate")
        object.__setattr__(self, "embedded_order", self.stepper.tables[0].embedded_order)
        object.__setattr__(self, "middle_levels", self.stepper.fast.middle_levels + 1)

    def with_capacity(self, capacity: int) -> FastSolver:
        return replace(self, stepper=self.stepper.with_capacity(capacity))

    def for_replay(self, solve_fast: SolveFast) -> FastSolver:
        return replace(self, stepper=self.stepper.for_replay(solve_fast))

    def init(self, term: FastTerm, x: Vector) -> NestedMemory:
        assert isinstance(term.inner, Equation)
        inner = self.stepper.init(term.inner, x, fast_step=jnp.full((), jnp.inf, x.dtype))
        guard = None
        if term.inner.exposure is not None:
            guard = Guard.first(term.inner, x, self.stepper.samples_per_step)
        return NestedMemory(inner, share=jnp.full((), _FIRST_SHARE, x.dtype), guard=guard)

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
        assert isinstance(memory, NestedMemory)
        stepper = self.stepper
        equation = _forced_equation(problem)
        outer = problem.interval
        # A step of no length would divide by zero in an implicit stage.
        length = jnp.maximum(h, jnp.finfo(h.dtype).eps ** 2) * outer.step
        interval = replace(
            outer, start=outer.start + tau * outer.step, step=length, overshoots=stepper.overshoots
        )
        guard = None if stepper.replays else memory.guard
        watch = None
        watch_work = Work()
        if guard is not None:
            watch, watch_work = guard.watch(equation, interval, x.value, wanted)
        task = TableTask(
            equation=equation,
            interval=interval,
            y=x,
            slopes=equation.slow_slopes(interval.time(0), x.value),
            table=count(0),
            ratio=None,
            tolerance=jnp.fmax(memory.share * tolerance, equation.norm.rounding(x.value)),
            budget=count(_BUDGET),
            active=wanted,
            approve=None if stepper.replays else lambda slow_error, _: slow_error <= tolerance,
            watch=watch,
        )
        stages = take_step(stepper, task, memory.inner)
        if stepper.replays:
            checked = CheckedError(stages.estimates.slow_error)
        else:
            checked = check_end(stepper, task, stages)

        # A fault below is no reason for the deepest cut, unless it left nothing finite.
        fault = stages.estimates.fault
        is_over_budget = fault == Fault.FAST_BUDGET.value
        error_of_fault = jnp.where(is_over_budget, _ERROR_OVER_BUDGET * tolerance, jnp.nan)
        below = stages.work.plus(checked.work).plus(watch_work)
        work = Work(
            fast_evals=below.fast_evals,
            jacobian_evals=below.jacobian_evals,
            middle_evals=(below.slow_evals + len(task.slopes), *below.middle_evals),
        )
        trial = Trial(
            x=stages.stage,
            error=jnp.where(fault == 0, checked.error, error_of_fault),
            work=work,
            memory=_next_memory(memory, stages, tolerance),
            converged=fault != Fault.NEWTON.value,
        )
        return trial if guard is None else _guarded(guard, task, stages, trial, tolerance)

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
        assert isinstance(trial.memory, NestedMemory)
        guard = trial.memory.guard
        if guard is None:
            return next_h, trial
        H = lax.stop_gradient(jnp.abs(problem.interval.step))
        to_peak = _SHARE_OF_WAY_TO_PEAK * guard.to_peak / H
        bounded = jnp.minimum(next_h, guard.longest_step / H)
        return jnp.where(guard.ends_on_peak, to_peak, bounded), trial


def _guarded(
    guard: Guard, task: TableTask, stages: Stages, trial: Trial, tolerance: Array
) -> Trial:
    """The trial, turned down if the watch objects, and with what the guard has learned from it."""
    assert isinstance(trial.memory, NestedMemory)
    would_pass = trial.error <= tolerance
    is_stopped = jnp.array(False) if stages.watch is None else would_pass & stages.watch.objects
    attempt = GuardedAttempt(
        size=jnp.abs(task.interval.step),
        y=trial.x.value,
        error=trial.error / tolerance,
        is_telling=stages.estimates.fault == 0,
        accepted=would_pass & ~is_stopped,
        is_stopped=is_stopped,
        watch=stages.watch,
    )
    memory = trial.memory._replace(guard=guard.after(task.equation, attempt))
    return trial._replace(memory=memory, is_too_long=is_stopped)


def _forced_equation(problem: ForcedProblem) -> Equation:
    """The equation of the level below, with the forcing added to one part of its slow term."""
    equation = problem.term.inner
    assert isinstance(equation, Equation)
    outer = problem.interval
    origin = outer.start + problem.start * outer.step

    def forced(term: Term | None) -> Term:
        return Partial(_with_forcing, term, origin, outer.step, problem.forcing)

    if equation.explicit is None:
        return equation._replace(implicit=forced(equation.implicit))
    return equation._replace(explicit=forced(equation.explicit))


def _with_forcing(
    term: Term, origin: Time, H: Time, forcing: tuple[Vector, ...], t: Time, y: Vector
) -> Vector:
    return term(t, y) + horner(forcing, (t - origin) / H)


def _next_memory(memory: NestedMemory, stages: Stages, tolerance: Array) -> NestedMemory:
    """A step with a fault says nothing of the inner tolerance, or of the size of inner steps."""
    sound = stages.estimates.fault == 0
    change = jnp.clip(tolerance / stages.estimates.fast_error, 1 / _MOST_CHANGE, _MOST_CHANGE)
    share = jnp.clip(memory.share * change, _LEAST_SHARE, 1)
    fast_step = jnp.where(sound, jnp.maximum(stages.inner.fast.h, 0), memory.inner.fast.h)
    inner = stages.inner._replace(fast=stages.inner.fast._replace(h=fast_step))
    return memory._replace(inner=inner, share=jnp.where(sound, share, memory.share))
