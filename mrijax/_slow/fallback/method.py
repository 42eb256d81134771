"""A split method and the single-rate one, of which each member uses one at a time."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from mrijax._fast.contract import Interval, Work
from mrijax._fast.driver import SolveFast
from mrijax._jax.trees import count, select, when_any
from mrijax._jax.types import ArrayTree, Count, Flag, Time, Vector
from mrijax._slow import fast_solves
from mrijax._slow.contract import (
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
from mrijax._slow.fallback import trials
from mrijax._slow.fallback.trials import Trials, WorkDone
from mrijax._slow.single_rate import SingleRate, WindowMemory, WindowState

# Members that share a vector wait for each other in every turn of the loop. Short windows keep one
# that has just left its split from running on alone. They grow with the work done, by this share.
_SHORTEST_WINDOW = 8
_WINDOW_SHARE = 8
# The share of a step as one function with which the split starts again.
_RETURNING_STEP = 0.3


class FallbackMemory(NamedTuple):
    """What steers the next step. The state's values are those of the split method."""

    split: ArrayTree
    whole: WindowMemory
    trials: Trials
    is_stale: Flag  # The split method's values are from before the last steps as one function.
    has_returned: Flag  # The split has had an attempt since then.
    whole_attempts: Count  # in the whole solve so far
    window: Count  # the attempts allowed to the next one
    end: Time  # of the solve


class _Attempts(NamedTuple):
    """Both methods' outcomes, of which one was idle."""

    split_before: SlowState
    split: SlowStep
    whole: SlowStep
    saves: Count  # that lay inside the split method's step


FallbackState = SlowState[ArrayTree, FallbackMemory]
FallbackStep = SlowStep[ArrayTree, FallbackMemory, _Attempts]


