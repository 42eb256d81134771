"""One step of multirate Adams, for y' = F(t, y, g(t, y)) with a costly g.

1. Predict: solve y' = F(t, y, p(t)) with fast steps, where p passes through k past values of g.
2. Evaluate g at the state that this reaches.
3. Correct: solve again, with a p that passes through the new value too.
4. Evaluate g at the corrected state, for the steps to come.

A sum of a slow and a fast term is the case F = f_fast + g. With no fast term this is the classical
Adams method in PECE mode, and with a linear one it is an exponential multistep method.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mrijax._batching.member import call_per_member
from mrijax._fast import driver
from mrijax._fast.arithmetic import Sum, combine
from mrijax._fast.contract import Fault, Interval, Work, fault_if
from mrijax._fast.driver import FastControl, FastMethod, FastTask, SolveFast
from mrijax._fast.sizing import AdaptiveSteps
from mrijax._jax.trees import count, read_row, select, varying, when, when_any
from mrijax._jax.types import Count, Flag, Term, Time, Vector
from mrijax._slow import bounds, fast_solves
from mrijax._slow.adams import orders
from mrijax._slow.adams.differences import Basis, Nodes, first_table, next_table
from mrijax._slow.adams.orders import OrderChoice, Sizes
from mrijax._slow.aliasing.watch import Watch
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
from mrijax._slow.forcing import (
    forced_problem,
    problem_with_inputs,
    state_after,
    whole_state,
)

_PREDICTOR, _CORRECTOR, _OBSERVED = range(3)
# Where the two passes end closer than this many tolerances, g is not evaluated a second time.
_NEGLIGIBLE_GAP = 0.01
# A step that is much shorter than its neighbours crowds the past values, so a save that is nearer
# than this share of a step is passed over.
_NEAREST_SAVE = 0.25


class AdamsMemory(NamedTuple):
    """What steers the next step. The state's values are the table of differences."""

    fast: FastControl
    nodes: Nodes
    choice: OrderChoice
    blind: Flag  # The last estimate was no more than rounding.
    restart_step: Time  # what the last step of order 1 could have been
    scale: Array | None  # the largest size so far of each entry of a g that is no slope


class Passes(NamedTuple):
    """A step after some of its passes."""

    y: Sum  # where the last of the predictor and the corrector ended
    observed_y: Vector
    value: Array  # the latest g
    correction: Array  # g at the predicted state, less its prediction
    gap: Array  # between the ends of the two passes, in units of the tolerance
    sizes: Sizes
    approved: Flag
    fast: FastControl
    fast_error: Array
    fast_steps: Count  # the most that a pass took
    fault: Count
    work: Work
    observations: Observations
    watch: Watch | None


class _Setting(NamedTuple):
    """What all passes of a step share."""

    task: SlowTask
    table: Array
    memory: AdamsMemory
    basis: Basis
    weights: Array
    first_control: FastControl
    first_rate: Vector | None  # of the fast term, if the fast method carries it


