"""A whole solve, on one real array."""

from functools import partial
from typing import NamedTuple

from mrijax._batching.member import loop_per_member
from mrijax._fast.contract import Work
from mrijax._jax.trees import count
from mrijax._jax.types import Count, Time, Vector
from mrijax._loop.advance import advance
from mrijax._loop.records import Records, first_records
from mrijax._loop.start import start
from mrijax._loop.state import Solver, State, TracedProblem
from mrijax._slow.contract import MethodsInUse


class Outcome(NamedTuple):
    """What is of use after the end: the records, and these fields of the last `State`."""

    y: Vector
    delay: Time
    records: Records
    status: Count
    forward_time: Time
    saved: Count
    events: Count
    event_index: Count
    steps: Count
    rejected_steps: Count
    work: Work
    methods: MethodsInUse

    @staticmethod
    def of(solver: Solver, state: State, records: Records) -> "Outcome":
        """The outcome of a solve that has ended in this state."""
        search = state.event_search
        return Outcome(
            y=state.y.value,
            delay=state.delay,
            records=records,
            status=state.status,
            forward_time=state.forward_time,
            saved=state.saved,
            events=count(0) if search is None else search.events,
            event_index=count(-1) if search is None else search.ended_by,
            steps=state.steps,
            rejected_steps=state.rejected_steps,
            work=state.work,
            methods=solver.method.in_use(state.slow),
        )


def run(solver: Solver, problem: TracedProblem, moves_start: bool = False) -> Outcome:
    """Turn the loop until the solve ends."""
    state = start(solver, problem, moves_start)
    records = first_records(solver, problem, state)
    state, records = loop_per_member(partial(advance, solver, problem), state, records)
    return Outcome.of(solver, state, records)
