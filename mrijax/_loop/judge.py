"""The verdict on a slow step, and the sizes and the table for the next."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mrijax._control import table_choice
from mrijax._control.contract import Attempt, Proposal, as_numbers
from mrijax._fast.contract import Fault, Work, fault_if
from mrijax._jax.partition import thaw
from mrijax._jax.trees import read_row, select
from mrijax._loop import nonnegative
from mrijax._loop.state import Problem, Solver, State
from mrijax._slow.end_check import checked_error
from mrijax._slow.stages import SlowTask, Stages

_CUT_AFTER_FAULT = 0.3
_FULLEST = 0.7  # of a fast solve's budget, which a longer slow step should not be expected to use
_NO_ERROR = 1e-9


def _ask_controller(
    solver: Solver, problem: Problem, state: State, step: Array, slow: Array, fast: Array
) -> tuple[Array, Proposal, Any]:
    table, asked = solver.stepper.tables[0], state.proposal
    orders = table.embedded_order or table.order, solver.stepper.fast.embedded_order
    attempt = Attempt(step, asked.ratio, asked.fast_tolerance, slow, fast, *orders)
    approved, proposal, control = thaw(problem.controller).update(state.control, attempt)
    proposal = as_numbers(proposal, step.dtype)
    new: Any = jax.tree.structure((proposal, control))
    if new != (old := jax.tree.structure((asked, state.control))):
        raise TypeError(
            "`controller.update` must return a proposal and a state with the structure of those "
            f"from `init`, {old}, but gave {new}."
        )
    control = jax.tree.map(lambda x, like: jnp.asarray(x, like.dtype), control, state.control)
    return jnp.asarray(approved, bool), proposal, control


def approves(
    solver: Solver, problem: Problem, state: State, end: Array, slow: Array, fast: Array
) -> Array:
    """Whether the embedding's verdict is one for which to close the step."""
    return _ask_controller(solver, problem, state, end - state.clock, slow, fast)[0]


def judge(
    solver: Solver, problem: Problem, state: State, task: SlowTask, stages: Stages
) -> tuple[Array, Array, Stages, State]:
    """Whether to accept, any fault, the stages with their final error, and what to try next."""
    step, slopes = jnp.abs(task.interval.step), stages.end_slopes(len(task.slopes))
    if solver.checks:
        stages = stages._replace(slow_error=checked_error(solver.stepper, task, stages))
    if problem.nonnegative is not None:
        deficit = nonnegative.deficit(problem.nonnegative, task, stages.stage.value, slopes)
        more = Work(fast_evals=2, middle_evals=(2,) * len(stages.work.middle_evals))
        error = jnp.maximum(stages.slow_error, deficit)
        stages = stages._replace(slow_error=error, work=stages.work.plus(more))
    finite = jnp.stack([jnp.isfinite(x).all() for x in (*slopes, stages.slow_error)]).all()
    fault = fault_if(~finite, Fault.NOT_FINITE, stages.fault)
    errors = stages.slow_error, stages.fast_error
    approved, proposal, control = _ask_controller(solver, problem, state, step, *errors)
    accepted, choice, blind = approved & stages.approved & (fault == 0), state.choice, state.blind
    if not solver.sub_cycles:
        room = _FULLEST * jnp.asarray(solver.stepper.fast.capacity or task.budget, step.dtype)
        longest = step * jnp.maximum(room / stages.load.astype(step.dtype), 1)
        proposal = proposal._replace(step=jnp.minimum(proposal.step, longest))
    if solver.checks:
        rounding = problem.equation.norm.rounding(stages.stage.value)
        blind = stages.slow_error <= jnp.maximum(4 * rounding, _NO_ERROR)
    cut = state.proposal._replace(step=_CUT_AFTER_FAULT * step)
    verdict = select(fault == 0, (proposal, control), (cut, state.control))
    if len(solver.stepper.tables) > 1:
        pace = _pace(solver, state, step, stages)
        choice, undone = table_choice.review(
            choice,
            state.steps + state.rejected_steps + 1,
            pace,
            stages.slow_error,
            accepted,
            fault == 0,
        )
        verdict = select(undone, (state.proposal, state.control), verdict)
    fast = stages.fast._replace(h=jnp.where(fault == 0, stages.fast.h, state.fast.h))
    new = state._replace(blind=blind, choice=choice, fast=fast, factors=stages.factors)
    new = new._replace(proposal=verdict[0], control=verdict[1])
    if problem.events is not None or problem.impulses is not None:
        new = select(task.wanted, new, state)
    return accepted, fault, stages, new


def _pace(solver: Solver, state: State, step: Array, stages: Stages) -> Array:
    """The time that the table would cover for a unit of cost, with steps that just pass."""
    dtype, work, stepper = step.dtype, stages.work, solver.stepper
    powers = np.array([-1 / ((table.embedded_order or 0) + 1) for table in stepper.tables], dtype)
    evals = np.array([table_choice.evaluations(table) for table in stepper.tables], dtype)
    power, slow_evals = read_row((jnp.asarray(powers), jnp.asarray(evals)), state.choice.table)
    growth = jnp.maximum(stages.slow_error, 1e-4) ** power
    attempt = read_row(jnp.asarray(np.array(stepper.fast.costs), dtype), stages.fast.solver)
    solves = work.fast_solves.astype(dtype)
    further = (work.fast_steps + work.rejected_fast_steps).astype(dtype) - solves
    return growth * step / (solver.slow_cost * slow_evals + attempt * (solves + growth * further))
