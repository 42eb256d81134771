"""Invert and multiply many small matrices side by side, as arrays (size, size, count).

A LAPACK call for each costs more than the arithmetic. An explicit inverse has the forward error of
triangular solves (Druinsky and Toledo, arXiv:1201.6035), and using it is one product where they
are two loops.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mrijax._jax.trees import count, varying

# Up to this size a chain of scalar operations compiles quickly, and vectorises over the blocks.
_LARGEST_SPELLED_OUT = 8
_LARGEST_REDUCTION = 4095  # XLA hands a larger one to a library, which ends the kernel.


class Inverse(NamedTuple):
    """Of matrices side by side."""

    matrix: Array  # not finite where singular
    has_negative_determinant: Array  # of shape (count,)


def multiply(matrix: Array, vectors: Array) -> Array:
    """The products of matrices (size, size, count) and vectors (size, count)."""
    size = len(matrix)
    if size <= _LARGEST_SPELLED_OUT:
        terms = [matrix[:, j] * vectors[j : j + 1] for j in range(size)]
        return sum(terms[1:], terms[0])
    if matrix.size <= _LARGEST_REDUCTION:
        return (matrix * vectors[None]).sum(axis=1)

    def add(total: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
        column, weight = pair
        return varying(total + column * weight[None]), None

    return lax.scan(add, varying(jnp.zeros_like(vectors)), (matrix.swapaxes(0, 1), vectors))[0]


class _Tableau(NamedTuple):
    entries: Array
    used_at: Array  # for each row, the step at which it was the pivot; -1 until then
    is_negative: Array  # the sign of the determinant so far


def invert(matrix: Array) -> Inverse:
    """Gauss-Jordan elimination in place, with partial pivoting."""
    size, _, blocks = matrix.shape
    if size == 1:
        return Inverse(_reciprocal(matrix), matrix[0, 0] < 0)
    rows = jnp.arange(size, dtype=jnp.int32)

    # Each step drops the column that it eliminates and appends one of the inverse, so every slice
    # is static. Rows stay where they are, and are put in order at the end.
    def eliminate(old: _Tableau, k: Array) -> tuple[_Tableau, Array]:
        is_unused = old.used_at < 0
        best = _argmax(jnp.where(is_unused, jnp.abs(old.entries[:, 0]), -1))
        row = _take(old.entries, best[None, None], axis=0)
        pivot_row = _shift(row, 1) * _reciprocal(row[:, :1])
        # Without a barrier XLA searches for the pivot again for every entry of the update.
        best, pivot_row = lax.optimization_barrier((best, pivot_row))
        is_chosen = rows[:, None] == best[None]
        others = _shift(old.entries, 0) - old.entries[:, :1] * pivot_row
        # Each unused row that the pivot's row passes on its way up turns the determinant's sign.
        passed = (is_unused & (rows[:, None] < best[None])).sum(axis=0, dtype=jnp.int32)
        new = _Tableau(
            entries=jnp.where(is_chosen[:, None], pivot_row, others),
            used_at=jnp.where(is_chosen, k, old.used_at),
            is_negative=old.is_negative ^ (row[0, 0] < 0) ^ (passed & 1 == 1),
        )
        return varying(new), best

    first = _Tableau(matrix, jnp.full((size, blocks), -1, jnp.int32), jnp.zeros(blocks, bool))
    last, pivots = lax.scan(eliminate, varying(first), rows)
    inverse = _take(_take(last.entries, pivots[:, None], axis=0), last.used_at[None], axis=1)
    return Inverse(lax.optimization_barrier(inverse), last.is_negative)


def _reciprocal(pivot: Array) -> Array:
    """An infinite pivot would give a solution of zero, which passes for a converged one."""
    return 1 / jnp.where(jnp.isfinite(pivot), pivot, jnp.nan)


def _shift(rows: Array, last: float) -> Array:
    """Drop the first column and append a constant one."""
    return lax.pad(rows[:, 1:], jnp.asarray(last, rows.dtype), ((0, 0, 0), (0, 1, 0), (0, 0, 0)))


def _argmax(values: Array) -> Array:
    if len(values) > _LARGEST_SPELLED_OUT:
        return lax.argmax(values, 0, jnp.int32)
    best = jnp.zeros(values.shape[1:], jnp.int32)
    largest = values[0]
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
