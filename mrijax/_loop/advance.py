"""One turn of the loop: attempt a slow step, judge it, commit it, and apply a jump that is due.

A jump is a reset or an impulse. Each turn applies at most one. If another is due at the same time,
the next turn attempts no step and applies that.

In lockstep a finished member goes through the motions with `running` false. It then starts no fast
step or Newton iteration, accepts nothing, and writes only to spare rows.
"""

import jax
import jax.numpy as jnp

from mrijax._jax.trees import count, select
from mrijax._jax.types import Flag
from mrijax._loop import jumps
from mrijax._loop.attempt import move_of, new_task, repeated_task, take_step
from mrijax._loop.commit import arrive, settle
from mrijax._loop.conclude import conclude
from mrijax._loop.judge import judge
from mrijax._loop.observer import Searches
from mrijax._loop.records import Records, keep_state, write_step
from mrijax._loop.state import Move, Solver, State, TracedProblem
from mrijax._loop.step_end import choose_end
from mrijax._slow.contract import SlowStep


def advance(
    solver: Solver, problem: TracedProblem, state: State, records: Records
) -> tuple[State, Records]:
    """Take one turn of the loop."""
    only_jumps = state.running & jumps.is_pending(problem, state)
    attempting = state.running & ~only_jumps

    # Attempt a step. The saves inside it are written now, and again if it is rejected.
    end, lag = choose_end(solver, problem, state)
    task = new_task(solver, problem, state, end, attempting)
    step = take_step(solver, problem, state, task, records.ys)
    records = records._replace(ys=step.observations.rows)

    # Judge it. The controller learns from it whether or not it is accepted.
    accepted, step, judged = judge(solver, problem, state, task, step)
    judged = _with_counts(judged, step, attempting, accepted)

    # Commit it, if it is accepted.
    move = move_of(problem, state, end, step)
    committing = _with_searches(judged._replace(lag=lag), step)
    arrived = arrive(solver, problem, committing, step, move)
    new = select(accepted, arrived, judged)
    # An event does not shorten the step that is recorded, but a window that ends early does.
    covered = end if step.reached is None else move.forward_time
    records = write_step(solver, problem, records, state, covered, step, accepted)

    # Apply a jump, and write the save at the new time once no other jump is due.
    changed = accepted | only_jumps
    new, records = settle(solver, problem, state, new, records, task, changed)
    records = keep_state(records, new, changed & new.move.settles)
    return conclude(solver, problem, state, new, end - state.forward_time, step.fault), records


def retake(
    solver: Solver, problem: TracedProblem, state: State, records: Records, move: Move
) -> tuple[State, Records, Flag]:
    """Take a turn again as it was decided, for reverse mode. Also say whether that went well."""
    attempting = state.running & ~jumps.is_pending(problem, state)
    task = repeated_task(solver, problem, state, move, attempting)
    step = take_step(solver, problem, state, task, records.ys)
    records = records._replace(ys=step.observations.rows)

    arrived = arrive(solver, problem, state, step, move)
    if state.event_search is not None and move.crossing is not None:
        arrived = arrived._replace(
            event_search=state.event_search._replace(fired=move.crossing.fired)
        )
    new = select(attempting, arrived, state)
    new, records = settle(solver, problem, state, new, records, task, state.running, move.settles)
    return new, records, ~attempting | (step.fault == 0)


def _with_counts(state: State, step: SlowStep, attempting: Flag, accepted: Flag) -> State:
    """The state with the attempt added to its statistics."""
    is_rejected = attempting & ~accepted
    taken = count(accepted)
    rejected = count(is_rejected)
    if step.inner_attempts is not None:
        inner_taken, inner_rejected = step.inner_attempts
        taken = jnp.where(accepted, inner_taken, 0)
        rejected = jnp.where(attempting, jnp.maximum(rejected, inner_rejected), 0)
    # The totals of a solve are counted in wider integers than those of one step.
    work = jax.tree.map(lambda n: jnp.where(attempting, n, 0).astype(int), step.work)
    return state._replace(
        steps=state.steps + taken,
        rejected_steps=state.rejected_steps + rejected,
        rejections=jnp.where(accepted, 0, state.rejections + count(is_rejected)),
        work=state.work.plus(work),
    )


def _with_searches(state: State, step: SlowStep) -> State:
    """The state with what the observer has learned in the step."""
    searches = step.observations.search
    if not isinstance(searches, Searches):
        return state
    return state._replace(event_search=searches.events, release_search=searches.releases)
