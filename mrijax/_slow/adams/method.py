"""Multirate Adams as a slow method, for y' = F(t, y, g(t, y)) with a costly g.

Over each step, g is replaced by a polynomial through its past values (`differences.py`). The step
is solved once with that polynomial and once with a better one (`passes.py`), and the gap between
the two sizes the next step (`orders.py`).

A sum of a slow and a fast term is the case F = f_fast + g. With no fast term this is the classical
Adams method in PECE mode, and with a linear one it is an exponential multistep method.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from mrijax._fast import driver
from mrijax._fast.contract import Fault, Interval, Work, fault_if
from mrijax._fast.driver import FastControl, FastMethod, SolveFast
from mrijax._jax.trees import select
from mrijax._jax.types import Count, Flag, Time, Vector
from mrijax._slow import bounds, fast_solves
from mrijax._slow.adams import orders
from mrijax._slow.adams.differences import Basis, Nodes, first_table, next_table
from mrijax._slow.adams.orders import OrderChoice
from mrijax._slow.adams.passes import (
    Passes,
    PassInputs,
    PassRunner,
    first_rate,
    new_scale,
    predicted_value,
    run_passes,
    size_of,
    slow_term,
)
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

# A first step with next to no error says only that a much longer one would do. This is how much.
_LONGEST_RESTART = 100.0


class AdamsMemory(NamedTuple):
    """What steers the next step. The state's values are the table of differences."""

    fast: FastControl
    nodes: Nodes
    choice: OrderChoice
    blind: Flag  # The last estimate was no more than rounding.
    restart_step: Time  # what the last step of order 1 could have been
    scale: Array | None  # the largest size so far of each entry of a g that is no slope


AdamsState = SlowState[Array, AdamsMemory]
AdamsStep = SlowStep[Array, AdamsMemory, Count]


