"""The periodic functions of t in a term, and whether they may be trains of pulses.

A term that only adds sines of t, or multiplies them, shows them to any few samples. One that passes
a sine through a maximum or an exponential, or that takes a remainder of t, can be flat for most of
each period. Loops and branches are not looked into.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mrijax._ir.evaluation import Values, derive, run
from mrijax._ir.primitives import Kind
from mrijax._ir.program import Operation, Program, Variable, flatten, live
from mrijax._jax.hoisting import Hoisted
from mrijax._jax.shortcuts import shortcut

_WAVES = ("sin", "cos")
# These repeat with each unit of their operand, and jump as they do.
_STAIRS = ("floor", "ceil", "round")
# A phase is evaluated only if it is made by operations that are cheap and have derivatives.
_PLAIN = (Kind.ELEMENTWISE, Kind.MOVEMENT, Kind.SOURCE, Kind.IDENTITY)


class Periods(NamedTuple):
    """The shortest periods in t that a term holds. Each is None if it holds no such function."""

    of_waves: Array | None = None  # any periodic function
    of_pulses: Array | None = None  # one that may be flat for most of its period


def periods_in_time(term: Hoisted, t: Array, y: Array) -> Periods:
    """The periods at (t, y)."""
    with shortcut("looking for periodic functions in a slow term"):
        program = flatten(term.jaxpr, values_only=True)
        is_sharpened = _periodic_functions(program) if program.is_transparent else {}
        pulses = [wave for wave, sharpened in is_sharpened.items() if sharpened]
        return Periods(
            of_waves=_shortest_period(term, program, list(is_sharpened), t, y),
            of_pulses=_shortest_period(term, program, pulses, t, y),
        )
    return Periods()


def _shortest_period(
    term: Hoisted, program: Program, waves: list[Operation], t: Array, y: Array
) -> Array | None:
    if not waves:
        return None
    cycles = derive(term, program, partial(_cycles, program, waves, t.dtype))
    cycles, t, y = lax.stop_gradient((cycles, t, y))
    _, rates = jax.jvp(lambda t: cycles(t, y), (t,), (jnp.ones_like(t),))
    return 1 / jnp.where(jnp.isfinite(rates), jnp.abs(rates), 0).max(initial=0)


def _periodic_functions(program: Program) -> dict[Operation, bool]:
    """The periodic functions of t, and whether each is sharpened on its way to the result."""
    *_, time, _ = program.inputs
    timed = {time}
    waves_behind: dict[Variable, set[Operation]] = {}
    found = []
    sharpened: set[Operation] = set()
    for operation in program.operations:
        if not timed.intersection(operation.inputs):
            continue
        timed.update(operation.outputs)
        waves: set[Operation] = set()
        for position, operand in enumerate(operation.inputs):
            behind = waves_behind.get(operand, set())
            waves |= behind
            if not _is_gentle(operation, position):
                sharpened |= behind
        if _is_periodic(operation):
            found.append(operation)
            waves.add(operation)
            if operation.name in (*_STAIRS, "rem"):
                sharpened.add(operation)
        waves_behind.update(dict.fromkeys(operation.outputs, waves))
    return {wave: wave in sharpened for wave in found if _is_plain(program, wave)}


def _is_periodic(operation: Operation) -> bool:
    kind = operation.inputs[0].kind
    if operation.name == "exp":
        return kind == "c"
    return kind == "f" and operation.name in (*_WAVES, *_STAIRS, "rem")


def _is_gentle(operation: Operation, position: int) -> bool:
    """Whether a wave that enters as this operand comes out as a wave, or as its second harmonic."""
    if operation.name == "integer_pow":
        return 0 <= operation.params["y"] <= 2
    if operation.name == "div":
        return position == 0
    is_product = operation.name in ("mul", "square") or operation.kind is Kind.PRODUCT
    return is_product or operation.traits.linear


def _is_plain(program: Program, wave: Operation) -> bool:
    return all(one.kind in _PLAIN for one in _needed_for(program, [wave]))


def _needed_for(program: Program, waves: list[Operation]) -> list[Operation]:
    operands = [operand for wave in waves for operand in wave.inputs]
    return live(program.operations, operands, keep=lambda _: False)


def _cycles(program: Program, waves: list[Operation], dtype: jnp.dtype, values: Values) -> Array:
    """The phases of the waves in periods, as one vector."""
    run(_needed_for(program, waves), values)
    phases = []
    for wave in waves:
        phase = jnp.asarray(values[wave.inputs[0]])
        if wave.name == "rem":
            phase = phase / values[wave.inputs[1]]
        elif wave.name == "exp":
            phase = phase.imag / (2 * math.pi)
        elif wave.name in _WAVES:
            phase = phase / (2 * math.pi)
        phases.append(phase.ravel().astype(dtype))
    return jnp.concatenate(phases)
