"""Turn the outcome of the loop into a `Solution`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mrijax._autodiff.solve import following_times
from mrijax._jax.trees import count
from mrijax._jax.types import Count
from mrijax._loop import nonnegative
from mrijax._loop.run import Outcome
from mrijax._loop.state import Solver, TracedProblem
from mrijax._loop.status import Status
from mrijax._solve.layout import Layout
from mrijax._solve.records import EventHistory, History, Stats, method_code
from mrijax._solve.saves import rows_following_times, saves_of, where_rows
from mrijax._solve.solution import Solution

# `Stats.methods` has this many codes whatever the solve, so that solutions share one structure.
_MOST_METHODS = 3
_MOST_FAST_SOLVERS = 8


def solution_of(
    solver: Solver,
    problem: TracedProblem,
    ts: Array,
    outcome: Outcome,
    state_layout: Layout,
    row_layout: Layout,
) -> Solution:
    """The solution, in the user's pytrees."""
    grid = problem.grid
    saves = saves_of(problem, ts, outcome)
    status = outcome.status
    if problem.save is None:
        # Only a state must be finite. What the user's `save` makes of it need not be.
        is_finite = jnp.isfinite(where_rows(saves.reached, saves.rows, 0)).all()
        has_failed = status > Status.EVENT.value
        status = jnp.where(is_finite | has_failed, status, Status.NOT_FINITE.value)

    # A solve that ended early has a y that follows its own last time already.
    has_arrived = status == Status.SUCCESS.value
    stopped = grid.direction * lax.stop_gradient(outcome.forward_time)
    times = jnp.where(has_arrived, ts[-1], stopped)[None]
    states = outcome.y[None]
    if problem.save is None:
        # Saves that were not reached stand at the end, so that f is never evaluated beyond it.
        times = jnp.concatenate([jnp.where(saves.reached, saves.times, stopped), times])
        states = jnp.concatenate([where_rows(saves.reached, saves.rows, states), states])
    states = following_times(problem.equation, grid.just_after(times), times, states)
    states = nonnegative.as_result(problem.nonnegative, states)
    rows = states[:-1] if problem.save is None else rows_following_times(solver, problem, saves)

    return Solution(
        ts=ts,
        ys=row_layout.unflatten(where_rows(saves.reached, rows, jnp.nan)),
        t_final=jnp.where(has_arrived, ts[-1], stopped + outcome.delay),
        y_final=state_layout.unflatten(states[-1]),
        code=status,
        event_index=outcome.event_index,
        stats=_stats(solver, outcome),
        history=_history(solver, outcome),
        event_history=_event_history(problem, outcome, row_layout, rows.shape[1:]),
    )


def _codes(names: tuple[str, ...], length: int) -> np.ndarray:
    """The codes of these methods, padded with -1."""
    return np.array([method_code(name) for name in names] + [-1] * (length - len(names)), np.int32)


def _codes_in_use(names: tuple[str, ...], length: int, bits: Count) -> tuple[Array, ...]:
    is_used = bits & (1 << np.arange(length, dtype=np.int32)) != 0
    return tuple(jnp.where(is_used, _codes(names, length), -1))


def _stats(solver: Solver, outcome: Outcome) -> Stats:
    work = outcome.work
    method = solver.method
    used = outcome.methods
    return Stats._of(
        slow_evals=work.slow_evals,
        fast_evals=sum(work.middle_evals, work.fast_evals),
        steps=outcome.steps.astype(int),
        rejected_steps=outcome.rejected_steps.astype(int),
        fast_steps=work.fast_steps,
        rejected_fast_steps=work.rejected_fast_steps,
        jacobian_evals=work.jacobian_evals,
        events=outcome.events.astype(int),
        level_evals=(work.slow_evals, *work.middle_evals, work.fast_evals),
        fast_solves=work.fast_solves,
        methods=(
            _codes_in_use(method.names, _MOST_METHODS, used.used_methods),
            _codes_in_use(method.fast_names, _MOST_FAST_SOLVERS, used.used_fast_solvers),
        ),
    )


def _history(solver: Solver, outcome: Outcome) -> History | None:
    length = outcome.records.history_length
    if length is None:
        return None
    rows = jax.tree.map(lambda column: column[:-1], outcome.records.history)
    is_taken = count(jnp.arange(solver.history)) < length

    def padded(column: Array) -> Array:
        return jnp.where(is_taken, column, jnp.nan)

    def codes(names: tuple[str, ...], indices: Array) -> Array:
        return jnp.where(is_taken, jnp.asarray(_codes(names, len(names) + 1))[indices], -1)

    return History._of(
        t=padded(rows.t),
        H=padded(rows.H),
        M=padded(rows.M),
        h=padded(rows.h),
        slow_error=padded(rows.slow_error),
        fast_error=padded(rows.fast_error),
        method_code=codes(solver.method.names, rows.method),
        fast_method_code=codes(solver.method.fast_names, rows.fast_solver),
    )


def _event_history(
    problem: TracedProblem, outcome: Outcome, row_layout: Layout, row_shape: tuple[int, ...]
) -> EventHistory | None:
    indices = outcome.records.event_indices
    rows = outcome.records.event_rows
    if indices is None or not isinstance(rows, Array):
        return None
    # Entries that fired together share the row of the first of them.
    places = count(jnp.arange(len(indices)))
    is_written = ~jnp.isnan(rows[:-1, 0])
    rows = rows[lax.cummax(jnp.where(is_written, places, 0))]
    ys = rows[:, 1:].reshape(len(indices), *row_shape)
    if problem.save is None:
        ys = nonnegative.as_result(problem.nonnegative, ys)
    has_fired = indices >= 0
    return EventHistory._of(
        t=jnp.where(has_fired, rows[:, 0], jnp.nan),
        index=indices,
        y=row_layout.unflatten(where_rows(has_fired, ys, jnp.nan)),
    )
