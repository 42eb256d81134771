"""The first state of a solve."""

import jax
import jax.numpy as jnp
from jax import lax

from mrijax._control.contract import as_numbers
from mrijax._fast.arithmetic import Sum
from mrijax._fast.contract import Work
from mrijax._jax.partition import thaw
from mrijax._jax.trees import count
from mrijax._jax.types import Flag, Time
from mrijax._loop import delays, events, jumps, ties
from mrijax._loop.grid import spacing
from mrijax._loop.nonnegative import ReleaseSearch
from mrijax._loop.state import Crossing, Effort, Move, Solver, State, TracedProblem
from mrijax._loop.status import Status, first_that_holds
from mrijax._loop.step_end import time_scale


def start(solver: Solver, problem: TracedProblem, moves_start: bool = False) -> State:
    """The first state. With `moves_start` it has derivatives by the first time."""
    grid = problem.grid
    method = solver.method
    stop = grid.next_stop[0]
    t = grid.time(stop, grid.first)
    zero = jnp.zeros_like(t)

    # y0 holds at the first time as that moves. The steps start from the state at the unmoved time.
    delay = delays.change_in(grid.first_time) if moves_start else zero
    y0 = problem.y0
    if solver.moves_jumps:
        just_before = grid.direction * (grid.first - spacing(grid.first))
        y0 = y0 + ties.correction(solver, problem, just_before, t, y0, delay)
    y = y0
    if moves_start:
        y = y0 + delays.shift(problem.equation, t + delay, y0, -delay, solver.derivative_order)

    span = grid.interval(stop, grid.first, grid.last, overshoots=False)
    begun = method.init(problem.equation, span, y, problem.first_step)
    proposal, control = thaw(problem.controller).init(begun.step)
    work = Work.none(method.middle_levels, int).plus(begun.work)
    no_work = jnp.zeros_like(work.fast_steps)
    state = State(
        running=jnp.array(True),
        status=count(0),
        y=Sum.of(y),
        slow=begun.state,
        delay=zero,
        forward_time=grid.first,
        lag=zero,
        stop=stop,
        saved=count(0),
        impulse=None,
        event_search=None,
        release_search=None,
        proposal=as_numbers(proposal, y.dtype),
        control=jax.tree.map(jnp.asarray, control),
        move=Move(
            end=grid.first,
            forward_time=grid.first,
            reached=jnp.ones_like(t),
            saved=count(0),
            settles=jnp.array(True),
        ),
        turns=count(0),
        steps=count(0),
        rejected_steps=count(0),
        rejections=count(0),
        work=work,
        last_look=Effort(grid.first, no_work, no_work, no_work) if solver.may_chatter else None,
    )
    if problem.impulses is not None:
        is_too_early = grid.direction * problem.impulses.times < grid.first
        state = state._replace(impulse=count(is_too_early).sum(dtype=jnp.int32))
    if problem.events is not None:
        state = _with_event_search(solver, problem, state, t)
    if problem.nonnegative is not None:
        state = state._replace(
            release_search=ReleaseSearch.first(y, time_scale(problem, state)),
            move=state.move._replace(tau=zero, leaves_zero=jnp.array(False)),
        )

    jumps_first = jumps.is_pending(problem, state)
    if moves_start:
        # A jump at the first time acts on y0 itself, and y is brought back only after it.
        state = state._replace(
            y=Sum.of(jnp.where(jumps_first, y0, y)), delay=jnp.where(jumps_first, delay, 0)
        )
    return _with_first_status(problem, state, jumps_first)


def _with_event_search(solver: Solver, problem: TracedProblem, state: State, t: Time) -> State:
    assert problem.events is not None
    grid = problem.grid
    y = lax.stop_gradient(problem.y0)
    search = events.first_search(
        problem.events,
        problem.equation.norm,
        t=grid.direction * grid.first,
        y=y,
        slope=solver.method.slope(problem.equation, t, y, state.slow),
        start=grid.first,
        slow_step=time_scale(problem, state),
    )
    crossing = Crossing(search.fired, search.before, search.beyond)
    work = Work(fast_evals=1, middle_evals=(1,) * solver.method.middle_levels)
    return state._replace(
        event_search=search,
        move=state.move._replace(tau=jnp.zeros_like(t), crossing=crossing),
        work=state.work.plus(work),
    )


def _with_first_status(problem: TracedProblem, state: State, jumps_first: Flag) -> State:
    """The first state, stopped at once if the solve cannot begin or has nothing to do."""
    grid = problem.grid
    # If a jump comes first, f need not be finite at the state before it.
    is_finite = jnp.array(True)
    for value in jax.tree.leaves(state.slow.values):
        is_finite &= jnp.isfinite(value).all() | jumps_first
    if state.event_search is not None:
        is_finite &= ~jnp.isnan(state.event_search.values).any()
    has_span = grid.last > grid.first
    is_sound = jnp.stack([size > 0 for size in jax.tree.leaves(state.proposal)]).all()
    status = first_that_holds(
        (problem.refusal != 0, problem.refusal),
        (has_span & ~is_finite, Status.NOT_FINITE),
        (has_span & ~is_sound, Status.BAD_OPTION),
    )
    saves_at_start = grid.skip_saves(count(0), grid.first, inclusive=True)
    return state._replace(
        running=(has_span | jumps_first) & (status == 0),
        status=status,
        saved=jnp.where((problem.refusal == 0) & ~jumps_first, saves_at_start, 0),
    )
