"""Jumps: the resets of events, and impulses. They change the state and take no time."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from mrijax._fast.arithmetic import Sum
from mrijax._jax.probes import has_forward_derivative
from mrijax._jax.trees import count, read_row, when, when_any
from mrijax._jax.types import Flag, Vector
from mrijax._loop import delays, events, nonnegative
from mrijax._loop.grid import smallest_step
from mrijax._loop.rebounds import find_rebounds
from mrijax._loop.records import Records, write_event
from mrijax._loop.state import Solver, State, TracedProblem
from mrijax._loop.status import Status, first_that_holds
from mrijax._loop.step_end import time_scale


def _impulse_is_due(problem: TracedProblem, state: State) -> Flag:
    if problem.impulses is None or state.impulse is None:
        return jnp.array(False)
    grid = problem.grid
    time = grid.direction * read_row(problem.impulses.times, state.impulse)
    # An impulse follows a stop at its own time. It also waits for one that only rounding has put
    # later, or the derivatives by the two times would depend on that rounding.
    next_stop = read_row(grid.stops, state.stop)
    is_tied = (state.forward_time < next_stop) & (next_stop - time <= smallest_step(time))
    waits = is_tied & (next_stop < read_row(grid.saves, state.saved))
    return (time <= state.forward_time) & ~waits


def _event_is_due(state: State) -> Flag:
    return jnp.array(False) if state.event_search is None else state.event_search.fired.any()


def is_pending(problem: TracedProblem, state: State) -> Flag:
    """Whether a jump must come before the next step."""
    return _impulse_is_due(problem, state) | _event_is_due(state)


def apply_next(
    solver: Solver, problem: TracedProblem, state: State, records: Records, active: Flag
) -> tuple[State, Records]:
    """Apply the resets of all entries that have fired, or else one impulse that is due."""
    fires = active & _event_is_due(state)
    if problem.events is not None:
        records = write_event(solver, problem, records, state, fires)
        state = when_any(fires, partial(_apply_resets, solver, problem), state)
    if problem.impulses is not None:
        is_due = active & ~fires & _impulse_is_due(problem, state)
        state = when(is_due, partial(_apply_impulse, solver, problem, state), state)
    return state, records


def _apply_impulse(solver: Solver, problem: TracedProblem, state: State) -> State:
    impulses = problem.impulses
    assert impulses is not None and state.impulse is not None
    time = read_row(impulses.times, state.impulse)
    y = state.y.value
    delay = state.delay
    if solver.moves_jumps or (solver.derivative_order and problem.events is not None):
        # y may have followed the time of an earlier jump. It now follows that of this one.
        t = problem.grid.time(state.stop, state.forward_time) + state.delay
        delay = delays.change_in(time)
        y += delays.shift(problem.equation, t, y, delay - state.delay, solver.derivative_order)
    y = impulses.apply(read_row(impulses.indices, state.impulse), time, y)
    state = state._replace(impulse=state.impulse + 1, delay=delay)
    if state.event_search is None:
        return _land(problem, state, y)
    no_entries = jnp.zeros_like(state.event_search.fired)
    return _resume_search(problem, _land(problem, state, y), no_entries, state.event_search.slack)


def _apply_resets(solver: Solver, problem: TracedProblem, state: State) -> State:
    search = state.event_search
    assert search is not None and problem.events is not None
    fired = search.fired
    t = problem.grid.direction * state.forward_time + state.delay
    y = state.y.value
    for index, reset in enumerate(problem.events.resets):
        if reset is not None:
            is_own = np.array(problem.events.owners) == index
            y = when((fired & is_own).any(), partial(reset, t, y), y)

    total = search.events + count(fired).sum(dtype=jnp.int32)
    terminal = fired & problem.events.terminal
    status = first_that_holds(
        (terminal.any(), Status.EVENT),
        (search.pile_up.has_happened(fired), Status.EVENTS_PILED_UP),
        (total > problem.max_events, Status.MAX_EVENTS),
    )
    ended_by = jnp.where(terminal.any(), count(jnp.argmax(terminal)), -1)
    counted = state._replace(
        status=status, event_search=search._replace(events=total, ended_by=ended_by)
    )
    # A solve that fails here keeps the state that it arrived with.
    new = _land(problem, counted, jnp.where(status > Status.EVENT.value, state.y.value, y))
    if not problem.events.terminal.all():
        new = _after_resets(solver, problem, state, new)
    assert new.event_search is not None
    return new._replace(
        event_search=new.event_search._replace(fired=new.event_search.fired & (new.status == 0))
    )


def _land(problem: TracedProblem, state: State, y: Vector) -> State:
    """The state with the y that a jump has left."""
    state = _failed_unless(jnp.isfinite(y).all(), state)
    return state._replace(y=nonnegative.project(problem.nonnegative, Sum.of(y)))


def _failed_unless(is_finite: Flag, state: State) -> State:
    status = first_that_holds((state.status != 0, state.status), (~is_finite, Status.NOT_FINITE))
    return state._replace(status=status)


def _resume_search(problem: TracedProblem, state: State, applied: Array, slack: Array) -> State:
    """The state after a jump, with what the jump has done to the conditions."""
    search = state.event_search
    assert search is not None and problem.events is not None
    values = problem.events.values(problem.grid.direction * state.forward_time, state.y.value)
    since = state.forward_time - search.pile_up.last_event
    scale = time_scale(problem, state)
    scale = jnp.where(since > 0, jnp.minimum(since, scale), scale)
    search = events.after_jump(problem.events, search, applied, slack, values, scale)
    return _failed_unless(~jnp.isnan(values).any(), state._replace(event_search=search))


def _after_resets(solver: Solver, problem: TracedProblem, before: State, state: State) -> State:
    """The state after resets, with the search ready to go on and to notice a pile-up."""
    old = before.event_search
    assert old is not None and problem.events is not None
    t = problem.grid.direction * state.forward_time
    resolution = events.resolution_at(problem.events, old, t, before.y.value)
    state = _resume_search(problem, state, old.fired, slack=2 * resolution)
    search = state.event_search
    assert search is not None

    stays_at_zero = old.fired & (search.signs == 0)
    has_changed = (state.y.value != before.y.value).any()
    may_rebound = stays_at_zero.any() & has_changed & (state.status == 0)
    rebounds = jnp.zeros_like(stays_at_zero)
    if has_forward_derivative(problem.events.condition, t, state.y.value):
        rebounds, work = when_any(
            may_rebound,
            lambda _: find_rebounds(solver, problem, before, state),
            (rebounds, state.work),
        )
        state = state._replace(work=work)

    # An entry that simply passes through zero cannot get lost there.
    passes_through = stays_at_zero & ~rebounds
    pile_up = old.pile_up.after_event(
        old.fired,
        resolution=jnp.where(passes_through, 0, resolution),
        rebound_side=jnp.where(stays_at_zero & rebounds, old.signs, 0),
        time=state.forward_time,
    )
    pile_up = pile_up.after_sample(search.values, search.signs)
    return state._replace(event_search=search._replace(pile_up=pile_up))
