"""The pullback of a solve: record its steps with the probe, then pull back through each in turn.

The recording keeps a checkpoint before each turn of the loop, and writes the fast steps to the
tape. The replay takes one turn again as it was decided, and reads its fast solves from the tape.
If a checkpoint or a part of the tape has been overwritten, the same recording fills the gap.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mrijax._autodiff import budget
from mrijax._autodiff.checkpoints import (
    BEYOND,
    Position,
    Refilled,
    Slots,
    WalkWithGaps,
    nan_unless,
)
from mrijax._autodiff.probe import unprobed
from mrijax._autodiff.projection import Projection
from mrijax._autodiff.request import Request, Results, Termination
from mrijax._autodiff.rerun import rerun_solve
from mrijax._autodiff.tape import Recording, Ring, record_solve, replay_solve
from mrijax._batching.member import loop_per_member
from mrijax._jax.masks import Mask, picked_leaves, with_leaves
from mrijax._jax.trees import count, varying
from mrijax._jax.types import ArrayTree, Count, Flag, Time, Vector
from mrijax._linear.newton import Factorisation
from mrijax._loop.advance import advance, retake
from mrijax._loop.records import Records
from mrijax._loop.run import Outcome
from mrijax._loop.start import start
from mrijax._loop.state import Move, Solver, State, TracedProblem


class Point(NamedTuple):
    """The parts of the loop's state that have derivatives."""

    y: Vector
    values: ArrayTree  # of the slow method
    delay: Time

    @staticmethod
    def of(state: State) -> "Point":
        """Those of a state."""
        return Point(state.y.value, state.slow.values, state.delay)

    def put_in(self, state: State) -> State:
        """The state, with these in place of its own."""
        return state._replace(
            y=state.y._replace(value=self.y),
            slow=state.slow._replace(values=self.values),
            delay=self.delay,
        )


class BeforeTurn(NamedTuple):
    """The solve before a turn."""

    state: State  # without Newton's factors
    probe: Point
    place: Count  # on the tape


class _Recorded(NamedTuple):
    """All that the recording keeps."""

    checkpoints: BeforeTurn  # with a row for each slot
    tape: Array | None  # None where fast solves are run again instead
    oldest: Count  # the first place on the tape that has not been overwritten


class _Cotangents(NamedTuple):
    of_parameters: list[Array]  # summed over the turns so far
    of_point: Point


def pull_back(request: Request, wanted: Mask, cotangent: Results) -> list[Array]:
    """The cotangents of the wanted leaves of the request's problem."""
    problem = request.problem
    parameters = picked_leaves(problem, wanted)
    saves_that_matter = _saves_that_matter(request.termination, cotangent)

    def begin(problem: TracedProblem, _: None) -> tuple[Point, State]:
        state = start(request.solver, problem, request.moves_start)
        return Point.of(state), state

    _, first_probe, first_state = request.probe.along(begin, problem, None, None)
    first = BeforeTurn(_without_factors(first_state), first_probe, place=count(0))
    walk = _SlowWalk(
        request=request,
        wanted=wanted,
        cotangent=cotangent,
        saves_that_matter=saves_that_matter,
        first_state=first_state,
        slots=budget.slots(first, request.derivatives),
        ring=_ring(request),
    )
    stored = _Recorded(
        checkpoints=walk.slots.write(varying(walk.slots.blank(first)), count(0), first),
        tape=None if walk.ring is None else walk.ring.blank(problem.y0.dtype),
        oldest=count(0),
    )
    turns = jnp.where(saves_that_matter > first_state.saved, count(BEYOND), 0)
    no_values = jax.tree.map(jnp.zeros_like, first_state.slow.values)
    at_the_end = _Cotangents(
        of_parameters=[jnp.zeros_like(leaf) for leaf in parameters],
        of_point=Point(cotangent.y, no_values, cotangent.delay),
    )
    of_turns, of_point = walk.to_the_start(stored, Position(turns, first_state.move), at_the_end)

    def first_point(*moved: Array) -> Point:
        plain = unprobed(with_leaves(problem, wanted, moved))
        plain = plain._replace(first_step=jnp.asarray(first_state.proposal.step))
        return varying(Point.of(start(request.solver, plain, request.moves_start)))

    _, pull = jax.vjp(first_point, *parameters)
    of_start = pull(varying(of_point))
    # Where nothing is asked of a member, its NaN must not reach a parameter that others share.
    pairs = zip(of_turns, of_start, strict=True)
    return [jnp.where(saves_that_matter > 0, later + early, 0) for later, early in pairs]


