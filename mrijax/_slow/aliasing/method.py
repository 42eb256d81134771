"""Any slow method, with the guard around it."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from mrijax._fast.contract import Interval, Work
from mrijax._fast.driver import SolveFast
from mrijax._fast.peaks import Peaks
from mrijax._jax.trees import count, select
from mrijax._jax.types import ArrayTree, Count, Flag, Time, Vector
from mrijax._slow import bounds
from mrijax._slow.aliasing.caution import Caution
from mrijax._slow.aliasing.exposure import Exposure
from mrijax._slow.aliasing.watch import Clearance, Watch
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

# An exact solver is made to look at its oscillation every so many radians. It then comes within
# 2.3% of the range of each peak, which is half of the watch's margin.
_RADIANS_PER_LOOK = 0.6
# A train of pulses in t has no state to give it away, so its first period is sampled this often.
# That is as often as an explicit Runge-Kutta method would sample a sine at a tolerance of 1e-4.
_SAMPLES_IN_FIRST_PERIOD = 32
# The train may be switched on later, so each period in which the term is constant is sampled too.
_SAMPLES_IN_QUIET_PERIOD = 16


class GuardMemory(NamedTuple):
    """What steers the next step. The state's values are those of the guarded method."""

    method: ArrayTree
    clearance: Clearance | None
    to_peak: Time  # the length of the next step if it is to end on a peak; otherwise infinite
    caution: Caution
    quiet_step: Time  # the longest while the slow term shows no error at all
    blind: Flag
    start: Time  # of the solve


@dataclass(frozen=True)
class Guarded(SlowMethod):
    """The method must hand `SlowTask.watch` to its fast solves, and tell it of its samples."""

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
        )

    def init(
        self, equation: Equation, span: Interval, y: Vector, first_step: Time | None
    ) -> SlowStart:
        start = self.method.init(equation, span, y, first_step)
        exposure = _exposure(equation)
        never = jnp.full((), jnp.inf, y.dtype)
        period = never if exposure.pulse_period is None else exposure.pulse_period
        clearance = None
        if exposure.entries is not None:
            clearance = Clearance.first(exposure.entries, equation.fast.moved.take(y))
        memory = GuardMemory(
            method=start.state.memory,
            clearance=clearance,
            to_peak=never,
            caution=Caution.first(self.samples_per_step * period / _SAMPLES_IN_FIRST_PERIOD),
            quiet_step=self.samples_per_step * period / _SAMPLES_IN_QUIET_PERIOD,
            blind=jnp.array(False),
            start=lax.stop_gradient(span.start),
        )
        return start._replace(state=start.state._replace(memory=memory))

    def restart(
        self, equation: Equation, t: Time, y: Vector, state: SlowState
    ) -> tuple[SlowState, Work]:
        restarted, work = self.method.restart(equation, t, y, _of_method(state))
        memory = state.memory._replace(
            method=restarted.memory, to_peak=jnp.full_like(state.memory.to_peak, jnp.inf)
        )
        if memory.clearance is not None:
            # A term that reads the time may be another function of the state beyond a stop.
            is_changed = jnp.array(_exposure(equation).reads_time)
            memory = memory._replace(clearance=memory.clearance.revoked(is_changed))
        return restarted._replace(memory=memory), work

    def plan(self, state: SlowState, outlook: Outlook) -> StepPlan:
        memory = state.memory
        longest = memory.caution.longest_step
        longest = jnp.where(memory.blind, jnp.minimum(longest, memory.quiet_step), longest)
        outlook = outlook._replace(proposed_step=jnp.minimum(outlook.proposed_step, longest))
        plan = self.method.plan(_of_method(state), outlook)
        ends_on_peak = jnp.isfinite(memory.to_peak)
        return StepPlan(
            step=jnp.where(ends_on_peak, memory.to_peak, plan.step),
            ends_on_save=plan.ends_on_save,
            is_exact=ends_on_peak,
        )

    def step(self, task: SlowTask, state: SlowState, observations: Observations) -> SlowStep:
        work = Work()
        if state.memory.clearance is not None and not self.replays:
            watch, work = _first_watch(task, state.memory)
            task = task._replace(watch=watch)
        step = self.method.step(task, _of_method(state), observations)
        if step.watch is not None:
            step = step._replace(approved=step.approved & ~step.watch.objects())
        memory = state.memory._replace(method=step.state.memory)
        return step._replace(state=step.state._replace(memory=memory), work=step.work.plus(work))

    def review(
        self, task: SlowTask, before: SlowState, step: SlowStep, accepted: Flag, attempts: Count
    ) -> Review:
        memory = before.memory
        size = jnp.abs(task.interval.step)
        review = self.method.review(task, _of_method(before), _own(step), accepted, attempts)
        is_forgotten = jnp.array(False) if review.is_forgotten is None else review.is_forgotten
        surprised = ~is_forgotten & (step.fault == 0) & memory.caution.is_surprise(step.slow_error)
        reviewed = memory._replace(
            method=review.memory,
            to_peak=jnp.full_like(size, jnp.inf),
            caution=memory.caution.after(size, accepted, surprised),
            blind=bounds.is_blind(task.equation.norm, step.y.value, step.slow_error),
        )
        if step.watch is None:
            return review._replace(memory=reviewed)

        age = jnp.abs(task.interval.start - memory.start) + size
        end = task.equation.fast.moved.take(step.y.value)
        learned = step.watch.clearance_after(end, step.slow_error, share_of_age=size / age)
        clearance = select(accepted, learned, memory.clearance)
        reviewed = reviewed._replace(clearance=clearance.revoked(surprised))
        # A step that fails on its own account is cut by the controller. One that only the watch
        # has stopped teaches the method and the controller nothing.
        peak = step.watch.unseen_peak()
        would_pass = (step.fault == 0) & task.approve(step.slow_error, step.fast_error)
        is_stopped = would_pass & jnp.isfinite(peak)
        stopped = memory._replace(to_peak=peak * size)
        return review._replace(
            memory=select(is_stopped, stopped, reviewed), is_forgotten=is_forgotten | is_stopped
        )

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


def _exposure(equation: Equation) -> Exposure:
    assert equation.exposure is not None
    return equation.exposure


def _of_method(state: SlowState) -> SlowState:
    return SlowState(state.values, state.memory.method)


def _own(step: SlowStep) -> SlowStep:
    """The step as the guarded method gave it."""
    return step._replace(state=_of_method(step.state))


def _first_watch(task: SlowTask, memory: GuardMemory) -> tuple[Watch, Work]:
    """The watch at the start of a step, and the work that it took."""
    exposure = _exposure(task.equation)
    assert exposure.entries is not None and exposure.atol is not None
    assert memory.clearance is not None
    term = task.equation.fast
    size = lax.stop_gradient(jnp.abs(task.interval.step))
    spacing = jnp.full_like(size, jnp.inf)
    work = Work()
    if exposure.frequency is not None:
        frequency = exposure.frequency(term, task.interval.time(0), task.y.value)
        spacing = _RADIANS_PER_LOOK / (frequency * size)
        work = Work(fast_evals=count(task.active))
    peaks = Peaks.first(exposure.entries, term.moved.take(task.y.value), spacing)
    watch = Watch(
        peaks=peaks,
        sampled=peaks.height,
        clearance=memory.clearance,
        atol=exposure.atol,
        rtol=exposure.rtol,
        may_object=jnp.isinf(memory.to_peak),
    )
    return watch, work
