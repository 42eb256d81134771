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
from mrijax._slow.fallback import trials
from mrijax._slow.fallback.trials import Trials, WorkDone
from mrijax._slow.single_rate import SingleRate, WindowMemory, WindowState

# Members that share a vector wait for each other in every turn of the loop. So that one which has
# just left its split does not run on alone, its first windows hold few attempts. Later ones hold a
# share of all that it has made, which keeps the loop's own work small.
_FEWEST_ATTEMPTS = 8
_SHARE_OF_ATTEMPTS = 8
# A window may be rejected because its steps were too few to move the time at all, as on the way
# to an event. The next then gets this many times the attempts, up to what a counter can hold.
_MORE_ATTEMPTS = 8
_MOST_ATTEMPTS = 2**29
# The split starts again with this share of the last step as one function. It may start at a lower
# order, and a step that is too short costs less than one that is rejected.
_RETURNING_STEP = 0.3
# A controller aims at an error of about 0.4. A step with less than this could have been twice as
# long, so something else has held it.
_HOLDING_ERROR = 0.02
# Steps as one function count towards `max_steps`, and may be up to ten times as many as the slow
# ones. The limit must allow this many times as many as are foreseen.
_SPARE_STEPS = 10
# One function must end a step on each save, which the forecast does not count. With fewer slow
# steps than these to a save, that can be the whole of the gain.
_STEPS_PER_SAVE = 2
# A stiff fast solver could often cover a whole slow step at once. One function must also follow the
# slow part, to a tighter tolerance. On Robertson's kinetics with flow it takes so many steps for
# each slow one.
_STIFF_STEPS = 3.0


