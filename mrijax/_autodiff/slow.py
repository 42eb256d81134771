"""A solve with a reverse derivative: replay its accepted steps, last to first."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mrijax._autodiff.fast import Projection, solve_reversibly
from mrijax._autodiff.pullback import Moving, dense, with_pullback
from mrijax._autodiff.tape import SPARE, Slots, walk_back
from mrijax._backend.member import call_per_member, loop_per_member
from mrijax._backend.trees import count, read_row, select
from mrijax._loop.advance import advance, look_inside, slopes_at, take_step
from mrijax._loop.run import Start, run, without_scratch
from mrijax._loop.start import resume, start
from mrijax._loop.state import Course, Plan, Position, Records, State
from mrijax._stepping.fast_error import strategy


class _Finish(NamedTuple):
    """Where the last step ended, and the tau at which an event cut it short, or zero."""

    steps: Array
    clock: Array
    cut: Array


def _slots(y: Array) -> Slots:
    """Small states can afford a tape on which most solves recompute nothing."""
    return Slots((256, 16, 16) if y.size <= 32 else (32, 16, 8))


def _with_terms(course: Course, terms: Any) -> Course:
    explicit, implicit, fast = terms
    equation = course.equation._replace(explicit=explicit, implicit=implicit, fast=fast)
    return course._replace(equation=equation)


def _record(
    plan: Plan, course: Course, state: State, records: Records, tape: Any, limit: Array | None
) -> tuple[State, tuple[Records, Any]]:
    """Solve, and put the position before each step on the tape."""

    def with_checkpoint(now: State, buffers: Any) -> Any:
        records, tape = buffers
        number = jnp.where(now.running, now.steps, SPARE)
        tape = _slots(now.position.y.value).write(tape, number, now.position)
        now, records = advance(plan, course, now, records, limit)
        return now, (records, tape)

    return loop_per_member(with_checkpoint, state, (records, tape))


def _refill(
    plan: Plan, course: Course, tape: Any, here: Position, number: Array, end: Array, wanted: Array
) -> tuple[Any, Array, Array]:
    state = resume(plan, course, here, number, wanted)
    # The first pass kept within the limits; this one may differ from it by a step or two.
    limits = course.limits._replace(max_steps=count(SPARE - 1))
    course = course._replace(limits=limits)
    state, (_, tape) = _record(plan, course, state, Records(None, None), tape, end)
    return tape, state.steps, state.status == 0


def _replay(
    plan: Plan, course: Course, here: Position, end: Array, cut: Array, of_ys: Array, wanted: Array
) -> tuple[Array, Array]:
    """The state after one step, and the saves of that step projected on their cotangents."""
    state = resume(plan, course, here, count(0), wanted)
    taken = take_step(plan, course, state, end)
    y, fault = taken.outcome.last.stage.value, taken.outcome.last.fault
    stop = course.itinerary.skip_saves(here.saved, end, inclusive=False)
    at_end = read_row(course.itinerary.saves, stop) == end
    total = (jnp.where(at_end, read_row(of_ys, stop), 0) * y).sum()
    if plan.looks_inside:
        slopes = slopes_at(plan, course, here.goal, end, y)
        projection = Projection(of_ys, total)
        inside, (_, total) = look_inside(plan, course, state, taken, slopes, stop, cut, projection)
        y = jnp.where(cut > 0, inside.v.value, y)
    spoilt = jnp.where(fault == 0, 1, jnp.nan).astype(y.dtype)
    return spoilt * y, spoilt * total


def _pull_back(
    plan: Plan, moving: Moving, terms: Any, given: Start, record: Any, cotangent: Any
) -> tuple[list[Array], Array]:
    finish, tape = record
    of_y, of_ys = dense(cotangent[0].position.y.value), dense(cotangent[1].ys)
    stepper = replace(
        plan.stepper, embedding=False, strategy=strategy("LASA-sum"), solve_fast=solve_reversibly
    )
    # Steps after the last save with a cotangent add nothing, and a failed solve's may add NaN.
    matters = (of_ys != 0).reshape(len(of_ys), -1).any(axis=1)
    saves_that_matter = count(jnp.max(jnp.where(matters, jnp.arange(len(of_ys)) + 1, 0)))
    final_matters = (of_y != 0).any()

    def one_step(here: Position, end: Array, carried: Any, wanted: Array) -> Any:
        wanted &= final_matters | (here.saved < saves_that_matter)
        cut = jnp.where(end == finish.clock, finish.cut, 0)

        def step(chosen: list[Array], y: Array) -> tuple[Array, Array]:
            course = _with_terms(given.course, moving.put(terms, chosen))
            position = here._replace(y=here.y._replace(value=y))
            return _replay(
                replace(plan, stepper=stepper), course, position, end, cut, of_ys, wanted
            )

        pull = jax.vjp(step, moving.pick(terms), here.y.value)[1]
        more, of_y = pull((carried[1], jnp.ones_like(end)))
        return select(wanted, (jax.tree.map(jnp.add, carried[0], more), of_y), carried)

    steps = jnp.where(final_matters | (saves_that_matter > 1), finish.steps, 0)
    first = [jnp.zeros_like(x) for x in moving.pick(terms)], of_y
    refill = partial(_refill, plan, _with_terms(given.course, terms))
    of_terms, of_y = walk_back(_slots(of_y), tape, steps, finish.clock, first, refill, one_step)
    return of_terms, of_y + of_ys[0]


def run_reversibly(plan: Plan, given: Start) -> tuple[State, Records]:
    """`run`, differentiable in the first state and in what the terms close over."""

    def unpack(terms: Any, y: Array, given: Start) -> Start:
        return given._replace(course=_with_terms(given.course, terms), y=y)

    def recorded(*inputs: Any) -> Any:
        given = unpack(*inputs)
        state, records = start(plan, *given)
        tape = _slots(given.y).blank(state.position)
        state, (records, tape) = _record(plan, given.course, state, records, tape, None)
        cut = jnp.zeros_like(state.position.clock)
        if state.watch is not None:
            cut = jnp.where(state.watch.fired >= 0, state.watch.tau, cut)
        finish = _Finish(state.steps, state.position.clock, cut)
        return (without_scratch(state), records), (finish, tape)

    def pull_back(*arguments: Any) -> Any:
        return call_per_member(lambda: _pull_back(plan, *arguments), is_derivative=True)

    solve = with_pullback(
        lambda *inputs: run(plan, unpack(*inputs)),
        lambda *inputs: call_per_member(lambda: recorded(*inputs), is_derivative=True),
        pull_back,
    )
    equation = given.course.equation
    terms = equation.explicit, equation.implicit, equation.fast
    return solve(terms, given.y, lax.stop_gradient(given))
