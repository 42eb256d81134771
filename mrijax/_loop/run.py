"""A whole solve, on one real array."""

from functools import partial
from typing import Any, NamedTuple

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
    def of(solver: Solver, state: State, records: Records) -> "Outcome":
        """From the last state."""
        search = state.search
        events = (count(0), count(-1)) if search is None else (search.events, search.ended_by)
        in_use = solver.method.in_use(state.slow)
        used = in_use.used_methods, in_use.used_fast_solvers
        ending = state.status, state.clock, state.saved, *events
        counts = state.steps, state.rejected_steps, state.work
        return Outcome(state.y.value, state.delay, records, *ending, *counts, used)


def run(solver: Solver, problem: Problem, moves_start: bool = False) -> Outcome:
    """Turn the loop until the solve ends."""
    state = start(solver, problem, moves_start)
    records = first_records(solver, problem, state)
    return Outcome.of(solver, *loop_per_member(partial(advance, solver, problem), state, records))
