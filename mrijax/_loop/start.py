"""The first state of a solve."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from mrijax._control.contract import as_numbers
from mrijax._control.table_choice import TableChoice
from mrijax._fast.arithmetic import Sum
from mrijax._fast.contract import Work
from mrijax._jax.partition import thaw
from mrijax._jax.trees import count, varying, write_row
from mrijax._loop import delays, events, jumps
from mrijax._loop.history import blank_history
from mrijax._loop.state import Move, Problem, Records, Solver, State
from mrijax._loop.status import Status, first_that_holds

# No round number, so that no stage falls on a multiple of a period that divides the span.
_IRRATIONAL = 0.7853981634
_PROBE, _FROM_ZERO = 1e-6 * _IRRATIONAL, 1e-4  # of the span


def _first_step_of_the_paper(solver: Solver, problem: Problem, y: Array, slope: Array) -> Array:
    """From the time in which the slow term would move y by its own size. It evaluates nothing."""
    span, norm = problem.grid.last - problem.grid.first, problem.equation.norm.of_values
    size, table = norm(y, y), solver.stepper.tables[0]
    power = -1 / ((table.embedded_order or table.order) + 1)
    share = jnp.fmin(size / norm(slope * span, y), 1) * size**power
    return span * jnp.where((size > 1) & (share > 0), jnp.fmin(share, 0.1), 1e-3)


def _probe_first_step(
    solver: Solver, problem: Problem, y: Array, fast: Array
) -> tuple[tuple[Array, ...], Array]:
    """The slopes, and a first step from the times in which they move y and change themselves.

    The second comes from one more evaluation, a short Euler step ahead, as in Hairer, Norsett and
    Wanner, Solving Ordinary Differential Equations I, II.4. Both share one copy of the slow term.
    """
    grid, equation, norm = problem.grid, problem.equation, problem.equation.norm.of_values
    span, size = grid.last - grid.first, jnp.maximum(norm(y, y), 1)

    def evaluate(point: tuple[Array, Array], _: None) -> tuple[Any, Any]:
        t = grid.time(grid.next_stop[0], grid.first + point[0])
        slopes = equation.slow_slopes(t, y + point[1])
        slope = lax.stop_gradient(sum(slopes, fast)) * span
        share = jnp.fmin(_PROBE, 0.01 * size / norm(slope, y))
        return varying((share * span, grid.direction * share * slope)), (slopes, share)

    origin = varying((jnp.zeros_like(span), jnp.zeros_like(y)))
    both, shares = lax.scan(evaluate, origin, length=2)[1]
    here, ahead = sum(both[1:], both[0])
    moving = size / norm(here * span, y)
    turning = jnp.sqrt(size * shares[0] / norm((ahead - here) * span, y))
    power = -1 / ((solver.stepper.tables[0].embedded_order or 0) + 1)
    # A state at zero has no size to measure its motion by.
    share = jnp.where(size > 1, jnp.fmin(jnp.fmin(moving, turning), 1) * size**power, 0)
    share = jnp.where(share > 0, jnp.fmin(share, 0.05), jnp.fmin(_FROM_ZERO, 30 * turning))
    return tuple(one[0] for one in both), _IRRATIONAL * span * jnp.where(share > 0, share, _PROBE)


def _first_search(problem: Problem, slope: Array, step: Array) -> events.EventSearch:
    grid, y = problem.grid, problem.y0
    assert problem.events is not None
    time, step = grid.direction * grid.first, jnp.minimum(step, grid.last - grid.first)
    drift = 32 * jnp.finfo(y.dtype).eps * time * slope
    return events.first_search(
        problem.events, problem.equation.norm, time, y, drift, grid.first, step
    )


def start(solver: Solver, problem: Problem, moves_start: bool = False) -> State:
    """The first state. With `moves_start` it has derivatives by the first time."""
    grid, equation, y = problem.grid, problem.equation, problem.y0
    zero, none, stop = jnp.zeros((), y.dtype), count(0), grid.next_stop[0]
    t, delay = grid.time(stop, grid.first), zero
    if moves_start:
        # y0 holds at the moved time. The steps start from the state at the unmoved one.
        delay = delays.change_in(grid.first_time)
    first_step, work = problem.first_step, Work.none(solver.stepper.fast.middle_levels, int)
    probes = first_step is None and solver.checks
    fast = jnp.zeros_like(y)
    if probes or problem.events is not None:
        fast = equation.fast_slope(t, lax.stop_gradient(y))
        work = work.plus(Work(fast_evals=1, middle_evals=(1,) * len(work.middle_evals)))
    settled = y + delays.shift(equation, t + delay, y, -delay, solver.order) if moves_start else y
    if probes:
        slopes, first_step = _probe_first_step(solver, problem, settled, fast)
    else:
        slopes = equation.slow_slopes(t, settled)
    slow = lax.stop_gradient(sum(slopes[1:], slopes[0]))
    if first_step is None:
        first_step = _first_step_of_the_paper(solver, problem, y, slow)
    proposal, control = thaw(problem.controller).init(first_step)
    proposal = as_numbers(proposal, y.dtype)

    search, impulse, move = None, None, Move(grid.first, grid.first, none, jnp.array(True))
    if problem.events is not None:
        search = _first_search(problem, slow + fast, proposal.step)
        move = move._replace(
            tau=zero, before=search.before, beyond=search.beyond, fired=search.fired
        )
    if problem.impulses is not None:
        impulse = count(grid.direction * problem.impulses[0] < grid.first).sum(dtype=jnp.int32)
    fast_control, factors = solver.stepper.init(equation, y, proposal.step / 10)
    state = State(
        running=jnp.array(True),
        status=none,
        y=Sum.of(settled),
        slopes=slopes,
        delay=zero,
        clock=grid.first,
        lag=zero,
        stop=stop,
        saved=none,
        impulse=impulse,
        search=search,
        proposal=proposal,
        control=jax.tree.map(jnp.asarray, control),
        blind=jnp.array(False),
        choice=TableChoice.first(y.dtype),
        fast=fast_control,
        factors=factors,
        move=move,
        turns=none,
        steps=none,
        rejected_steps=none,
        rejections=none,
        work=work.plus(Work(slow_evals=len(slopes) * (1 + probes))),
        mark=(grid.first, *[work.fast_steps] * 3) if solver.may_chatter else None,
    )
    waits = jumps.waits(problem, state)
    if moves_start:
        state = state._replace(
            y=Sum.of(jnp.where(waits, y, settled)), delay=jnp.where(waits, delay, 0)
        )
    return _with_first_status(problem, state, waits)


def _with_first_status(problem: Problem, state: State, waits: Array) -> State:
    grid = problem.grid
    finite = jnp.stack([jnp.isfinite(slope).all() for slope in state.slopes]).all() | waits
    if state.search is not None:
        finite &= ~jnp.isnan(state.search.values).any()
    moves = grid.last > grid.first
    sound = jnp.stack([size > 0 for size in jax.tree.leaves(state.proposal)]).all()
    status = first_that_holds(
        (problem.refusal != 0, problem.refusal),
        (moves & ~finite, Status.NOT_FINITE),
        (moves & ~sound, Status.BAD_OPTION),
    )
    saved = grid.skip_saves(count(0), grid.first, inclusive=True)
    saved = jnp.where((problem.refusal == 0) & ~waits, saved, 0)
    return state._replace(running=(moves | waits) & (status == 0), status=status, saved=saved)


def first_records(solver: Solver, problem: Problem, state: State) -> Records:
    """Blank records, with the first state in the first row."""
    y = state.y.value
    ys = write_row(jnp.zeros((len(problem.grid.saves), *y.shape), y.dtype), count(0), y)
    history = blank_history(solver.history, y.dtype) if solver.history else None
    if not solver.event_history:
        return Records(ys, history)
    indices = jnp.full(solver.event_history, -1, jnp.int32)
    return Records(ys, history, jnp.zeros(solver.event_history, y.dtype), indices)
