"""A table as a slow method, whose steps are judged by its embedding alone.

This is how Fish and Reynolds ran their controllers, and how fixed steps are taken.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mrijax._fast.contract import Fault, Interval, Work, fault_if
from mrijax._fast.driver import SolveFast
from mrijax._jax.trees import count, read_row
from mrijax._jax.types import ArrayTree, Count, Flag, Time, Vector
from mrijax._methods.stacking import coverage
from mrijax._slow import fast_solves
from mrijax._slow.contract import (
    MethodsInUse,
    Observations,
    Review,
    SlowMethod,
    SlowStart,
    SlowState,
    SlowStep,
    SlowTask,
)
from mrijax._slow.equation import Equation
from mrijax._slow.first_step import first_step_of_the_paper
from mrijax._slow.mri.stages import InnerSolvers, Stages, TableTask
from mrijax._slow.mri.step import take_step
from mrijax._slow.mri.stepper import Stepper

# The first fast step is this share of the first slow one, as with the paper's first M of 10.
_FIRST_RATIO = 10
_LARGEST_BUDGET = 2**30  # It leaves room in an int32 for the observer's attempts.


class TableMemory(NamedTuple):
    """What steers the next step. The state's values are the parts of the slow term at y."""

    inner: InnerSolvers
    checks: ArrayTree = None  # of a subclass

    @staticmethod
    def of(state: SlowState) -> "TableMemory":
        """That of a state which `Tables` has made."""
        assert isinstance(state.memory, TableMemory)
        return state.memory


def _slopes(state: SlowState) -> tuple[Vector, ...]:
    assert isinstance(state.values, tuple)
    return state.values


@dataclass(frozen=True)
class Tables(SlowMethod):
    """The steps of one table."""

    stepper: Stepper

    def __post_init__(self) -> None:
        stepper = self.stepper
        first = stepper.tables[0]
        facts = {
            "order": first.embedded_order or first.order,
            "names": tuple(table.name for table in stepper.tables),
            "overshoots": stepper.overshoots,
        }
        vars(self).update(fast_solves.facts_of(stepper.fast) | facts)

    def init(
        self, equation: Equation, span: Interval, y: Vector, first_step: Time | None
    ) -> SlowStart:
        slopes = equation.slow_slopes(span.time(0), y)
        if first_step is None:
            slope = lax.stop_gradient(sum(slopes[1:], slopes[0]))
            first_step = first_step_of_the_paper(equation, span, y, slope, self.order)
        state = SlowState(slopes, self._first_memory(equation, y, first_step))
        return SlowStart(state, first_step, Work(slow_evals=len(slopes)))

    def _first_memory(self, equation: Equation, y: Vector, first_step: Time) -> TableMemory:
        return TableMemory(self.stepper.init(equation, y, first_step / _FIRST_RATIO))

    def restart(
        self, equation: Equation, t: Time, y: Vector, state: SlowState
    ) -> tuple[SlowState, Work]:
        slopes = equation.slow_slopes(t, y)
        return state._replace(values=slopes), Work(slow_evals=len(slopes))

    def step(self, task: SlowTask, state: SlowState, observations: Observations) -> SlowStep:
        table_task = self._table_task(task, state)
        stages = take_step(self.stepper, table_task, TableMemory.of(state).inner, observations)
        return self._outcome(state, stages)

    def _table(self, state: SlowState) -> Count:
        """The index of the table at work."""
        return count(0)

    def _table_task(self, task: SlowTask, state: SlowState) -> TableTask:
        observer = task.observer
        if observer is not None:
            # The extension covers every leg in one fast solve.
            legs = max(table.stages for table in self.stepper.tables)
            budget = jnp.minimum(task.budget, _LARGEST_BUDGET // legs) * legs
            observer = observer.with_budget(budget + observer.budget)
        return TableTask(
            equation=task.equation,
            interval=task.interval,
            y=task.y,
            slopes=_slopes(state),
            table=self._table(state),
            ratio=task.ratio,
            tolerance=task.tolerance,
            budget=task.budget,
            active=task.active,
            approve=task.approve,
            needs_end_slope=task.needs_end_slope,
            end_time=task.end_time,
            observer=observer,
            watch=task.watch,
        )

    def _outcome(self, before: SlowState, stages: Stages) -> SlowStep:
        slopes = stages.end_slopes(len(_slopes(before)))
        fault = stages.estimates.fault
        if not self.stepper.replays:
            finite = jnp.stack([jnp.isfinite(slope).all() for slope in slopes]).all()
            fault = fault_if(~finite, Fault.NOT_FINITE, fault)
        return SlowStep(
            y=stages.stage,
            state=SlowState(slopes, TableMemory.of(before)._replace(inner=stages.inner)),
            slow_error=stages.estimates.slow_error,
            fast_error=stages.estimates.fast_error,
            approved=stages.estimates.approved,
            fault=fault,
            work=stages.work,
            observations=stages.observations,
            observed_y=stages.aside.value,
            details=stages.most_fast_steps,
            watch=stages.watch,
        )

    def review(
        self, task: SlowTask, before: SlowState, step: SlowStep, accepted: Flag, attempts: Count
    ) -> Review:
        inner = TableMemory.of(step.state).inner
        # A fast solve that failed says nothing of the size of fast steps.
        fast_step = jnp.where(step.fault == 0, inner.fast.h, TableMemory.of(before).inner.fast.h)
        inner = inner._replace(fast=inner.fast._replace(h=fast_step))
        most_fast_steps = cast(Count, step.details)
        longest_step = self.stepper.stepping.longest_step(task, self.stepper.fast, most_fast_steps)
        return Review(TableMemory.of(step.state)._replace(inner=inner), longest_step)

    def slope(self, equation: Equation, t: Time, y: Vector, state: SlowState) -> Vector:
        return equation.slope_given(t, y, _slopes(state))

    def in_use(self, state: SlowState) -> MethodsInUse:
        return fast_solves.in_use(TableMemory.of(state).inner.fast)._replace(
            method=self._table(state)
        )

    def fast_steps_per_pass(self, state: SlowState, step: SlowStep) -> Array:
        dtype = step.slow_error.dtype
        by_table = [coverage(table, self.stepper.embedding) for table in self.stepper.tables]
        passes = read_row(jnp.asarray(np.array(by_table), dtype), self._table(state))
        return jnp.asarray(step.work.fast_steps, dtype) / passes

    def with_capacity(self, capacity: int) -> Self:
        return replace(self, stepper=self.stepper.with_capacity(capacity))

    def with_fast_solve(self, solve_fast: SolveFast) -> Self:
        return replace(self, stepper=replace(self.stepper, solve_fast=solve_fast))

    def for_replay(self, solve_fast: SolveFast) -> Self:
        return replace(self, stepper=self.stepper.for_replay(solve_fast))
