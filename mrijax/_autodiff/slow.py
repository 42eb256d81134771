"""The pullback of a solve: take its steps with the probe, then pull back through each in turn."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from mrijax._autodiff.fast import solve_reversibly
from mrijax._autodiff.probe import along, unprobed
from mrijax._autodiff.projection import Projection
from mrijax._autodiff.tape import BEYOND, PullBack, Refill, Slots, spoilt_unless, walk_back
from mrijax._batching.derivatives import Mask, picked_leaves, with_leaves
from mrijax._batching.member import loop_per_member
from mrijax._jax.trees import count, select, varying
from mrijax._linear.newton import Factorisation
from mrijax._loop.advance import advance, retake
from mrijax._loop.start import start
from mrijax._loop.state import Move, Problem, Records, Solver, State

_SMALL = 32  # entries. Such states can afford tapes on which most solves recompute nothing.

Probe = tuple[Mask, list[Array]]  # which leaves of the problem it changes, and by how much


def _point(state: State) -> Any:
    return state.y.value, state.slow.values, state.delay


def _at(state: State, point: Any) -> State:
    y, values, delay = point
    slow = state.slow._replace(values=values)
    return state._replace(y=state.y._replace(value=y), slow=slow, delay=delay)


def _is_factors(leaf: Any) -> bool:
    return isinstance(leaf, Factorisation)


def _forget(state: State) -> State:
    """The state without Newton's factors, which are too large for a tape."""
    return jax.tree.map(lambda x: () if _is_factors(x) else x, state, is_leaf=_is_factors)


def _recall(state: State, blank: State) -> State:
    """Undo `_forget`, with factors that the next solve will renew."""
    return jax.tree.map(lambda b, x: b if _is_factors(b) else x, blank, state, is_leaf=_is_factors)


def _with_capacity(solver: Solver, capacity: int) -> Solver:
    return replace(solver, method=solver.method.with_capacity(capacity))


def _with_probe(probe: Probe, function: Any, problem: Problem, point: Any, of_point: Any) -> Any:
    mask = (*probe[0], *[True] * len(jax.tree.leaves(point)))
    changes = [*probe[1], *jax.tree.leaves(of_point)]
    return along(lambda both: function(*both), (problem, point), mask, changes)


def _recorder(
    solver: Solver, problem: Problem, probe: Probe, slots: Slots, blank: State, agrees: Any
) -> Refill:
    """What steps forward from a checkpoint with the probe, and writes the turns to the tape."""

    def record(target: Array, now: Any, tape: Any) -> tuple[Any, Any]:
        running, state, of_point = now
        tape = slots.write(tape, jnp.where(running, state.turns, BEYOND), (state, of_point))

        def turn(problem: Problem, point: Any) -> tuple[Any, State]:
            here = _at(_recall(state, blank), point)._replace(running=running)
            new = advance(solver, problem, here, Records())[0]
            return _point(new), _forget(new)

        _, of_point, new = _with_probe(probe, turn, problem, _point(state), of_point)
        return (new.running & (new.turns < target), new, of_point), tape

    def refill(tape: Any, checkpoint: Any, _: Array, target: Array, missing: Array) -> Any:
        first = missing & checkpoint[0].running, *checkpoint
        (_, state, _), tape = loop_per_member(partial(record, target), first, tape)
        sound = jnp.where(target == BEYOND, agrees(state), state.turns == target)
        return tape, state.turns, state.move, sound

    return refill


def _replayer(
    solver: Solver,
    problem: Problem,
    probe: Probe,
    wanted: Mask,
    blank: State,
    cotangent: Any,
    saves_that_matter: Array,
) -> PullBack:
    """What takes one turn again, and pulls the cotangents of the problem and the point through."""
    solver = replace(solver, method=solver.method.for_replay(solve_reversibly))
    of_ys, _, of_delay, of_times = cotangent

    def one_turn(checkpoint: Any, move: Move, carried: Any, runs: Array) -> Any:
        state, of_point = checkpoint
        runs &= state.saved < saves_that_matter
        state, zero = _recall(state, blank)._replace(running=runs), jnp.zeros_like(of_delay)
        times = None if of_times is None else Projection(of_times, zero)

        def turn(problem: Problem, point: Any) -> Any:
            records = Records(Projection(of_ys, zero), event_times=times)
            new, records, sound = retake(solver, problem, _at(state, point), records, move)
            total = records.ys.total + (0 if times is None else records.event_times.total)
            return (), spoilt_unless(sound, (_point(new), total))

        def replay(chosen: list[Array], point: Any) -> Any:
            moved = with_leaves(problem, wanted, chosen)
            return varying(_with_probe(probe, turn, moved, point, lax.stop_gradient(of_point))[2])

        pull = jax.vjp(replay, picked_leaves(problem, wanted), _point(state))[1]
        more, of_point = pull(varying((carried[1], zero + 1)))
        summed = jax.tree.map(jnp.add, carried[0], more)
        return select(runs, (summed, of_point), carried), state.move

    return one_turn


def pull_back(
    solver: Solver,
    problem: Problem,
    probe: Probe,
    wanted: Mask,
    moves_start: bool,
    cotangent: Any,
    agrees: Any,
    saves_that_matter: Array,
) -> list[Array]:
    """The cotangents of the wanted leaves of the problem, whose equation is `probed`.

    The cotangent is that of (ys, y, delay, event times). `agrees(state)` tells whether the solve
    with the probe ended as the plain one did. Steps after `saves_that_matter` are left out.
    """
    of_ys, of_y, of_delay, _ = cotangent
    small = problem.equation.fast.moved.size <= _SMALL or problem.events is not None
    capacity = 128 if small else 64
    # A replay may take a few more fast steps than the solve that it retraces.
    recorder, replayer = (_with_capacity(solver, size) for size in (3 * capacity // 4, capacity))
    slots = Slots.unbounded(*((256, 16) if of_y.size <= _SMALL else (32, 16, 8)))
    parameters = picked_leaves(problem, wanted)

    def begin(problem: Problem, _: Any) -> tuple[Any, State]:
        state = start(recorder, problem, moves_start)
        return _point(state), state

    _, first_probe, blank = _with_probe(probe, begin, problem, (), ())
    refill = _recorder(recorder, problem, probe, slots, blank, agrees)
    one_turn = _replayer(replayer, problem, probe, wanted, blank, cotangent, saves_that_matter)
    checkpoint = _forget(blank), first_probe
    tape = slots.write(slots.blank(checkpoint), count(0), checkpoint)
    zeros = [jnp.zeros_like(x) for x in parameters]
    last = zeros, (of_y, jax.tree.map(jnp.zeros_like, blank.slow.values), of_delay)
    turns = jnp.where(saves_that_matter > blank.saved, count(BEYOND), 0)
    found, of_point = walk_back(slots, tape, turns, blank.move, last, refill, one_turn)

    def first_point(*chosen: Array) -> Any:
        moved = unprobed(with_leaves(problem, wanted, chosen))
        moved = moved._replace(first_step=blank.proposal.step)
        return varying(_point(start(solver, moved, moves_start)))

    of_first = of_point[0] + jnp.where(blank.saved > 0, of_ys[0], 0), *of_point[1:]
    more = jax.vjp(first_point, *parameters)[1](varying(of_first))
    # Where nothing is asked of a member, its NaN must not reach a parameter that others share.
    return [jnp.where(saves_that_matter > 0, a + b, 0) for a, b in zip(found, more, strict=True)]
