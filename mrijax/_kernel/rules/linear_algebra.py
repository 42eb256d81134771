"""Factorisations of small matrices, written in JAX with primitives that the kernel knows.

XLA calls LAPACK for these. Here each is a loop over the columns that updates the whole matrix under
a mask. For the smallest matrices the loop is spelled out, and the masks vanish.
"""

from collections.abc import Callable
from functools import partial
from math import prod

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr

from mrijax._ir.program import Operation
from mrijax._kernel.unsupported import Unsupported

# The masks triple the arithmetic, which at this size outweighs the cost of calling LAPACK.
LARGEST_SIDE = 64


def _numbers(length: int) -> Array:
    return jnp.arange(length, dtype=jnp.int32)


def _lu(matrix: Array) -> list[Array]:
    """Gaussian elimination with partial pivoting, with the results of LAPACK's getrf."""
    rows = _numbers(matrix.shape[0])
    columns = _numbers(matrix.shape[1])

    def eliminate(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        a, permutation = state
        sizes = abs(a[:, k].real) + abs(a[:, k].imag)
        pivot = lax.argmax(jnp.where(rows >= k, sizes, -1), 0, jnp.int32)

        def swapped(x: Array) -> Array:
            row = rows.reshape(-1, *[1] * (x.ndim - 1))
            moved_down = jnp.where((row == pivot) & (row > k), x[k][None], x)
            return jnp.where(row == k, x[pivot][None], moved_down)

        a = swapped(a)
        # Under a zero pivot the whole column is zero, and stays so.
        multipliers = (a[:, k] / jnp.where(a[k, k] == 0, 1, a[k, k]))[:, None]
        is_below = (rows > k)[:, None]
        a = jnp.where(is_below & (columns > k)[None], a - multipliers * a[k][None], a)
        a = jnp.where(is_below & (columns == k)[None], multipliers, a)
        return (a, swapped(permutation)), pivot

    (factors, permutation), pivots = lax.scan(
        eliminate, (matrix, rows), _numbers(min(matrix.shape))
    )
    return [factors, pivots, permutation]


def _cholesky(matrix: Array) -> list[Array]:
    """The lower factor, which as in JAX is all NaN if the matrix is not positive definite."""
    rows = _numbers(len(matrix))[:, None]
    columns = rows.T

    def eliminate(a: Array, k: Array) -> tuple[Array, Array]:
        diagonal = a[k, k].real
        column = a[:, k][:, None] / jnp.sqrt(diagonal).astype(a.dtype)
        a = jnp.where(columns > k, a - column * column.T.conj(), a)
        return jnp.where(columns == k, column, a), diagonal > 0

    factor, are_positive = lax.scan(eliminate, matrix, _numbers(len(matrix)))
    return [jnp.where(rows >= columns, jnp.where(are_positive.all(), factor, jnp.nan), 0)]


def _triangular_solve(
    a: Array,
    b: Array,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> list[Array]:
    """Substitution, a column of the triangle at a time."""
    # To solve x a = b is to solve the transposed system.
    is_transposed = transpose_a == left_side
    a = a.T if is_transposed else a
    a = a.conj() if conjugate_a else a
    is_lower = lower != is_transposed
    rows = _numbers(len(a))[:, None]

    def substitute(x: Array, k: Array) -> tuple[Array, None]:
        solved = (x[k] if unit_diagonal else x[k] / a[k, k])[None]
        x = jnp.where(rows > k if is_lower else rows < k, x - a[:, k][:, None] * solved, x)
        return jnp.where(rows == k, solved, x), None

    x, _ = lax.scan(substitute, b if left_side else b.T, _numbers(len(a)), reverse=not is_lower)
    return [x if left_side else x.T]


FOR_ONE_MATRIX: dict[str, Callable[..., list[Array]]] = {
    "cholesky": _cholesky,
    "lu": _lu,
    "triangular_solve": _triangular_solve,
}


def expanded(operation: Operation) -> ClosedJaxpr:
    """A program that does what the operation does."""
    *batch, rows, columns = operation.inputs[0].shape
    if max(rows, columns) > LARGEST_SIDE:
        raise Unsupported(f"`{operation.name}` of a matrix with more than {LARGEST_SIDE} rows")
    for_one = partial(FOR_ONE_MATRIX[operation.name], **operation.params)

    def for_all(*operands: Array) -> list[Array]:
        if not batch:
            return for_one(*operands)
        stacks = [x.reshape(prod(batch), *x.shape[-2:]) for x in operands]
        results = lax.map(lambda own: for_one(*own), stacks)
        return [x.reshape(*batch, *x.shape[1:]) for x in results]

    examples = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in operation.inputs]
    return jax.make_jaxpr(for_all)(*examples)
