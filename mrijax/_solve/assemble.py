"""The compiled part of `solve`: put the parts together, run them, and build the solution."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mrijax._autodiff.solve import following_times, solve_differentiably
from mrijax._control.contract import Traits
from mrijax._jax.limits import check_size
from mrijax._jax.partition import thaw
from mrijax._jax.programs import cached_jit
from mrijax._jax.trees import count, varying
from mrijax._loop import nonnegative
from mrijax._loop.grid import TimeGrid, spacing
from mrijax._loop.run import Outcome
from mrijax._loop.state import Problem, Solver
from mrijax._loop.status import Status
from mrijax._solve.arguments import Arguments, Options, refusal
from mrijax._solve.assembly import Assembly
from mrijax._solve.equation import trace_events, trace_impulses
from mrijax._solve.layout import Layout
from mrijax._solve.records import EventHistory, History, Stats, method_code
from mrijax._solve.slow_choice import Steering, choose_method
from mrijax._solve.solution import Solution

# `Stats.methods` has this many codes whatever the solve, so that solutions share one structure.
_MOST_METHODS = 3
_MOST_FAST_SOLVERS = 8


@cached_jit
def solve_checked(options: Options, frozen: Arguments) -> Solution:
    """`solve`, once its arguments are checked."""
    frozen = varying(frozen)
    given: Arguments = thaw(frozen)._replace(controller=frozen.controller)
    layout = Layout.of(given.y0, options.dtype)
    y, ts = layout.flatten(given.y0), given.ts
    check_size(len(ts) * y.nbytes, f"{len(ts):,} saves of this state", "Use fewer times in `ts`.")
    for name, columns in (("history", 7), ("event_history", 2)):
        rows = getattr(options, name)
        check_size(rows * columns * y.dtype.itemsize, f"A `{name}` of {rows:,}", "Record fewer.")
    solver, problem = _assemble(options, given, layout, y)
    return _solution(solver, problem, layout, ts, solve_differentiably(solver, problem))


def _assemble(
    options: Options, given: Arguments, layout: Layout, y: Array
) -> tuple[Solver, Problem]:
    controller = thaw(given.controller)
    traits, first = Traits.of(controller), jnp.ones((), y.dtype)
    proposal = jax.eval_shape(lambda h: controller.init(h)[0], first)
    sub_cycles = getattr(proposal, "ratio", None) is not None
    mask = None if given.nonnegative is None else layout.spread(given.nonnegative)
    assembly = Assembly(options, given, layout, y, mask)
    equation, method, _ = choose_method(assembly, Steering(traits, sub_cycles))
    # Inside a step, a stiff slow term is too far from its polynomial for a save to be trusted.
    lands = options.stops_at_saves or equation.implicit is not None
    jumps = [x for x in (given.stops, given.impulses and given.impulses.times) if x is not None]
    grid = TimeGrid.of(given.ts, jnp.concatenate(jumps) if jumps else None, lands, sub_cycles)
    solver = Solver(
        method=method,
        traits=traits,
        sub_cycles=sub_cycles,
        looks_inside=bool(given.events) or (len(given.ts) > 2 and not lands),
        has_jumps=bool(jumps),
        may_chatter=assembly.may_chatter and traits.adaptive and not sub_cycles,
        history=options.history,
        event_history=options.event_history,
    )
    steering = lax.stop_gradient((given.controller, given.first_step, given.max_step, given.limits))
    problem = Problem(
        *(equation, y, grid, steering[0], refusal(given, y, mask)),
        events=trace_events(given, layout, y, mask),
        impulses=trace_impulses(given, layout, y, mask, grid.direction),
        nonnegative=mask,
        first_step=steering[1],
        max_step=steering[2],
        **steering[3],
    )
    return solver, problem


def _solution(
    solver: Solver, problem: Problem, layout: Layout, ts: Array, outcome: Outcome
) -> Solution:
    grid, status, records = problem.grid, outcome.status, outcome.records
    saves, reached = grid.saves[:-1], count(jnp.arange(len(ts))) < outcome.saved
    along = (slice(None), *[None] * outcome.y.ndim)
    rows = jnp.where(reached[along], records.ys[_first_of_repeats(saves)], outcome.y[None])
    finite = jnp.isfinite(jnp.where(reached[along], rows, 0)).all()
    status = jnp.where(finite | (status > Status.EVENT.value), status, Status.NOT_FINITE.value)
    stopped = grid.direction * lax.stop_gradient(outcome.clock)
    t_final = jnp.where(status == Status.SUCCESS.value, ts[-1], stopped + outcome.delay)

    # Saves not reached stand at the last time that was, so f is never evaluated beyond it.
    at_end = jnp.where(status == Status.SUCCESS.value, ts[-1], stopped)
    times = jnp.append(jnp.where(reached, ts, stopped), at_end)
    # f may jump at any of these, so it is taken on the side that the solve goes on to or came from.
    clocks = grid.direction * lax.stop_gradient(times)
    inside = jnp.minimum(clocks + spacing(clocks), grid.last - spacing(grid.last))
    at = grid.direction * jnp.maximum(inside, grid.first)
    states = following_times(problem.equation, at, times, jnp.concatenate([rows, outcome.y[None]]))
    states = nonnegative.as_result(problem.nonnegative, states)
    return Solution(
        ts=ts,
        ys=layout.unflatten(jnp.where(reached[along], states[:-1], jnp.nan)),
        t_final=t_final,
        y_final=layout.unflatten(states[-1]),
        code=status,
        event_index=outcome.event_index,
        stats=_stats(solver, outcome),
        history=_history(solver, outcome),
        event_history=_event_history(outcome),
    )


def _first_of_repeats(saves: Array) -> Array:
    if len(saves) <= 32:  # A search would be a loop, which is slower to compile.
        return count(saves[None] < saves[:, None]).sum(axis=1)
    return jnp.searchsorted(saves, saves)


def _codes(solver: Solver) -> tuple[np.ndarray, np.ndarray]:
    """Of the tables and of the fast solvers, padded with -1."""
    groups = (solver.method.names, _MOST_METHODS), (solver.method.fast_names, _MOST_FAST_SOLVERS)
    slow, fast = (
        np.array([method_code(name) for name in group] + [-1] * (most - len(group)), np.int32)
        for group, most in groups
    )
    return slow, fast


def _stats(solver: Solver, outcome: Outcome) -> Stats:
    work = outcome.work
    used = [
        jnp.where(bits & (1 << np.arange(len(codes), dtype=np.int32)) != 0, codes, -1)
        for bits, codes in zip(outcome.used, _codes(solver), strict=True)
    ]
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
        methods=tuple(map(tuple, used)),
    )


def _history(solver: Solver, outcome: Outcome) -> History | None:
    if outcome.records.history is None:
        return None
    *sizes, tables, solvers = (column[:-1] for column in outcome.records.history)
    taken = count(jnp.arange(solver.history)) < outcome.steps
    slow, fast = (
        jnp.where(taken, jnp.asarray(codes)[indices], -1)
        for codes, indices in zip(_codes(solver), (tables, solvers), strict=True)
    )
    padded: Any = (jnp.where(taken, column, jnp.nan) for column in sizes)
    return History(*padded)._replace(method_code=slow, fast_method_code=fast)


def _event_history(outcome: Outcome) -> EventHistory | None:
    times, indices = outcome.records.event_times, outcome.records.event_indices
    return (
        None if indices is None else EventHistory(jnp.where(indices >= 0, times, jnp.nan), indices)
    )
