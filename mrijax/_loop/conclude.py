"""Decide whether a solve goes on after a turn of the loop, and give it a status if not."""

import jax
import jax.numpy as jnp

from mrijax._jax.trees import select
from mrijax._jax.types import Count, Flag, Time
from mrijax._loop.grid import smallest_step
from mrijax._loop.state import Effort, Solver, State, TracedProblem
from mrijax._loop.status import Status, first_that_holds, status_of

# A solve is examined for chatter after every so many fast attempts. That is far more than it
# takes to get across one jump in f, and a small share of the default limit.
_CHATTER_PERIOD = 200_000
# A slow step makes at least about this many fast attempts, so its rejection counts as that many.
_FAST_ATTEMPTS_PER_STEP = 10
# Steps chatter only if more than this share of them fail. On a smooth problem few do.
_CHATTER_FAILURES = 0.1
# A solve that keeps failing is given up if it would take this share of `max_total_fast_steps`.
_CHATTER_PATIENCE = 0.1


def conclude(
    solver: Solver, problem: TracedProblem, before: State, state: State, size: Time, fault: Count
) -> State:
    """The state after a turn that began in `before` and whose step had this size and fault."""
    traits = solver.traits
    has_arrived = state.forward_time >= problem.grid.last
    # Just above the smallest step, rounding could turn a smaller proposal into the same step.
    # A method may also plan a longer step than was proposed, and that one can still shrink.
    was_smallest = jnp.maximum(before.proposal.step, size) <= 2 * smallest_step(before.forward_time)
    cannot_shrink = (state.rejections > 0) & was_smallest
    too_many_rejections = state.rejections >= (traits.max_rejections if traits.adaptive else 1)
    is_sound = jnp.stack([size >= 0 for size in jax.tree.leaves(state.proposal)]).all()
    below_precision = traits.adaptive and 2 * problem.equation.norm.rounding(state.y.value) > 1
    fast_attempts = jnp.add(state.work.fast_steps, state.work.rejected_fast_steps)
    state, chatters = _look_for_chatter(problem, state, fast_attempts)
    status = first_that_holds(
        (state.status != 0, state.status),
        (has_arrived, Status.SUCCESS),
        ((cannot_shrink | too_many_rejections) & (fault != 0), status_of(fault)),
        (cannot_shrink, Status.STEP_TOO_SMALL),
        (too_many_rejections, Status.TOO_MANY_REJECTIONS),
        (~is_sound, Status.BAD_OPTION),
        (below_precision, Status.TOLERANCE_TOO_SMALL),
        (chatters, Status.CHATTERING),
        (state.steps + state.rejected_steps >= problem.max_steps, Status.MAX_STEPS),
        (fast_attempts >= problem.max_total_fast_steps.astype(int), Status.MAX_FAST_STEPS),
    )
    is_done = has_arrived & state.move.settles
    return state._replace(running=~is_done & (status == 0), status=status)


def _look_for_chatter(
    problem: TracedProblem, state: State, fast_attempts: Count
) -> tuple[State, Flag]:
    """Whether steps keep failing, and gain so little time that the limits will not suffice."""
    if state.last_look is None:
        return state, jnp.array(False)
    dtype = state.forward_time.dtype
    slow_failures = state.rejected_steps.astype(int)
    now = Effort(
        forward_time=state.forward_time,
        fast_attempts=fast_attempts,
        slow_attempts=(state.steps + state.rejected_steps).astype(int),
        failures=state.work.rejected_fast_steps + _FAST_ATTEMPTS_PER_STEP * slow_failures,
    )
    window = jax.tree.map(lambda new, old: (new - old).astype(dtype), now, state.last_look)
    windows_left = (problem.grid.last - state.forward_time) / window.forward_time
    fast_limit = _CHATTER_PATIENCE * problem.max_total_fast_steps.astype(dtype)
    is_hopeless = windows_left * window.fast_attempts > fast_limit
    is_hopeless |= windows_left * window.slow_attempts > problem.max_steps.astype(dtype)
    keeps_failing = window.failures > _CHATTER_FAILURES * window.fast_attempts
    is_due = window.fast_attempts >= _CHATTER_PERIOD
    state = state._replace(last_look=select(is_due, now, state.last_look))
    return state, is_due & is_hopeless & keeps_failing
