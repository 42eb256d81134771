"""Give a finished solve its derivatives."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from mrijax._autodiff import probe
from mrijax._autodiff.slow import pull_back
from mrijax._autodiff.tape import spoilt_unless
from mrijax._batching.derivatives import (
    Derivatives,
    Mask,
    pick,
    picked_leaves,
    with_derivatives,
    with_leaves,
)
from mrijax._batching.member import call_per_member
from mrijax._jax.trees import count
from mrijax._loop import delays
from mrijax._loop.run import Outcome, run
from mrijax._loop.state import Problem, Records, Solver, State
from mrijax._loop.status import Status
from mrijax._slow.equation import Equation


def solve_differentiably(solver: Solver, problem: Problem) -> Outcome:
    """`run`, whose states and event times have derivatives by the problem's floats.

    The values are those of a plain solve, whether or not a derivative is taken.
    """
    outcome = call_per_member(partial(run, solver, lax.stop_gradient(problem)))
    ending = outcome.status, outcome.saved, outcome.events, outcome.event_index
    prepare = partial(_prepare, solver, probe.origins(problem))
    rules = partial(_value, prepare), partial(_pullback, prepare)
    ys, y, delay, times = with_derivatives((problem, ending), _moving(outcome), *rules)
    return outcome._replace(
        y=y, delay=delay, records=outcome.records._replace(ys=ys, event_times=times)
    )


def _moving(outcome: Outcome) -> tuple[Any, ...]:
    return outcome.records.ys, outcome.y, outcome.delay, outcome.records.event_times


def _prepare(
    solver: Solver, origins: tuple[int, ...], problem: Problem, derivatives: Derivatives
) -> tuple[Solver, Problem, tuple[Mask, list[Array]], bool]:
    """The solver and problem to differentiate, the probe, and whether the first time moves."""
    leaves, structure = jax.tree.flatten(problem)
    moves = jax.tree.unflatten(
        structure, [any(flags) for flags in zip(*derivatives, strict=True)][: len(leaves)]
    )
    moves_jumps = solver.has_jumps and bool(moves.grid.stop_times)
    solver = replace(solver, order=len(derivatives), moves_jumps=moves_jumps, history=0)
    # Times are left out of the probe: they have no size of their own to be changed by.
    still = partial(jax.tree.map, lambda _: False)
    impulses = moves.impulses and (False, *moves.impulses[1:])
    mask = tuple(jax.tree.leaves(moves._replace(grid=still(moves.grid), impulses=impulses)))
    probed = problem._replace(equation=probe.probed(problem.equation, problem.y0))
    return (
        solver,
        probed,
        (mask, probe.direction(pick(leaves, mask), pick(origins, mask))),
        bool(moves.grid.first_time),
    )


def _agrees(ending: Any, outcome: Outcome) -> Array:
    """Whether the solve with the probe ended as the plain one did."""
    found = outcome.status, outcome.saved, outcome.events, outcome.event_index
    return jnp.stack([a == b for a, b in zip(ending, found, strict=True)]).all()


def _value(prepare: Any, arguments: Any, derivatives: Derivatives) -> Any:
    problem, ending = arguments
    solver, problem, direction, moves_start = prepare(problem, derivatives)

    def solve() -> Any:
        outcome = probe.along(lambda p: ((), run(solver, p, moves_start)), problem, *direction)[2]
        (ys, *rest), failed = _moving(outcome), ending[0] > Status.EVENT.value
        sound = _agrees(ending, outcome) | failed
        rows = count(jnp.arange(len(ys)))
        reached = sound & ((rows < outcome.saved) | (rows >= ending[1]))
        return jax.vmap(spoilt_unless)(reached, ys), *spoilt_unless(sound, rest)

    return call_per_member(solve)


def _pullback(
    prepare: Any, arguments: Any, cotangent: Any, wanted: Mask, derivatives: Derivatives
) -> list[Array]:
    problem, ending = arguments
    solver, problem, direction, moves_start = prepare(problem, derivatives)
    wanted = wanted[: len(jax.tree.leaves(problem))]

    def pull() -> list[Array]:
        # The steps of a failed solve may hold NaN, so only those that bear on the result are taken.
        ys, failed = cotangent[0], ending[0] > Status.EVENT.value
        matters = (ys != 0).reshape(len(ys), -1).any(axis=1)
        saves = jnp.where(matters, count(jnp.arange(1, len(ys) + 1)), 0).max()
        at_end = jnp.stack([(x != 0).any() for x in jax.tree.leaves(cotangent[1:])]).any()
        saves = jnp.where(failed & ~at_end, saves, len(ys) + 1)

        def agrees(state: State) -> Array:
            same = _agrees(ending, Outcome.of(solver, state, Records()))
            return jnp.where(failed, state.saved >= jnp.minimum(saves, ending[1]), same)

        return pull_back(solver, problem, direction, wanted, moves_start, cotangent, agrees, saves)

    return call_per_member(pull)


def following_times(equation: Equation, at: Array, times: Array, states: Array) -> Array:
    """The states, each moving along the solution as its time does. f is evaluated at `at`."""
    arguments = equation, lax.stop_gradient(at), times, states
    index = len(jax.tree.leaves(arguments)) - 2

    def value(arguments: Any, derivatives: Derivatives) -> Array:
        equation, at, times, states = arguments
        if not any(mask[index] for mask in derivatives):
            return states
        shift = partial(delays.shift, equation, order=len(derivatives))
        return states + jax.vmap(shift)(at, states, delays.change_in(times))

    return with_derivatives(arguments, states, value, partial(_by_vjp, value))


def with_derivatives_of(compute: Any, known: Any) -> Any:
    """`compute()`, whose value is `known` already. Only a derivative computes it again."""

    def value(compute: Any, _: Derivatives) -> Any:
        return compute()

    return with_derivatives(compute, known, value, partial(_by_vjp, value))


def _by_vjp(
    value: Any, arguments: Any, cotangent: Any, wanted: Mask, derivatives: Derivatives
) -> list[Array]:
    def of_wanted(*chosen: Array) -> Any:
        return value(with_leaves(arguments, wanted, chosen), derivatives)

    return list(jax.vjp(of_wanted, *picked_leaves(arguments, wanted))[1](cotangent))