@dataclass(frozen=True)
class Adams(SlowMethod):
    """Multirate Adams of variable step and order."""

    fast: FastMethod
    slow_cost: float  # of one evaluation, in the units of the fast method's costs
    highest_order: int  # of the predictor. The corrector's is one more.
    # The observer gets a pass of its own, as it may stop before the error is known.
    observes_apart: bool = False
    solve_fast: SolveFast = driver.solve_fast
    replays: bool = False

    names = ("Adams",)
    order = orders.STEERING_ORDER

    def __post_init__(self) -> None:
        vars(self).update(fast_solves.facts_of(self.fast))

    def init(
        self, equation: Equation, span: Interval, y: Vector, first_step: Time | None
    ) -> SlowStart:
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
        self, equation: Equation, t: Time, y: Vector, state: SlowState
    ) -> tuple[SlowState, Work]:
        table = first_table(_slow_term(equation)(t, y), self.highest_order)
        nodes = Nodes.first(self.highest_order, y.dtype)
        memory = state.memory._replace(nodes=nodes, choice=OrderChoice.first())
        return SlowState(table, memory), Work(slow_evals=1)

    def plan(self, state: SlowState, outlook: Outlook) -> StepPlan:
        memory = state.memory
        step = bounds.cautious_step(outlook, memory.blind)
        has_restarted = memory.nodes.known == 1
        step = jnp.where(has_restarted, jnp.minimum(step, memory.restart_step), step)
        # Members that share a vector wait for each other at every save inside a step. Ending steps
        # on the saves avoids that, and adds few steps while the saves are the further apart.
        pays = (outlook.save_spacing >= step) & (outlook.to_next_save > _NEAREST_SAVE * step)
        return StepPlan(step, ends_on_save=pays & ~memory.blind)

    def step(self, task: SlowTask, state: SlowState, observations: Observations) -> SlowStep:
        table, memory = state
        size = jnp.abs(task.interval.step)
        setting = self._setting(task, state)
        zero = jnp.zeros_like(size)
        carries_rate = count(task.active & self.fast.carries_rate)
        first = Passes(
            y=task.y,
            observed_y=task.y.value,
            value=table[0],
            correction=jnp.zeros_like(table[0]),
            gap=zero,
            sizes=Sizes(zero, zero, zero),
            approved=task.active,
            fast=setting.first_control,
            fast_error=zero,
            fast_steps=count(0),
            fault=count(0),
            work=Work.none(self.middle_levels).plus(Work(fast_evals=carries_rate)),
            observations=observations,
            watch=task.watch,
        )
        # The passes are turns of one loop, so that the program holds one copy of the fast solvers.
        passes = count(np.arange(3 if self.observes_apart and task.observer is not None else 2))
        last, _ = lax.scan(partial(self._pass, setting), varying(first), passes)

        fast = last.fast._replace(h=last.fast.h * size)
        step = SlowStep(
            y=last.y,
            state=SlowState(
                next_table(table, setting.basis, last.value), memory._replace(fast=fast)
            ),
            slow_error=zero,
            fast_error=last.fast_error,
            approved=last.approved,
            fault=last.fault,
            work=last.work,
            observations=last.observations,
            observed_y=last.observed_y,
            details=last.fast_steps,
            watch=last.watch,
        )
        return step if self.replays else self._with_estimates(setting, last, step)

    def _setting(self, task: SlowTask, state: SlowState) -> _Setting:
        table, memory = state
        equation = task.equation
        size = jnp.abs(task.interval.step)
        basis = Basis.of(memory.nodes, size)
        t = task.interval.time(0)
        if equation.costly is None:
            evaluate = partial(equation.fast, t, task.y.value)
        else:
            evaluate = partial(equation.fast.f, t, task.y.value, table[0])
        x = equation.fast.moved.take(task.y.value)
        return _Setting(
            task=task,
            table=table,
            memory=memory,
            basis=basis,
            weights=basis.weights(memory.choice.order),
            first_control=memory.fast._replace(h=jnp.fmin(memory.fast.h / size, 1)),
            first_rate=fast_solves.first_rate(self.fast, evaluate, task.active, x),
        )

    def _pass(self, setting: _Setting, now: Passes, index: Count) -> tuple[Passes, None]:
        """Solve across the step, and evaluate g at its end."""
        task = setting.task
        solve = partial(self._solve, setting, now, index)
        # As one call, the fast solve can be a kernel even where the slow term cannot.
        is_inline = self.replays or driver.has_many_rows(now.observations.rows)
        new = solve() if is_inline else call_per_member(solve)

        evaluates = new.approved & (index == _PREDICTOR)
        is_worth_another = True if self.replays else new.gap > _NEGLIGIBLE_GAP
        evaluates |= new.approved & (index == _CORRECTOR) & is_worth_another
        # Without a checkpoint, reverse mode would copy the term's weights for each pass.
        evaluate = _evaluate_again if self.replays else _evaluate
        point = task.interval.time(1), new.y.value
        value = evaluate(_slow_term(task.equation), evaluates, *point, new.value)
        correction = value - _predicted(setting)
        new = new._replace(
            value=value,
            correction=jnp.where(index == _PREDICTOR, correction, new.correction),
            work=new.work.plus(Work(slow_evals=count(evaluates))),
        )
        return varying(new), None

    def _solve(self, setting: _Setting, now: Passes, index: Count) -> Passes:
        """The fast solve of one pass. The predictor's correction is zero."""
        task = setting.task
        term = task.equation.fast
        y = task.y
        slopes = [*setting.table, now.correction]
        start = jnp.zeros_like(task.interval.step)
        if task.equation.costly is None:
            problem = forced_problem(term, task.interval, start, y.value, setting.weights, slopes)
        else:
            problem = problem_with_inputs(term, task.interval, y.value, setting.weights, slopes)
        fast_task = FastTask(
            problem=problem,
            end=start + 1,
            sizing=AdaptiveSteps(),
            tolerance=task.tolerance,
            budget=task.budget,
        )
        if task.observer is not None:
            observes = index == (_OBSERVED if self.observes_apart else _CORRECTOR)
            fast_task = fast_task._replace(
                end=jnp.where(index == _OBSERVED, task.observer.until, 1),
                budget=task.budget + jnp.where(observes, task.observer.budget, 0),
                whole=whole_state(problem, y.value, setting.weights, slopes),
                observer=task.observer.only_if(observes),
            )
        # Passes that start with the same fast step make much the same fast errors, which then
        # cancel in the gap.
        first_control = setting.first_control
        repeated = now.fast._replace(h=first_control.h, log_error=first_control.log_error)
        first = driver.begin(
            self.fast,
            fast_task,
            x=jax.tree.map(term.moved.take, y),
            rate=setting.first_rate,
            control=select(now.fast.solver == first_control.solver, repeated, now.fast),
            wanted=now.approved,
            saved=now.observations.saved,
            search=now.observations.search,
            peaks=None if now.watch is None else now.watch.peaks_for(index == _PREDICTOR),
        )
        last, rows, _ = self.solve_fast(self.fast, fast_task, first, now.observations.rows)
        end = state_after(problem, y, setting.weights, slopes, last.tau, last.x)

        is_predicted_or_corrected = now.approved & (index != _OBSERVED)
        fault = jnp.maximum(now.fault, last.fault)
        new = now._replace(
            y=select(is_predicted_or_corrected, end, now.y),
            observed_y=end.value if self.observes_apart else now.observed_y,
            approved=now.approved & (fault == 0),
            fast=select(is_predicted_or_corrected, last.control, now.fast),
            fast_error=jnp.where(is_predicted_or_corrected, last.error, now.fast_error),
            fast_steps=jnp.maximum(now.fast_steps, last.work.fast_steps),
            fault=fault,
            work=now.work.plus(last.work),
            observations=Observations(last.saved, last.search, rows),
        )
        if self.replays:
            return new
        if now.watch is not None:
            # A step that the predictor shows to pass over a peak is stopped before it evaluates g.
            watch = now.watch.with_peaks(last.peaks)
            watch = watch.with_sample(last.x.value, index == _PREDICTOR)
            watch = watch.judged(index == _PREDICTOR)
            new = new._replace(watch=watch, approved=new.approved & ~watch.objects)
        measure = partial(self._measure, setting, new, predicted=now.y)
        gap, sizes, approved = when(
            index == _CORRECTOR, measure, (new.gap, new.sizes, new.approved)
        )
        return new._replace(gap=gap, sizes=sizes, approved=approved)

    def _measure(self, setting: _Setting, now: Passes, predicted: Sum) -> tuple[Array, Sizes, Flag]:
        """After the corrector: the gap, the sizes of the differences, and whether to go on."""
        task = setting.task
        order = setting.memory.choice.order
        gap = task.equation.norm(now.y.minus(predicted), task.y.value, now.y.value)

        def term(row: Count) -> Array:
            return read_row(setting.basis.beta, row) * read_row(setting.table, row)

        sizes = Sizes(
            lower=_size(setting, now, now.correction + term(order - 1)),
            own=_size(setting, now, now.correction),
            higher=_size(setting, now, now.correction - term(order)),
        )
        error = orders.errors(gap, sizes, setting.basis.integrals, order)[1]
        return gap, sizes, now.approved & task.approve(error, now.fast_error)

    def _with_estimates(self, setting: _Setting, last: Passes, step: SlowStep) -> SlowStep:
        """The step with its error, and with the memory that the next one gets if it is accepted."""
        task = setting.task
        memory = step.state.memory
        order = memory.choice.order
        errors = orders.errors(last.gap, last.sizes, setting.basis.integrals, order)
        # The corrector used g at the predicted state. If g then changed by a share of the
        # correction, another pass would move the solution by that share of the gap.
        change = _size(setting, last, last.value - _predicted(setting) - last.correction)
        feedback = jnp.where(last.sizes.own > 0, jnp.minimum(change / last.sizes.own, 1), 0)
        errors *= jnp.fmax(feedback * last.gap / errors[1], 1)
        error = errors[1]
        choice, steering = orders.choose(
            memory.choice, errors, memory.nodes.known, self.highest_order
        )

        size = jnp.abs(task.interval.step)
        first_order_step = size * jnp.minimum(0.8 * lax.rsqrt(error), 100)
        memory = memory._replace(
            choice=choice,
            blind=bounds.is_blind(task.equation.norm, last.y.value, error) | (last.sizes.own == 0),
            restart_step=jnp.where(order == 1, first_order_step, memory.restart_step),
            scale=None if memory.scale is None else _scale(setting, last),
        )
        is_finite = jnp.isfinite(last.value).all() & jnp.isfinite(last.gap + error + steering)
        return step._replace(
            state=step.state._replace(memory=memory),
            slow_error=error,
            steering_error=steering,
            fault=fault_if(~is_finite, Fault.NOT_FINITE, step.fault),
        )

    def review(
        self, task: SlowTask, before: SlowState, step: SlowStep, accepted: Flag, attempts: Count
    ) -> Review:
        old = before.memory
        new = step.state.memory
        size = jnp.abs(task.interval.step)
        # A fault leaves no estimate to learn from, and a fast step that says nothing.
        memory = select(step.fault == 0, new, old._replace(fast=new.fast._replace(h=old.fast.h)))
        nodes = select(accepted, old.nodes.after(size), old.nodes)
        # The loop may reject a step whose own error has passed, and then no value was gained.
        choice = memory.choice._replace(order=jnp.minimum(memory.choice.order, nodes.known))
        longest_step = bounds.step_within_budget(task, self.fast, step.details)
        return Review(memory._replace(nodes=nodes, choice=choice), longest_step)

    def slope(self, equation: Equation, t: Time, y: Vector, state: SlowState) -> Vector:
        return equation.slope_given(t, y, (state.values[0],))

    def in_use(self, state: SlowState) -> MethodsInUse:
        return fast_solves.in_use(state.memory.fast)

    def fast_steps_per_pass(self, state: SlowState, step: SlowStep) -> Array:
        return jnp.maximum(step.details, 1).astype(step.slow_error.dtype)

    def expense(self, step: SlowStep) -> Expense:
        return fast_solves.expense(self.fast, step.state.memory.fast, step.work, self.slow_cost)

    def describe(self) -> str:
        return f"multirate Adams, of orders 2 to {self.highest_order + 1}"

    def with_capacity(self, capacity: int) -> Self:
        return replace(self, fast=fast_solves.held_to(self.fast, capacity))

    def with_fast_solve(self, solve_fast: SolveFast) -> Self:
        return replace(self, solve_fast=solve_fast)

    def for_replay(self, solve_fast: SolveFast) -> Self:
        return replace(self, solve_fast=solve_fast, replays=True)