class FallbackMemory(NamedTuple):
    """What steers the next step. The state's values are those of the split method."""

    split: ArrayTree
    whole: WindowMemory
    trials: Trials
    is_stale: Flag  # The split method's values are from before the last steps as one function.
    has_returned: Flag  # The split has had an attempt since then.
    whole_attempts: Count  # in the whole solve so far
    window_attempts: Count  # allowed to the next window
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
    """Steps by `split`, or by `whole` where the split does not pay. It needs `Equation.whole`."""

    split: SlowMethod
    whole: SingleRate
    cost_ratio: float  # of a step of the whole equation to a fast step of the split
    step_overhead: float  # what a slow step is charged beside its evaluations and fast steps
    saves: int  # in the whole solve

    def __post_init__(self) -> None:
        vars(self).update(
            order=self.split.order,
            fast_order=self.split.fast_order,
            names=self.split.names + self.whole.names,
            fast_names=self.split.fast_names + self.whole.fast_names,
            observes=self.split.observes,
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
            window_attempts=count(_FEWEST_ATTEMPTS),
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

        def resume(_: tuple[SlowState, Work]) -> tuple[SlowState, Work]:
            t = task.interval.time(0)
            resumed, work = self.split.resume(task.equation, t, task.y.value, _of_split(state))
            # A rejection drops the new values, but what was learned from it is kept.
            kept = select(memory.has_returned, memory.split, resumed.memory)
            return resumed._replace(memory=kept), Work.none(0).plus(work)

        is_split = task.active & ~is_whole
        unchanged = _of_split(state), Work.none(0)
        split_before, resuming_work = when_any(is_split & memory.is_stale, resume, unchanged)
        split = self.split.step(task._replace(active=is_split), split_before, observations)
        saves = count(0)
        if observations.saved is not None and split.observations.saved is not None:
            saves = split.observations.saved - observations.saved
        # An idle method leaves the saves as they are, so they pass through both.
        observations = observations._replace(rows=split.observations.rows)
        whole = self.whole.step(self._whole_task(task, state), _of_whole(state), observations)
        split = split._replace(work=split.work.plus(resuming_work))
        # Each evaluation of the whole is one of the slow part and one of the fast part.
        whole = whole._replace(work=whole.work.plus(Work(slow_evals=whole.work.fast_evals)))
        attempts = _Attempts(split_before, _without_rows(split), _without_rows(whole), saves)
        step = _outcome(state, attempts)
        return step._replace(observations=step.observations._replace(rows=whole.observations.rows))

    def _whole_task(self, task: SlowTask, state: FallbackState) -> SlowTask:
        return task._replace(
            equation=task.equation.as_one_function(),
            active=task.active & state.memory.trials.is_whole,
            budget=jnp.minimum(task.budget, state.memory.window_attempts),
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
        tried = step.details
        # The loop may have added a fault, and the split method is to see that.
        split_step = tried.split._replace(fault=step.fault)
        split = self.split.review(task, tried.split_before, split_step, accepted, attempts)
        whole_task = self._whole_task(task, before)
        whole = self.whole.review(whole_task, _of_whole(before), tried.whole, accepted, attempts)
        expense = select(is_whole, self.whole.expense(tried.whole), self.split.expense(tried.split))
        choice = self._review_trials(task, memory, step, expense, whole.memory, accepted)

        # The first step as one function is as long as the last slow one, and is taken by a stiff
        # solver if the last fast ones were.
        whole_memory = select(is_whole, whole.memory, memory.whole)
        leaves_split = choice.is_whole & ~is_whole
        h = jnp.where(leaves_split, jnp.abs(task.interval.step), whole_memory.fast.h)
        control = fast_solves.turned_stiff(
            self.whole.fast, whole_memory.fast._replace(h=h), leaves_split & expense.is_stiff
        )
        memory = _with_next_window(memory, step, accepted)._replace(
            split=select(is_whole, memory.split, split.memory),
            whole=whole_memory._replace(fast=control),
            trials=choice,
            is_stale=jnp.where(accepted, is_whole, memory.is_stale),
            has_returned=~is_whole,
        )
        longest_step = jnp.full_like(h, jnp.inf)
        if split.longest_step is not None:
            longest_step = jnp.where(is_whole, longest_step, split.longest_step)
        # A window that is accepted says nothing of the size of slow steps.
        split_keeps_proposal = False if split.keeps_proposal is None else split.keeps_proposal
        return Review(memory, longest_step, jnp.where(is_whole, accepted, split_keeps_proposal))

    def _review_trials(
        self,
        task: SlowTask,
        memory: FallbackMemory,
        step: FallbackStep,
        expense: Expense,
        whole: WindowMemory,
        accepted: Flag,
    ) -> Trials:
        """Tell the trials what this turn has done, and get their choice for the next."""
        assert step.reached is not None
        is_whole = memory.trials.is_whole
        size = jnp.abs(task.interval.step)
        tried = step.details
        # As one function, the member would also end a step on each save.
        share_between_saves = 1 / (1 + tried.saves.astype(size.dtype))
        fast_share = jnp.fmin(expense.fast_step / size, share_between_saves)
        whole_step = fast_share * size
        remaining = jnp.abs(memory.end - task.interval.start)
        # No gain is foreseen where many saves would each cost evaluations of the slow part, or
        # where the further steps could reach `max_steps`.
        is_cut_by_saves = (tried.saves > 1) & (whole_step < expense.fast_step)
        is_cut_by_saves |= remaining < _STEPS_PER_SAVE * self.saves * size
        has_room = _SPARE_STEPS * remaining < whole_step * task.attempts_left.astype(size.dtype)
        foreseen_speed = whole_step / (self.cost_ratio * expense.cost_to_compare)
        foreseen_speed = jnp.where(expense.is_stiff, foreseen_speed / _STIFF_STEPS, foreseen_speed)
        turn = WorkDone(
            cost=expense.cost + jnp.where(is_whole, 0, self.step_overhead),
            covered=jnp.where(accepted, step.reached * size, 0),
            attempts=jnp.where(is_whole, jnp.maximum(_fast_attempts(step), 1), 1),
            steps=count(accepted),
            fast_solves=count(step.work.fast_solves),
            fast_share=fast_share,
            foreseen_speed=jnp.where(has_room & ~is_cut_by_saves, foreseen_speed, 0),
            held_by_error=count(step.slow_error > _HOLDING_ERROR),
        )
        speed = whole.fast.h / fast_solves.attempt_cost(self.whole.fast, whole.fast)
        return trials.review(
            memory.trials,
            turn,
            whole_speed=jnp.where(accepted, speed, 0),
            is_stiff=expense.is_stiff,
            remaining=remaining,
            whole_attempt_cost=max(self.whole.fast.costs),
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


def _outcome(before: FallbackState, attempts: _Attempts) -> FallbackStep:
    """The step of whichever method was at work, without the saves."""
    is_whole = before.memory.trials.is_whole
    split = attempts.split
    whole = attempts.whole
    assert whole.reached is not None
    steering_error = split.slow_error if split.steering_error is None else split.steering_error
    inner_attempts = whole.inner_attempts
    if inner_attempts is not None:
        inner_attempts = select(is_whole, inner_attempts, (count(1), count(0)))
    no_work = Work.none(0)
    return SlowStep(
        y=select(is_whole, whole.y, split.y),
        state=SlowState(
            values=select(is_whole, before.values, split.state.values),
            memory=before.memory._replace(split=split.state.memory, whole=whole.state.memory),
        ),
        slow_error=jnp.where(is_whole, 0, split.slow_error),
        fast_error=jnp.where(is_whole, whole.fast_error, split.fast_error),
        approved=jnp.where(is_whole, whole.approved, split.approved),
        fault=jnp.where(is_whole, whole.fault, split.fault),
        work=select(is_whole, no_work.plus(whole.work), no_work.plus(split.work)),
        observations=select(is_whole, whole.observations, split.observations),
        observed_y=jnp.where(is_whole, whole.observed_y, split.observed_y),
        reached=jnp.where(is_whole, whole.reached, 1),
        steering_error=jnp.where(is_whole, 0, steering_error),
        inner_attempts=inner_attempts,
        details=attempts,
    )


def _fast_attempts(step: FallbackStep) -> Count:
    return count(step.work.fast_steps + step.work.rejected_fast_steps)


def _with_next_window(memory: FallbackMemory, step: FallbackStep, accepted: Flag) -> FallbackMemory:
    """The memory with this turn's attempts counted, and with those allowed to the next window."""
    is_whole = memory.trials.is_whole
    so_far = memory.whole_attempts + jnp.where(is_whole, _fast_attempts(step), 0)
    usual = jnp.maximum(_FEWEST_ATTEMPTS, so_far // _SHARE_OF_ATTEMPTS)
    more = _MORE_ATTEMPTS * jnp.minimum(memory.window_attempts, _MOST_ATTEMPTS // _MORE_ATTEMPTS)
    allowed = jnp.where(is_whole & ~accepted, more, usual)
    return memory._replace(whole_attempts=so_far, window_attempts=allowed)


def _of_split(state: FallbackState) -> SlowState:
    return SlowState(state.values, state.memory.split)


def _of_whole(state: FallbackState) -> WindowState:
    return SlowState((), state.memory.whole)


def _without_rows(step: SlowStep) -> SlowStep:
    return step._replace(observations=step.observations._replace(rows=None))
