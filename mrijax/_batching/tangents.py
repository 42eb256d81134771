"""The forward derivative of a member's program, as another such program."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from mrijax._batching.layouts import MemberLoop
from mrijax._batching.parameters import Orders
from mrijax._jax.releases import AxisData, batch_program, jvp_program

Atom = TypeVar("Atom")


class Slot(NamedTuple):
    """An argument or result of a derivative: one of the original's, or its tangent."""

    position: int
    is_tangent: bool


class ForwardProgram(NamedTuple):
    """A program that computes values and tangents, and where each of them is."""

    program: ClosedJaxpr
    loop: MemberLoop | None
    orders: Orders
    arguments: list[Slot]
    results: list[Slot]


def differentiate(
    program: ClosedJaxpr, loop: MemberLoop | None, orders: Orders, moving: list[bool]
) -> ForwardProgram:
    """The derivative in the moving arguments. Results that they do not reach get no tangent.

    That of a loop is a loop, with tangents beside its constants, its state and its buffers.
    """
    while True:
        carried = moving[loop.constants :] if loop else [False] * len(program.out_avals)
        both, reached = jvp_program(program, moving, carried)
        if loop is None or reached == carried:
            break
        moving = [*moving[: loop.constants], *reached]

    starts = (loop.constants, loop.constants + loop.states) if loop else ()
    arguments, inputs = _grouped(moving, both.jaxpr.invars, starts)
    results, outputs = _grouped(reached, both.jaxpr.outvars, (loop.states,) if loop else ())
    names = both.jaxpr.debug_info.with_unknown_names()
    jaxpr = both.jaxpr.replace(invars=inputs, outvars=outputs, debug_info=names)
    if loop is not None:
        constants, up_to_buffers = (start + sum(moving[:start]) for start in starts)
        loop = loop._replace(constants=constants, states=up_to_buffers - constants)
    bit = 1 << max(orders.arguments).bit_length()

    def bits(old: tuple[int, ...], slots: list[Slot]) -> tuple[int, ...]:
        return tuple(old[slot.position] | (bit if slot.is_tangent else 0) for slot in slots)

    return ForwardProgram(
        program=ClosedJaxpr(jaxpr, both.consts),
        loop=loop,
        orders=Orders(bits(orders.arguments, arguments), bits(orders.results, results)),
        arguments=arguments,
        results=results,
    )


def with_columns(
    program: ClosedJaxpr, axis_data: AxisData, batched: Sequence[bool], reached: Sequence[bool]
) -> ClosedJaxpr:
    """The program for several tangents at once, along a first axis of the flagged values."""
    vectorised, found = batch_program(program, axis_data, batched, reached)
    if found == list(reached):
        return vectorised

    def trimmed(*arguments: Array) -> list[Array]:
        # Some batching rules give every result the axis, and the columns are then all alike.
        results = zip(jaxpr_as_fun(vectorised)(*arguments), found, reached, strict=True)
        return [x[0] if has_axis and not needs_it else x for x, has_axis, needs_it in results]

    return jax.make_jaxpr(trimmed)(*vectorised.in_avals)


def _grouped(
    moving: Sequence[bool], atoms: Sequence[Atom], starts: tuple[int, ...]
) -> tuple[list[Slot], list[Atom]]:
    """From all values and then all tangents, to the same order within each group."""
    positions = range(len(moving))
    slots = [Slot(i, False) for i in positions] + [Slot(i, True) for i in positions if moving[i]]
    pairs = sorted(
        zip(slots, atoms, strict=True),
        key=lambda pair: sum(pair[0].position >= start for start in starts),
    )
    return [slot for slot, _ in pairs], [atom for _, atom in pairs]
