"""Tables under a controller that adapts H and leaves the fast steps to the fast solver.

The steps are those of `method.py`. Each must also pass the checks of `end_check.py`, its size is
bounded where no estimate can be trusted, and two tables may take turns.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mrijax._fast.contract import Interval, Work
from mrijax._jax.trees import read_row
from mrijax._jax.types import Count, Flag, Time, Vector
from mrijax._methods.legs import EXPLICIT, list_columns
from mrijax._slow import bounds, fast_solves
from mrijax._slow.contract import (
    Expense,
    MethodsInUse,
    Observations,
    Outlook,
    Review,
    SlowStart,
    SlowState,
    SlowStep,
    SlowTask,
    StepPlan,
)
from mrijax._slow.equation import Equation
from mrijax._slow.first_step import estimate_first_step
from mrijax._slow.mri import table_choice
from mrijax._slow.mri.end_check import check_end
from mrijax._slow.mri.method import TableMemory, Tables
from mrijax._slow.mri.step import take_step
from mrijax._slow.mri.table_choice import TableChoice, TableReport

# Steps are never cut to less than this share of their size in order to end on saves.
_CLOSEST_SAVES = 0.5
# An error below this would promise a longer step than the controller lets follow this one.
_LEAST_TELLING_ERROR = 1e-4


class CheckMemory(NamedTuple):
    """What the checks keep from step to step."""

    choice: TableChoice
    blind: Flag  # The last estimate was no more than rounding.

    @staticmethod
    def of(state: SlowState) -> "CheckMemory":
        """That of a state which `CheckedTables` has made."""
        checks = TableMemory.of(state).checks
        assert isinstance(checks, CheckMemory)
        return checks


@dataclass(frozen=True)
class CheckedTables(Tables):
    """One table, or two that take turns."""

    slow_cost: float  # of one evaluation, in the units of the fast method's costs

    def init(
        self, equation: Equation, span: Interval, y: Vector, first_step: Time | None
    ) -> SlowStart:
        if first_step is not None:
            return super().init(equation, span, y, first_step)
        slopes, first_step = estimate_first_step(equation, span, y, self.order)
        middle_evals = (2,) * self.middle_levels
        work = Work(slow_evals=2 * len(slopes), fast_evals=2, middle_evals=middle_evals)
        state = SlowState(slopes, self._first_memory(equation, y, first_step))
        return SlowStart(state, first_step, work)

    def _first_memory(self, equation: Equation, y: Vector, first_step: Time) -> TableMemory:
        checks = CheckMemory(choice=TableChoice.first(y.dtype), blind=jnp.array(False))
        return super()._first_memory(equation, y, first_step)._replace(checks=checks)

    def _table(self, state: SlowState) -> Count:
        return CheckMemory.of(state).choice.table

    def step(self, task: SlowTask, state: SlowState, observations: Observations) -> SlowStep:
        if self.stepper.replays:
            return super().step(task, state, observations)
        table_task = self._table_task(task, state)
        stages = take_step(self.stepper, table_task, TableMemory.of(state).inner, observations)
        checked = check_end(self.stepper, table_task, stages)
        step = self._outcome(state, stages)
        return step._replace(
            slow_error=checked.error,
            approved=step.approved & ~bounds.is_overgrown(stages.inner.fast),
            work=step.work.plus(checked.work),
        )

    def review(
        self, task: SlowTask, before: SlowState, step: SlowStep, accepted: Flag, attempts: Count
    ) -> Review:
        review = super().review(task, before, step, accepted, attempts)
        blind = bounds.is_blind(task.equation.norm, step.y.value, step.slow_error)
        checks = CheckMemory.of(before)._replace(blind=blind)
        keeps_proposal = None
        if len(self.stepper.tables) > 1:
            report = TableReport(
                efficiency=self._efficiency(task, step),
                error=step.slow_error,
                accepted=accepted,
                sound=step.fault == 0,
            )
            choice, keeps_proposal = table_choice.choose(checks.choice, report, attempts)
            checks = checks._replace(choice=choice)
        assert isinstance(review.memory, TableMemory)
        memory = review.memory._replace(checks=checks)
        longest_step = bounds.step_within_growth(task, memory.inner.fast)
        if review.longest_step is not None:
            longest_step = jnp.minimum(longest_step, review.longest_step)
        return Review(memory, longest_step, keeps_proposal)

    def _efficiency(self, task: SlowTask, step: SlowStep) -> Array:
        """The time that the table would cover for a unit of cost, with steps that just pass."""
        size = jnp.abs(task.interval.step)
        dtype = size.dtype
        tables = self.stepper.tables
        powers = np.array([-1 / ((table.embedded_order or 0) + 1) for table in tables], dtype)
        evaluations = np.array([len(list_columns(table, (EXPLICIT,))) for table in tables], dtype)
        power = read_row(jnp.asarray(powers), self._table(step.state))
        slow_evals = read_row(jnp.asarray(evaluations), self._table(step.state))
        growth = jnp.maximum(step.slow_error, _LEAST_TELLING_ERROR) ** power
        # Each fast solve takes one step however short it is. Only the further ones grow with H.
        solves = jnp.asarray(step.work.fast_solves, dtype)
        further = jnp.asarray(step.work.fast_steps + step.work.rejected_fast_steps, dtype) - solves
        attempt = fast_solves.attempt_cost(self.stepper.fast, TableMemory.of(step.state).inner.fast)
        return growth * size / (self.slow_cost * slow_evals + attempt * (solves + growth * further))

    def plan(self, state: SlowState, outlook: Outlook) -> StepPlan:
        blind = CheckMemory.of(state).blind
        step = bounds.cautious_step(outlook, blind)
        return StepPlan(step, ends_on_save=self._pays_to_end_on_save(outlook, step) & ~blind)

    def _pays_to_end_on_save(self, outlook: Outlook, step: Time) -> Flag:
        """Whether ending steps on the saves costs less than a second fast pass over each step.

        Ending on saves that lie closer than the steps adds slow evaluations in the ratio of the
        two. That pays while the spacing's share of a step is above the slow term's share of the
        cost, in which the second pass stands for about half of the fast steps so far.
        """
        slow = self.slow_cost * jnp.asarray(outlook.work.slow_evals, step.dtype)
        fast = self.stepper.fast.costs[0] * jnp.asarray(outlook.work.fast_steps, step.dtype) / 2
        least_spacing = step * jnp.maximum(_CLOSEST_SAVES, slow / (slow + fast))
        return bounds.is_save_far(outlook, step) & (outlook.save_spacing >= least_spacing)

    def expense(self, step: SlowStep) -> Expense:
        control = TableMemory.of(step.state).inner.fast
        return fast_solves.expense(self.stepper.fast, control, step.work, self.slow_cost)

    def in_use(self, state: SlowState) -> MethodsInUse:
        return super().in_use(state)._replace(used_methods=CheckMemory.of(state).choice.used)
