"""A whole solve, on one real array."""

from functools import partial
from typing import NamedTuple

from jax import Array

from mrijax._backend.member import loop_per_member
from mrijax._loop.advance import advance
from mrijax._loop.start import start
from mrijax._loop.state import Course, Plan, Records, State


class Start(NamedTuple):
    """The arguments of `start` beyond the plan."""

    course: Course
    y: Array
    first_step: Array | None
    refusal: Array


def run(plan: Plan, given: Start) -> tuple[State, Records]:
    """The last state, and what was written on the way."""
    state, records = start(plan, *given)
    state, records = loop_per_member(partial(advance, plan, given.course), state, records)
    return without_scratch(state), records


def without_scratch(state: State) -> State:
    """Drop what is large and of no use after the end."""
    return state._replace(slopes=(), memories=(None, None))
