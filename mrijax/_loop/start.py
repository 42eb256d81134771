"""The first state of a solve."""


import jax
import jax.numpy as jnp
from jax import Array, lax

from mrijax._control.contract import as_numbers
from mrijax._fast.arithmetic import Sum
from mrijax._fast.contract import Work
from mrijax._jax.partition import thaw
from mrijax._jax.trees import count, write_row
from mrijax._loop import delays, events, jumps
from mrijax._loop.history import blank_history
from mrijax._loop.state import Move, Problem, Records, Solver, State
from mrijax._loop.status import Status, first_that_holds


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
    settled = y + delays.shift(equation, t + delay, y, -delay, solver.order) if moves_start else y
    method = solver.method
    span = grid.interval(stop, grid.first, grid.last, overshoots=False)
    begun = method.init(equation, span, settled, problem.first_step)
    work = Work.none(method.middle_levels, int).plus(begun.work)
    proposal, control = thaw(problem.controller).init(begun.step)
    proposal = as_numbers(proposal, y.dtype)

    search = None
    impulse = None
    move = Move(
        end=grid.first, clock=grid.first, reached=zero + 1, saved=none, settles=jnp.array(True)
    )
    if problem.events is not None:
        slope = lax.stop_gradient(method.slope(equation, t, lax.stop_gradient(y), begun.state))
        work = work.plus(Work(fast_evals=1, middle_evals=(1,) * method.middle_levels))
        search = _first_search(problem, slope, proposal.step)
        move = move._replace(
            tau=zero, before=search.before, beyond=search.beyond, fired=search.fired
        )
    if problem.impulses is not None:
        impulse = count(grid.direction * problem.impulses[0] < grid.first).sum(dtype=jnp.int32)
    state = State(
        running=jnp.array(True),
        status=none,
        y=Sum.of(settled),
        slow=begun.state,
        delay=zero,
        clock=grid.first,
        lag=zero,
        stop=stop,
        saved=none,
        impulse=impulse,
        search=search,
        proposal=proposal,
        control=jax.tree.map(jnp.asarray, control),
        move=move,
        turns=none,
        steps=none,
        rejected_steps=none,
        rejections=none,
        work=work,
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
    finite = jnp.array(True)
    for value in jax.tree.leaves(state.slow.values):
        finite &= jnp.isfinite(value).all() | waits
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