@dataclass(frozen=True)
class Adams(SlowMethod[Array, AdamsMemory, Count]):
    """Multirate Adams of variable step and order."""

    fast: FastMethod
    slow_cost: float  # of one evaluation, in the units of the fast method's costs
    highest_order: int  # of the predictor. The corrector's is one more.
    # The observer gets a pass of its own, as it may stop before the error is known.
    observes_apart: bool = False
    # The user's controller sets the fast tolerance, however loose that is.
    follows_controller: bool = False
    solve_fast: SolveFast = driver.solve_fast
    replays: bool = False

    names = ("Adams",)
    order = orders.STEERING_ORDER

    def __post_init__(self) -> None:
        vars(self).update(fast_solves.facts_of(self.fast))

    def init(
        self, equation: Equation, span: Interval, y: Vector, first_step: Time | None
    ) -> SlowStart[Array, AdamsMemory]:
        if first_step is None:
            values, first_step = estimate_first_step(equation, span, y, order=1)
            work = Work(slow_evals=2, fast_evals=2, middle_evals=(2,) * self.middle_levels)
        else:
            values = equation.slow_values(span.time(0), y)
            work = Work(slow_evals=1)
        memory = AdamsMemory(
            fast=self.fast.init(equation.fast, equation.fast.moved.take(y), first_step),
            nodes=Nodes.first(self.highest_order, y.dtype),
            choice=OrderChoice.first(),
            blind=jnp.array(False),
            restart_step=jnp.full((), jnp.inf, y.dtype),
            scale=None if equation.costly is None else jnp.zeros_like(values[0]),
        )
        table = first_table(values[0], self.highest_order)
        return SlowStart(SlowState(table, memory), first_step, work)

    def restart(
        self, equation: Equation, t: Time, y: Vector, state: AdamsState
    ) -> tuple[AdamsState, Work]:
        table = first_table(slow_term(equation)(t, y), self.highest_order)
        nodes = Nodes.first(self.highest_order, y.dtype)
        memory = state.memory._replace(nodes=nodes, choice=OrderChoice.first())
        return SlowState(table, memory), Work(slow_evals=1)

    def plan(self, state: AdamsState, outlook: Outlook) -> StepPlan:
        memory = state.memory
        step = bounds.cautious_step(outlook, memory.blind)
        has_restarted = memory.nodes.known == 1
        step = jnp.where(has_restarted, jnp.minimum(step, memory.restart_step), step)
        # Members that share a vector wait for each other at every save inside a step. Ending steps
        # on the saves avoids that, and adds few steps while the saves are the further apart.
        pays = (outlook.save_spacing >= step) & bounds.is_save_far(outlook, step)
        return StepPlan(step, ends_on_save=pays & ~memory.blind)

    def step(self, task: SlowTask, state: AdamsState, observations: Observations) -> AdamsStep:
        table, memory = state
        size = jnp.abs(task.interval.step)
        basis = Basis.of(memory.nodes, size)
        inputs = PassInputs(
            runner=PassRunner(self.fast, self.solve_fast, self.observes_apart, self.replays),
            task=task._replace(tolerance=self._fast_tolerance(task)),
            table=table,
            basis=basis,
            order=memory.choice.order,
            scale=memory.scale,
            weights=basis.weights(memory.choice.order),
            first_control=memory.fast._replace(h=jnp.fmin(memory.fast.h / size, 1)),
            first_rate=first_rate(self.fast, task, table[0]),
        )
        last = run_passes(inputs, observations)
        fast = last.fast._replace(h=last.fast.h * size)
        step = SlowStep(
            y=last.y,
            state=SlowState(
                next_table(table, inputs.basis, last.value), memory._replace(fast=fast)
            ),
            slow_error=jnp.zeros_like(size),
            fast_error=last.fast_error,
            approved=last.approved & ~bounds.is_overgrown(fast),
            fault=last.fault,
            work=last.work,
            observations=last.observations,
            observed_y=last.observed_y,
            details=last.fast_steps,
            watch=last.watch,
        )
        return step if self.replays else self._with_estimates(inputs, last, step)

    def _fast_tolerance(self, task: SlowTask) -> Array:
        """No fast step may err by more than a slow step aims at.

        The gap does not show fast errors, but they reach the next values of g as noise. That
        shortens the slow steps, and a controller that shares out one tolerance among the fast steps
        of each would then loosen those further.
        """
        if self.follows_controller:
            return task.tolerance
        loosest = jnp.fmax(orders.AIM, task.equation.norm.rounding(task.y.value))
        return jnp.minimum(task.tolerance, loosest)

    def _with_estimates(self, inputs: PassInputs, last: Passes, step: AdamsStep) -> AdamsStep:
        """The step with its error, and with the memory that the next one gets if it is accepted."""
        task = inputs.task
        memory = step.state.memory
        order = memory.choice.order
        errors = orders.errors(last.gap, last.sizes, inputs.basis.integrals, order)
        # The corrector used g at the predicted state. If g then changed by a share of the
        # correction, another pass would move the solution by that share of the gap.
        change = size_of(inputs, last, last.value - predicted_value(inputs) - last.correction)
        feedback = jnp.where(last.sizes.own > 0, jnp.minimum(change / last.sizes.own, 1), 0)
        errors *= jnp.fmax(feedback * last.gap / errors[1], 1)
        error = errors[1]
        choice, steering = orders.choose(
            memory.choice, errors, memory.nodes.known, self.highest_order
        )

        size = jnp.abs(task.interval.step)
        # The error of order 1 grows as the square of the step.
        first_order_step = size * jnp.minimum(lax.rsqrt(error / orders.AIM), _LONGEST_RESTART)
        memory = memory._replace(
            choice=choice,
            blind=bounds.is_blind(task.equation.norm, last.y.value, error) | (last.sizes.own == 0),
            restart_step=jnp.where(order == 1, first_order_step, memory.restart_step),
            scale=None if memory.scale is None else new_scale(inputs, last),
        )
        is_finite = jnp.isfinite(last.value).all() & jnp.isfinite(last.gap + error + steering)
        return step._replace(
            state=step.state._replace(memory=memory),
            slow_error=error,
            steering_error=steering,
            fault=fault_if(~is_finite, Fault.NOT_FINITE, step.fault),
        )

    def review(
        self, task: SlowTask, before: AdamsState, step: AdamsStep, accepted: Flag, attempts: Count
    ) -> Review[AdamsMemory]:
        old = before.memory
        new = step.state.memory
        size = jnp.abs(task.interval.step)
        # A fault leaves no estimate to learn from, and a fast step that says nothing.
        memory = select(step.fault == 0, new, old._replace(fast=new.fast._replace(h=old.fast.h)))
        nodes = select(accepted, old.nodes.after(size), old.nodes)
        # The loop may reject a step whose own error has passed, and then no value was gained.
        order = jnp.minimum(memory.choice.order, nodes.known)
        # A polynomial of high degree can leave the domain of F, as by going below zero under a
        # root, however short the step. A straight line between two values of g cannot.
        order = jnp.where(step.fault == Fault.NOT_FINITE.value, (order + 1) // 2, order)
        choice = memory.choice._replace(order=order)
        longest_step = bounds.step_within_budget(task, self.fast, step.details)
        longest_step = jnp.minimum(longest_step, bounds.step_within_growth(task, new.fast))
        return Review(memory._replace(nodes=nodes, choice=choice), longest_step)

    def slope(self, equation: Equation, t: Time, y: Vector, state: AdamsState) -> Vector:
        return equation.slope_given(t, y, (state.values[0],))

    def in_use(self, state: AdamsState) -> MethodsInUse:
        return fast_solves.in_use(state.memory.fast)

    def fast_steps_per_pass(self, state: AdamsState, step: AdamsStep) -> Array:
        return jnp.maximum(step.details, 1).astype(step.slow_error.dtype)

    def expense(self, step: AdamsStep) -> Expense:
        return fast_solves.expense(self.fast, step.state.memory.fast, step.work, self.slow_cost)

    def describe(self) -> str:
        return f"multirate Adams, of orders 2 to {self.highest_order + 1}"

    def with_capacity(self, capacity: int) -> Self:
        return replace(self, fast=fast_solves.held_to(self.fast, capacity))

    def with_fast_solve(self, solve_fast: SolveFast) -> Self:
        return replace(self, solve_fast=solve_fast)

    def for_replay(self, solve_fast: SolveFast) -> Self:
        return replace(self, solve_fast=solve_fast, replays=True)
