"""The tape, on which each accepted fast step is recorded once, and from which it is replayed.

It is one flat ring of floats, so solves of any size share it, and new steps overwrite the oldest.
A solve of n steps is written as the number n, and then n + 1 entries: the start of each step, and
the end of the last. An entry is tau, the index of the next save, that of the solver, and x.

A place on the tape counts the floats written before it. That count may overflow, which does no
harm: the ring's length is a power of two, and places are only compared by their difference.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mrijax._autodiff.checkpoints import Position, Walk
from mrijax._autodiff.fast import (
    FastCotangents,
    FastPullback,
    FastStep,
    Landmark,
    with_pullback,
    with_x,
)
from mrijax._autodiff.probe import without_probe
from mrijax._autodiff.projection import Projection
from mrijax._batching.member import loop_per_member
from mrijax._fast.contract import Fault, fault_if
from mrijax._fast.driver import FastMethod, FastState, FastTask, has_more, solve_fast
from mrijax._jax.trees import count, select, unwritten, write_row
from mrijax._jax.types import Count, Flag, Vector

_NUMBERS_BEFORE_X = 3


def entry_width(entries_in_x: int) -> int:
    """The floats that one step takes."""
    return _NUMBERS_BEFORE_X + entries_in_x


@dataclass(frozen=True)
class Ring:
    """The layout of a tape."""

    length: int  # a power of two
    widest: int  # of an entry
    room: int  # the most that one slow step may take, which is no more than the length

    def blank(self, dtype: jnp.dtype) -> Array:
        """An entry may stick out past the ring's end. After that comes room for idle writes."""
        return unwritten((self.length + 2 * self.widest,), dtype)

    def write(self, tape: Array, place: Count, numbers: Array, wanted: Flag) -> Array:
        """Write consecutive floats, if that is wanted."""
        offset = jnp.where(wanted, place & (self.length - 1), self.length + self.widest)
        return write_row(tape, offset, numbers)

    def read(self, tape: Array, place: Count, width: int) -> Array:
        """What was written at a place."""
        offset = place & (self.length - 1)
        return lax.dynamic_slice(tape, (offset,), (width,), allow_negative_indices=False)


class Recording(NamedTuple):
    """What stands in for the rows of saves while a slow step is recorded."""

    tape: Array
    start: Count  # the place at which this slow step began
    used: Count  # floats since then

    def write(self, index: Count, row: Array, wanted: Flag) -> "Recording":
        """As `rows.write`. The saves themselves are of no use here."""
        return self


def _entry(state: FastState) -> Array:
    x = without_probe(state.x.value)
    saved = 0 if state.saved is None else state.saved
    numbers = [lax.stop_gradient(state.tau), saved, state.control.solver]
    return jnp.concatenate([jnp.stack([jnp.asarray(n, x.dtype) for n in numbers]), x.ravel()])


def _place_of(first: Count, n: Count, x: Vector) -> Count:
    """The place of entry n, in a solve that was written from `first` on."""
    return first + 1 + n * entry_width(x.size)


def record_solve(
    ring: Ring, method: FastMethod, task: FastTask, state: FastState, rows: Recording | None
) -> tuple[FastState, Recording | None, None]:
    """`solve_fast`, which also writes its steps to the tape that comes in place of the rows."""
    if rows is None:
        return solve_fast(method, task, state, None)
    x = state.x.value
    fitting = ring.room // entry_width(x.size) - 2
    method = replace(method, capacity=min(method.capacity or fitting, fitting))
    first = rows.start + rows.used
    is_kept = state.running & ~jnp.asarray(task.only_estimates)

    def record(tape: Array, now: FastState) -> Array:
        place = _place_of(first, count(now.work.fast_steps), x)
        return ring.write(tape, place, _entry(now), is_kept & now.running)

    last, _, tape = solve_fast(method, task, state, None, record, rows.tape)
    assert tape is not None
    steps = count(last.work.fast_steps)
    tape = ring.write(tape, _place_of(first, steps, x), _entry(last), is_kept)
    tape = ring.write(tape, first, steps.astype(x.dtype)[None], is_kept)
    used = jnp.where(is_kept, _place_of(rows.used, steps + 1, x), rows.used)
    # A slow step that may have overwritten its own start is rejected, and a shorter one taken.
    fault = fault_if(used > ring.room, Fault.FAST_BUDGET, last.fault)
    return last._replace(fault=fault), rows._replace(tape=tape, used=used), None


