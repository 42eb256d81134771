"""Commit an accepted step: move the state to its end, and get ready to go on from there.

Much of this serves derivatives by the time of a jump; `delays.py` explains how. That code is
traced only while `solver.derivative_order` is above zero.
"""

from functools import partial

import jax.numpy as jnp
from jax import lax

from mrijax._fast.arithmetic import Sum
from mrijax._fast.contract import Work
from mrijax._fast.excitation import stir_probe
from mrijax._jax.trees import count, read_row, select, when, when_any
from mrijax._jax.types import Count, Flag, Time, Vector
from mrijax._loop import delays, jumps, nonnegative, ties
from mrijax._loop.nonnegative import ReleaseSearch
from mrijax._loop.records import Records, write_save
from mrijax._loop.state import Move, Solver, State, TracedProblem
from mrijax._loop.step_end import time_scale
from mrijax._slow.contract import SlowState, SlowStep, SlowTask
from mrijax._slow.equation import Equation

# The first step after a moving impulse may change the state by this share of itself. Steps then
# grow fivefold at most, so about three of them lie within a transient.
_FIRST_CHANGE = 0.05


def arrive(
    solver: Solver, problem: TracedProblem, state: State, step: SlowStep, move: Move
) -> State:
    """The state after an accepted step, before any jump there."""
    y = step.y
    delay = state.delay
    stop = problem.grid.stop_after(state.stop, move.forward_time)
    if move.leaves_zero is not None:
        y = select(move.leaves_zero, Sum.of(step.observed_y), y)
    if solver.moves_jumps:
        at_stop = partial(_at_stop, solver, problem, state, move.forward_time, stop)
        y, delay = when_any(stop != state.stop, at_stop, (y, delay))
    if move.crossing is not None:
        at_event = partial(_at_event, solver, problem, state, step.observed_y, move)
        y, delay = when(move.crossing.fired.any(), at_event, (y, delay))
    return state._replace(
        y=nonnegative.project(problem.nonnegative, y),
        slow=state.slow._replace(values=step.state.values),
        delay=delay,
        forward_time=move.forward_time,
        lag=jnp.where(move.forward_time == move.end, state.lag, 0),
        stop=stop,
        saved=move.saved,
        move=move,
    )


def _at_stop(
    solver: Solver,
    problem: TracedProblem,
    state: State,
    forward_time: Time,
    next_stop: Count,
    arrived: tuple[Sum, Time],
) -> tuple[Sum, Time]:
    """The state at a stop as it moves with the stop's time, and the delay of that time."""
    grid = problem.grid
    y, _ = arrived
    before = grid.time(state.stop, forward_time)
    delay = delays.change_in(read_row(grid.stop_times, state.stop))
    y = y.plus(delays.shift(problem.equation, before, y.value, delay, solver.derivative_order))
    after = grid.time(next_stop, forward_time)
    return y.plus(ties.correction(solver, problem, before, after, y.value, delay)), delay


def _at_event(
    solver: Solver, problem: TracedProblem, state: State, y: Vector, move: Move
) -> tuple[Sum, Time]:
    """The state just beyond an event, with the derivatives of y just before it, and its delay."""
    crossing = move.crossing
    assert problem.events is not None and crossing is not None and move.tau is not None
    if not solver.derivative_order:
        return Sum.of(crossing.beyond), state.delay
    interval = problem.grid.interval(state.stop, state.forward_time, move.end, overshoots=False)
    t = interval.time(move.tau)
    y = delays.pinned(y, crossing.before)
    # Of entries that fire together, the first sets the time.
    entry = jnp.arange(len(crossing.fired), dtype=jnp.int32) == count(jnp.argmax(crossing.fired))
    condition = problem.events.condition
    delay = delays.event_delay(problem.equation, condition, entry, t, y, solver.derivative_order)
    y += delays.shift(problem.equation, t, y, delay, solver.derivative_order)
    return Sum.of(delays.pinned(y, crossing.beyond)), delay


