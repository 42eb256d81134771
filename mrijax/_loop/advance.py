"""One turn of the loop: attempt a slow step, judge it, and commit it with its saves.

In lockstep a finished member goes through the motions with `running` false. It then starts no fast
step or Newton iteration, accepts nothing, and writes only to rows that are spare.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mrijax._backend.partition import thaw
from mrijax._backend.trees import count, read_row, select, when_any, write_row
from mrijax._control.contract import Attempt, Proposal
from mrijax._loop.itinerary import even_step, smallest_step, spacing
from mrijax._loop.state import Course, History, Plan, Position, Records, State
from mrijax._loop.status import Status, first_that_holds, status_of
from mrijax._stepping.equation import Fault, Sum, Work, fault_if
from mrijax._stepping.fast import FastState
from mrijax._stepping.pace import Adaptive, Pace, SubCycles
from mrijax._stepping.stepper import Handover, Outcome, Request
from mrijax._stepping.watch import Lookout, Saves

_CUT_AFTER_FAULT = 0.3


class Taken(NamedTuple):
    """A slow step that has been attempted, up to the clock reading `end`."""

    end: Array
    request: Request
    handover: Handover  # that it started from
    outcome: Outcome


class Arrival(NamedTuple):
    """What an accepted step leads to. A fault on the way there rejects the step after all."""

    y: Sum
    slopes: tuple[Array, ...]
    goal: Array
    saved: Array
    inside: FastState | None
    fault: Array
    work: Work


def as_numbers(proposal: Proposal, dtype: Any) -> Proposal:
    """A controller's proposal, checked, in the precision of the solve."""
    if not isinstance(proposal, Proposal) or (proposal.ratio is None) == (
        proposal.fast_tolerance is None
    ):
        raise TypeError(
            "`controller` must return a mrijax.Proposal with one of `ratio` and `fast_tolerance`, "
            f"but returned {proposal}."
        )
    if any(jnp.ndim(size) for size in jax.tree.leaves(proposal)):
        raise ValueError(
            f"`controller` must propose scalars, but proposed {proposal}. "
            "To sweep its numbers, use `jax.vmap` or `mrijax.ensemble`."
        )
    return jax.tree.map(lambda size: jnp.asarray(size).astype(dtype), proposal)


def slopes_at(plan: Plan, course: Course, goal: Array, clock: Array, y: Array) -> tuple[Array, ...]:
    """The slow term on the way to a goal, and so on the near side of a jump there."""
    frame = course.itinerary.frame(goal, clock, clock, overshoots=False)
    return course.equation.slopes(frame.time(0), y)


def take_step(plan: Plan, course: Course, state: State, end: Array) -> Taken:
    """Attempt the step from the state's position to the clock reading `end`."""
    here, equation = state.position, course.equation
    frame = course.itinerary.frame(here.goal, here.clock, end, plan.stepper.overshoots)
    pace: Pace = SubCycles(here.proposal.ratio)
    if here.proposal.ratio is None:
        pace = Adaptive(jnp.fmax(here.proposal.fast_tolerance, equation.rounding(here.y.value)))
    budget = course.limits.max_fast_steps
    request = Request(equation, frame, here.y, state.slopes, pace, budget, state.running)
    stride = here.stride._replace(h=jnp.fmin(here.stride.h / (end - here.clock), 1))
    handover = Handover(stride, *state.memories)
    return Taken(end, request, handover, plan.stepper.step(request, handover))


def look_inside(
    plan: Plan,
    course: Course,
    state: State,
    taken: Taken,
    end_slopes: tuple[Array, ...],
    stop: Array,
    until: Array | None,
    ys: Any,
) -> tuple[FastState, Any]:
    """Follow the step to tau = `until` or, if that is further, through the saves before `stop`."""
    saved, saves = state.position.saved, Saves(course.itinerary.ts, stop)
    reach = jnp.where(stop > saved, saves.tau(taken.request.frame, stop - 1), 0)
    reach = reach if until is None else jnp.where(until > 0, until, reach)
    lookout = None if state.watch is None else Lookout.of(state.watch.signs)
    request = taken.request._replace(wanted=state.running & ((stop > saved) | (reach > 0)))
    stride = taken.handover.stride
    return plan.stepper.trace(
        request, taken.outcome, end_slopes, stride, reach, saves, saved, lookout, ys
    )