@dataclass(frozen=True)
class _TapedSolve:
    """One fast solve on the tape."""

    ring: Ring
    tape: Array
    first: Count
    like: FastState  # any state of the solve, for its shapes

    def steps(self) -> Count:
        return count(self.ring.read(self.tape, self.first, 1)[0])

    def step(self, n: Count) -> FastStep:
        x = self.like.x.value
        entry = self.ring.read(self.tape, _place_of(self.first, n, x), entry_width(x.size))
        tau, saved, solver = lax.stop_gradient(entry[:_NUMBERS_BEFORE_X])
        start = Landmark(tau, None if self.like.saved is None else count(saved))
        return FastStep(start, count(solver), entry[_NUMBERS_BEFORE_X:].reshape(x.shape))


@dataclass(frozen=True)
class _TapedWalk(Walk[_TapedSolve, FastStep, FastCotangents]):
    pullback: FastPullback

    def pull_through(
        self, solve: _TapedSolve, at: Position[FastStep], carried: FastCotangents, active: Flag
    ) -> tuple[FastCotangents, FastStep]:
        step = solve.step(at.steps - 1)
        end = at.ending.start
        carried = self.pullback.through_save(step, end, at.ending.x, carried, active)
        take = self.pullback.plain_step(step.start, end, active)
        return self.pullback.through_step(step, end, take, carried, active), step


class _Replayed(NamedTuple):
    """What the pullback of a solve must know."""

    tape: Array
    first: Count
    at: Position[FastStep]
    like: FastState


def replay_solve(
    ring: Ring,
    tape: Array,
    saves_that_matter: Count,
    method: FastMethod,
    task: FastTask,
    state: FastState,
    rows: Projection,
) -> tuple[FastState, Projection, None]:
    """The next solve on the tape, with a reverse derivative. It evaluates nothing."""
    is_kept = state.running & ~jnp.asarray(task.only_estimates)
    fixed = lax.stop_gradient(state)
    solve = _TapedSolve(ring, tape, rows.place, fixed)
    recorded = jnp.where(is_kept, solve.steps(), 0)
    # Another start would mean that the slow method has not made its solves as it did before.
    is_astray = is_kept & (solve.step(count(0)).start.tau != state.tau)
    steps = _steps_that_matter(solve, task, jnp.where(is_astray, 0, recorded), saves_that_matter)
    untouched = FastStep(Landmark(fixed.tau, fixed.saved), count(0), fixed.x.value)
    end = select(is_kept, solve.step(steps), untouched)

    def known(task: FastTask, x: Vector, replayed: _Replayed) -> tuple[Vector, None, None]:
        return jnp.where(replayed.at.steps > 0, replayed.at.ending.x, x), None, None

    def walk(
        pullback: FastPullback, replayed: _Replayed, record: None, of_x: Vector
    ) -> FastCotangents:
        solve = _TapedSolve(ring, replayed.tape, replayed.first, replayed.like)
        first = pullback.first(of_x)
        _, found = _TapedWalk(pullback).back_to_a_gap(solve, replayed.at, first, jnp.array(True))
        return found

    replayed = _Replayed(tape, rows.place, Position(steps, end), fixed)
    solved = with_pullback(method, task, state.x.value, rows, replayed, known, walk)
    last = with_x(fixed, solved.x)._replace(
        running=jnp.array(False),
        tau=end.start.tau,
        saved=end.start.saved,
        fault=fault_if(is_astray, Fault.NOT_FINITE),
    )
    place = jnp.where(is_kept, _place_of(rows.place, recorded + 1, solved.x), rows.place)
    return last, rows._replace(total=rows.total + solved.total, place=place), None


def _steps_that_matter(
    solve: _TapedSolve, task: FastTask, recorded: Count, saves_that_matter: Count
) -> Count:
    """How many of the recorded steps bear on the result.

    The search for an event has gone past the task's end. A member that failed has gone past the
    last save that is asked of it, perhaps to where f has no finite derivative.
    """
    if solve.like.saved is None:
        return recorded
    task = lax.stop_gradient(task)
    solve = replace(solve, tape=lax.stop_gradient(solve.tape))

    def drop_last(now: tuple[Flag, Count], buffers: None) -> tuple[tuple[Flag, Count], None]:
        _, steps = now
        tau, saved = solve.step(steps - 1).start
        assert saved is not None
        is_idle = ~has_more(task, tau, saved) | (saved >= saves_that_matter)
        return (is_idle & (steps > 1), steps - count(is_idle)), None

    (_, steps), _ = loop_per_member(drop_last, (recorded > 0, recorded), None)
    return steps
