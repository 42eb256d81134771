"""The passes of one step of multirate Adams, for y' = F(t, y, g(t, y)) with a costly g.

1. Predict: solve y' = F(t, y, p(t)) with fast steps, where p passes through k past values of g.
2. Evaluate g at the state that this reaches.
3. Correct: solve again, with a p that passes through the new value too.
4. Evaluate g at the corrected state, for the steps to come.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mrijax._batching.member import call_per_member
from mrijax._fast import driver
from mrijax._fast.arithmetic import Sum, combine
from mrijax._fast.contract import Work
from mrijax._fast.driver import FastControl, FastMethod, FastTask, SolveFast
from mrijax._fast.sizing import AdaptiveSteps
from mrijax._jax.trees import count, read_row, select, varying, when
from mrijax._jax.types import Count, Flag, Term, Vector
from mrijax._slow import fast_solves
from mrijax._slow.adams import orders
from mrijax._slow.adams.differences import Basis
from mrijax._slow.adams.orders import DifferenceSizes
from mrijax._slow.aliasing.watch import Watch
from mrijax._slow.contract import (
    Observations,
    SlowTask,
)
from mrijax._slow.equation import Equation
from mrijax._slow.evaluation import evaluate_if
from mrijax._slow.forcing import (
    forced_problem,
    problem_with_inputs,
    state_after,
    whole_state,
)

# The passes of a step, in order.
_PREDICTOR, _CORRECTOR, _OBSERVED = range(3)
# Where the two passes end closer than this many tolerances, g is not evaluated a second time.
_NEGLIGIBLE_GAP = 0.01


class PassRunner(NamedTuple):
    """How the passes are run."""

    fast: FastMethod
    solve_fast: SolveFast
    observes_apart: bool  # The observer gets a third pass of its own.
    replays: bool  # Reverse mode is to pass through them, and no error is measured.


class PassInputs(NamedTuple):
    """What all passes of a step share."""

    runner: PassRunner
    task: SlowTask
    table: Array
    basis: Basis
    order: Count
    scale: Array | None  # the largest size so far of each entry of a g that is no slope
    weights: Array
    first_control: FastControl
    first_rate: Vector | None  # of the fast term, if the fast method carries it


class Passes(NamedTuple):
    """A step after some of its passes."""

    y: Sum  # where the last of the predictor and the corrector ended
    observed_y: Vector
    value: Array  # the latest g
    correction: Array  # g at the predicted state, less its prediction
    gap: Array  # between the ends of the two passes, in units of the tolerance
    sizes: DifferenceSizes
    approved: Flag
    fast: FastControl
    fast_error: Array
    fast_steps: Count  # the most that a pass took
    fault: Count
    work: Work
    observations: Observations
    watch: Watch | None


def first_rate(fast: FastMethod, task: SlowTask, value: Array) -> Vector | None:
    """The fast term at the start of a step, where g has this value. All passes start from it."""
    equation = task.equation
    t = task.interval.time(0)
    if equation.costly is None:
        evaluate = partial(equation.fast, t, task.y.value)
    else:
        evaluate = partial(equation.fast.f, t, task.y.value, value)
    x = equation.fast.moved.take(task.y.value)
    return fast_solves.first_rate(fast, evaluate, task.active, x)


def run_passes(inputs: PassInputs, observations: Observations) -> Passes:
    """Predict, correct, and if need be observe."""
    task = inputs.task
    fast = inputs.runner.fast
    zero = jnp.zeros_like(task.interval.step)
    carries_rate = count(task.active & fast.carries_rate)
    first = Passes(
        y=task.y,
        observed_y=task.y.value,
        value=inputs.table[0],
        correction=jnp.zeros_like(inputs.table[0]),
        gap=zero,
        sizes=DifferenceSizes(zero, zero, zero),
        approved=task.active,
        fast=inputs.first_control,
        fast_error=zero,
        fast_steps=count(0),
        fault=count(0),
        work=Work.none(fast.middle_levels).plus(Work(fast_evals=carries_rate)),
        observations=observations,
        watch=task.watch,
    )
    # The passes are turns of one loop, so that the program holds one copy of the fast solvers.
    passes = count(
        np.arange(3 if inputs.runner.observes_apart and task.observer is not None else 2)
    )
    last, _ = lax.scan(partial(_pass, inputs), varying(first), passes)
    return last


def _pass(inputs: PassInputs, now: Passes, index: Count) -> tuple[Passes, None]:
    """Solve across the step, and evaluate g at its end."""
    task = inputs.task
    solve = partial(_solve, inputs, now, index)
    # As one call, the fast solve can be a kernel even where the slow term cannot.
    is_inline = inputs.runner.replays or driver.has_many_rows(now.observations.rows)
    new = solve() if is_inline else call_per_member(solve)

    evaluates = new.approved & (index == _PREDICTOR)
    # A replay measures no gap. Either value of g will do, as the two differ by less than the error.
    is_worth_another = True if inputs.runner.replays else new.gap > _NEGLIGIBLE_GAP
    evaluates |= new.approved & (index == _CORRECTOR) & is_worth_another
    value = evaluate_if(
        evaluates,
        slow_term(task.equation),
        task.interval.time(1),
        new.y.value,
        otherwise=new.value,
        replays=inputs.runner.replays,
    )
    correction = value - predicted_value(inputs)
    new = new._replace(
        value=value,
        correction=jnp.where(index == _PREDICTOR, correction, new.correction),
        work=new.work.plus(Work(slow_evals=count(evaluates))),
    )
    return varying(new), None


def _solve(inputs: PassInputs, now: Passes, index: Count) -> Passes:
    """The fast solve of one pass. The predictor's correction is zero."""
    task = inputs.task
    term = task.equation.fast
    y = task.y
    slopes = [*inputs.table, now.correction]
    start = jnp.zeros_like(task.interval.step)
    if task.equation.costly is None:
        problem = forced_problem(term, task.interval, start, y.value, inputs.weights, slopes)
    else:
        problem = problem_with_inputs(term, task.interval, y.value, inputs.weights, slopes)
    fast_task = FastTask(
        problem=problem,
        end=start + 1,
        sizing=AdaptiveSteps(),
        tolerance=task.tolerance,
        budget=task.budget,
    )
    if task.observer is not None:
        observes = index == (_OBSERVED if inputs.runner.observes_apart else _CORRECTOR)
        fast_task = fast_task._replace(
            end=jnp.where(index == _OBSERVED, task.observer.until, 1),
            budget=task.budget + jnp.where(observes, task.observer.budget, 0),
            whole=whole_state(problem, y.value, inputs.weights, slopes),
            observer=task.observer.only_if(observes),
        )
    # Passes that start with the same fast step make much the same fast errors, which then
    # cancel in the gap.
    first_control = inputs.first_control
    repeated = now.fast._replace(h=first_control.h, sizing=first_control.sizing)
    first = driver.begin(
        inputs.runner.fast,
        fast_task,
        x=jax.tree.map(term.moved.take, y),
        rate=inputs.first_rate,
        control=select(now.fast.solver == first_control.solver, repeated, now.fast),
        wanted=now.approved,
        saved=now.observations.saved,
        search=now.observations.search,
        peaks=None if now.watch is None else now.watch.peaks_for(index == _PREDICTOR),
    )
    last, rows, _ = inputs.runner.solve_fast(
        inputs.runner.fast, fast_task, first, now.observations.rows
    )
    end = state_after(problem, y, inputs.weights, slopes, last.tau, last.x)

    is_predicted_or_corrected = now.approved & (index != _OBSERVED)
    fault = jnp.maximum(now.fault, last.fault)
    new = now._replace(
        y=select(is_predicted_or_corrected, end, now.y),
        observed_y=end.value if inputs.runner.observes_apart else now.observed_y,
        approved=now.approved & (fault == 0),
        fast=select(is_predicted_or_corrected, last.control, now.fast),
        fast_error=jnp.where(is_predicted_or_corrected, last.error, now.fast_error),
        fast_steps=jnp.maximum(now.fast_steps, last.work.fast_steps),
        fault=fault,
        work=now.work.plus(last.work),
        observations=Observations(last.saved, last.search, rows),
    )
    if inputs.runner.replays:
        return new
    if now.watch is not None:
        # A step that the predictor shows to pass over a peak is stopped before it evaluates g.
        watch = now.watch.with_peaks(last.peaks)
        watch = watch.with_sample(last.x.value, index == _PREDICTOR)
        watch = watch.judged(index == _PREDICTOR)
        new = new._replace(watch=watch, approved=new.approved & ~watch.objects)
    measure = partial(_measure, inputs, new, predicted=now.y)
    gap, sizes, approved = when(index == _CORRECTOR, measure, (new.gap, new.sizes, new.approved))
    return new._replace(gap=gap, sizes=sizes, approved=approved)


