"""No slow method at all: the fast solvers take the whole equation, in one pass.

A step of the loop is then a window, which one fast solve crosses. A window reaches to the next
stop, and ends early when the solve has used its budget of attempts. So the loop turns only a few
times, and nothing is ever taken twice.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from mrijax._fast import driver
from mrijax._fast.contract import Fault, Interval, Work, fault_if
from mrijax._fast.driver import FastControl, FastMethod, FastState, FastTask, SolveFast
from mrijax._fast.sizing import AdaptiveSteps, SubCycles
from mrijax._jax.trees import count
from mrijax._jax.types import Count, Flag, Time, Vector
from mrijax._slow import fast_solves
from mrijax._slow.contract import (
    Expense,
    MethodsInUse,
    Observations,
    Outlook,
    Review,
    SlowMethod,
    SlowStart,
    SlowState,
    SlowStep,
    SlowTask,
    StepPlan,
)
from mrijax._slow.equation import Equation
from mrijax._slow.first_step import estimate_first_step
from mrijax._slow.forcing import forced_problem, state_after, whole_state

# Each step is held to this share of the tolerance, as under `Decoupled`. Errors add up over the
# steps, and this keeps the global error near the tolerance, as it is in a multirate solve.
_TOLERANCE_SHARE = 0.1
# A window that is rejected was too long for tau to resolve its steps, or broke a constraint. It is
# cut deeply, since a window that is too short costs only a turn of the loop.
_CUT = 0.1
# Two good windows then undo one cut.
_REGROWTH = 4.0


class WindowMemory(NamedTuple):
    """What steers the next window. The state has no values."""

    fast: FastControl
    longest: Time  # infinite until a window is rejected


WindowState = SlowState[tuple[()], WindowMemory]
WindowStep = SlowStep[tuple[()], WindowMemory, None]


@dataclass(frozen=True)
class SingleRate(SlowMethod[tuple[()], WindowMemory, None]):
    """One fast solve to a window. The solve's steps are the fast ones, unless a field says not."""

    fast: FastMethod
    # A window ends after so many fast steps, and counts as one step. A record of steps needs this.
    steps_per_window: int | None = None
    # The user's controller sizes the windows and sets the tolerance. Each counts as one step.
    follows_controller: bool = False
    solve_fast: SolveFast = driver.solve_fast

    names = ("single-rate",)

    def __post_init__(self) -> None:
        vars(self).update(fast_solves.facts_of(self.fast), order=self.fast.embedded_order)

    def init(
        self, equation: Equation, span: Interval, y: Vector, first_step: Time | None
    ) -> SlowStart[tuple[()], WindowMemory]:
        work = Work()
        if first_step is None:
            _, first_step = estimate_first_step(equation, span, y, self.order)
            work = Work(fast_evals=2, middle_evals=(2,) * self.middle_levels)
        return SlowStart(self.first_state(equation, y, first_step), first_step, work)

    def first_state(self, equation: Equation, y: Vector, h: Time) -> WindowState:
        """The state before a first step of size h."""
        fast = self.fast.init(equation.fast, equation.fast.moved.take(y), h)
        return SlowState((), WindowMemory(fast, longest=jnp.full_like(h, jnp.inf)))

    def plan(self, state: WindowState, outlook: Outlook) -> StepPlan:
        if self.follows_controller:
            return StepPlan(outlook.proposed_step)
        return StepPlan(jnp.minimum(state.memory.longest, outlook.span))

    def step(self, task: SlowTask, state: WindowState, observations: Observations) -> WindowStep:
        term = task.equation.fast
        y = task.y
        size = jnp.abs(task.interval.step)
        start = jnp.zeros_like(size)
        weights = jnp.zeros((1, 1), size.dtype)
        slopes = [jnp.zeros_like(y.value)]
        problem = forced_problem(term, task.interval, start, y.value, weights, slopes)
        x = term.moved.take(y.value)
        counts_fast_steps = self.steps_per_window is None and not self.follows_controller
        fast_task = FastTask(
            problem=problem,
            end=task.reach,
            sizing=AdaptiveSteps() if task.ratio is None else SubCycles(task.ratio, size=x),
            tolerance=self._tolerance(task),
            budget=jnp.minimum(task.budget, task.attempts_left)
            if counts_fast_steps
            else task.budget,
        )
        if task.observer is not None:
            whole = whole_state(problem, y.value, weights, slopes)
            fast_task = fast_task._replace(whole=whole, observer=task.observer)

        fast = self.fast
        if self.steps_per_window is not None and task.ratio is None:
            fast = replace(fast, capacity=min(self.steps_per_window, fast.capacity or 2**30))
        control = state.memory.fast
        evaluate = partial(term, task.interval.time(0), y.value)
        first = driver.begin(
            fast,
            fast_task,
            x=jax.tree.map(term.moved.take, y),
            rate=fast_solves.first_rate(fast, evaluate, task.active, x),
            control=control._replace(h=jnp.fmin(control.h / size, 1)),
            wanted=task.active,
            saved=observations.saved,
            search=observations.search,
        )
        last, rows, _ = self.solve_fast(fast, fast_task, first, observations.rows)
        end = state_after(problem, y, weights, slopes, last.tau, last.x)

        # No step can exceed its window, so a short window says nothing against a longer step.
        h = last.control.h * size
        h = jnp.where(last.control.h >= 1, jnp.maximum(h, control.h), h)
        fault = _lasting_fault(task, last)
        work = last.work.plus(Work(fast_evals=count(task.active & fast.carries_rate)))
        if fast.solvers[0].is_exact:
            # The exact solver has not evaluated f on the way, and may have left its domain.
            at_end = lax.stop_gradient(term(task.interval.time(last.tau), end.value))
            fault = fault_if(~jnp.isfinite(at_end).all(), Fault.NOT_FINITE, fault)
            work = work.plus(Work(fast_evals=count(task.active)))
        inner_attempts = count(last.work.fast_steps), count(last.work.rejected_fast_steps)
        return SlowStep(
            y=end,
            state=SlowState((), state.memory._replace(fast=last.control._replace(h=h))),
            slow_error=jnp.zeros_like(size),
            fast_error=jnp.where(fault == 0, last.error, 0),
            approved=task.active,
            fault=fault_if(~jnp.isfinite(end.value).all(), Fault.NOT_FINITE, fault),
            work=work,
            observations=Observations(last.saved, last.search, rows),
            observed_y=end.value,
            reached=last.tau,
            inner_attempts=inner_attempts if counts_fast_steps else None,
        )

    def _tolerance(self, task: SlowTask) -> Array:
        if self.follows_controller:
            return task.tolerance
        return jnp.fmax(_TOLERANCE_SHARE, task.equation.norm.rounding(task.y.value))

    def review(
        self, task: SlowTask, before: WindowState, step: WindowStep, accepted: Flag, attempts: Count
    ) -> Review[WindowMemory]:
        fast, longest = step.state.memory
        # A solve that failed has shrunk its step to nothing, from which it could not recover.
        h = jnp.where(accepted, fast.h, before.memory.fast.h)
        # Steps that have shrunk to the spacing of tau, as before a pole, would do so again in any
        # window that holds that point.
        assert step.reached is not None
        is_stuck = (step.fault == Fault.FAST_STEP_TOO_SMALL.value) & (step.reached > 0)
        cut = jnp.where(is_stuck, jnp.minimum(step.reached, _CUT), _CUT)
        longest = jnp.where(accepted, _REGROWTH * longest, cut * jnp.abs(task.interval.step))
        return Review(WindowMemory(fast._replace(h=h), longest))

    def in_use(self, state: WindowState) -> MethodsInUse:
        return fast_solves.in_use(state.memory.fast)

    def expense(self, step: WindowStep) -> Expense:
        return fast_solves.expense(self.fast, step.state.memory.fast, step.work, slow_cost=0)

    def describe(self) -> str:
        return "none: the equation is solved as one function"

    def with_capacity(self, capacity: int) -> Self:
        return replace(self, fast=fast_solves.held_to(self.fast, capacity))

    def with_fast_solve(self, solve_fast: SolveFast) -> Self:
        return replace(self, solve_fast=solve_fast)

    def for_replay(self, solve_fast: SolveFast) -> Self:
        return replace(self, solve_fast=solve_fast, steps_per_window=None)


def _lasting_fault(task: SlowTask, last: FastState) -> Count:
    """The fault that rejects the window, if any does.

    Whatever stopped an adaptive solve, the steps that it has accepted stand, as long as they move
    the time. A fault that lasts shows again at the start of the next window.
    """
    if task.ratio is not None:
        return last.fault
    interval = task.interval
    stands = interval.start + last.tau * interval.step != interval.start
    if task.observer is not None and last.search is not None:
        stands |= task.observer.ends(last.search) & (last.fault == Fault.FAST_BUDGET.value)
    return jnp.where(stands, 0, last.fault)
