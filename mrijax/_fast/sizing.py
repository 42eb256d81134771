"""How a fast solve sizes and judges its steps: adaptively, or as M sub-cycles to the slow step.

Step sizes here are in units of tau.
"""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from mrijax._fast import step_size
from mrijax._fast.arithmetic import Sum
from mrijax._fast.contract import FastSolver, ForcedProblem, Trial
from mrijax._fast.takeoff import TakeoffWatch, TriedStep, second_test
from mrijax._jax.types import Count, Flag, Vector

# Fish and Reynolds floor the error estimate of every sub-cycle here.
_SUB_CYCLE_ERROR_FLOOR = 1e-6


class SizingMemory(NamedTuple):
    """What the rule for the steps remembers of earlier ones."""

    log_error: Array  # for the step size controller
    takeoff: TakeoffWatch

    @staticmethod
    def first(h: Array) -> "SizingMemory":
        """Before a first step of size h."""
        return SizingMemory(jnp.zeros_like(h), TakeoffWatch.first(h.dtype))


class FastAttempt(NamedTuple):
    """A step that has been taken, and is yet to be judged."""

    solver: FastSolver
    problem: ForcedProblem
    number: Count  # of the attempts before it in its fast solve
    tau: Array
    x: Sum  # at the start
    rate: Vector | None  # there, if the method carries it
    h: Array
    trial: Trial
    error: Array  # in units of the slow tolerance; NaN if the step failed
    tolerance: Array
    wanted: Flag


class FastVerdict(NamedTuple):
    """What becomes of a step."""

    accepted: Flag
    stuck: Flag  # No other step can be tried, so the solve fails.
    error: Array  # what the step adds to the error of the solve
    next_h: Array
    memory: SizingMemory
    trial: Trial  # with whatever the solver has learned from the verdict


class StepSizing(Protocol):
    """A rule for the fast steps. It is a pytree, whose leaves are its numbers."""

    def steps_over(self, width: Array, h: Array) -> Array:
        """About how many steps will cover this much of tau, if the controller asks for h."""

    def step_end(self, solver: FastSolver, h: Array, tau: Array, goal: Array) -> Array:
        """Where the next step ends. It does not pass the goal."""

    def error_weights(self, start: Vector, end: Vector) -> tuple[Vector, ...]:
        """The states by whose sizes the norm weighs the error of a step."""

    def judge(self, attempt: FastAttempt, h: Array, memory: SizingMemory) -> FastVerdict:
        """The verdict, where the controller asked for h."""


class AdaptiveSteps(NamedTuple):
    """Each step is held to the tolerance, and is taken again if it misses it."""

    def steps_over(self, width: Array, h: Array) -> Array:
        return width * (1 / h)

    def step_end(self, solver: FastSolver, h: Array, tau: Array, goal: Array) -> Array:
        return goal if solver.is_exact else step_size.even_end(h, tau, goal)

    def error_weights(self, start: Vector, end: Vector) -> tuple[Vector, ...]:
        return start, end

    def judge(self, attempt: FastAttempt, h: Array, memory: SizingMemory) -> FastVerdict:
        solver = attempt.solver
        if solver.is_exact:
            return _accept_if_finite(attempt, h, memory)
        error, takeoff = _with_takeoff(attempt, memory.takeoff)
        accepted = _passes(attempt, error)
        next_h, log_error = step_size.adapt(
            asked=h,
            taken=attempt.h,
            error=error,
            tolerance=attempt.tolerance,
            log_before=memory.log_error,
            order=solver.embedded_order,
        )
        stuck = step_size.is_below_spacing(next_h, attempt.tau)
        next_h, trial = solver.limit(
            problem=attempt.problem,
            tau=attempt.tau,
            h=attempt.h,
            x=attempt.x.value,
            trial=attempt.trial,
            rejected=attempt.wanted & ~accepted,
            next_h=next_h,
        )
        return FastVerdict(
            accepted=accepted,
            stuck=stuck,
            error=attempt.error,
            next_h=next_h,
            memory=SizingMemory(log_error, takeoff),
            trial=trial,
        )


def _with_takeoff(attempt: FastAttempt, watch: TakeoffWatch) -> tuple[Array, TakeoffWatch]:
    """The larger of a step's error and that of its entries that take off, and the new watch."""
    trial = attempt.trial
    tolerances = attempt.problem.term.norm.tolerances
    if tolerances is None or attempt.solver.measures_error:
        return attempt.error, watch
    if attempt.rate is None or trial.rate is None:
        return attempt.error, watch
    step = TriedStep(
        tau=attempt.tau,
        h=attempt.h,
        slow_step=attempt.problem.interval.step,
        start=attempt.x.value,
        end=trial.x.value,
        first_rate=attempt.rate,
        last_rate=trial.rate,
        error=trial.error,
        usual_error=attempt.error,
        tolerance=attempt.tolerance,
        is_clipped=attempt.problem.term.is_clipped,
    )
    wanted = attempt.wanted & _passes(attempt, attempt.error)
    # One unstable step below `atol` does no harm, unless f sees only its positive swings.
    if not attempt.problem.term.is_clipped:
        wanted &= watch.is_due(attempt.h, attempt.number)
    error, watch = second_test(watch, tolerances, step, trial.feedback, wanted)
    return jnp.maximum(attempt.error, error), watch


def _passes(attempt: FastAttempt, error: Array) -> Flag:
    return (error <= attempt.tolerance) & ~jnp.asarray(attempt.trial.is_too_long)


class SubCycles(NamedTuple):
    """Steps of H / M, as Fish and Reynolds take them. Only the slow step can be rejected."""

    ratio: Array  # M
    size: Vector  # x at the start of the slow step, by which the paper weighs every error

    def steps_over(self, width: Array, h: Array) -> Array:
        return width * self.ratio

    def step_end(self, solver: FastSolver, h: Array, tau: Array, goal: Array) -> Array:
        return step_size.sub_cycle_end(self.ratio, tau, goal)

    def error_weights(self, start: Vector, end: Vector) -> tuple[Vector, ...]:
        return (self.size,)

    def judge(self, attempt: FastAttempt, h: Array, memory: SizingMemory) -> FastVerdict:
        verdict = _accept_if_finite(attempt, h, memory)
        if attempt.solver.is_exact:
            return verdict
        return verdict._replace(error=jnp.maximum(attempt.error, _SUB_CYCLE_ERROR_FLOOR))


def _accept_if_finite(attempt: FastAttempt, h: Array, memory: SizingMemory) -> FastVerdict:
    finite = jnp.isfinite(attempt.error)
    return FastVerdict(
        accepted=finite,
        stuck=~finite,
        error=attempt.error,
        next_h=h,
        memory=memory,
        trial=attempt.trial,
    )
