"""What a solve writes down as it goes: saves, events, and the first steps.

These buffers are kept apart from the `State`, because they are large and the loop never reads
them. Each has a spare last row, which takes the writes of a member that has nothing to write.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mrijax._jax.trees import count, read_row, when, write_row
from mrijax._jax.types import Count, Flag, Time, Vector
from mrijax._loop import rows
from mrijax._loop.rows import Rows
from mrijax._loop.state import Solver, State, TracedProblem
from mrijax._slow.contract import SlowStep


class StepRows(NamedTuple):
    """The columns of `History`. The last two are indices into the slow method's names."""

    t: Array
    H: Array
    M: Array
    h: Array
    slow_error: Array
    fast_error: Array
    method: Array
    fast_solver: Array


class KeptSteps(NamedTuple):
    """The state at the start and after each of the first steps, for dense output."""

    forward_times: Array  # In forward time, and infinite in rows that are not yet written.
    ys: Array  # After any jump at that time.
    length: Count


class Records(NamedTuple):
    """All that is written down. A field that is None is not written."""

    ys: Rows = None
    history: StepRows | None = None
    history_length: Count | None = None
    # For each event its time, and then its flat row. Of entries that fire together, only the
    # first has its row written.
    event_rows: Rows = None
    event_indices: Array | None = None
    kept: KeptSteps | None = None
    # No jump came at the first time. The saves there are then made from y0, outside the loop.
    starts_from_y0: Flag | None = None


def row_of(problem: TracedProblem, t: Time, y: Vector) -> Array:
    """What is saved of the state y at the time t."""
    return y if problem.save is None else problem.save(t, y)


def first_records(solver: Solver, problem: TracedProblem, state: State) -> Records:
    """Blank records for the solve that begins in this state."""
    y = lax.stop_gradient(state.y.value)
    row = _zeros_for(lambda: row_of(problem, state.forward_time, y))
    records = Records(ys=rows.blank(problem.grid.save_count, row), starts_from_y0=state.saved > 0)
    if solver.history:
        sizes = rows.blank(solver.history, state.forward_time)
        indices = rows.blank(solver.history, count(0))
        history = StepRows(sizes, sizes, sizes, sizes, sizes, sizes, indices, indices)
        records = records._replace(history=history, history_length=count(0))
    if solver.event_history:
        records = records._replace(
            event_rows=jnp.full((solver.event_history + 1, 1 + row.size), jnp.nan, y.dtype),
            event_indices=jnp.full(solver.event_history, -1, jnp.int32),
        )
    if solver.dense:
        # The states at the two ends of n steps take n + 1 rows.
        forward_times = jnp.full(solver.dense + 2, jnp.inf, y.dtype)
        blank = KeptSteps(forward_times, rows.blank(solver.dense + 1, y), length=count(0))
        records = keep_state(records._replace(kept=blank), state, state.saved > 0)
    return records


def _zeros_for(compute: Callable[[], Array]) -> Array:
    like = jax.eval_shape(compute)
    return jnp.zeros(like.shape, like.dtype)


def _only_if(active: Flag, compute: Callable[[], Array]) -> Array:
    """The user's `save` may be costly, or not finite at a time that it was never meant for."""
    return when(active, compute, _zeros_for(compute))


def write_save(problem: TracedProblem, records: Records, state: State, active: Flag) -> Records:
    """Write the next save from the state, if the flag is set."""
    if records.ys is None:
        return records
    row = state.y.value
    if problem.save is not None:
        t = problem.grid.time_of_save(state.saved)
        row = _only_if(active, lambda: row_of(problem, t, state.y.value))
    return records._replace(ys=rows.write(records.ys, state.saved, row, active))


def write_event(
    solver: Solver, problem: TracedProblem, records: Records, state: State, active: Flag
) -> Records:
    """Record the entries that have fired in this state, before their resets are applied."""
    search = state.event_search
    if records.event_rows is None or search is None:
        return records
    active &= search.events < solver.event_history
    t = problem.grid.direction * state.forward_time + state.delay
    row = _only_if(active, lambda: jnp.append(t, row_of(problem, t, state.y.value)))
    records = records._replace(
        event_rows=rows.write(records.event_rows, search.events, row, active)
    )
    indices = records.event_indices
    if indices is None:
        return records

    def with_fired_entries() -> Array:
        places = jnp.arange(solver.event_history, dtype=jnp.int32)
        own_places = search.events + lax.associative_scan(jnp.add, count(search.fired)) - 1
        belongs = search.fired[None] & (own_places[None] == places[:, None])
        return jnp.where(belongs.any(axis=1), count(jnp.argmax(belongs, axis=1)), indices)

    return records._replace(event_indices=when(active, with_fired_entries, indices))


def write_step(
    solver: Solver,
    problem: TracedProblem,
    records: Records,
    state: State,
    end: Time,
    step: SlowStep,
    accepted: Flag,
) -> Records:
    """Add the step from the state to the forward time `end` to the history, if it was accepted."""
    length = records.history_length
    if records.history is None or length is None:
        return records
    size = end - state.forward_time
    ratio = state.proposal.ratio
    if ratio is None:
        ratio = solver.method.fast_steps_per_pass(state.slow, step)
    row = StepRows(
        t=problem.grid.direction * end,
        H=size,
        M=jnp.asarray(ratio),
        h=size / ratio,
        slow_error=step.slow_error,
        fast_error=step.fast_error,
        method=solver.method.in_use(state.slow).method,
        fast_solver=solver.method.in_use(step.state).fast_solver,
    )
    is_written = accepted & (length < solver.history)
    index = jnp.where(is_written, length, solver.history)
    return records._replace(
        history=write_row(records.history, index, lax.stop_gradient(row)),
        history_length=length + count(is_written),
    )


def keep_state(records: Records, state: State, active: Flag) -> Records:
    """Keep the state for dense output, if the flag is set and there is room."""
    kept = records.kept
    if kept is None:
        return records
    spare = len(kept.forward_times) - 1
    # A step can be cut short to no length at all. Its state then replaces the one before.
    is_repeat = read_row(kept.forward_times, jnp.maximum(kept.length - 1, 0)) == state.forward_time
    index = kept.length - count(is_repeat)
    active &= index < spare
    forward_times, ys = write_row(
        (kept.forward_times, kept.ys),
        jnp.where(active, index, spare),
        lax.stop_gradient((state.forward_time, state.y.value)),
    )
    return records._replace(
        kept=KeptSteps(forward_times, ys, jnp.where(active, index + 1, kept.length))
    )
