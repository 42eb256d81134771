"""One leg of a slow step. `_methods/legs.py` gives its formula."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array

from mrijax._fast import driver
from mrijax._fast.arithmetic import combine
from mrijax._fast.contract import Fault, Work, fault_if
from mrijax._fast.driver import FastTask
from mrijax._jax.trees import count, read_row, select, when, write_row
from mrijax._methods.legs import IMPLICIT
from mrijax._methods.stacking import LegArrays
from mrijax._slow.forcing import forced_problem, state_after, whole_state
from mrijax._slow.mri.stages import Stages, TableTask

if TYPE_CHECKING:
    from mrijax._slow.mri.stepper import Stepper

_SMALL_STATE = 64  # Beyond this it pays to pick out the few slopes that a leg weighs.


def reach_stage(
    stepper: "Stepper",
    task: TableTask,
    legs: LegArrays,
    first_rate: Any,
    now: Stages,
    leg: LegArrays,
) -> Stages:
    """Solve the fast problem, then correct the stage as the leg says."""
    new = now
    if legs.restarts.any():
        stage, rate = select(leg.restarts, (task.y, first_rate), (now.stage, now.rate))
        new = now._replace(stage=stage, rate=rate)
    if new.rate is not None and legs.needs_fast_rate.any():
        evaluate = partial(task.equation.fast, task.interval.time(leg.start), new.stage.value)
        work = new.work.plus(Work(fast_evals=count(leg.needs_fast_rate)))
        new = new._replace(rate=when(leg.needs_fast_rate, evaluate, new.rate), work=work)
    new = _solve_leg(stepper, task, new, leg)
    if legs.correction.any():
        guess = new.stage.value
        correction = task.interval.step * combine(list(leg.correction), list(new.slopes[:-1]))
        new = new._replace(stage=new.stage.plus(correction))
    if legs.diagonal.any():
        guess = guess if legs.correction.any() else new.stage.value
        new = when(leg.diagonal != 0, partial(_solve_stage, stepper, task, new, leg, guess), new)
    if not legs.is_aside.any():
        return new
    # The next leg goes on as if the embedding or the extension had not been taken.
    aside = new._replace(aside=new.stage, stage=now.stage, rate=now.rate)
    return select(leg.is_aside, aside, new)


def _solve_leg(stepper: "Stepper", task: TableTask, now: Stages, leg: LegArrays) -> Stages:
    term, weights, slopes, y = task.equation.fast, leg.forcing, list(now.slopes[:-1]), now.stage
    if y.value.size > _SMALL_STATE and 3 * len(leg.weighted) < 2 * len(slopes):
        slopes = [read_row(now.slopes, column) for column in leg.weighted]
        weights = jnp.stack([read_row(weights.T, column) for column in leg.weighted], axis=1)
    problem = forced_problem(term, task.interval, leg.start, y.value, weights, slopes)
    sizes = task.ratio, task.tolerance, task.budget, term.moved.take(task.y.value)
    fast_task = FastTask(problem, leg.end, *sizes, only_estimates=leg.is_aside & ~leg.extends)
    wanted = task.wanted & (now.fault == 0) & (~leg.extends | now.approved)
    if task.observer is not None:
        observer = task.observer.only_if(leg.extends)
        fast_task = fast_task._replace(
            end=jnp.where(leg.extends, observer.until, leg.end),
            budget=jnp.where(leg.extends, observer.budget, task.budget),
            whole=whole_state(problem, y.value, leg.forcing, now.slopes),
            observer=observer,
        )
    start = jax.tree.map(term.moved.take, y), now.rate, now.fast, wanted
    first = driver.begin(stepper.fast, fast_task, *start, now.saved, now.search)
    last, rows, _ = stepper.solve_fast(stepper.fast, fast_task, first, now.rows)
    error = jnp.where(leg.counts_locally, last.error, 0)
    work, fault = now.work.plus(last.work), jnp.maximum(now.fault, last.fault)
    if stepper.fast_error.startswith("SA"):
        method, plain = (
            replace(stepper.fast, advances_embedded=True),
            fast_task._replace(whole=None, observer=None),
        )
        first = driver.begin(method, plain, *start[:-1], wanted & ~leg.is_aside)
        again = stepper.solve_fast(method, plain, first, None)[0]
        error = jnp.where(leg.is_aside, 0, term.norm(last.x.minus(again.x), fast_task.size))
        work, fault = work.plus(again.work), jnp.maximum(fault, again.fault)
    aggregate = jnp.maximum if stepper.fast_error.endswith("max") else jnp.add
    return now._replace(
        stage=state_after(problem, y, weights, slopes, last.tau, last.x),
        rate=None if last.rate is None else last.rate - problem.force(last.tau),
        fast=last.control,
        fast_error=aggregate(now.fast_error, error),
        load=jnp.maximum(now.load, last.work.fast_steps),
        fault=fault,
        work=work,
        saved=last.saved,
        search=last.search,
        rows=rows,
    )


def _solve_stage(
    stepper: "Stepper", task: TableTask, now: Stages, leg: LegArrays, guess: Array
) -> Stages:
    equation, gamma = task.equation, task.interval.step * leg.diagonal
    assert stepper.newton is not None
    base, wanted = now.stage.value, task.wanted & (now.fault == 0)
    functions = equation.norm.of_values, equation.implicit, equation.preconditioner
    t = task.interval.time(leg.end)
    root = stepper.newton.solve(*functions, t, base, gamma, guess, now.factors, wanted)
    # The stage's own equation gives its slope for free, and damps Newton's error.
    row = jnp.where(leg.column[IMPLICIT] >= 0, leg.column[IMPLICIT], len(now.slopes) - 1)
    return now._replace(
        stage=now.stage.plus(root.z - base),
        slopes=write_row(now.slopes, row, (root.z - base) / gamma),
        factors=root.memory,
        fault=fault_if(wanted & ~root.converged, Fault.NEWTON, now.fault),
        work=now.work.plus(Work(slow_evals=root.evals, jacobian_evals=root.jacobians)),
    )