def _saves_that_matter(termination: Termination, cotangent: Results) -> Count:
    """The solve is recorded until so many saves lie behind it, which may be more than there are.

    The last steps of a failed solve may hold NaN, so only those that bear on the result are taken.
    """
    rows = len(cotangent.ys)
    has_cotangent = (cotangent.ys != 0).reshape(rows, -1).any(axis=1)
    last_asked = jnp.where(has_cotangent, count(jnp.arange(1, rows + 1)), 0).max()
    of_the_end = jax.tree.leaves((cotangent.y, cotangent.delay, cotangent.event_rows))
    asks_the_end = jnp.stack([(leaf != 0).any() for leaf in of_the_end]).any()
    return jnp.where(termination.failed & ~asks_the_end, last_asked, rows + 1)


def _ring(request: Request) -> Ring | None:
    """The layout of the tape. Sub-cycles and nested solvers have none: see `rerun.py`."""
    solver = request.solver
    if solver.sub_cycles or solver.method.middle_levels:
        return None
    problem = request.problem
    return budget.ring(problem.equation.fast.moved.size, problem.y0.size, request.derivatives)


def _is_factors(part: object) -> bool:
    return isinstance(part, Factorisation)


def _without_factors(state: State) -> State:
    """Newton's factors are too large for a checkpoint."""
    return jax.tree.map(lambda part: () if _is_factors(part) else part, state, is_leaf=_is_factors)


