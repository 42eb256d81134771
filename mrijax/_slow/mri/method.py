"""MRI tables as a slow method."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mrijax._fast.contract import Fault, Interval, Work, fault_if
from mrijax._fast.driver import FastControl, SolveFast
from mrijax._jax.trees import read_row
from mrijax._jax.types import ArrayTree, Count, Flag, Time, Vector
from mrijax._methods.stacking import coverage
from mrijax._slow import bounds, fast_solves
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
from mrijax._slow.first_step import estimate_first_step, first_step_of_the_paper
from mrijax._slow.mri import table_choice
from mrijax._slow.mri.end_check import checked_error
from mrijax._slow.mri.stages import TableTask
from mrijax._slow.mri.stepper import Stepper
from mrijax._slow.mri.table_choice import TableChoice

# A save that is nearer than this share of a step costs little to pass over.
_NEAREST_SAVE = 0.25


class TableMemory(NamedTuple):
    """What steers the next step. The state's values are the parts of the slow term at y."""

    fast: FastControl
    factors: ArrayTree  # of the implicit part
    choice: TableChoice
    blind: Flag  # The last estimate was no more than rounding.


@dataclass(frozen=True)
class Tables(SlowMethod):
    """One table, or two that take turns."""

    stepper: Stepper
    slow_cost: float  # of one evaluation, in the units of the fast method's costs
    sub_cycles: bool  # The controller gives M. Such a solve is run as the paper ran its own.
    checks_end: bool  # The slope at a step's end bears on its verdict.

    def __post_init__(self) -> None:
        stepper = self.stepper
        first = stepper.tables[0]
        facts = {
            "order": first.embedded_order or first.order,
            "fast_order": stepper.fast.embedded_order,
            "names": tuple(table.name for table in stepper.tables),
            "fast_names": tuple(solver.name for solver in stepper.fast.solvers),
            "middle_levels": stepper.fast.middle_levels,
            "overshoots": stepper.overshoots,
        }
        vars(self).update(facts)

    def init(
        self, equation: Equation, span: Interval, y: Vector, first_step: Time | None
    ) -> SlowStart:
        parts = len(equation.slow_terms)
        if first_step is None and self.checks_end:
            slopes, first_step = estimate_first_step(equation, span, y, self.order)
            middle_evals = (2,) * self.middle_levels
            work = Work(slow_evals=2 * parts, fast_evals=2, middle_evals=middle_evals)
        else:
            slopes = equation.slow_slopes(span.time(0), y)
            work = Work(slow_evals=parts)
        if first_step is None:
            slope = lax.stop_gradient(sum(slopes[1:], slopes[0]))
            first_step = first_step_of_the_paper(equation, span, y, slope, self.order)
        fast, factors = self.stepper.init(equation, y, first_step / 10)
        memory = TableMemory(fast, factors, TableChoice.first(y.dtype), blind=jnp.array(False))
        return SlowStart(SlowState(slopes, memory), first_step, work)

    def restart(
        self, equation: Equation, t: Time, y: Vector, state: SlowState
    ) -> tuple[SlowState, Work]:
        slopes = equation.slow_slopes(t, y)
        return state._replace(values=slopes), Work(slow_evals=len(slopes))

    def step(self, task: SlowTask, state: SlowState, observations: Observations) -> SlowStep:
        memory = state.memory
        table_task = TableTask(
            equation=task.equation,
            interval=task.interval,
            y=task.y,
            slopes=state.values,
            table=memory.choice.table,
            ratio=task.ratio,
            tolerance=task.tolerance,
            budget=task.budget,
            wanted=task.active,
            approve=task.approve,
            needs_end_slope=task.needs_end_slope,
            end_time=task.end_time,
            observer=task.observer,
        )
        if task.observer is not None:
            # The extension covers every leg in one fast solve.
            legs = max(table.stages for table in self.stepper.tables)
            budget = jnp.minimum(task.budget, 2**30 // legs) * legs + task.observer.budget
            table_task = table_task._replace(observer=task.observer.with_budget(budget))
        stages = self.stepper.step(
            table_task,
            memory.fast,
            memory.factors,
            saved=observations.saved,
            search=observations.search,
            rows=observations.rows,
        )
        slopes = stages.end_slopes(len(state.values))
        slow_error = stages.slow_error
        fault = stages.fault
        if not self.stepper.replays:
            if self.checks_end:
                slow_error = checked_error(self.stepper, table_task, stages)
            finite = jnp.stack([jnp.isfinite(slope).all() for slope in slopes]).all()
            fault = fault_if(~finite, Fault.NOT_FINITE, fault)
        return SlowStep(
            y=stages.stage,
            state=SlowState(slopes, memory._replace(fast=stages.fast, factors=stages.factors)),
            slow_error=slow_error,
            fast_error=stages.fast_error,
            approved=stages.approved,
            fault=fault,
            work=stages.work,
            observations=Observations(stages.saved, stages.search, stages.rows),
            observed_y=stages.aside.value,
            details=stages.load,
        )

    def review(
        self, task: SlowTask, before: SlowState, step: SlowStep, accepted: Flag, attempts: Count
    ) -> Review:
        memory = step.state.memory
        sound = step.fault == 0
        # A fast solve that failed says nothing of the size of fast steps.
        fast_step = jnp.where(sound, memory.fast.h, before.memory.fast.h)
        memory = memory._replace(fast=memory.fast._replace(h=fast_step))
        if self.checks_end:
            blind = bounds.is_blind(task.equation.norm, step.y.value, step.slow_error)
            memory = memory._replace(blind=blind)
        longest_step = None
        if not self.sub_cycles:
            longest_step = bounds.step_within_budget(task, self.stepper.fast, step.details)
        if len(self.stepper.tables) == 1:
            return Review(memory, longest_step)
        choice, is_forgotten = table_choice.review(
            memory.choice, attempts, self._pace(task, step), step.slow_error, accepted, sound
        )
        return Review(memory._replace(choice=choice), longest_step, is_forgotten)

    def _pace(self, task: SlowTask, step: SlowStep) -> Array:
        """The time that the table would cover for a unit of cost, with steps that just pass."""
        size = jnp.abs(task.interval.step)
        dtype = size.dtype
        tables = self.stepper.tables
        memory = step.state.memory
        powers = np.array([-1 / ((table.embedded_order or 0) + 1) for table in tables], dtype)
        evaluations = np.array([table_choice.evaluations(table) for table in tables], dtype)
        power = read_row(jnp.asarray(powers), memory.choice.table)
        slow_evals = read_row(jnp.asarray(evaluations), memory.choice.table)
        growth = jnp.maximum(step.slow_error, 1e-4) ** power
        # Each fast solve takes one step however short it is. Only the further ones grow with H.
        solves = step.work.fast_solves.astype(dtype)
        further = (step.work.fast_steps + step.work.rejected_fast_steps).astype(dtype) - solves
        attempt = fast_solves.attempt_cost(self.stepper.fast, memory.fast)
        return growth * size / (self.slow_cost * slow_evals + attempt * (solves + growth * further))

    def plan(self, state: SlowState, outlook: Outlook) -> StepPlan:
        if not self.checks_end:
            return StepPlan(outlook.proposed_step)
        blind = state.memory.blind
        step = bounds.cautious_step(outlook, blind)
        # A save inside a step costs a second fast pass over it. Ending steps on saves that lie
        # closer than the steps adds slow evaluations in the ratio of the two. That pays while the
        # spacing's share of a step is above the slow term's share of the cost.
        slow = self.slow_cost * outlook.work.slow_evals.astype(step.dtype)
        fast = self.stepper.fast.costs[0] * outlook.work.fast_steps.astype(step.dtype) / 2
        pays = outlook.save_spacing >= step * jnp.maximum(0.5, slow / (slow + fast))
        is_far = outlook.to_next_save > _NEAREST_SAVE * step
        return StepPlan(step, ends_on_save=pays & is_far & ~blind)

    def slope(self, equation: Equation, t: Time, y: Vector, state: SlowState) -> Vector:
        return equation.slope_given(t, y, state.values)

    def in_use(self, state: SlowState) -> MethodsInUse:
        memory = state.memory
        return MethodsInUse(
            method=memory.choice.table,
            fast_solver=memory.fast.solver,
            used_methods=memory.choice.used,
            used_fast_solvers=fast_solves.used_solvers(memory.fast),
        )

    def fast_steps_per_pass(self, state: SlowState, step: SlowStep) -> Array:
        dtype = step.slow_error.dtype
        passes = [coverage(table, self.stepper.embedding) for table in self.stepper.tables]
        own = read_row(jnp.asarray(np.array(passes), dtype), state.memory.choice.table)
        return step.work.fast_steps.astype(dtype) / own

    def cost(self, step: SlowStep) -> Array:
        fast = fast_solves.cost(self.stepper.fast, step.state.memory.fast, step.work)
        return fast + self.slow_cost * jnp.asarray(step.work.slow_evals, fast.dtype)

    def with_capacity(self, capacity: int) -> Self:
        return replace(self, stepper=self.stepper.with_capacity(capacity, self.sub_cycles))

    def with_fast_solve(self, solve_fast: SolveFast) -> Self:
        return replace(self, stepper=replace(self.stepper, solve_fast=solve_fast))

    def for_replay(self, solve_fast: SolveFast) -> Self:
        return replace(self, stepper=self.stepper.for_replay(solve_fast))
