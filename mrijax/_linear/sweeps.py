"""Run the tables of a `Schedule`, as straight-line code or as loops over their rows.

Every array has the unknowns or the slots along its first axis. If blocks lie side by side, they
are along its second.

Straight-line code is the fastest in a kernel, and on a GPU it needs no launch for each row. But
XLA takes seconds to compile a few hundred scalar operations for a CPU. So a short table is traced
both ways, and XLA on a CPU gets the loop. Kernels take the default of `lax.platform_dependent`.
"""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from mrijax._batching.member import call_per_member
from mrijax._jax.trees import read_row, varying, write_row
from mrijax._linear.schedule import Schedule


# `jit` keeps each of these traced once, however often the step around it is traced.
@partial(jax.jit, static_argnames=("schedule", "unroll"))
def factor(schedule: Schedule, slots: Array, unroll: bool) -> Array:
    """The factors, in the slots that held the matrix. To be unrolled, tables have a width of 1."""
    in_loop = partial(_factor_in_loop, schedule)
    if not unroll:
        return in_loop(slots)
    return lax.platform_dependent(slots, cpu=in_loop, default=partial(_factor_unrolled, schedule))


@partial(jax.jit, static_argnames=("schedule", "unroll", "transposed"))
def solve(
    schedule: Schedule, weights: Array, scales: Array, b: Array, unroll: bool, transposed: bool
) -> Array:
    """The solution, from the slots of L and U and the reciprocal of each row's divisor."""
    in_loop = partial(_solve_in_loop, schedule, transposed)
    if not unroll:
        return in_loop(weights, scales, b)
    unrolled = partial(_solve_unrolled, schedule, transposed)
    return lax.platform_dependent(weights, scales, b, cpu=in_loop, default=unrolled)


def _factor_unrolled(schedule: Schedule, slots: Array) -> Array:
    values = list(jnp.unstack(slots))
    reciprocals = {}
    table = schedule.factor
    for row, target in enumerate(table.target):
        left = table.left[row, 0]
        divisor = table.divisor[row]
        if left != schedule.zero:
            product = lax.mul(values[left], values[table.right[row, 0]])
            values[target] = lax.sub(values[target], product)
        if divisor != schedule.one:
            if divisor not in reciprocals:
                reciprocals[divisor] = 1 / values[divisor]
            values[target] = lax.mul(values[target], reciprocals[divisor])
    return varying(jnp.stack(values))


def _solve_unrolled(
    schedule: Schedule, transposed: bool, weights: Array, scales: Array, b: Array
) -> Array:
    table = schedule.solve
    x = list(jnp.unstack(b))
    weight = jnp.unstack(weights)
    scale = jnp.unstack(scales)
    rows = range(len(table.target))
    for row in reversed(rows) if transposed else rows:
        target = table.target[row]
        source = table.source[row, 0]
        divides = table.divisor[row] != schedule.one
        if transposed and divides:
            x[target] = lax.mul(x[target], scale[row])
        if source != target:
            written, read = (source, target) if transposed else (target, source)
            x[written] = lax.sub(x[written], lax.mul(weight[row], x[read]))
        if not transposed and divides:
            x[target] = lax.mul(x[target], scale[row])
    return varying(jnp.stack(x))


def _factor_in_loop(schedule: Schedule, slots: Array) -> Array:
    def turn(slots: Array, row: Sequence[Array]) -> tuple[Array, None]:
        target, lefts, rights, divisor = row
        value = read_row(slots, target)
        for left, right in zip(lefts, rights, strict=True):
            value -= read_row(slots, left) * read_row(slots, right)
        return varying(write_row(slots, target, value / read_row(slots, divisor))), None

    if not len(schedule.factor.target):
        return varying(slots)
    # As a call of its own, the loop is compiled as one kernel even where the step around it is not.
    rows = [jnp.asarray(column) for column in schedule.factor]
    return call_per_member(lambda: lax.scan(turn, varying(slots), rows)[0])


def _solve_in_loop(
    schedule: Schedule, transposed: bool, weights: Array, scales: Array, b: Array
) -> Array:
    table = schedule.solve

    def turn(x: Array, row: tuple[Array, Array, Array, Array]) -> tuple[Array, None]:
        target, sources, row_weights, scale = row
        value = read_row(x, target)
        for source, weight in zip(sources, row_weights, strict=True):
            value -= weight * read_row(x, source)
        return varying(write_row(x, target, value * scale)), None

    def transposed_turn(x: Array, row: tuple[Array, Array, Array, Array]) -> tuple[Array, None]:
        target, sources, row_weights, scale = row
        value = read_row(x, target) * scale
        x = write_row(x, target, value)
        for source, weight in zip(sources, row_weights, strict=True):
            x = write_row(x, source, read_row(x, source) - weight * value)
        return varying(x), None

    def sweep() -> Array:
        by_row = weights.reshape(*table.source.shape, *weights.shape[1:])
        rows = jnp.asarray(table.target), jnp.asarray(table.source), by_row, scales
        body = transposed_turn if transposed else turn
        return lax.scan(body, varying(b), rows, reverse=transposed)[0]

    return call_per_member(sweep)
