"""The verdict on a slow step, and the sizes for the next."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mrijax._control.contract import Attempt, Proposal, as_numbers
from mrijax._fast.contract import Fault, fault_if
from mrijax._jax.partition import thaw
from mrijax._jax.trees import select
from mrijax._jax.types import ArrayTree, Flag, Time
from mrijax._loop.state import Solver, State, TracedProblem
from mrijax._slow.contract import SlowStep, SlowTask

# A step with a fault has no error by which to size the next. This cut is also that of SUNDIALS
# after repeated failures.
_CUT_AFTER_FAULT = 0.3


class Verdict(NamedTuple):
    """What becomes of an attempt."""

    accepted: Flag
    step: SlowStep  # with its final error and fault
    state: State  # at the old time, with what was learned and the next proposal


def _ask_controller(
    solver: Solver, problem: TracedProblem, state: State, size: Time, slow: Array, fast: Array
) -> tuple[Flag, Proposal, ArrayTree]:
    asked = state.proposal
    attempt = Attempt(
        step=size,
        ratio=jax.tree.map(jnp.asarray, asked.ratio),
        fast_tolerance=jax.tree.map(jnp.asarray, asked.fast_tolerance),
        slow_error=slow,
        fast_error=fast,
        slow_order=solver.method.order,
        fast_order=solver.method.fast_order,
    )
    approved, proposal, control = thaw(problem.controller).update(state.control, attempt)
    proposal = as_numbers(proposal, size.dtype)
    old = jax.tree.structure((asked, state.control))
    new = jax.tree.structure((proposal, control))
    if new != old:  # type: ignore[operator]
        raise TypeError(
            "`controller.update` must return a proposal and a state with the structure of those "
            f"from `init`, {old}, but gave {new}."
        )
    control = jax.tree.map(lambda x, like: jnp.asarray(x, like.dtype), control, state.control)
    return jnp.asarray(approved, bool), proposal, control


def approves(
    solver: Solver, problem: TracedProblem, state: State, end: Time, slow: Array, fast: Array
) -> Flag:
    """Whether the controller would accept the step to `end` with these errors."""
    approved, _, _ = _ask_controller(solver, problem, state, end - state.forward_time, slow, fast)
    return approved


def judge(
    solver: Solver, problem: TracedProblem, state: State, task: SlowTask, step: SlowStep
) -> Verdict:
    """Ask the controller about the step, and let the method learn from the answer."""
    size = jnp.abs(task.interval.step)
    fault = fault_if(~jnp.isfinite(step.slow_error), Fault.NOT_FINITE, step.fault)
    step = step._replace(fault=fault)
    slow_error = step.slow_error if step.steering_error is None else step.steering_error
    controller_accepts, proposal, control = _ask_controller(
        solver, problem, state, size, slow_error, step.fast_error
    )
    accepted = controller_accepts & step.approved & (fault == 0)

    attempts = state.steps + state.rejected_steps + 1
    review = solver.method.review(task, state.slow, step, accepted, attempts)
    if review.longest_step is not None:
        proposal = proposal._replace(step=jnp.minimum(proposal.step, review.longest_step))
    cut = state.proposal._replace(step=_CUT_AFTER_FAULT * size)
    steering = select(fault == 0, (proposal, control), (cut, state.control))
    if review.keeps_proposal is not None:
        steering = select(review.keeps_proposal, (state.proposal, state.control), steering)
    proposal, control = steering

    slow = state.slow._replace(memory=review.memory)
    judged = state._replace(slow=slow, proposal=proposal, control=control)
    if problem.events is not None or problem.impulses is not None:
        # A turn of the loop that applies a jump attempts no step, and learns nothing.
        judged = select(task.active, judged, state)
    return Verdict(accepted, step, judged)
