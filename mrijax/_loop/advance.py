"""One turn of the loop: attempt a slow step, judge it, commit it, and apply any jump that waits.

In lockstep a finished member goes through the motions with `running` false. It then starts no fast
step or Newton iteration, accepts nothing, and writes only to rows that are spare.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from mrijax._fast.arithmetic import Sum
from mrijax._fast.contract import Work
from mrijax._jax.trees import count, read_row, select, when, when_any
from mrijax._loop import delays, jumps, nonnegative, rows
from mrijax._loop.conclude import conclude
from mrijax._loop.history import write_history
from mrijax._loop.judge import approves, judge
from mrijax._loop.observer import Observer
from mrijax._loop.state import Move, Problem, Records, Solver, State
from mrijax._loop.step_end import choose_end
from mrijax._slow.contract import Observations, SlowState, SlowStep, SlowTask

_ATTEMPTS_TO_LOCATE = 400  # an event, beyond those that the solution needs


def advance(
    solver: Solver, problem: Problem, state: State, records: Records
) -> tuple[State, Records]:
    """Attempt one step, unless a jump waits."""
    steps = state.running & ~jumps.waits(problem, state)
    end, lag = choose_end(solver, problem, state)
    task = _slow_task(solver, problem, state, end, steps, None)
    search = state.search and state.search._replace(bracket=jnp.full_like(end, jnp.inf))
    attempted = _take_step(solver, task, state, search, records.ys)
    accepted, step, judged = judge(solver, problem, state, task, attempted)

    move = _move_of(problem, state, end, step)
    judged_and_seen = judged._replace(lag=lag, search=step.observations.search)
    arrived = _arrive(solver, problem, judged_and_seen, step, move)
    taken, rejected = count(accepted), count(steps & ~accepted)
    if step.inner_attempts is not None:
        inner_taken, inner_rejected = step.inner_attempts
        taken = jnp.where(accepted, inner_taken, 0)
        rejected = jnp.where(steps, jnp.maximum(rejected, inner_rejected), 0)
    new = select(accepted, arrived, judged)._replace(
        steps=state.steps + taken,
        rejected_steps=state.rejected_steps + rejected,
        rejections=jnp.where(accepted, 0, state.rejections + count(steps)),
        work=state.work.plus(_as_totals(step.work, steps)),
    )
    records = records._replace(ys=step.observations.rows)
    if records.history is not None:
        reached = end if step.reached is None else move.clock
        written = write_history(solver, problem, records.history, state, reached, step, accepted)
        records = records._replace(history=written)
    changes = accepted | (state.running & ~steps)
    new, records = _finish(solver, problem, state, new, records, task, changes, None)
    return conclude(solver, problem, state, new, step.fault), records


def retake(
    solver: Solver, problem: Problem, state: State, records: Records, move: Move
) -> tuple[State, Records, Array]:
    """Take a turn again as it was decided, for reverse mode. Also whether that went well."""
    steps = state.running & ~jumps.waits(problem, state)
    task = _slow_task(solver, problem, state, move.end, steps, move)
    step = _take_step(solver, task, state, None, records.ys)
    search = state.search and state.search._replace(fired=move.fired)
    new = select(steps, _arrive(solver, problem, state._replace(search=search), step, move), state)
    records = records._replace(ys=step.observations.rows)
    new, records = _finish(solver, problem, state, new, records, task, state.running, move.settles)
    return new, records, ~steps | (step.fault == 0)


def _as_totals(work: Work, wanted: Array) -> Work:
    """A step's counts in the width of a whole solve's."""
    *counts, middle = work
    wide = [jnp.where(wanted, x, 0).astype(int) for x in (*counts, *middle)]
    return Work._make((*wide[: len(counts)], tuple(wide[len(counts) :])))


def _slow_task(
    solver: Solver, problem: Problem, state: State, end: Array, wanted: Array, move: Move | None
) -> SlowTask:
    """The step from the state to the clock reading `end`."""
    grid, proposal, y = problem.grid, state.proposal, state.y
    interval = grid.interval(state.stop, state.clock, end, solver.method.overshoots)
    tolerance = jnp.ones_like(end)
    if proposal.ratio is None:
        tolerance = jnp.fmax(proposal.fast_tolerance, problem.equation.norm.rounding(y.value))
    observer = _observer(solver, problem, state, end, move) if solver.looks_inside else None
    # The slope at a stop belongs to the step before it if that step needs it, and else to the next.
    needs_own = solver.checks | (observer is not None and observer.until > 0)
    towards = jnp.where(needs_own, state.stop, _stop_after(problem, state, end))
    return SlowTask(
        equation=problem.equation,
        interval=interval,
        y=y,
        ratio=proposal.ratio,
        tolerance=tolerance,
        budget=problem.max_fast_steps,
        attempts_left=problem.max_steps - state.steps - state.rejected_steps,
        active=wanted,
        reach=jnp.ones_like(end) if move is None else move.reached,
        approve=partial(approves, solver, problem, state, end) if move is None else _always,
        needs_end_slope=needs_own | (end < grid.last),
        end_time=grid.time(towards, end),
        observer=observer,
    )


def _always(*errors: Array) -> Array:
    return jnp.array(True)


def _observer(
    solver: Solver, problem: Problem, state: State, end: Array, move: Move | None
) -> Observer:
    grid = problem.grid
    beyond = grid.skip_saves(state.saved, end, inclusive=False) if move is None else move.saved
    # The fast solve lands on each save, and may close in on an event.
    budget = beyond - state.saved + _ATTEMPTS_TO_LOCATE
    whole, yes = jnp.ones_like(end), jnp.array(True)
    observer = Observer(grid, state.clock, end, beyond, whole, budget, problem.events, yes)
    if problem.events is not None and move is None:
        return observer
    until = jnp.where(beyond > state.saved, observer.next_time(beyond - 1), 0)
    if move is not None and move.fired is not None and move.tau is not None:
        until = jnp.where(move.fired.any(), jnp.maximum(until, move.tau), until)
    return replace(observer, until=until, events=None)


def _take_step(solver: Solver, task: SlowTask, state: State, search: Any, ys: Any) -> SlowStep:
    if solver.looks_inside:
        return solver.method.step(task, state.slow, Observations(state.saved, search, ys))
    return solver.method.step(task, state.slow, Observations(rows=ys))


def _stop_after(problem: Problem, state: State, clock: Array) -> Array:
    """The index of the next stop once the clock reads this."""
    stop, following = read_row((problem.grid.stops, problem.grid.next_stop), state.stop)
    return jnp.where((clock == stop) & (clock < problem.grid.last), following, state.stop)


def _move_of(problem: Problem, state: State, end: Array, step: SlowStep) -> Move:
    saved, search, _ = step.observations
    saved = state.saved if saved is None else saved

    def clock_at(tau: Array) -> Array:
        inside = jnp.minimum(state.clock + tau * (end - state.clock), end)
        # Rounding must not put the clock after a save that was not reached.
        return jnp.minimum(jnp.where(tau >= 1, end, inside), read_row(problem.grid.saves, saved))

    move = Move(end, clock=end, reached=jnp.ones_like(end), saved=saved, settles=jnp.array(True))
    if step.reached is not None:
        move = move._replace(clock=clock_at(step.reached), reached=step.reached)
    if search is None:
        return move
    return move._replace(
        clock=jnp.where(search.fired.any(), clock_at(search.bracket), move.clock),
        tau=search.tau,
        before=search.before,
        beyond=search.beyond,
        fired=search.fired,
    )


def _arrive(solver: Solver, problem: Problem, state: State, step: SlowStep, move: Move) -> State:
    """The state after an accepted step. At a jump or an event, y follows that time's changes."""
    grid, equation, y, delay = problem.grid, problem.equation, step.y, state.delay
    stop = _stop_after(problem, state, move.clock)
    if solver.moves_jumps:
        moved = delays.change_in(read_row(grid.stop_times, state.stop))
        delay = jnp.where(stop != state.stop, moved, delay)
        change = partial(delays.shift, equation, grid.time(state.stop, move.clock), y.value, delay)
        y = y.plus(when(stop != state.stop, partial(change, solver.order), jnp.zeros_like(y.value)))
    if move.fired is not None:
        at_event = partial(_at_event, solver, problem, state, step.observed_y, move)
        y, delay = when(move.fired.any(), at_event, (y, delay))
    return state._replace(
        y=nonnegative.project(problem.nonnegative, y),
        slow=state.slow._replace(values=step.state.values),
        delay=delay,
        clock=move.clock,
        lag=jnp.where(move.clock == move.end, state.lag, 0),
        stop=stop,
        saved=move.saved,
        move=move,
    )


