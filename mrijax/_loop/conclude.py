"""Whether a solve goes on, and its status if not."""

import jax
import jax.numpy as jnp
from jax import Array

from mrijax._jax.trees import select
from mrijax._loop.grid import smallest_step
from mrijax._loop.state import Problem, Solver, State
from mrijax._loop.status import Status, first_that_holds, status_of

_CHATTER_WINDOW = 200_000  # fast attempts
_FAST_ATTEMPTS_PER_STEP = 10  # about the fewest, so that slow rejections weigh as fast ones do


def conclude(solver: Solver, problem: Problem, before: State, state: State, fault: Array) -> State:
    """The state after a turn of the loop, with its verdict."""
    work, adaptive, rejected = state.work, solver.traits.adaptive, state.rejections > 0
    # Just above the floor, rounding could turn a smaller proposal into the same step for ever.
    at_floor = rejected & (before.proposal.step <= 2 * smallest_step(before.clock))
    worn_out = state.rejections >= (solver.traits.max_rejections if adaptive else 1)
    unsound = ~jnp.stack([size >= 0 for size in jax.tree.leaves(state.proposal)]).all()
    too_fine = 2 * problem.equation.norm.rounding(state.y.value) > 1 if adaptive else False
    arrived = state.clock >= problem.grid.last
    fast_attempts = work.fast_steps + work.rejected_fast_steps
    state, chatters = _look_for_chatter(problem, state, fast_attempts)
    status = first_that_holds(
        (state.status != 0, state.status),
        (arrived, Status.SUCCESS),
        ((at_floor | worn_out) & (fault != 0), status_of(fault)),
        (at_floor, Status.STEP_TOO_SMALL),
        (worn_out, Status.TOO_MANY_REJECTIONS),
        (unsound, Status.BAD_OPTION),
        (too_fine, Status.TOLERANCE_TOO_SMALL),
        (chatters, Status.CHATTERING),
        (state.steps + state.rejected_steps >= problem.max_steps, Status.MAX_STEPS),
        (fast_attempts >= problem.max_total_fast_steps.astype(int), Status.MAX_FAST_STEPS),
    )
    return state._replace(running=~(arrived & state.move.settles) & (status == 0), status=status)


def _look_for_chatter(problem: Problem, state: State, fast_attempts: Array) -> tuple[State, Array]:
    """Whether steps keep failing, at a pace that cannot reach the end within the limits."""
    if state.mark is None:
        return state, jnp.array(False)
    slow, failed = (
        x.astype(int) for x in (state.steps + state.rejected_steps, state.rejected_steps)
    )
    failures = state.work.rejected_fast_steps + _FAST_ATTEMPTS_PER_STEP * failed
    now = state.clock, fast_attempts, slow, failures
    dtype = state.clock.dtype
    gain, fast, slow, failures = (
        (a - b).astype(dtype) for a, b in zip(now, state.mark, strict=True)
    )
    windows = (problem.grid.last - state.clock) / gain
    hopeless = (windows * fast > problem.max_total_fast_steps.astype(dtype) / 10) | (
        windows * slow > problem.max_steps.astype(dtype)
    )
    due = fast >= _CHATTER_WINDOW
    return state._replace(mark=select(due, now, state.mark)), due & hopeless & (
        failures > fast / 10
    )
