"""The forward derivative of a member's program, as another such program."""

from collections.abc import Sequence
from itertools import compress
from typing import Any, NamedTuple

import jax
from jax._src.interpreters.ad import jvp_jaxpr  # JAX 0.10 exports neither of these.
from jax._src.interpreters.batching import batch_jaxpr
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from mrijax._batching.layouts import Loop


class Orders(NamedTuple):
    """Which forward derivatives each argument and result is a tangent of, as a bit for each.

    A result depends only on the arguments whose bits are all among its own.
    """

    arguments: tuple[int, ...]
    results: tuple[int, ...]

    def reached(self, chosen: Sequence[bool]) -> list[bool]:
        """Which results may depend on the chosen arguments."""
        sources = set(compress(self.arguments, chosen))
        return [any(source & bits == source for source in sources) for bits in self.results]


class Slot(NamedTuple):
    """An argument or result of a derivative: one of the original's, or its tangent."""

    position: int
    is_tangent: bool


class Derivative(NamedTuple):
    """A program that computes values and tangents, and where each of them is."""

    program: ClosedJaxpr
    loop: Loop | None
    orders: Orders
    arguments: list[Slot]
    results: list[Slot]


def differentiate(
    program: ClosedJaxpr, loop: Loop | None, orders: Orders, moving: list[bool]
) -> Derivative:
    """The derivative in the moving arguments. Results that they do not reach get no tangent.

    That of a loop is a loop, with tangents beside its constants, its state and its buffers.
    """
    while True:
        carried = moving[loop.constants :] if loop else [False] * len(program.out_avals)
        both, reached = jvp_jaxpr(program, moving, carried)
        if loop is None or list(reached) == carried:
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
    bits = (
        tuple(old[slot.position] | bit * slot.is_tangent for slot in slots)
        for old, slots in zip(orders, (arguments, results), strict=True)
    )
    return Derivative(ClosedJaxpr(jaxpr, both.consts), loop, Orders(*bits), arguments, results)


def with_columns(
    program: ClosedJaxpr, axis_data: Any, batched: Sequence[bool], reached: Sequence[bool]
) -> ClosedJaxpr:
    """The program for several tangents at once, along a first axis of the flagged values."""
    vectorised, found = batch_jaxpr(program, axis_data, tuple(batched), tuple(reached))
    if list(found) == list(reached):
        return vectorised

    def trimmed(*arguments: Any) -> list[Any]:
        # Some batching rules give every result the axis, and the columns are then all alike.
        results = zip(jaxpr_as_fun(vectorised)(*arguments), found, reached, strict=True)
        return [x[0] if has_axis and not needs_it else x for x, has_axis, needs_it in results]

    return jax.make_jaxpr(trimmed)(*vectorised.in_avals)


def _grouped(moving: Sequence[bool], atoms: Sequence, starts: tuple[int, ...]) -> tuple[list, list]:
    """From all values and then all tangents, to the same order within each group."""
    positions = range(len(moving))
    slots = [Slot(i, False) for i in positions] + [Slot(i, True) for i in positions if moving[i]]
    pairs = sorted(
        zip(slots, atoms, strict=True),
        key=lambda pair: sum(pair[0].position >= start for start in starts),
    )
    return [slot for slot, _ in pairs], [atom for _, atom in pairs]