@dataclass(frozen=True)
class _SlowWalk(WalkWithGaps[_Recorded, Move, _Cotangents]):
    """The turns of the loop."""

    request: Request
    wanted: Mask
    cotangent: Results
    saves_that_matter: Count
    first_state: State
    slots: Slots
    ring: Ring | None

    def _state_at(self, checkpoint: BeforeTurn, running: Flag) -> State:
        """With the factors of the first state, which the next implicit stage will renew."""

        def restore(first: object, kept: object) -> object:
            return first if _is_factors(first) else kept

        state = jax.tree.map(restore, self.first_state, checkpoint.state, is_leaf=_is_factors)
        return state._replace(running=running)

    def _recorder(self) -> Solver:
        solver = self.request.solver
        entries = self.request.problem.equation.fast.moved.size
        if self.ring is None:
            # A solve that is run again may take a few more steps than it first did.
            method = solver.method.with_capacity(3 * budget.capacity_if_rerun(entries) // 4)
        else:
            method = solver.method.with_capacity(budget.capacity(entries))
            method = method.with_fast_solve(partial(record_solve, self.ring))
        return replace(solver, method=method)

    def _replayer(self, tape: Array | None) -> Solver:
        solver = self.request.solver
        if self.ring is None:
            entries = self.request.problem.equation.fast.moved.size
            method = solver.method.with_capacity(budget.capacity_if_rerun(entries))
            return replace(solver, method=method.for_replay(rerun_solve))
        assert tape is not None
        from_tape = partial(replay_solve, self.ring, tape, self.saves_that_matter)
        return replace(solver, method=solver.method.for_replay(from_tape))

    def _is_on_tape(self, stored: _Recorded, turn: Count) -> Flag:
        return self.slots.read(stored.checkpoints.place, turn) - stored.oldest >= 0

    def holds(self, storage: _Recorded, steps: Count) -> Flag:
        return (self.slots.gap_before(steps) == 1) & self._is_on_tape(storage, steps - 1)

    def refill(
        self, storage: _Recorded, target: Count, active: Flag
    ) -> tuple[_Recorded, Refilled[Move]]:
        first = self.slots.read(storage.checkpoints, target - self.slots.gap_before(target))
        storage = storage._replace(oldest=jnp.where(active, first.place, storage.oldest))
        running = active & first.state.running
        attempt = partial(self._attempt, target)
        (_, last), storage = loop_per_member(attempt, (running, first), storage)
        state = last.state
        sound = jnp.where(target == BEYOND, self._agrees(state), state.turns == target)
        # The rejected attempts with which a solve fails may have overwritten its last turn.
        at_hand = self._is_on_tape(storage, jnp.maximum(state.turns - 1, 0))
        return storage, Refilled(Position(state.turns, state.move), sound, at_hand)

    def _attempt(
        self, target: Count, now: tuple[Flag, BeforeTurn], stored: _Recorded
    ) -> tuple[tuple[Flag, BeforeTurn], _Recorded]:
        """Keep a checkpoint, and attempt a turn from it with the probe."""
        running, here = now
        number = jnp.where(running, here.state.turns, BEYOND)
        checkpoints = self.slots.write(stored.checkpoints, number, here)
        solver = self._recorder()
        blank = None if stored.tape is None else Recording(stored.tape, here.place, count(0))

        def turn(
            problem: TracedProblem, point: Point
        ) -> tuple[Point, tuple[State, Recording | None]]:
            state = point.put_in(self._state_at(here, running))
            state, records = advance(solver, problem, state, Records(ys=blank))
            assert records.ys is None or isinstance(records.ys, Recording)
            return Point.of(state), (_without_factors(state), records.ys)

        _, probe, outcome = self.request.probe.along(
            turn, self.request.problem, Point.of(here.state), here.probe
        )
        state, recording = outcome
        goes_on = state.running & (state.turns < target) & (state.saved < self.saves_that_matter)
        after = BeforeTurn(state, probe, here.place)
        stored = stored._replace(checkpoints=checkpoints)
        if recording is None or self.ring is None:
            return (goes_on, after), stored

        end = here.place + recording.used
        # A rejected attempt overwrites old steps too, and the next one begins at the same place.
        surviving = jnp.clip(self.ring.length - recording.used, 0, here.place - stored.oldest)
        oldest = jnp.where(running, here.place - surviving, stored.oldest)
        is_accepted = state.turns > here.state.turns
        after = after._replace(place=jnp.where(is_accepted, end, here.place))
        return (goes_on, after), stored._replace(tape=recording.tape, oldest=oldest)

    def _agrees(self, state: State) -> Flag:
        """Whether the recording has gone as the plain solve did, as far as that matters."""
        plain = self.request.termination
        own = Termination.of(Outcome.of(self.request.solver, state, Records()))
        has_all_saves = own.saved >= jnp.minimum(self.saves_that_matter, plain.saved)
        return jnp.where(plain.failed, has_all_saves, own.equals(plain))

    def pull_through(
        self, storage: _Recorded, at: Position[Move], carried: _Cotangents, active: Flag
    ) -> tuple[_Cotangents, Move]:
        checkpoint = self.slots.read(storage.checkpoints, jnp.maximum(at.steps - 1, 0))
        state = self._state_at(checkpoint, active)
        solver = self._replayer(storage.tape)
        problem = self.request.problem
        of_events = self.cotangent.event_rows

        def turn(problem: TracedProblem, point: Point) -> tuple[Point, Array]:
            """The point after the turn, and what the rows that it writes add to the loss."""
            records = Records(
                ys=Projection.onto(self.cotangent.ys, checkpoint.place),
                event_rows=None if of_events is None else Projection.onto(of_events),
            )
            after, records, sound = retake(solver, problem, point.put_in(state), records, at.ending)
            assert isinstance(records.ys, Projection)
            total = records.ys.total
            if isinstance(records.event_rows, Projection):
                total += records.event_rows.total
            return nan_unless(sound, (Point.of(after), total))

        def replay(parameters: list[Array], point: Point) -> tuple[Point, Array]:
            moved = with_leaves(problem, self.wanted, parameters)
            if self.ring is not None:
                return varying(turn(unprobed(moved), point))
            _, _, results = self.request.probe.along(
                lambda problem, point: (None, turn(problem, point)),
                tree=moved,
                values=point,
                probe_of_values=lax.stop_gradient(checkpoint.probe),
            )
            return varying(results)

        (_, total), pull = jax.vjp(replay, picked_leaves(problem, self.wanted), Point.of(state))
        more, of_point = pull(varying((carried.of_point, jnp.ones_like(total))))
        summed = jax.tree.map(jnp.add, carried.of_parameters, more)
        return _Cotangents(summed, of_point), state.move
