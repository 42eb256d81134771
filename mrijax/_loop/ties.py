"""Derivatives by the times of stops that coincide.

At a lone stop, the whole jump in f moves with the stop's time. Where two coincide, as when one
infusion ends just as the next begins, each has its own share of the jump, and the shares may even
cancel. The values of f on the two sides cannot tell them apart, but its program can. A jump in time
comes from a switch: a comparison or a rounding, whose operands depend on t and not on y. Those
operands also say how the switch's time moves with the parameters. So the state is carried across
the switches one at a time, each at its own delay.

A switch inside a loop or a branch of f is not seen, and moves with the first of the stops.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from mrijax._ir.evaluation import Values, run
from mrijax._ir.program import Operation, Program, Variable, live
from mrijax._ir.switches import find_switches, flatten_to_switches
from mrijax._jax.fields import static
from mrijax._jax.hoisting import hoist
from mrijax._jax.trees import count, varying, when_any
from mrijax._jax.types import Count, Time, Vector
from mrijax._loop import delays
from mrijax._loop.grid import smallest_step
from mrijax._loop.state import Solver, TracedProblem

# So many switches may flip at one time, or two for each stop if that is more. The same comparison
# often stands in several places of a model, and each counts.
_FEWEST_PLACES = 16
# The rounding errors that a switch's operands are taken to have, in units of the float spacing.
_ROUNDING = 16


def correction(
    solver: Solver, problem: TracedProblem, before: Time, after: Time, y: Vector, delay: Time
) -> Vector:
    """What to add to y at a stop, where all of f's jump has been taken to have this delay.

    `before` and `after` are the times at which f is evaluated on the two sides. The result is zero
    in value, and has derivatives only if another stop coincides with this one.
    """
    slope = hoist(problem.equation.slope, after, y)
    program = flatten_to_switches(slope)
    switches = find_switches(program)
    zero = jnp.zeros_like(y)
    if not switches:
        return zero
    stop_times = lax.stop_gradient(problem.grid.stop_times)
    is_tied = count(jnp.abs(stop_times - after) <= smallest_step(after)).sum() > 1
    f = _Switched(slope.constants, is_held=None, jumps=None, program=program, switches=switches)
    places = max(_FEWEST_PLACES, 2 * len(stop_times))

    def cross(_: Vector) -> Vector:
        return _cross_in_turn(
            f, before, after, y, delay, order=solver.derivative_order, places=places
        )

    return when_any(is_tied, cross, zero)


class _Reading(NamedTuple):
    """A switch at one time. Each array is shaped like its result."""

    level: Array  # The smooth quantity at whose zero, or whole number, it flips.
    size: Array  # Of the numbers that the level was computed from.
    result: Array
    least_jump: Array  # A change in the result that is no more than this is smooth.


def _read(switch: Operation, values: Values) -> _Reading:
    result = jnp.asarray(values[switch.outputs[0]])
    operands = [jnp.broadcast_to(values[one], result.shape) for one in switch.inputs]
    first = operands[0]
    zero = jnp.zeros_like(first)
    if len(operands) == 1:
        return _Reading(first, jnp.abs(first), result, zero)
    second = operands[1]
    if switch.name == "rem":
        return _Reading(first / second, jnp.abs(first / second), result, jnp.abs(second) / 2)
    return _Reading(first - second, jnp.abs(first) + jnp.abs(second), result, zero)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Switched:
    """The right-hand side just after a stop, with some switches held as they were before it."""

    constants: list[ArrayLike]
    is_held: list[Array] | None  # For each switch, a mask of its entries.
    jumps: list[Array] | None  # For each switch, its result after the stop minus that before.
    program: Program = static()
    switches: tuple[Operation, ...] = static()

    def _inputs(self, *point: ArrayLike) -> Values:
        given = zip(self.program.inputs, (*self.constants, *point), strict=False)
        return self.program.constants | dict(given)

    def readings(self, t: Time) -> list[_Reading]:
        """Every switch at the time t, with none held."""
        values = self._inputs(t)
        results: list[Variable] = [switch.outputs[0] for switch in self.switches]
        run(live(self.program.operations, results, keep=lambda _: False), values)
        return [_read(switch, values) for switch in self.switches]

    def slope(self, t: Time, y: Vector) -> Vector:
        """y' at (t, y)."""
        assert self.is_held is not None and self.jumps is not None
        values = self._inputs(t, y)
        for operation in self.program.operations:
            run([operation], values)
            if operation in self.switches:
                index = self.switches.index(operation)
                result = jnp.asarray(values[operation.outputs[0]])
                jump = self.jumps[index]
                earlier = (result.astype(jump.dtype) - jump).astype(result.dtype)
                values[operation.outputs[0]] = jnp.where(self.is_held[index], earlier, result)
        return jnp.asarray(values[self.program.outputs[0]])


