"""Whether a term may hold a train of pulses in t, and with what period.

A term that only adds sines of t, or multiplies them, shows them to any few samples. One that passes
a sine through a maximum or an exponential, or that takes a remainder of t, can be flat for most of
each period. Loops and branches are not looked into.
"""

import math
from functools import partial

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


def pulse_period(term: Hoisted, t: Array, y: Array) -> Array | None:
    """The shortest such period at (t, y), or None if the term can hold no train of pulses."""
    with shortcut("looking for pulses in a slow term"):
        program = flatten(term.jaxpr, values_only=True)
        clocks = _sharpened_clocks(program) if program.is_transparent else []
        if not clocks:
            return None
        cycles = derive(term, program, partial(_cycles, program, clocks, t.dtype))
        cycles, t, y = lax.stop_gradient((cycles, t, y))
        _, rates = jax.jvp(lambda t: cycles(t, y), (t,), (jnp.ones_like(t),))
        return 1 / jnp.where(jnp.isfinite(rates), jnp.abs(rates), 0).max(initial=0)
    return None


def _sharpened_clocks(program: Program) -> list[Operation]:
    """The periodic functions of t whose values are sharpened on their way to the result."""
    *_, time, _ = program.inputs
    timed = {time}
    clocks_behind: dict[Variable, set[Operation]] = {}
    sharpened: set[Operation] = set()
    for operation in program.operations:
        if not timed.intersection(operation.inputs):
            continue
        timed.update(operation.outputs)
        clocks: set[Operation] = set()
        for position, operand in enumerate(operation.inputs):
            behind = clocks_behind.get(operand, set())
            clocks |= behind
            if not _is_gentle(operation, position):
                sharpened |= behind
        if _is_periodic(operation):
            clocks.add(operation)
            if operation.name in (*_STAIRS, "rem"):
                sharpened.add(operation)
        clocks_behind.update(dict.fromkeys(operation.outputs, clocks))
    return [one for one in program.operations if one in sharpened and _is_plain(program, one)]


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


def _is_plain(program: Program, clock: Operation) -> bool:
    return all(one.kind in _PLAIN for one in _needed_for(program, [clock]))


def _needed_for(program: Program, clocks: list[Operation]) -> list[Operation]:
    operands = [operand for clock in clocks for operand in clock.inputs]
    return live(program.operations, operands, keep=lambda _: False)


def _cycles(program: Program, clocks: list[Operation], dtype: jnp.dtype, values: Values) -> Array:
    """The phases of the clocks in periods, as one vector."""
    run(_needed_for(program, clocks), values)
    phases = []
    for clock in clocks:
        phase = jnp.asarray(values[clock.inputs[0]])
        if clock.name == "rem":
            phase = phase / values[clock.inputs[1]]
        elif clock.name == "exp":
            phase = phase.imag / (2 * math.pi)
        elif clock.name in _WAVES:
            phase = phase / (2 * math.pi)
        phases.append(phase.ravel().astype(dtype))
    return jnp.concatenate(phases)
