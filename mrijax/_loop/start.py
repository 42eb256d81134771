"""The first state of a solve."""

import jax
import jax.numpy as jnp
from jax import Array

from mrijax._backend.partition import thaw
from mrijax._backend.trees import count, write_row
from mrijax._loop.advance import as_numbers, slopes_at
from mrijax._loop.state import Course, History, Plan, Position, Records, State, Watch
from mrijax._loop.status import Status, first_that_holds
from mrijax._stepping.equation import Sum, Work


def estimate_first_step(plan: Plan, course: Course, y: Array, slope: Array) -> Array:
    """From the time in which the slow term would move y by its own size. It evaluates nothing."""
    span = course.itinerary.last - course.itinerary.saves[0]
    size, change = (course.equation.measure(x, y) for x in (y, slope * span))
    order = plan.stepper.table.embedded_order or plan.stepper.table.order
    share = jnp.fmin(size / change, 1) * size ** (-1 / (order + 1))
    return span * jnp.where((size > 1) & (share > 0), jnp.fmin(share, 0.1), 1e-3)


def resume(plan: Plan, course: Course, position: Position, steps: Array, running: Array) -> State:
    """A state at this position, with nothing remembered and no work done."""
    y, none = position.y.value, count(0)
    slopes = slopes_at(plan, course, position.goal, position.clock, y)
    memories = plan.stepper.first_handover(y, 0)[1:]
    work = Work(*(jnp.asarray(x, int) for x in Work(slow_evals=len(slopes))))
    return State(running, none, position, slopes, (*memories,), None, steps, none, work)  # type: ignore[arg-type]


def start(
    plan: Plan, course: Course, y: Array, first_step: Array | None, refusal: Array
) -> tuple[State, Records]:
    """The first state and records. `refusal` is the status that the arguments have earned."""
    itinerary, equation, zero = course.itinerary, course.equation, jnp.zeros((), y.dtype)
    clock, goal = itinerary.saves[0], itinerary.goals.following[0]
    saved = count(jnp.where(refusal == 0, (itinerary.saves <= clock).sum(), 0))
    position = Position(clock, zero, Sum.of(y), goal, saved, None, None, None, count(0))  # type: ignore[arg-type]
    state = resume(plan, course, position, count(0), jnp.array(True))

    if first_step is None:
        first_step = estimate_first_step(plan, course, y, sum(state.slopes[1:], state.slopes[0]))
    proposal, control = thaw(course.controller).init(first_step)
    proposal = as_numbers(proposal, y.dtype)
    position = position._replace(
        proposal=proposal,
        control=jax.tree.map(jnp.asarray, control),
        stride=plan.stepper.first_handover(y, proposal.step / 10).stride,
    )

    finite = jnp.stack([jnp.isfinite(slope).all() for slope in state.slopes]).all()
    watch = None
    if equation.event is not None:
        values = jax.lax.stop_gradient(equation.event(itinerary.ts[0], y))
        watch = Watch(jnp.sign(values), count(-1), itinerary.ts[0], zero + 1)
        finite &= ~jnp.isnan(values).any()
    moves = itinerary.last > clock
    sound = jnp.stack([size > 0 for size in jax.tree.leaves(proposal)]).all()
    status = first_that_holds(
        (refusal != 0, refusal),
        (moves & ~finite, Status.NOT_FINITE),
        (moves & ~sound, Status.BAD_OPTION),
    )
    running = moves & (status == 0)
    state = state._replace(running=running, status=status, position=position, watch=watch)
    return state, _first_records(plan, len(itinerary.ts), y)


def _first_records(plan: Plan, saves: int, y: Array) -> Records:
    ys = write_row(jnp.zeros((saves + 1, *y.shape), y.dtype), count(0), y)
    blank = jnp.full(plan.history + 1, jnp.nan, y.dtype)
    return Records(ys, History(*[blank] * len(History._fields)) if plan.history else None)
