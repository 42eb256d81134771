"""The saves of a finished solve, with their derivatives by `ts`.

The loop takes the times of the saves as constants. Here each save is made to move along the
solution as its own time does.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from mrijax._autodiff.solve import solve_differentiably, with_derivatives_from
from mrijax._batching.derivatives import Derivatives
from mrijax._jax.trees import count
from mrijax._jax.types import Term, Time, Vector
from mrijax._loop import delays
from mrijax._loop.grid import TimeGrid
from mrijax._loop.records import row_of
from mrijax._loop.run import Outcome
from mrijax._loop.state import Solver, TracedProblem
from mrijax._slow.equation import Equation


class Saves(NamedTuple):
    """A row for each of `ts`."""

    rows: Array  # With no derivative by their own times yet.
    times: Array  # Those that the rows are to follow.
    reached: Array


def where_rows(mask: Array, rows: Array, others: Array | float) -> Array:
    """`jnp.where` with a flag for each row."""
    return jnp.where(mask.reshape(-1, *[1] * (rows.ndim - 1)), rows, others)


def saves_of(problem: TracedProblem, ts: Array, outcome: Outcome) -> Saves:
    """The rows that the loop wrote, and those at the first time, which come from y0 itself."""
    grid = problem.grid
    records = outcome.records
    assert isinstance(records.ys, Array) and records.starts_from_y0 is not None
    is_written = ~records.starts_from_y0 | (grid.saves[:-1] != grid.first)
    first_row = row_of(problem, ts[0], problem.y0)
    return Saves(
        rows=where_rows(is_written, records.ys[grid.first_of_repeats()], first_row[None]),
        # y0 has followed the first time already. A `where` would lose the flags' explicit mesh.
        times=ts - (~is_written).astype(ts.dtype) * delays.change_in(ts[0]),
        reached=count(jnp.arange(len(ts))) < outcome.saved,
    )


def rows_following_times(solver: Solver, problem: TracedProblem, saves: Saves) -> Array:
    """The rows of the user's `save`, each moving along the solution as its time does.

    The states at those times are gone. So a derivative by the times solves once more, and saves
    the rate of change of each row.
    """

    def value(given: tuple[Array, Array, TracedProblem], derivatives: Derivatives) -> Array:
        times, rows, problem = given
        by_times = any(mask[0] for mask in derivatives.masks)
        if not by_times:
            return rows
        order = derivatives.order
        if order == 1:
            problem = lax.stop_gradient(problem)
        rates = Partial(partial(_rates, order), problem.save, problem.equation, problem.grid)
        problem = problem._replace(save=rates)
        ts = (problem.grid.direction * problem.grid.saves[:-1]).at[0].set(problem.grid.first_time)
        outcome = solve_differentiably(solver.without_records(), problem)
        found = saves_of(problem, ts, outcome)
        series = where_rows(found.reached, found.rows, 0)
        delay = delays.change_in(times).reshape(-1, *[1] * (rows.ndim - 1))
        change = delay * series[:, 0]
        if order > 1:
            change += delay * delay / 2 * series[:, 1]
        return rows + change

    return with_derivatives_from(value, (saves.times, saves.rows, problem), known=saves.rows)


def _rates(order: int, save: Term, equation: Equation, grid: TimeGrid, t: Time, y: Vector) -> Array:
    """The derivatives of a saved row along the solution, from the first up to this order."""

    def row(delay: Time) -> Array:
        return save(t + delay, y + delays.shift(equation, grid.just_after(t), y, delay, order))

    def rate(delay: Time) -> Array:
        return jax.jvp(row, (delay,), (jnp.ones_like(delay),))[1]

    zero = jnp.zeros_like(t)
    if order == 1:
        return rate(zero)[None]
    first, second = jax.jvp(rate, (zero,), (jnp.ones_like(zero),))
    return jnp.stack([first, lax.stop_gradient(second)])
