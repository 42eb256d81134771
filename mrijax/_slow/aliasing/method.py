"""Any slow method, with the guard around it."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from mrijax._fast.contract import Interval, Work
from mrijax._fast.driver import SolveFast
from mrijax._jax.trees import select
from mrijax._jax.types import ArrayTree, Count, Flag, Time, Vector
from mrijax._slow.aliasing.guard import Guard, GuardedAttempt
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

# The first step is a guess from the start alone. Were it a whole period of a wave in t, both of its
# ends would see the same value. Samples that are an eighth of a period apart show any sine.
_FIRST_SAMPLES_PER_PERIOD = 8


class GuardedMemory(NamedTuple):
    """What steers the next step. The state's values are those of the guarded method."""

    method: ArrayTree
    guard: Guard


@dataclass(frozen=True)
class Guarded(SlowMethod):
    """A method that is kept from aliasing its slow term.

    It must hand `SlowTask.watch` to its fast solves, tell it of its samples, and leave a step
    unapproved if the watch objects to it.
    """

    method: SlowMethod
    samples_per_step: int  # at distinct times
    replays: bool = False

    def __post_init__(self) -> None:
        method = self.method
        vars(self).update(
            order=method.order,
            fast_order=method.fast_order,
            names=method.names,
            fast_names=method.fast_names,
            middle_levels=method.middle_levels,
            overshoots=method.overshoots,
            observes=method.observes,
        )

    def init(
        self, equation: Equation, span: Interval, y: Vector, first_step: Time | None
    ) -> SlowStart:
        start = self.method.init(equation, span, y, first_step)
        assert equation.exposure is not None
        period = equation.exposure.periods.of_waves
        if first_step is None and period is not None:
            longest = self.samples_per_step * period / _FIRST_SAMPLES_PER_PERIOD
            start = start._replace(step=jnp.minimum(start.step, longest))
        memory = GuardedMemory(start.state.memory, Guard.first(equation, y, self.samples_per_step))
        return start._replace(state=start.state._replace(memory=memory))

    def restart(
        self, equation: Equation, t: Time, y: Vector, state: SlowState
    ) -> tuple[SlowState, Work]:
        restarted, work = self.method.restart(equation, t, y, _of_method(state))
        memory = GuardedMemory(restarted.memory, _guard(state).restarted(equation))
        return restarted._replace(memory=memory), work

    def resume(
        self, equation: Equation, t: Time, y: Vector, state: SlowState
    ) -> tuple[SlowState, Work]:
        # The guard has seen nothing of the time between, so it starts as at the start of a solve.
        resumed, work = self.method.resume(equation, t, y, _of_method(state))
        memory = GuardedMemory(resumed.memory, Guard.first(equation, y, self.samples_per_step))
        return resumed._replace(memory=memory), work

    def plan(self, state: SlowState, outlook: Outlook) -> StepPlan:
        guard = _guard(state)
        proposed_step = jnp.minimum(outlook.proposed_step, guard.longest_step)
        plan = self.method.plan(_of_method(state), outlook._replace(proposed_step=proposed_step))
        step = jnp.where(guard.ends_on_peak, guard.to_peak, plan.step)
        return plan._replace(step=step, is_exact=guard.ends_on_peak)

    def step(self, task: SlowTask, state: SlowState, observations: Observations) -> SlowStep:
        guard = _guard(state)
        work = Work()
        if not self.replays:
            watch, work = guard.watch(task.equation, task.interval, task.y.value, task.active)
            task = task._replace(watch=watch)
        step = self.method.step(task, _of_method(state), observations)
        memory = GuardedMemory(step.state.memory, guard)
        return step._replace(state=step.state._replace(memory=memory), work=step.work.plus(work))

    def review(
        self, task: SlowTask, before: SlowState, step: SlowStep, accepted: Flag, attempts: Count
    ) -> Review:
        own_before = _of_method(before)
        review = self.method.review(task, own_before, _own(step), accepted, attempts)
        keeps_proposal = (
            jnp.array(False) if review.keeps_proposal is None else review.keeps_proposal
        )
        # A step that fails on its own account is cut by the controller. One that only the watch
        # has stopped teaches the method and the controller nothing.
        is_stopped = jnp.array(False)
        own_memory = review.memory
        if step.watch is not None:
            would_pass = (step.fault == 0) & task.approve(step.slow_error, step.fast_error)
            is_stopped = would_pass & step.watch.objects
            own_memory = select(is_stopped, own_before.memory, own_memory)
        attempt = GuardedAttempt(
            size=jnp.abs(task.interval.step),
            y=step.y.value,
            error=step.slow_error,
            is_telling=~keeps_proposal & (step.fault == 0),
            accepted=accepted,
            is_stopped=is_stopped,
            watch=step.watch,
        )
        memory = GuardedMemory(own_memory, _guard(before).after(task.equation, attempt))
        return review._replace(memory=memory, keeps_proposal=keeps_proposal | is_stopped)

    def slope(self, equation: Equation, t: Time, y: Vector, state: SlowState) -> Vector:
        return self.method.slope(equation, t, y, _of_method(state))

    def in_use(self, state: SlowState) -> MethodsInUse:
        return self.method.in_use(_of_method(state))

    def fast_steps_per_pass(self, state: SlowState, step: SlowStep) -> Array:
        return self.method.fast_steps_per_pass(_of_method(state), _own(step))

    def expense(self, step: SlowStep) -> Expense:
        return self.method.expense(_own(step))

    def describe(self) -> str:
        return self.method.describe()

    def with_capacity(self, capacity: int) -> Self:
        return replace(self, method=self.method.with_capacity(capacity))

    def with_fast_solve(self, solve_fast: SolveFast) -> Self:
        return replace(self, method=self.method.with_fast_solve(solve_fast))

    def for_replay(self, solve_fast: SolveFast) -> Self:
        return replace(self, method=self.method.for_replay(solve_fast), replays=True)


def _guard(state: SlowState) -> Guard:
    assert isinstance(state.memory, GuardedMemory)
    return state.memory.guard


def _of_method(state: SlowState) -> SlowState:
    assert isinstance(state.memory, GuardedMemory)
    return SlowState(state.values, state.memory.method)


def _own(step: SlowStep) -> SlowStep:
    """The step as the guarded method gave it."""
    return step._replace(state=_of_method(step.state))
