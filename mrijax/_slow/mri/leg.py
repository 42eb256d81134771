"""One leg of a slow step. `_methods/legs.py` gives its formula."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mrijax._fast import driver
from mrijax._fast.arithmetic import Sum, combine
from mrijax._fast.contract import Work
from mrijax._fast.driver import FastTask
from mrijax._jax.trees import count, read_row, select, when
from mrijax._jax.types import Flag, Vector
from mrijax._methods.stacking import LegArrays
from mrijax._slow.contract import Observations
from mrijax._slow.forcing import forced_problem, state_after, whole_state
from mrijax._slow.mri.fast_error import LegError
from mrijax._slow.mri.implicit_stage import solve_stage
from mrijax._slow.mri.stages import Stages, TableTask
from mrijax._slow.mri.stepper import Stepper

# Picking out the slopes that a leg weighs takes an indexed read for each. That costs more than the
# products with zero that it spares, unless the state is larger than a few vector registers and a
# third of the slopes can be left out.
_SMALL_STATE = 64
_MOST_WORTH_PICKING = 2 / 3


class StepContext(NamedTuple):
    """What all the legs of one step share."""

    stepper: Stepper
    task: TableTask
    # All of them, as constants. Whatever no leg does is left out of the program.
    legs: LegArrays[np.ndarray]
    first_rate: Vector | None  # f_fast at y_n, if the fast method carries it


def reach_stage(context: StepContext, before: Stages, leg: LegArrays[Array]) -> Stages:
    """Solve the fast problem, then correct the stage as the leg says."""
    task = context.task
    stages = _at_start_of(context, before, leg)
    stages = _solve_fast_problem(context, stages, leg)
    uncorrected = stages.stage.value
    if context.legs.correction.any():
        correction = task.interval.step * combine(list(leg.correction), stages.columns)
        stages = stages._replace(stage=stages.stage.plus(correction))
    if context.legs.diagonal.any():
        # The saves stay out of the branch, which would copy them.
        unsolved = stages._replace(observations=Observations())
        solve = partial(solve_stage, context.stepper, task, unsolved, leg, guess=uncorrected)
        stages = when(leg.diagonal != 0, solve, unsolved)._replace(observations=stages.observations)
    if not context.legs.is_aside.any():
        return stages
    # The next leg goes on as if the embedding or the extension had not been taken.
    set_aside = stages._replace(aside=stages.stage, stage=before.stage, rate=before.rate)
    return select(leg.is_aside, set_aside, stages)


def _at_start_of(context: StepContext, stages: Stages, leg: LegArrays[Array]) -> Stages:
    """The stages with the state from which the leg starts, and f_fast there."""
    task = context.task
    if context.legs.restarts.any():
        stages = stages._replace(
            stage=select(leg.restarts, task.y, stages.stage),
            rate=select(leg.restarts, context.first_rate, stages.rate),
        )
    if stages.rate is None or not context.legs.needs_fast_rate.any():
        return stages
    evaluate = partial(task.equation.fast, task.interval.time(leg.start), stages.stage.value)
    return stages._replace(
        rate=when(leg.needs_fast_rate, evaluate, stages.rate),
        work=stages.work.plus(Work(fast_evals=count(leg.needs_fast_rate))),
    )


def _solve_fast_problem(context: StepContext, stages: Stages, leg: LegArrays[Array]) -> Stages:
    """Follow f_fast across the leg, forced by a polynomial in the slow slopes."""
    stepper = context.stepper
    task = context.task
    term = task.equation.fast
    y = stages.stage
    weights, slopes = _forcing_terms(stages, leg)
    problem = forced_problem(term, task.interval, leg.start, y.value, weights, slopes)
    plain_task = FastTask(
        problem=problem,
        end=leg.end,
        sizing=stepper.stepping.sizing(task.ratio, term.moved.take(task.y.value)),
        tolerance=task.tolerance,
        budget=task.budget,
        only_estimates=leg.is_aside & ~leg.extends,
    )
    fast_task = _with_observer(task, plain_task, stages, leg)
    is_sound = stages.estimates.fault == 0
    active = task.active & is_sound & (~leg.extends | stages.estimates.approved)
    first = driver.begin(
        stepper.fast,
        fast_task,
        jax.tree.map(term.moved.take, y),
        stages.rate,
        stages.inner.fast,
        active,
        saved=stages.observations.saved,
        search=stages.observations.search,
        peaks=None if stages.watch is None else stages.watch.peaks_for(~leg.is_aside),
    )
    last, rows, _ = stepper.solve_fast(stepper.fast, fast_task, first, stages.observations.rows)

    found = stepper.fast_error.leg_error(
        local_errors=jnp.where(leg.counts_locally, last.error, 0),
        compare_with_rough=partial(_rough_leg, context, plain_task, stages, leg, last.x, active),
    )
    estimates = stages.estimates._replace(
        fast_error=stepper.fast_error.aggregate.add(stages.estimates.fast_error, found.error),
        fault=jnp.maximum(jnp.maximum(stages.estimates.fault, last.fault), found.fault),
    )
    return stages._replace(
        stage=state_after(problem, y, weights, slopes, last.tau, last.x),
        rate=None if last.rate is None else last.rate - problem.force(last.tau),
        inner=stages.inner._replace(fast=last.control),
        estimates=estimates,
        most_fast_steps=jnp.maximum(stages.most_fast_steps, last.work.fast_steps),
        work=stages.work.plus(last.work).plus(found.work),
        observations=Observations(saved=last.saved, search=last.search, rows=rows),
        watch=None if stages.watch is None else stages.watch.with_peaks(last.peaks),
    )


def _forcing_terms(stages: Stages, leg: LegArrays[Array]) -> tuple[Array, list[Vector]]:
    """The weights of the leg's forcing, and the slopes that they apply to."""
    is_large = stages.stage.value.size > _SMALL_STATE
    weighs_few = len(leg.weighted) < _MOST_WORTH_PICKING * leg.forcing.shape[-1]
    if not (is_large and weighs_few):
        return leg.forcing, stages.columns
    slopes = [read_row(stages.slopes, column) for column in leg.weighted]
    weights = jnp.stack([read_row(leg.forcing.T, column) for column in leg.weighted], axis=1)
    return weights, slopes


def _with_observer(
    task: TableTask, fast_task: FastTask, stages: Stages, leg: LegArrays[Array]
) -> FastTask:
    """The fast task, which the observer watches and ends if the leg is the extension."""
    if task.observer is None:
        return fast_task
    observer = task.observer.only_if(leg.extends)
    return fast_task._replace(
        end=jnp.where(leg.extends, observer.until, leg.end),
        budget=jnp.where(leg.extends, observer.budget, task.budget),
        whole=whole_state(fast_task.problem, stages.stage.value, leg.forcing, stages.slopes),
        observer=observer,
    )


def _rough_leg(
    context: StepContext,
    fast_task: FastTask,
    stages: Stages,
    leg: LegArrays[Array],
    reached: Sum,
    active: Flag,
) -> LegError:
    """Solve the leg again with the fast pair's embedded weights, and compare the two ends."""
    rough = context.stepper.rough()
    term = context.task.equation.fast
    first = driver.begin(
        rough.fast,
        fast_task,
        jax.tree.map(term.moved.take, stages.stage),
        stages.rate,
        stages.inner.fast,
        active & ~leg.is_aside,
    )
    last, _, _ = rough.solve_fast(rough.fast, fast_task, first, None)
    difference = term.norm(reached.minus(last.x), term.moved.take(context.task.y.value))
    return LegError(jnp.where(leg.is_aside, 0, difference), work=last.work, fault=last.fault)
