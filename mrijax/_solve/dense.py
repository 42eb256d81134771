"""Dense output: the state at any time, from the states that a solve has kept.

No polynomial over a slow step can follow a fast oscillation inside it. So a time is reached by
solving again from the start of its step, with the same method and tolerances. No jump lies in
between, as steps end on all of them.

The kept states have no derivatives, because a differentiated solve takes other steps. Those of
the result come from one solve of the whole problem, with saves at the times that were asked for.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from mrijax._autodiff.solve import following_times, solve_differentiably, with_derivatives_from
from mrijax._batching.derivatives import Derivatives
from mrijax._jax.fields import static
from mrijax._jax.packing import Packed
from mrijax._jax.partition import Static
from mrijax._jax.programs import cached_jit
from mrijax._jax.trees import read_row, varying
from mrijax._jax.types import Flag, PyTree, Time, Vector
from mrijax._loop import nonnegative
from mrijax._loop.grid import TimeGrid
from mrijax._loop.records import KeptSteps
from mrijax._loop.run import Outcome
from mrijax._loop.state import Solver, TracedProblem
from mrijax._loop.status import Status
from mrijax._slow.contract import can_save_inside_steps
from mrijax._solve import checks
from mrijax._solve.layout import Layout
from mrijax._solve.saves import saves_of, where_rows
from mrijax._solve.terms import Times


@dataclass(frozen=True, eq=False)
class _Fixed:
    """What is fixed when the solve is traced. It equals only itself."""

    solver: Solver
    layout: Layout


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DenseOutput:
    """The kept steps of a solve, and all that it takes to solve again."""

    kept: KeptSteps
    # The forward time of the event that ended the solve, or infinity.
    terminal_event: Time
    # The problem, and the times of all its stops and impulses.
    packed: Packed[tuple[TracedProblem, Array | None]]
    structure: _Fixed = static()

    @staticmethod
    def of(
        solver: Solver,
        problem: TracedProblem,
        jumps: Array | None,
        outcome: Outcome,
        layout: Layout,
        args: PyTree,
    ) -> "DenseOutput":
        """From a finished solve, which had these `args`."""
        assert outcome.records.kept is not None
        return DenseOutput(
            kept=outcome.records.kept,
            terminal_event=jnp.where(
                outcome.status == Status.EVENT.value, outcome.forward_time, jnp.inf
            ),
            packed=Packed.of((problem._replace(save=None), jumps), sources=args),
            structure=_Fixed(solver.without_records(), layout),
        )

    def sharing(self, args: PyTree) -> "DenseOutput":
        """The same output, which gives the members of a batch one copy of what they share."""
        return replace(self, packed=self.packed.sharing(args))

    def evaluate(self, t: Times) -> PyTree:
        """As `Solution.evaluate`."""
        times = checks.as_real("t", t, self.structure.layout.dtype)
        structure = Static(self.structure, _Fixed)
        numbers = self.kept, self.terminal_event, self.packed.without_sharing()
        return _evaluate_batch(self.packed.shared_places, structure, numbers, times)


@cached_jit
def _evaluate_batch(
    shared_places: tuple[int, ...],
    structure: Static,
    numbers: tuple[KeptSteps, Time, Packed[tuple[TracedProblem, Array | None]]],
    times: Array,
) -> PyTree:
    """Evaluate every member at all the times."""
    numbers, times = varying((numbers, times))
    kept, _, packed = numbers
    fixed = cast(_Fixed, structure.value)

    def of_member(kept: KeptSteps, terminal_event: Time, packed: Packed) -> PyTree:
        problem, jumps = packed.unpack()
        ys = _evaluate(fixed.solver, problem, jumps, kept, terminal_event, times.ravel())
        return fixed.layout.unflatten(ys.reshape(times.shape + ys.shape[1:]))

    evaluate = of_member
    for _ in range(kept.length.ndim):
        evaluate = jax.vmap(evaluate, (0, 0, packed.batch_axes(shared_places)))
    return evaluate(*numbers)


def _evaluate(
    solver: Solver,
    problem: TracedProblem,
    jumps: Array | None,
    kept: KeptSteps,
    terminal_event: Time,
    times: Array,
) -> Array:
    """The states of one member at a vector of times."""
    grid = problem.grid
    if not times.size:
        return jnp.zeros((0, *problem.y0.shape), problem.y0.dtype)
    forward = grid.direction * lax.stop_gradient(times)
    last_kept = read_row(kept.forward_times, jnp.maximum(kept.length - 1, 0))
    is_covered = (kept.length > 0) & (forward >= grid.first) & (forward <= last_kept)
    # The other times stand at the start, where they cost nothing.
    forward = jnp.where(is_covered, forward, grid.first)
    times = jnp.where(is_covered, times, grid.direction * grid.first)

    # Of kept states at one time, only the last was kept, so this is the state after any jump.
    steps = jnp.maximum(jnp.searchsorted(kept.forward_times[:-1], forward, side="right") - 1, 0)
    solve_to = partial(_solve_inside_step, solver, lax.stop_gradient(problem))
    ys, is_solved = jax.vmap(solve_to)(
        kept.forward_times[steps], kept.ys[steps], forward, is_covered
    )

    given = times, problem, jumps, forward == terminal_event
    ys = with_derivatives_from(partial(_as_saves, solver), given, known=ys)
    return where_rows(is_solved, nonnegative.as_result(problem.nonnegative, ys), jnp.nan)


def _solve_inside_step(
    solver: Solver, problem: TracedProblem, start: Time, y: Vector, end: Time, active: Flag
) -> tuple[Vector, Flag]:
    """The state at `end`, from y at the start of the step that holds it, and whether it is one."""
    ts = problem.grid.direction * jnp.stack([start, end])
    # With no sub-cycles the grid keeps f inside the span, and so clear of a jump at either end.
    grid = TimeGrid.of(ts, jumps=None, stops_at_saves=False, sub_cycles=False)
    inside = problem._replace(
        y0=y,
        grid=grid,
        refusal=jnp.where(active, problem.refusal, Status.BAD_TIMES.value),
        events=None,
        impulses=None,
        # A longer step from here has been accepted once, so this one most likely will be.
        first_step=end - start,
    )
    solver = replace(solver, looks_inside=problem.nonnegative is not None, has_jumps=False)
    outcome = solve_differentiably(solver, inside)
    return outcome.y, outcome.status == Status.SUCCESS.value


def _as_saves(
    solver: Solver, given: tuple[Array, TracedProblem, Array | None, Array], _: Derivatives
) -> Array:
    """The states at the times as the saves of a whole solve, which has derivatives."""
    times, problem, jumps, is_terminal = given
    grid = problem.grid
    # A solve with other steps may end a little before or after the terminal event's time. So that
    # time gets no save, and takes the last state instead.
    save_times = jnp.where(is_terminal, grid.direction * grid.first, times)
    order = jnp.argsort(grid.direction * lax.stop_gradient(save_times))
    ts = jnp.concatenate(
        [grid.first_time[None], save_times[order], grid.direction * grid.last[None]]
    )
    stops_at_saves = not can_save_inside_steps(solver.method, problem.equation)
    problem = problem._replace(grid=TimeGrid.of(ts, jumps, stops_at_saves, solver.sub_cycles))
    outcome = solve_differentiably(replace(solver, looks_inside=True), problem)
    saves = saves_of(problem, ts, outcome)

    places = jnp.argsort(order) + 1
    is_saved = saves.reached[places] & ~is_terminal
    states = where_rows(is_saved, saves.rows[places], outcome.y[None])
    # The last state has followed the event's time, which is taken out again here.
    times = jnp.where(is_saved, saves.times[places], times - outcome.delay)
    return following_times(problem.equation, grid.just_after(times), times, states)
