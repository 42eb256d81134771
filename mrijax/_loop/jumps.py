"""Resets and impulses: changes of the state that take no time.

Each turn of the loop applies the resets that wait, or else one impulse.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mrijax._fast.arithmetic import Sum
from mrijax._jax.trees import count, read_row, when
from mrijax._loop import delays, events, nonnegative, rows
from mrijax._loop.grid import spacing
from mrijax._loop.state import Problem, Records, Solver, State
from mrijax._loop.status import Status, first_that_holds


def _impulse_waits(problem: Problem, state: State) -> Array:
    if state.impulse is None:
        return jnp.array(False)
    return problem.grid.direction * read_row(problem.impulses[0], state.impulse) <= state.clock


def _event_waits(state: State) -> Array:
    return jnp.array(False) if state.search is None else state.search.fired.any()


def waits(problem: Problem, state: State) -> Array:
    """Whether a jump must come before the next step."""
    return _impulse_waits(problem, state) | _event_waits(state)


def jump(
    solver: Solver, problem: Problem, state: State, records: Records, wanted: Array
) -> tuple[State, Records]:
    """Apply what waits, if anything does."""
    fires = wanted & _event_waits(state)
    if state.search is not None:
        both = state, records._replace(ys=None, history=None)
        state, noted = when(fires, partial(_fire, solver, problem, *both), both)
        records = noted._replace(ys=records.ys, history=records.history)
    if state.impulse is not None:
        kicks = wanted & ~fires & _impulse_waits(problem, state)
        state = when(kicks, partial(_kick, solver, problem, state), state)
    return state, records


def _land(problem: Problem, state: State, y: Array, applied: Array | None) -> State:
    """The state with y in its place, and with what that does to the conditions."""
    search, t = state.search, problem.grid.direction * state.clock
    finite = jnp.isfinite(y).all()
    new = nonnegative.project(problem.nonnegative, Sum.of(y))
    if search is not None and problem.events is not None:
        applied = jnp.zeros_like(search.fired) if applied is None else applied
        old, values = lax.map(partial(problem.events.values, t), jnp.stack([state.y.value, y]))
        since = state.clock - search.last_clock
        step = jnp.where(since > 0, jnp.minimum(since, state.proposal.step), state.proposal.step)
        search = events.after_jump(problem.events, search, applied, old, values, state.clock, step)
        finite &= ~jnp.isnan(values).any()
    status = first_that_holds((state.status != 0, state.status), (~finite, Status.NOT_FINITE))
    return state._replace(y=new, search=search, status=status)


def _kick(solver: Solver, problem: Problem, state: State) -> State:
    times, indices, apply = problem.impulses
    assert state.impulse is not None
    time, y, delay = read_row(times, state.impulse), state.y.value, state.delay
    if solver.moves_jumps or (solver.order and state.search is not None):
        t, delay = problem.grid.time(state.stop, state.clock), delays.change_in(time)
        y += delays.shift(problem.equation, t + state.delay, y, delay - state.delay, solver.order)
    y = apply(read_row(indices, state.impulse), time, y)
    return _land(problem, state._replace(impulse=state.impulse + 1, delay=delay), y, None)


def _fire(
    solver: Solver, problem: Problem, state: State, records: Records
) -> tuple[State, Records]:
    search, given = state.search, problem.events
    assert search is not None and given is not None
    t, y, fired = problem.grid.direction * state.clock + state.delay, state.y.value, search.fired
    for index, reset in enumerate(given.resets):
        if reset is not None:
            y = when((fired & (np.array(given.owners) == index)).any(), partial(reset, t, y), y)
    total, ends = search.events + count(fired).sum(dtype=jnp.int32), fired & given.terminal
    status = first_that_holds(
        (ends.any(), Status.EVENT),
        (events.piles_up(search), Status.EVENTS_PILED_UP),
        (total > problem.max_events, Status.MAX_EVENTS),
    )
    # A solve that fails here keeps the state that it arrived with.
    y = jnp.where(status > Status.EVENT.value, state.y.value, y)
    state = _land(problem, state._replace(status=status), y, fired)
    assert state.search is not None
    at_once = state.clock - search.last_clock <= 64 * spacing(state.clock)
    noted = state.search._replace(
        fired=state.search.fired & (state.status == 0),
        repeats=jnp.where(at_once, search.repeats + 1, 0),
        last_clock=state.clock,
        events=total,
        ended_by=jnp.where(ends.any(), count(jnp.argmax(ends)), -1),
    )
    return state._replace(search=noted), _record(solver, records, search.events, total, fired, t)


def _record(
    solver: Solver, records: Records, before: Array, after: Array, fired: Array, t: Array
) -> Records:
    if records.event_times is None:
        return records
    places = jnp.arange(solver.event_history, dtype=jnp.int32)
    new = (places >= before) & (places < after)
    records = records._replace(event_times=rows.fill(records.event_times, new, t))
    if records.event_indices is None:
        return records
    own_places = before + lax.associative_scan(jnp.add, count(fired)) - 1
    found = count(jnp.argmax(fired[None] & (own_places[None] == places[:, None]), axis=1))
    return records._replace(event_indices=jnp.where(new, found, records.event_indices))