def _at_event(
    solver: Solver, problem: Problem, state: State, y: Array, move: Move
) -> tuple[Sum, Array]:
    """The state just beyond an event, with the derivatives of the one just before it."""
    assert problem.events is not None and move.fired is not None
    assert move.before is not None and move.beyond is not None
    if not solver.order:
        return Sum.of(move.beyond), state.delay
    interval = problem.grid.interval(state.stop, state.clock, move.end, overshoots=False)
    t, y = interval.time(move.tau), delays.pinned(y, move.before)
    first = jnp.arange(len(move.fired), dtype=jnp.int32) == count(jnp.argmax(move.fired))
    delay = delays.event_delay(
        problem.equation, problem.events.condition, first, t, y, solver.order
    )
    y += delays.shift(problem.equation, t, y, delay, solver.order)
    return Sum.of(delays.pinned(y, move.beyond)), delay


def _finish(
    solver: Solver,
    problem: Problem,
    before: State,
    state: State,
    records: Records,
    task: SlowTask,
    changes: Array,
    settles: Array | None,
) -> tuple[State, Records]:
    """Apply a jump if one waits. Once none does, renew the slopes and write the save, if any."""
    grid, stale = problem.grid, changes & jumps.waits(problem, state)
    state, records = jumps.jump(solver, problem, state, records, changes)
    if settles is None:
        settles = ~jumps.waits(problem, state) | (state.status != 0)
    if solver.has_jumps:
        at_jump = (state.stop != before.stop) & (read_row(grid.margins, before.stop) > 0)
        other_side = task.end_time != grid.time(state.stop, state.clock)
        stale |= at_jump & (other_side | solver.moves_jumps)
    if solver.has_jumps or (problem.events is not None and not problem.events.terminal.all()):
        state = _renew(solver, problem, state, stale & settles & (state.status == 0))
    saved = grid.skip_saves(state.saved, state.clock, inclusive=True)
    saves = changes & settles & (saved > state.saved)
    # Only the first of repeated saves is written.
    ys = rows.write(records.ys, state.saved, state.y.value, saves)
    return state._replace(
        saved=jnp.where(saves, saved, state.saved),
        move=state.move._replace(settles=jnp.where(changes, settles, state.move.settles)),
        turns=state.turns + count(changes),
    ), records._replace(ys=ys)


def _renew(solver: Solver, problem: Problem, state: State, wanted: Array) -> State:
    """After a jump, bring y back to the unmoved time, and evaluate the slow term beyond it."""
    equation, t = problem.equation, problem.grid.time(state.stop, state.clock)

    def renewed(now: tuple[Sum, Array, SlowState, Work]) -> tuple[Sum, Array, SlowState, Work]:
        y, delay, slow, work = now
        if solver.order:
            y = y.plus(delays.shift(equation, t + delay, y.value, -delay, solver.order))
        slow, more = solver.method.restart(equation, t, y.value, slow)
        return y, jnp.zeros_like(delay), slow, work.plus(more)

    y, delay, slow, work = when_any(wanted, renewed, (state.y, state.delay, state.slow, state.work))
    return state._replace(y=y, delay=delay, slow=slow, work=work)
