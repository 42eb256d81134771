"""A whole solve, on one real array."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mrijax._batching.member import loop_per_member
from mrijax._fast.contract import Work
from mrijax._jax.trees import count
from mrijax._loop.advance import advance
from mrijax._loop.start import first_records, start
from mrijax._loop.state import Problem, Records, Solver, State


class Outcome(NamedTuple):
    """What is of use after the end."""

    y: Array
    delay: Array
    records: Records
    status: Array
    clock: Array
    saved: Array
    events: Array
    event_index: Array
    steps: Array
    rejected_steps: Array
    work: Work
    used: Any  # a bit for each table that had a turn, and likewise for the fast solvers

    @staticmethod
    def of(state: State, records: Records) -> "Outcome":
        """From the last state."""
        search, switch = state.search, state.fast.switch
        events = (count(0), count(-1)) if search is None else (search.events, search.ended_by)
        used = state.choice.used, count(1) if switch is None else switch.used
        if switch is not None:
            used = used[0], used[1] | jnp.left_shift(1, switch.solver)
        ending = state.status, state.clock, state.saved, *events
        counts = state.steps, state.rejected_steps, state.work
        return Outcome(state.y.value, state.delay, records, *ending, *counts, used)


def run(solver: Solver, problem: Problem, moves_start: bool = False) -> Outcome:
    """Turn the loop until the solve ends."""
    state = start(solver, problem, moves_start)
    records = first_records(solver, problem, state)
    return Outcome.of(*loop_per_member(partial(advance, solver, problem), state, records))
