"""How a fast solve sizes and judges its steps: adaptively, or as M sub-cycles to the slow step.

Step sizes here are in units of tau.
"""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from mrijax._fast import step_size
from mrijax._fast.arithmetic import Sum
from mrijax._fast.contract import FastSolver, ForcedProblem, Trial
from mrijax._jax.types import Flag, Vector

# Fish and Reynolds floor the error estimate of every sub-cycle here.
_SUB_CYCLE_ERROR_FLOOR = 1e-6


class FastAttempt(NamedTuple):
    """A step that has been taken, and is yet to be judged."""

    solver: FastSolver
    problem: ForcedProblem
    tau: Array
    x: Sum  # at the start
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
    log_error: Array  # the step size controller's memory
    trial: Trial  # with whatever the solver has learned from the verdict


class StepSizing(Protocol):
    """A rule for the fast steps. It is a pytree, whose leaves are its numbers."""

    def steps_over(self, width: Array, h: Array) -> Array:
        """About how many steps will cover this much of tau, if the controller asks for h."""

    def step_end(self, solver: FastSolver, h: Array, tau: Array, goal: Array) -> Array:
        """Where the next step ends. It does not pass the goal."""

    def error_weights(self, start: Vector, end: Vector) -> tuple[Vector, ...]:
        """The states by whose sizes the norm weighs the error of a step."""

    def judge(self, attempt: FastAttempt, h: Array, log_error: Array) -> FastVerdict:
        """The verdict, where the controller asked for h and remembers `log_error`."""


class AdaptiveSteps(NamedTuple):
    """Each step is held to the tolerance, and is taken again if it misses it."""

    def steps_over(self, width: Array, h: Array) -> Array:
        return width * (1 / h)

    def step_end(self, solver: FastSolver, h: Array, tau: Array, goal: Array) -> Array:
        return goal if solver.is_exact else step_size.even_end(h, tau, goal)

    def error_weights(self, start: Vector, end: Vector) -> tuple[Vector, ...]:
        return start, end

    def judge(self, attempt: FastAttempt, h: Array, log_error: Array) -> FastVerdict:
        solver = attempt.solver
        if solver.is_exact:
            return _accept_if_finite(attempt, h, log_error)
        accepted = (attempt.error <= attempt.tolerance) & ~jnp.asarray(attempt.trial.is_too_long)
        next_h, log_error = step_size.adapt(
            asked=h,
            taken=attempt.h,
            error=attempt.error,
            tolerance=attempt.tolerance,
            log_before=log_error,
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
            log_error=log_error,
            trial=trial,
        )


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

    def judge(self, attempt: FastAttempt, h: Array, log_error: Array) -> FastVerdict:
        verdict = _accept_if_finite(attempt, h, log_error)
        if attempt.solver.is_exact:
            return verdict
        return verdict._replace(error=jnp.maximum(attempt.error, _SUB_CYCLE_ERROR_FLOOR))


def _accept_if_finite(attempt: FastAttempt, h: Array, log_error: Array) -> FastVerdict:
    finite = jnp.isfinite(attempt.error)
    return FastVerdict(
        accepted=finite,
        stuck=~finite,
        error=attempt.error,
        next_h=h,
        log_error=log_error,
        trial=attempt.trial,
    )
