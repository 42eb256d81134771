"""A multirate method as a fast solver: one more time scale."""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from mrijax._fast.arithmetic import Sum, horner
from mrijax._fast.contract import FastSolver, FastTerm, Fault, ForcedProblem, Trial, Work
from mrijax._jax.trees import count
from mrijax._slow.mri.end_check import checked_error
from mrijax._slow.mri.stages import TableTask
from mrijax._slow.mri.stepper import Stepper

_BUDGET = 100_000  # of attempts in one inner solve; beyond it, this level's step is cut
_FIRST_SHARE, _LEAST_SHARE = 0.1, 1e-4


def _forced(term: Any, start: Array, step: Array, forcing: Any, t: Array, y: Array) -> Array:
    return term(t, y) + horner(forcing, (t - start) / step)


@dataclass(frozen=True)
class Nested(FastSolver):
    """A step is a slow step of the level below, whose slow term takes up the forcing.

    Its memory is that level's fast control and Newton factors, and the share of this level's
    tolerance that holds the inner errors of a step to that tolerance in sum.
    """

    stepper: Stepper
    measures_error = True

    def __post_init__(self) -> None:
        table = self.stepper.tables[0]
        object.__setattr__(self, "name", "Multirate")
        object.__setattr__(self, "embedded_order", table.embedded_order)
        object.__setattr__(self, "middle_levels", self.stepper.fast.middle_levels + 1)

    def with_capacity(self, capacity: int) -> FastSolver:
        return replace(self, stepper=self.stepper.with_capacity(capacity))

    def for_replay(self, solve_fast: Any) -> FastSolver:
        return replace(self, stepper=self.stepper.for_replay(solve_fast))

    def init(self, term: FastTerm, x: Array) -> Any:
        fast, factors = self.stepper.init(term.inner, x, jnp.full((), jnp.inf, x.dtype))
        return fast, factors, jnp.full((), _FIRST_SHARE, x.dtype)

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
        stepper, equation, outer = self.stepper, problem.term.inner, problem.interval
        part = "implicit" if equation.explicit is None else "explicit"
        forcing = outer.start + problem.start * outer.step, outer.step, problem.forcing
        equation = equation._replace(**{part: Partial(_forced, getattr(equation, part), *forcing)})
        # A step of no length would divide by zero in an implicit stage.
        dt = jnp.maximum(h, jnp.finfo(h.dtype).eps ** 2) * outer.step
        interval = replace(
            outer, start=outer.start + tau * outer.step, step=dt, overshoots=stepper.overshoots
        )
        fast, factors, share = memory
        slopes = equation.slow_slopes(interval.time(0), x.value)
        inner_tolerance = jnp.fmax(share * tolerance, equation.norm.rounding(x.value))
        task = TableTask(
            *(equation, interval, x, slopes, count(0), None, inner_tolerance, count(_BUDGET)),
            wanted,
            approve=None if stepper.replays else lambda error, _: error <= tolerance,
        )
        stages = stepper.step(task, fast, factors)
        error = stages.slow_error if stepper.replays else checked_error(stepper, task, stages)
        sound = stages.fault == 0
        change = jnp.clip(tolerance / stages.fast_error, 0.1, 10)
        share = jnp.where(sound, jnp.clip(share * change, _LEAST_SHARE, 1), share)
        control = stages.fast._replace(h=jnp.where(sound, jnp.maximum(stages.fast.h, 0), fast.h))
        inner = stages.work
        work = Work(
            fast_evals=inner.fast_evals,
            jacobian_evals=inner.jacobian_evals,
            middle_evals=(inner.slow_evals + len(slopes), *inner.middle_evals),
        )
        # A fault below is no reason for the deepest cut, unless it left nothing finite.
        over_budget = stages.fault == Fault.FAST_BUDGET.value
        error = jnp.where(sound, error, jnp.where(over_budget, 30 * tolerance, jnp.nan))
        converged = stages.fault != Fault.NEWTON.value
        return Trial(stages.stage, error, work, None, (control, stages.factors, share), converged)