def advance(
    plan: Plan, course: Course, state: State, records: Records, limit: Array | None = None
) -> tuple[State, Records]:
    """Attempt one step. With a `limit`, the solve ends when the clock reads that."""
    here = state.position
    end, lag = _choose_end(plan, course, here, limit)
    taken = take_step(plan, course, state, end)
    approved, proposal, control = _judge(plan, course, here, taken)
    approved &= state.running & (taken.outcome.last.fault == 0)
    arrival, ys = _arrive(plan, course, state._replace(running=approved), taken, records.ys)

    accepted, sound, step = approved & (arrival.fault == 0), arrival.fault == 0, end - here.clock
    handover = taken.outcome.last.handover
    stride = handover.stride._replace(h=handover.stride.h * step)
    cut = here._replace(proposal=here.proposal._replace(step=_CUT_AFTER_FAULT * step))
    stay = select(sound, here._replace(proposal=proposal, control=control, stride=stride), cut)
    moved = stay._replace(clock=end, lag=lag, y=arrival.y, goal=arrival.goal, saved=arrival.saved)
    position = select(accepted, moved, stay)
    new = state._replace(
        position=position._replace(rejections=jnp.where(accepted, 0, here.rejections + 1)),
        slopes=select(accepted, arrival.slopes, state.slopes),
        memories=(handover.slow_memory, handover.fast_memory),
        watch=select(accepted, _watch_after(state, taken, arrival.inside), state.watch),
        steps=state.steps + count(accepted),
        rejected_steps=state.rejected_steps + count(~accepted),
        work=state.work.plus(Work(*(x.astype(int) for x in arrival.work))),
    )
    history = records.history
    if history is not None:
        row = jnp.where(accepted, jnp.minimum(state.steps, plan.history), plan.history)
        history = write_row(history, row, _history_row(plan, course, here, taken))
    last = course.itinerary.last if limit is None else limit
    return _conclude(plan, course, here, new, arrival.fault, last), Records(ys, history)


def _choose_end(
    plan: Plan, course: Course, here: Position, limit: Array | None
) -> tuple[Array, Array]:
    """The clock at the end of the next step, and its lag."""
    goals, max_step = course.itinerary.goals.clock, course.limits.max_step
    goal = read_row(goals, here.goal)
    step = jnp.minimum(here.proposal.step, max_step)
    if plan.traits.even_steps:
        step = even_step(step, goal - here.clock, max_step)
    step = jnp.maximum(step + here.lag, smallest_step(here.clock))
    end = here.clock + step
    # Rounding must not leave a sliver of a step before the goal.
    rounding = 4 * jnp.maximum(spacing(goal), spacing(read_row(goals, here.goal - 1)))
    lands = end >= goal - jnp.minimum(rounding, step / 100)
    lag = jnp.where(lands, 0, step - (end - here.clock))
    end = jnp.where(lands, goal, end)
    if limit is not None:
        end = jnp.where((end >= limit - step / 1000) & (limit <= goal), limit, end)
    return end, lag


def _judge(plan: Plan, course: Course, here: Position, taken: Taken) -> tuple[Array, Proposal, Any]:
    table, outcome = plan.stepper.table, taken.outcome
    attempt = Attempt(
        step=taken.end - here.clock,
        ratio=here.proposal.ratio,
        fast_tolerance=here.proposal.fast_tolerance,
        slow_error=outcome.slow_error,
        fast_error=outcome.fast_error,
        slow_order=table.embedded_order or table.order,
        fast_order=plan.stepper.pair.table.embedded_order,
    )
    approved, proposal, control = thaw(course.controller).update(here.control, attempt)
    proposal = as_numbers(proposal, here.clock.dtype)
    new: Any = jax.tree.structure((proposal, control))
    if new != (old := jax.tree.structure((here.proposal, here.control))):
        raise TypeError(
            "`controller.update` must return a proposal and a state with the structure of those "
            f"from `init`, {old}, but gave {new}."
        )
    control = jax.tree.map(lambda x, like: jnp.asarray(x, like.dtype), control, here.control)
    return jnp.asarray(approved, bool), proposal, control