def _measure(
    inputs: PassInputs, now: Passes, predicted: Sum
) -> tuple[Array, DifferenceSizes, Flag]:
    """After the corrector: the gap, the sizes of the differences, and whether to go on."""
    task = inputs.task
    order = inputs.order
    gap = task.equation.norm(now.y.minus(predicted), task.y.value, now.y.value)

    def term(row: Count) -> Array:
        return read_row(inputs.basis.beta, row) * read_row(inputs.table, row)

    sizes = DifferenceSizes(
        lower=size_of(inputs, now, now.correction + term(order - 1)),
        own=size_of(inputs, now, now.correction),
        higher=size_of(inputs, now, now.correction - term(order)),
    )
    error = orders.errors(gap, sizes, inputs.basis.integrals, order)[1]
    return gap, sizes, now.approved & task.approve(error, now.fast_error)


def slow_term(equation: Equation) -> Term:
    """g, whether it is a term of a sum or a part inside the fast term."""
    term = equation.explicit if equation.costly is None else equation.costly
    assert term is not None
    return term


def predicted_value(inputs: PassInputs) -> Array:
    """g at the end of the step, from its past values alone."""
    weights = inputs.basis.predictor(inputs.order)
    return combine(list(weights), list(inputs.table))


def new_scale(inputs: PassInputs, now: Passes) -> Array:
    """The largest size of each entry of g, with this step's values."""
    sizes = jnp.maximum(jnp.abs(inputs.table[0]), jnp.abs(now.value))
    assert inputs.scale is not None
    return jnp.maximum(inputs.scale, lax.stop_gradient(sizes))


def size_of(inputs: PassInputs, now: Passes, difference: Array) -> Array:
    """The size of a difference of g. Only the ratio of two such sizes has a meaning."""
    task = inputs.task
    if task.equation.costly is None:
        return task.equation.norm(task.interval.step * difference, task.y.value, now.y.value)
    scale = new_scale(inputs, now)
    relative = lax.stop_gradient(difference) / jnp.where(scale > 0, scale, 1)
    return jnp.sqrt((relative * relative).sum())
