"""Ways to run one member's program for a whole batch.

Programs here take and return flat lists of arrays. A batched argument has its members along the
first axis, as has every result.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mrijax._jax.trees import count, select, while_loop

Program = Callable[..., Sequence[Array]]

# An operation on fewer entries costs a GPU little more than its launch, so idle lanes are free.
DEVICE_ENTRIES = 2**20
_FEWEST_LANES = 64
_MEMBERS_PER_LANE = 12
_REFILL_BELOW = 0.8  # of the lanes that were busy at the last refill


@dataclass(frozen=True)
class Lockstep:
    """As the `axis_name` of a `vmap`, asks for the accelerator's layout on any backend."""

    lanes: int | None = None


@dataclass(frozen=True)
class Kernel(Lockstep):
    """As the `axis_name` of a `vmap`, asks for one kernel with a member in each lane or thread."""


class Loop(NamedTuple):
    """Says that a program is the body of a loop, from (constants, state, buffers) to the last two.

    The first leaf of the state tells whether to go on. Buffers are large, so a finished member's
    are not held still: the body must see to it that what it then writes does no harm.
    """

    constants: int
    states: int
    refill: bool  # the second leaf of the state is then the work expected to be left
    # In a group on a CPU, the members stay together. One by one, each would copy its buffers.
    large_buffers: bool = False


def run_loop(body: Program, loop: Loop) -> Program:
    """The loop for one member."""

    def run(*arguments: Array) -> Sequence[Array]:
        constants, carry = arguments[: loop.constants], list(arguments[loop.constants :])
        return while_loop(lambda now: now[0], lambda now: list(body(*constants, *now)), carry)

    return run


def _with_batched(arguments: Sequence[Any], batched: Sequence[bool], new: Sequence[Any]) -> list:
    replacements = iter(new)
    return [next(replacements) if b else x for x, b in zip(arguments, batched, strict=True)]


def _batched_only(arguments: Sequence[Array], batched: Sequence[bool]) -> list[Array]:
    return [x for x, b in zip(arguments, batched, strict=True) if b]


def one_by_one(program: Program, batched: Sequence[bool]) -> Program:
    """Each member in turn: none waits for another, and its state stays in cache."""
    return lambda *arguments: lax.map(
        lambda own: program(*_with_batched(arguments, batched, own)),
        _batched_only(arguments, batched),
    )


def together(program: Program, batched: Sequence[bool], name: Lockstep | None) -> Program:
    """All members in each operation."""
    return jax.vmap(program, tuple(0 if b else None for b in batched), axis_name=name)


def in_groups(program: Program, batched: Sequence[bool], largest: int) -> Program:
    """A batched program on equal groups of members in turn, the last one padded with copies."""

    def run(*arguments: Array) -> Sequence[Array]:
        own = _batched_only(arguments, batched)
        members = len(own[0])
        groups = -(-members // largest)
        if groups <= 1:
            return program(*arguments)
        index = jnp.minimum(jnp.arange(groups * -(-members // groups)), members - 1)
        grouped = _with_batched(arguments, batched, [x[index.reshape(groups, -1)] for x in own])
        results = one_by_one(program, batched)(*grouped)
        return [x.reshape(len(index), *x.shape[2:])[:members] for x in results]

    return run


def loop_together(
    body: Program, loop: Loop, batched: Sequence[bool], name: Any, steps: int = 1
) -> Program:
    """The loop in lockstep, with so many steps to a turn, and with finished members frozen."""

    def frozen_if_finished(*arguments: Array) -> list[Array]:
        old, new = list(arguments[loop.constants :][: loop.states]), list(body(*arguments))
        return select(old[0], new[: loop.states], old) + new[loop.states :]

    own = batched[: loop.constants]
    step = together(frozen_if_finished, [*own] + [True] * (len(batched) - len(own)), name)

    def advance(*arguments: Array) -> list[Array]:
        constants, carry = arguments[: loop.constants], list(arguments[loop.constants :])
        if steps == 1:
            return list(step(*constants, *carry))
        return lax.fori_loop(0, steps, lambda _, now: step(*constants, *now), carry, unroll=True)

    def run(*arguments: Array) -> Sequence[Array]:
        members = _batched_only(arguments, batched)[0].shape[0]
        constants = arguments[: loop.constants]
        carry = [
            x if b else jnp.broadcast_to(x, (members, *x.shape))
            for x, b in zip(arguments[loop.constants :], batched[loop.constants :], strict=True)
        ]
        if loop.refill and name is not None and isinstance(members, int) and members:
            held = DEVICE_ENTRIES * members // max(x.size for x in carry[: loop.states])
            lanes = name.lanes or max(held, _FEWEST_LANES, -(-members // _MEMBERS_PER_LANE))
            if lanes < members:
                return _refill_lanes(advance, constants, own, carry, lanes)
        return while_loop(lambda now: now[0].any(), lambda now: advance(*constants, *now), carry)

    return run


def _refill_lanes(
    advance: Any, constants: Sequence[Array], batched: Sequence[bool], carry: list, lanes: int
) -> list[Array]:
    """Give the lanes to the members with the most work left, and again as they finish."""

    def one_round(carry: list[Array]) -> list[Array]:
        running, work = carry[:2]
        chosen = lax.top_k(jnp.where(running, jnp.fmax(work, 0), -1), lanes)[1]
        own = [x[chosen] for x in _batched_only(constants, batched)]
        own = _with_batched(constants, batched, own)
        waiting = count(running).sum() > lanes
        too_few = jnp.where(waiting, count(_REFILL_BELOW * lanes), 0)
        done = while_loop(
            lambda now: count(now[0]).sum(dtype=jnp.int32) > too_few,
            lambda now: advance(*own, *now),
            [x[chosen] for x in carry],
        )
        return [
            x.at[chosen].set(new, unique_indices=True) for x, new in zip(carry, done, strict=True)
        ]

    return while_loop(lambda now: now[0].any(), one_round, carry)