def _arrive(plan: Plan, course: Course, state: State, taken: Taken, ys: Any) -> tuple[Arrival, Any]:
    """If the state is running, evaluate the slow term at the step's end and write its saves."""
    itinerary, here, approved, end = course.itinerary, state.position, state.running, taken.end
    last = taken.outcome.last
    goal = read_row(itinerary.goals, here.goal)
    passes_goal = (end == goal.clock) & (end < itinerary.last)
    next_goal = jnp.where(passes_goal, goal.following, here.goal)
    stop = itinerary.skip_saves(here.saved, end, inclusive=False)
    looks = plan.looks_inside and ys is not None
    needs_inside = approved & looks & ((stop > here.saved) | (state.watch is not None))

    def evaluate(needed: Array, toward: Array, otherwise: Any) -> tuple[Array, ...]:
        return when_any(
            needed, lambda _: slopes_at(plan, course, toward, end, last.stage.value), otherwise
        )

    goes_on = (approved & (end < itinerary.last)) | needs_inside
    slopes = evaluate(goes_on, next_goal, state.slopes)
    finite = jnp.stack([jnp.isfinite(slope).all() for slope in slopes]).all()
    arrival = Arrival(
        y=last.stage,
        slopes=slopes,
        goal=next_goal,
        saved=itinerary.skip_saves(stop, end, inclusive=True),
        inside=None,
        fault=fault_if(~finite, Fault.NOT_FINITE, last.fault),
        work=last.work.plus(Work(slow_evals=count(goes_on) * len(slopes))),
    )
    if looks:
        if plan.has_stops:
            at_jump = needs_inside & passes_goal
            slopes = evaluate(at_jump, here.goal, slopes)
            more = Work(slow_evals=count(at_jump) * len(slopes))
            arrival = arrival._replace(work=arrival.work.plus(more))
        until = None if state.watch is None else jnp.ones_like(end)
        state = state._replace(running=needs_inside & finite)
        inside, ys = look_inside(plan, course, state, taken, slopes, stop, until, ys)
        arrival = _with_inside(arrival, inside)
    if ys is not None:
        # Only the first of repeated saves is written here.
        row = jnp.where(approved & (arrival.saved > stop), stop, len(itinerary.ts))
        ys = write_row(ys, row, last.stage.value)
    return arrival, ys


def _with_inside(arrival: Arrival, inside: FastState) -> Arrival:
    if inside.lookout is not None and inside.saved is not None:
        y, saved = select(
            inside.lookout.fired >= 0, (inside.v, inside.saved), (arrival.y, arrival.saved)
        )
        arrival = arrival._replace(y=y, saved=saved)
    fault, work = jnp.maximum(arrival.fault, inside.fault), arrival.work.plus(inside.work)
    return arrival._replace(inside=inside, fault=fault, work=work)


def _watch_after(state: State, taken: Taken, inside: FastState | None) -> Any:
    if state.watch is None or inside is None or inside.lookout is None:
        return state.watch
    return state.watch._replace(
        signs=inside.lookout.signs,
        fired=inside.lookout.fired,
        t=taken.request.frame.time(inside.tau),
        tau=inside.tau,
    )


def _history_row(plan: Plan, course: Course, here: Position, taken: Taken) -> History:
    step, ratio, outcome = taken.end - here.clock, here.proposal.ratio, taken.outcome
    if ratio is None:
        ratio = outcome.last.work.fast_steps.astype(step.dtype) / plan.stepper.fast_length
    t = course.itinerary.direction * taken.end
    row = History(t, step, ratio, step / ratio, outcome.slow_error, outcome.fast_error)
    return lax.stop_gradient(row)


def _conclude(
    plan: Plan, course: Course, before: Position, state: State, fault: Array, last: Array
) -> State:
    """Whether the solve goes on, and its status if not."""
    here, limits, work, adaptive = state.position, course.limits, state.work, plan.traits.adaptive
    rejected = here.rejections > 0
    # Just above the floor, rounding could turn a smaller proposal into the same step for ever.
    at_floor = rejected & (before.proposal.step <= 2 * smallest_step(before.clock))
    worn_out = here.rejections >= (plan.traits.max_rejections if adaptive else 1)
    unsound = ~jnp.stack([size >= 0 for size in jax.tree.leaves(here.proposal)]).all()
    too_fine = 2 * course.equation.rounding(here.y.value) > 1 if adaptive else False
    finished, fast_attempts = here.clock >= last, work.fast_steps + work.rejected_fast_steps
    status = first_that_holds(
        (state.watch is not None and state.watch.fired >= 0, Status.EVENT),
        (finished, Status.SUCCESS),
        ((at_floor | worn_out) & (fault != 0), status_of(fault)),
        (at_floor, Status.STEP_TOO_SMALL),
        (worn_out, Status.TOO_MANY_REJECTIONS),
        (unsound, Status.BAD_OPTION),
        (too_fine, Status.TOLERANCE_TOO_SMALL),
        (state.steps + state.rejected_steps >= limits.max_steps, Status.MAX_STEPS),
        (fast_attempts >= limits.max_total_fast_steps.astype(int), Status.MAX_FAST_STEPS),
    )
    return state._replace(running=~finished & (status == 0), status=status)