def settle(
    solver: Solver,
    problem: TracedProblem,
    before: State,
    state: State,
    records: Records,
    task: SlowTask,
    active: Flag,
    settles: Flag | None = None,
) -> tuple[State, Records]:
    """Apply a jump if one is due. Once none is, restart the method if need be, and write a save.

    Args:
        solver: The structure of the solve.
        problem: Its numbers.
        before: The state at the start of this turn.
        state: The state after the turn's step.
        records: What has been written so far.
        task: The turn's step.
        active: Whether the turn has accepted its step or has a jump to apply.
        settles: Whether no further jump is due, if that is known from taking the turn before.
    """
    needs_restart = active & _breaks_history(solver, problem, before, state, task)
    state, records = jumps.apply_next(solver, problem, state, records, active)
    if settles is None:
        settles = ~jumps.is_pending(problem, state) | (state.status != 0)
    has_resets = problem.events is not None and not problem.events.terminal.all()
    if solver.has_jumps or has_resets or problem.nonnegative is not None:
        state = _restart(solver, problem, state, needs_restart & settles & (state.status == 0))

    saved = problem.grid.skip_saves(state.saved, state.forward_time, inclusive=True)
    is_at_save = active & settles & (saved > state.saved)
    records = write_save(problem, records, state, is_at_save)
    state = state._replace(
        saved=jnp.where(is_at_save, saved, state.saved),
        move=state.move._replace(settles=jnp.where(active, settles, state.move.settles)),
        turns=state.turns + count(active),
    )
    return state, records


def _breaks_history(
    solver: Solver, problem: TracedProblem, before: State, state: State, task: SlowTask
) -> Flag:
    """Whether what the method knows of the slow term will not hold at the next step's start."""
    grid = problem.grid
    is_broken = jumps.is_pending(problem, state)
    if state.move.leaves_zero is not None:
        is_broken |= state.move.leaves_zero
    if solver.has_jumps:
        f_may_jump = (state.stop != before.stop) & (read_row(grid.margins, before.stop) > 0)
        knows_wrong_side = task.end_time != grid.time(state.stop, state.forward_time)
        is_broken |= f_may_jump & (knows_wrong_side | solver.moves_jumps)
    return is_broken


def _restart(solver: Solver, problem: TracedProblem, state: State, active: Flag) -> State:
    """After a jump, let the method start again.

    For the derivatives, y has followed the jump's time by the state's `delay`. It is first shifted
    back, since the steps take their times as constants.
    """
    equation = problem.equation
    t = problem.grid.time(state.stop, state.forward_time)

    def restarted(now: tuple[Sum, Time, SlowState, Work]) -> tuple[Sum, Time, SlowState, Work]:
        y, delay, slow, work = now
        # This comes first, as the shift may be huge, and stirring would make a part of it last.
        if solver.moves_jumps and equation.norm.slack is not None:
            y = stir_probe(y, state.stop)
        if solver.derivative_order:
            y = y.plus(delays.shift(equation, t + delay, y.value, -delay, solver.derivative_order))
        slow, more_work = solver.method.restart(equation, t, y.value, slow)
        return y, jnp.zeros_like(delay), slow, work.plus(more_work)

    y, delay, slow, work = when_any(
        active, restarted, (state.y, state.delay, state.slow, state.work)
    )
    state = state._replace(y=y, delay=delay, slow=slow, work=work)
    if solver.moves_jumps and problem.impulses is not None and solver.checks_end:
        step = when_any(active, partial(_within_transient, equation, t, y), state.proposal.step)
        state = state._replace(proposal=state.proposal._replace(step=step))
    if state.release_search is None:
        return state
    fresh = ReleaseSearch.first(y.value, time_scale(problem, state))
    return state._replace(release_search=select(active, fresh, state.release_search))


def _within_transient(equation: Equation, t: Time, y: Sum, step: Time) -> Time:
    """The step after an impulse, shortened to resolve the motion that this has set off.

    The derivative by the impulse's time starts as large as f. If that is stiff, a long step gives
    the slow term's first value far too much weight, which a large probe need not show.
    """
    equation, t, state = lax.stop_gradient((equation, t, y.value))
    longest = _FIRST_CHANGE * jnp.abs(state).max() / jnp.abs(equation.slope(t, state)).max()
    return jnp.where(longest > 0, jnp.minimum(step, longest), step)