class _Flips(NamedTuple):
    """What the switches do at a stop. The flat arrays run through all their entries in turn."""

    jumps: list[Array]
    flips: Array
    delays: Array


def _find_flips(f: _Switched, before: Time, after: Time, order: int) -> _Flips:
    def levels(f: _Switched, t: Time) -> Array:
        return _joined([reading.level.astype(t.dtype) for reading in f.readings(t)])

    fixed = lax.stop_gradient(f)
    old = fixed.readings(before)
    new = fixed.readings(after)
    jumps = [_difference(late.result, early.result) for early, late in zip(old, new, strict=True)]
    has_jumped = _joined(
        [
            jnp.abs(jump).astype(reading.least_jump.dtype) > reading.least_jump
            for jump, reading in zip(jumps, new, strict=True)
        ]
    )
    # A switch whose level jumps only passes on the flip of another, and follows that one.
    level, rate = jax.jvp(partial(levels, fixed), (after,), (jnp.ones_like(after),))
    sizes = _joined([reading.size.astype(after.dtype) for reading in new])
    smooth = 2 * jnp.abs(rate * (after - before)) + _ROUNDING * jnp.finfo(after.dtype).eps * sizes
    flips = has_jumped & (rate != 0) & (jnp.abs(level - levels(fixed, before)) <= smooth)

    rate = jnp.where(flips, rate, 1)
    found = -delays.change_in(levels(f, after)) / rate
    if order > 1:
        # One more turn of the chord method, with each level expanded about the unmoved time.
        def rates(f: _Switched, t: Time) -> Array:
            return jax.jvp(partial(levels, f), (t,), (jnp.ones_like(t),))[1]

        _, curvature = jax.jvp(partial(rates, fixed), (after,), (jnp.ones_like(after),))
        found -= found * (delays.change_in(rates(f, after)) + curvature * found / 2) / rate
    return _Flips(jumps, flips, jnp.where(flips, found, 0))


def _difference(late: Array, early: Array) -> Array:
    return count(late) - count(early) if late.dtype == bool else late - early


def _joined(arrays: list[Array]) -> Array:
    return jnp.concatenate([one.ravel() for one in arrays])


def _cross_in_turn(
    f: _Switched, before: Time, after: Time, y: Vector, delay: Time, order: int, places: int
) -> Vector:
    """The change in y from the stop's delay to that of each switch that flips, and back."""
    found = _find_flips(f, before, after, order)
    total = count(found.flips).sum(dtype=jnp.int32)
    ranks = jnp.where(found.flips, jnp.cumsum(count(found.flips), dtype=jnp.int32) - 1, -1)
    ends = np.cumsum([jump.size for jump in found.jumps])

    def cross(rank: Count, now: tuple[Vector, Time]) -> tuple[Vector, Time]:
        change, reached = now
        masks = jnp.split(ranks >= rank, ends[:-1])
        is_held = [mask.reshape(jump.shape) for mask, jump in zip(masks, found.jumps, strict=True)]
        partly = replace(f, is_held=is_held, jumps=found.jumps)
        goal = jnp.where(rank < total, jnp.where(ranks == rank, found.delays, 0).sum(), delay)
        change += delays.shift(partly, after + reached, y + change, goal - reached, order)
        return change, goal

    def cross_if_needed(now: tuple[Vector, Time], rank: Count) -> tuple[tuple[Vector, Time], None]:
        return when_any((rank <= total) & (total > 0), partial(cross, rank), now), None

    places = min(places, len(ranks))
    first = varying((jnp.zeros_like(y), delay))
    (change, _), _ = lax.scan(cross_if_needed, first, jnp.arange(places + 1, dtype=jnp.int32))
    # With more flips than there is room for, no derivative is better than a wrong one.
    return change * jnp.where(total <= places, 1, jnp.nan).astype(y.dtype)
