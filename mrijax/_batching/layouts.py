"""Ways to run one member's program for a whole batch.

Functions here take and return flat lists of arrays. A batched argument has its members along the
first axis, as has every result.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import ceil
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mrijax._jax.masks import pick, put
from mrijax._jax.trees import count, select, while_loop

FlatFunction = Callable[..., Sequence[Array]]

# These four are estimates of how a GPU behaves, and none has been timed on one.
# An operation on fewer entries costs a GPU little more than its launch, so idle lanes are free.
DEVICE_ENTRIES = 2**20
_FEWEST_LANES = 64
# Each refill reads and writes the whole batch, so a lane must not serve too many members in turn.
_MEMBERS_PER_LANE = 12
# The lanes are refilled when no more than this share of them is still busy.
_REFILL_BELOW = 0.8


@dataclass(frozen=True)
class Lockstep:
    """As the `axis_name` of a `vmap`, asks for the accelerator's layout on any backend."""

    lanes: int | None = None


@dataclass(frozen=True)
class Kernel(Lockstep):
    """As the `axis_name` of a `vmap`, asks for one kernel with a member in each lane or thread."""


class MemberLoop(NamedTuple):
    """Says that a program is the body of a loop, from (constants, state, buffers) to the last two.

    The first leaf of the state tells whether to go on. Buffers are large, so a finished member's
    are not held still: the body must see to it that what it then writes does no harm.

    Attributes:
        constants: The number of leading arguments that never change.
        states: The number of leaves of the state.
        refill: A finished member may hand its lane on. The second leaf of the state is then the
            work that a member expects to have left.
        large_buffers: In a group on a CPU, the members stay together. One by one, each would copy
            its buffers.
    """

    constants: int
    states: int
    refill: bool
    large_buffers: bool = False


def run_loop(body: FlatFunction, loop: MemberLoop) -> FlatFunction:
    """The loop for one member."""

    def run(*arguments: Array) -> Sequence[Array]:
        constants = arguments[: loop.constants]
        carry = list(arguments[loop.constants :])
        return while_loop(lambda now: now[0], lambda now: list(body(*constants, *now)), carry)

    return run


def one_by_one(program: FlatFunction, batched: Sequence[bool]) -> FlatFunction:
    """Each member in turn: none waits for another, and its state stays in cache."""
    return lambda *arguments: lax.map(
        lambda own: program(*put(arguments, batched, own)),
        pick(arguments, batched),
    )


def together(program: FlatFunction, batched: Sequence[bool], name: Lockstep | None) -> FlatFunction:
    """All members in each operation."""
    return jax.vmap(program, tuple(0 if b else None for b in batched), axis_name=name)


def in_groups(program: FlatFunction, batched: Sequence[bool], largest: int) -> FlatFunction:
    """A batched program on equal groups of members in turn, the last one padded with copies."""

    def run(*arguments: Array) -> Sequence[Array]:
        own = pick(arguments, batched)
        members = len(own[0])
        if members <= largest:
            return program(*arguments)
        groups = ceil(members / largest)
        index = jnp.minimum(jnp.arange(groups * ceil(members / groups)), members - 1)
        grouped = put(arguments, batched, [x[index.reshape(groups, -1)] for x in own])
        results = one_by_one(program, batched)(*grouped)
        return [x.reshape(len(index), *x.shape[2:])[:members] for x in results]

    return run


def loop_together(
    body: FlatFunction,
    loop: MemberLoop,
    batched: Sequence[bool],
    *,
    name: Lockstep | None,
    steps: int = 1,
) -> FlatFunction:
    """The loop in lockstep, with so many steps to a turn, and with finished members frozen."""

    def frozen_if_finished(*arguments: Array) -> list[Array]:
        old_state = list(arguments[loop.constants : loop.constants + loop.states])
        results = list(body(*arguments))
        state = select(old_state[0], results[: loop.states], old_state)
        return state + results[loop.states :]

    own = batched[: loop.constants]
    step = together(frozen_if_finished, [*own] + [True] * (len(batched) - len(own)), name)

    def advance(*arguments: Array) -> list[Array]:
        constants = arguments[: loop.constants]
        carry = list(arguments[loop.constants :])
        if steps == 1:
            return list(step(*constants, *carry))
        return lax.fori_loop(0, steps, lambda _, now: step(*constants, *now), carry, unroll=True)

    def run(*arguments: Array) -> Sequence[Array]:
        members = pick(arguments, batched)[0].shape[0]
        constants = arguments[: loop.constants]
        carry = [
            x if b else jnp.broadcast_to(x, (members, *x.shape))
            for x, b in zip(arguments[loop.constants :], batched[loop.constants :], strict=True)
        ]
        if loop.refill and name is not None and isinstance(members, int) and members:
            held = DEVICE_ENTRIES * members // max(x.size for x in carry[: loop.states])
            lanes = name.lanes or max(held, _FEWEST_LANES, ceil(members / _MEMBERS_PER_LANE))
            if lanes < members:
                return _refill_lanes(advance, constants, batched=own, carry=carry, lanes=lanes)
        return while_loop(lambda now: now[0].any(), lambda now: advance(*constants, *now), carry)

    return run


def _refill_lanes(
    advance: FlatFunction,
    constants: Sequence[Array],
    batched: Sequence[bool],
    carry: list[Array],
    lanes: int,
) -> list[Array]:
    """Give the lanes to the members with the most work left, and again as they finish."""

    def one_round(carry: list[Array]) -> list[Array]:
        running, work, *_ = carry
        _, chosen = lax.top_k(jnp.where(running, jnp.fmax(work, 0), -1), lanes)
        own = [x[chosen] for x in pick(constants, batched)]
        own = put(constants, batched, own)
        waiting = count(running).sum() > lanes
        too_few = jnp.where(waiting, count(_REFILL_BELOW * lanes), 0)
        done = while_loop(
            lambda now: count(now[0]).sum(dtype=jnp.int32) > too_few,
            lambda now: list(advance(*own, *now)),
            [x[chosen] for x in carry],
        )
        return [
            x.at[chosen].set(new, unique_indices=True) for x, new in zip(carry, done, strict=True)
        ]

    return while_loop(lambda now: now[0].any(), one_round, carry)