@dataclass(frozen=True)
class Fallback(SlowMethod[ArrayTree, FallbackMemory, _Attempts]):
    """It needs the `whole` of the equation."""

    split: SlowMethod
    whole: SingleRate

    def __post_init__(self) -> None:
        vars(self).update(
            order=self.split.order,
            fast_order=self.split.fast_order,
            names=self.split.names + self.whole.names,
            fast_names=self.split.fast_names + self.whole.fast_names,
            overshoots=self.split.overshoots or self.whole.overshoots,
        )

    def init(
        self, equation: Equation, span: Interval, y: Vector, first_step: Time | None
    ) -> SlowStart[ArrayTree, FallbackMemory]:
        start = self.split.init(equation, span, y, first_step)
        memory = FallbackMemory(
            split=start.state.memory,
            whole=self.whole.first_state(equation.as_one_function(), y, start.step).memory,
            trials=Trials.first(start.step),
            is_stale=jnp.array(False),
            has_returned=jnp.array(False),
            whole_attempts=count(0),
            window=count(_SHORTEST_WINDOW),
            end=span.start + span.step,
        )
        return start._replace(state=SlowState(start.state.values, memory))

    def restart(
        self, equation: Equation, t: Time, y: Vector, state: FallbackState
    ) -> tuple[FallbackState, Work]:
        split, work = self.split.restart(equation, t, y, _of_split(state))
        return SlowState(split.values, state.memory._replace(split=split.memory)), work

    def plan(self, state: FallbackState, outlook: Outlook) -> StepPlan:
        memory = state.memory
        is_whole = memory.trials.is_whole
        split = self.split.plan(_of_split(state), outlook)
        whole = self.whole.plan(_of_whole(state), outlook)
        # The controller's proposal is from before the member left its split.
        is_returning = memory.is_stale & ~memory.has_returned
        step = jnp.where(is_returning, _RETURNING_STEP * memory.whole.fast.h, split.step)
        ends_on_save = None if split.ends_on_save is None else split.ends_on_save & ~is_whole
        is_exact = None if split.is_exact is None else split.is_exact & ~is_whole
        return StepPlan(jnp.where(is_whole, whole.step, step), ends_on_save, is_exact)

    def step(
        self, task: SlowTask, state: FallbackState, observations: Observations
    ) -> FallbackStep:
        memory = state.memory
        is_whole = memory.trials.is_whole

        def restart(_: tuple[SlowState, Work]) -> tuple[SlowState, Work]:
            t = task.interval.time(0)
            restarted, work = self.split.restart(task.equation, t, task.y.value, _of_split(state))
            return restarted, Work.none(0).plus(work)

        is_split = task.active & ~is_whole
        unchanged = _of_split(state), Work.none(0)
        split_before, restart_work = when_any(is_split & memory.is_stale, restart, unchanged)
        split = self.split.step(task._replace(active=is_split), split_before, observations)
        saves = count(0)
        if observations.saved is not None and split.observations.saved is not None:
            saves = split.observations.saved - observations.saved
        # An idle method leaves the saves as they are, so they pass through both.
        observations = observations._replace(rows=split.observations.rows)
        whole = self.whole.step(self._whole_task(task, state), _of_whole(state), observations)

        assert whole.reached is not None

        # Each evaluation of the whole is one of the slow part and one of the fast part.
        whole_work = whole.work.plus(Work(slow_evals=whole.work.fast_evals))
        works = (Work.none(0).plus(one) for one in (whole_work, split.work.plus(restart_work)))
        seen = [one.observations._replace(rows=None) for one in (whole, split)]
        steering_error = split.slow_error if split.steering_error is None else split.steering_error
        inner_attempts = whole.inner_attempts
        if inner_attempts is not None:
            inner_attempts = select(is_whole, inner_attempts, (count(1), count(0)))
        return SlowStep(
            y=select(is_whole, whole.y, split.y),
            state=SlowState(
                values=select(is_whole, state.values, split.state.values),
                memory=memory._replace(split=split.state.memory, whole=whole.state.memory),
            ),
            slow_error=jnp.where(is_whole, 0, split.slow_error),
            fast_error=jnp.where(is_whole, whole.fast_error, split.fast_error),
            approved=jnp.where(is_whole, whole.approved, split.approved),
            fault=jnp.where(is_whole, whole.fault, split.fault),
            work=select(is_whole, *works),
            observations=select(is_whole, *seen)._replace(rows=whole.observations.rows),
            observed_y=jnp.where(is_whole, whole.observed_y, split.observed_y),
            reached=jnp.where(is_whole, whole.reached, 1),
            steering_error=jnp.where(is_whole, 0, steering_error),
            inner_attempts=inner_attempts,
            details=_Attempts(split_before, _without_rows(split), _without_rows(whole), saves),
        )

    def _whole_task(self, task: SlowTask, state: FallbackState) -> SlowTask:
        return task._replace(
            equation=task.equation.as_one_function(),
            active=task.active & state.memory.trials.is_whole,
            budget=jnp.minimum(task.budget, state.memory.window),
        )

    def review(
        self,
        task: SlowTask,
        before: FallbackState,
        step: FallbackStep,
        accepted: Flag,
        attempts: Count,
    ) -> Review[FallbackMemory]:
        memory = before.memory
        is_whole = memory.trials.is_whole
        size = jnp.abs(task.interval.step)
        tried = step.details
        # The loop may have added to the error, and the split method is to see that.
        split_step = tried.split._replace(slow_error=step.slow_error, fault=step.fault)
        split = self.split.review(task, tried.split_before, split_step, accepted, attempts)
        whole_task = self._whole_task(task, before)
        whole = self.whole.review(whole_task, _of_whole(before), tried.whole, accepted, attempts)

        assert step.reached is not None
        fast_attempts = count(step.work.fast_steps + step.work.rejected_fast_steps)
        expense = select(is_whole, self.whole.expense(tried.whole), self.split.expense(tried.split))
        turn = WorkDone(
            cost=expense.cost,
            covered=jnp.where(accepted, step.reached * size, 0),
            attempts=jnp.where(is_whole, jnp.maximum(fast_attempts, 1), 1),
            steps=count(accepted),
            fast_solves=count(step.work.fast_solves),
            # As one function, the member would also end a step on each save.
            fast_share=jnp.fmin(expense.fast_step / size, 1 / (1 + tried.saves.astype(size.dtype))),
        )
        control = whole.memory.fast
        speed = jnp.where(
            accepted, control.h / fast_solves.attempt_cost(self.whole.fast, control), 0
        )
        remaining = jnp.abs(memory.end - task.interval.start)
        choice = trials.review(memory.trials, turn, speed, remaining, max(self.whole.fast.costs))

        # The first step as one function is as long as the last slow one.
        leaves = choice.is_whole & ~is_whole
        whole_memory = select(is_whole, whole.memory, memory.whole)
        first_control = whole_memory.fast._replace(h=jnp.where(leaves, size, whole_memory.fast.h))
        whole_attempts = memory.whole_attempts + jnp.where(is_whole, fast_attempts, 0)
        window = jnp.maximum(_SHORTEST_WINDOW, whole_attempts // _WINDOW_SHARE)
        # A window may be rejected because its steps were too few to move the time at all.
        longer_window = jnp.minimum(memory.window, 2**26) * _WINDOW_SHARE
        memory = memory._replace(
            split=select(is_whole, memory.split, split.memory),
            whole=whole_memory._replace(fast=first_control),
            trials=choice,
            is_stale=jnp.where(accepted, is_whole, memory.is_stale),
            has_returned=~is_whole,
            whole_attempts=whole_attempts,
            window=jnp.where(is_whole & ~accepted, longer_window, window),
        )
        longest_step = size * jnp.inf if split.longest_step is None else split.longest_step
        is_forgotten = False if split.is_forgotten is None else split.is_forgotten
        return Review(
            memory=memory,
            longest_step=jnp.where(is_whole, jnp.inf, longest_step),
            is_forgotten=jnp.where(is_whole, accepted, is_forgotten),
        )

    def slope(self, equation: Equation, t: Time, y: Vector, state: FallbackState) -> Vector:
        slope = self.split.slope(equation, t, y, _of_split(state))
        is_unknown = state.memory.trials.is_whole | state.memory.is_stale
        return when_any(is_unknown, lambda _: equation.slope(t, y), slope)

    def in_use(self, state: FallbackState) -> MethodsInUse:
        is_whole = state.memory.trials.is_whole
        split = self.split.in_use(_of_split(state))
        whole = self.whole.in_use(_of_whole(state))
        methods = len(self.split.names)
        solvers = len(self.split.fast_names)
        was_whole = count(state.memory.whole_attempts > 0)
        return MethodsInUse(
            method=jnp.where(is_whole, methods, split.method),
            fast_solver=jnp.where(is_whole, solvers + whole.fast_solver, split.fast_solver),
            used_methods=split.used_methods | (was_whole << methods),
            used_fast_solvers=split.used_fast_solvers
            | ((was_whole * whole.used_fast_solvers) << solvers),
        )

    def fast_steps_per_pass(self, state: FallbackState, step: FallbackStep) -> Array:
        tried = step.details
        return jnp.where(
            state.memory.trials.is_whole,
            self.whole.fast_steps_per_pass(_of_whole(state), tried.whole),
            self.split.fast_steps_per_pass(tried.split_before, tried.split),
        )

    def describe(self) -> str:
        return f"{self.split.describe()}; a member whose split does not pay goes on as one function"

    def with_capacity(self, capacity: int) -> Self:
        return replace(
            self, split=self.split.with_capacity(capacity), whole=self.whole.with_capacity(capacity)
        )

    def with_fast_solve(self, solve_fast: SolveFast) -> Self:
        split = self.split.with_fast_solve(solve_fast)
        return replace(self, split=split, whole=self.whole.with_fast_solve(solve_fast))

    def for_replay(self, solve_fast: SolveFast) -> Self:
        split = self.split.for_replay(solve_fast)
        return replace(self, split=split, whole=self.whole.for_replay(solve_fast))


def _of_split(state: FallbackState) -> SlowState:
    return SlowState(state.values, state.memory.split)


def _of_whole(state: FallbackState) -> WindowState:
    return SlowState((), state.memory.whole)


def _without_rows(step: SlowStep) -> SlowStep:
    return step._replace(observations=Observations())