def _slow_term(equation: Equation) -> Term:
    term = equation.explicit if equation.costly is None else equation.costly
    assert term is not None
    return term


def _predicted(setting: _Setting) -> Array:
    """g at the end of the step, from its past values alone."""
    weights = setting.basis.predictor(setting.memory.choice.order)
    return combine(list(weights), list(setting.table))


def _scale(setting: _Setting, now: Passes) -> Array:
    sizes = jnp.maximum(jnp.abs(setting.table[0]), jnp.abs(now.value))
    return jnp.maximum(setting.memory.scale, lax.stop_gradient(sizes))


def _size(setting: _Setting, now: Passes, difference: Array) -> Array:
    """The size of a difference of g. Only the ratio of two such sizes has a meaning."""
    task = setting.task
    if task.equation.costly is None:
        return task.equation.norm(task.interval.step * difference, task.y.value, now.y.value)
    scale = _scale(setting, now)
    relative = lax.stop_gradient(difference) / jnp.where(scale > 0, scale, 1)
    return jnp.sqrt((relative * relative).sum())


def _evaluate(term: Term, needed: Flag, t: Time, y: Vector, otherwise: Array) -> Array:
    return when_any(needed, lambda _: term(t, y), otherwise)


_evaluate_again = jax.checkpoint(_evaluate, policy=jax.checkpoint_policies.dots_saveable)
