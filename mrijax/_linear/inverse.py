"""Invert and multiply many small matrices side by side, as arrays (size, size, count).

A LAPACK call for each costs more than the arithmetic, and cannot join a kernel. An explicit inverse
has the forward error of triangular solves (Druinsky and Toledo, arXiv:1201.6035), and using it is
one product where they are two loops.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from mrijax._jax.trees import count, varying

_LARGEST_SPELLED_OUT = 8
_LARGEST_REDUCTION = 4095  # XLA hands a larger one to a library, which ends the kernel.


def multiply(matrix: Array, other: Array) -> Array:
    """The products of matrices (size, size, count) and (size, columns, count)."""
    size = len(matrix)
    if size <= _LARGEST_SPELLED_OUT:
        terms = [matrix[:, j : j + 1] * other[j : j + 1] for j in range(size)]
        return sum(terms[1:], terms[0])
    if size * other.size <= _LARGEST_REDUCTION:
        return (matrix[:, :, None] * other[None]).sum(axis=1)

    def add(total: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
        return varying(total + pair[0][:, None] * pair[1][None]), None

    return lax.scan(add, varying(jnp.zeros_like(other)), (matrix.swapaxes(0, 1), other))[0]


@jax.custom_jvp
def invert(matrix: Array) -> Array:
    """Gauss-Jordan elimination in place, with partial pivoting. Not finite where singular."""
    size, _, blocks = matrix.shape
    if size == 1:
        return _reciprocal(matrix)
    rows = jnp.arange(size, dtype=jnp.int32)

    # Each step drops the column that it eliminates and appends one of the inverse, so every slice
    # is static. Rows stay where they are, and are put in order at the end.
    def eliminate(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        tableau, used_at = carry
        best = _argmax(jnp.where(used_at < 0, jnp.abs(tableau[:, 0]), -1))
        row = _take(tableau, best[None, None], axis=0)
        pivot = _shift(row, 1) * _reciprocal(row[:, :1])
        # Without a barrier XLA searches for the pivot again for every entry of the update.
        best, pivot = lax.optimization_barrier((best, pivot))
        chosen = rows[:, None] == best[None]
        tableau = jnp.where(chosen[:, None], pivot, _shift(tableau, 0) - tableau[:, :1] * pivot)
        return varying((tableau, jnp.where(chosen, k, used_at))), best

    start = varying((matrix, jnp.full((size, blocks), -1, jnp.int32)))
    (tableau, used_at), pivots = lax.scan(eliminate, start, rows)
    inverse = _take(_take(tableau, pivots[:, None], axis=0), used_at[None], axis=1)
    return lax.optimization_barrier(inverse)


@invert.defjvp
def _invert_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = invert(*primals)
    return inverse, -multiply(multiply(inverse, *tangents), inverse)


def _reciprocal(pivot: Array) -> Array:
    """An infinite pivot would give a solution of zero, which passes for a converged one."""
    return 1 / jnp.where(jnp.isfinite(pivot), pivot, jnp.nan)


def _shift(rows: Array, last: float) -> Array:
    """Drop the first column and append a constant one."""
    return lax.pad(rows[:, 1:], jnp.asarray(last, rows.dtype), ((0, 0, 0), (0, 1, 0), (0, 0, 0)))


def _argmax(values: Array) -> Array:
    if len(values) > _LARGEST_SPELLED_OUT:
        return lax.argmax(values, 0, jnp.int32)
    best, largest = jnp.zeros(values.shape[1:], jnp.int32), values[0]
    for i in range(1, len(values)):
        best = jnp.where(values[i] > largest, count(i), best)
        largest = jnp.maximum(largest, values[i])
    return best


def _take(values: Array, index: Array, axis: int) -> Array:
    """`take_along_axis`. Among few choices, selects vectorise over the blocks and a gather not."""
    size = values.shape[axis]
    if size > _LARGEST_SPELLED_OUT:
        return jnp.take_along_axis(values, index, axis, mode="clip", wrap_negative_indices=False)
    taken = lax.index_in_dim(values, 0, axis)
    for i in range(1, size):
        taken = jnp.where(index == i, lax.index_in_dim(values, i, axis), taken)
    return taken
