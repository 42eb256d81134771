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
from mrijax._slow.stages import SlowTask, Stages

_ATTEMPTS_TO_LOCATE = 400  # an event, beyond those that the solution needs


def advance(
    solver: Solver, problem: Problem, state: State, records: Records
) -> tuple[State, Records]:
    """Attempt one step, unless a jump waits."""
    steps = state.running & ~jumps.waits(problem, state)
    end, lag = choose_end(solver, problem, state)
    task = _slow_task(solver, problem, state, end, steps, None)
    search = state.search and state.search._replace(bracket=jnp.full_like(end, jnp.inf))
    stages = _take_step(solver, task, state, search, records.ys)
    accepted, fault, stages, judged = judge(solver, problem, state, task, stages)

    move = _move_of(problem, state, task, end, stages)
    arrived = _arrive(solver, problem, judged._replace(lag=lag, search=stages.search), stages, move)
    new = select(accepted, arrived, judged)._replace(
        steps=state.steps + count(accepted),
        rejected_steps=state.rejected_steps + count(steps & ~accepted),
        rejections=jnp.where(accepted, 0, state.rejections + count(steps)),
        work=state.work.plus(_as_totals(stages.work, steps)),
    )
    records = records._replace(ys=stages.rows)
    if records.history is not None:
        written = write_history(solver, problem, records.history, state, end, stages, accepted)
        records = records._replace(history=written)
    changes = accepted | (state.running & ~steps)
    new, records = _finish(solver, problem, state, new, records, task, changes, None)
    return conclude(solver, problem, state, new, fault), records


def retake(
    solver: Solver, problem: Problem, state: State, records: Records, move: Move
) -> tuple[State, Records, Array]:
    """Take a turn again as it was decided, for reverse mode. Also whether that went well."""
    steps = state.running & ~jumps.waits(problem, state)
    task = _slow_task(solver, problem, state, move.end, steps, move)
    stages = _take_step(solver, task, state, None, records.ys)
    search = state.search and state.search._replace(fired=move.fired)
    new = select(
        steps, _arrive(solver, problem, state._replace(search=search), stages, move), state
    )
    records = records._replace(ys=stages.rows)
    new, records = _finish(solver, problem, state, new, records, task, state.running, move.settles)
    return new, records, ~steps | (stages.fault == 0)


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
    interval = grid.interval(state.stop, state.clock, end, solver.stepper.overshoots)
    tolerance = jnp.ones_like(end)
    if proposal.ratio is None:
        tolerance = jnp.fmax(proposal.fast_tolerance, problem.equation.norm.rounding(y.value))
    observer = _observer(solver, problem, state, end, move) if solver.looks_inside else None
    # The slope at a stop belongs to the step before it if that step needs it, and else to the next.
    needs_own = solver.checks | (observer is not None and observer.until > 0)
    towards = jnp.where(needs_own, state.stop, _stop_after(problem, state, end))
    return SlowTask(
        *(problem.equation, interval, y, state.slopes, state.choice.table),
        *(proposal.ratio, tolerance, problem.max_fast_steps, wanted),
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
    grid, stages = problem.grid, max(table.stages for table in solver.stepper.tables)
    beyond = grid.skip_saves(state.saved, end, inclusive=False) if move is None else move.saved
    # The extension covers every leg, lands on each save, and may close in on an event.
    budget = jnp.minimum(problem.max_fast_steps, 2**30 // stages) * stages
    budget += beyond - state.saved + _ATTEMPTS_TO_LOCATE
    whole, yes = jnp.ones_like(end), jnp.array(True)
    observer = Observer(grid, state.clock, end, beyond, whole, budget, problem.events, yes)
    if problem.events is not None and move is None:
        return observer
    until = jnp.where(beyond > state.saved, observer.next_time(beyond - 1), 0)
    if move is not None and move.fired is not None and move.tau is not None:
        until = jnp.where(move.fired.any(), jnp.maximum(until, move.tau), until)
    return replace(observer, until=until, events=None)


def _take_step(solver: Solver, task: SlowTask, state: State, search: Any, ys: Any) -> Stages:
    if not solver.looks_inside:
        return solver.stepper.step(task, state.fast, state.factors)._replace(rows=ys)
    return solver.stepper.step(task, state.fast, state.factors, state.saved, search, ys)


def _stop_after(problem: Problem, state: State, clock: Array) -> Array:
    """The index of the next stop once the clock reads this."""
    stop, following = read_row((problem.grid.stops, problem.grid.next_stop), state.stop)
    return jnp.where((clock == stop) & (clock < problem.grid.last), following, state.stop)


def _move_of(problem: Problem, state: State, task: SlowTask, end: Array, stages: Stages) -> Move:
    saved, search = state.saved if stages.saved is None else stages.saved, stages.search
    move = Move(end, end, saved, jnp.array(True))
    if search is None:
        return move
    # Rounding must not put the event after a save that was not reached.
    clock = jnp.minimum(task.observer.clock(search.bracket), read_row(problem.grid.saves, saved))
    clock = jnp.where(search.fired.any(), clock, end)
    return Move(
        end, clock, saved, move.settles, search.tau, search.before, search.beyond, search.fired
    )


def _arrive(solver: Solver, problem: Problem, state: State, stages: Stages, move: Move) -> State:
    """The state after an accepted step. At a jump or an event, y follows that time's changes."""
    grid, equation, y, delay = problem.grid, problem.equation, stages.stage, state.delay
    stop = _stop_after(problem, state, move.clock)
    if solver.moves_jumps:
        moved = delays.change_in(read_row(grid.stop_times, state.stop))
        delay = jnp.where(stop != state.stop, moved, delay)
        change = partial(delays.shift, equation, grid.time(state.stop, move.clock), y.value, delay)
        y = y.plus(when(stop != state.stop, partial(change, solver.order), jnp.zeros_like(y.value)))
    if move.fired is not None:
        at_event = partial(_at_event, solver, problem, state, stages.aside.value, move)
        y, delay = when(move.fired.any(), at_event, (y, delay))
    return state._replace(
        y=nonnegative.project(problem.nonnegative, y),
        slopes=stages.end_slopes(len(state.slopes)),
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

    def renewed(*_: Any) -> tuple[Sum, Array, tuple[Array, ...]]:
        y, delay = state.y, state.delay
        if solver.order:
            y = y.plus(delays.shift(equation, t + delay, y.value, -delay, solver.order))
        return y, jnp.zeros_like(delay), equation.slow_slopes(t, y.value)

    y, delay, slopes = when_any(wanted, renewed, (state.y, state.delay, state.slopes))
    work = state.work.plus(Work(slow_evals=wanted.astype(int) * len(slopes)))
    return state._replace(y=y, delay=delay, slopes=slopes, work=work)
