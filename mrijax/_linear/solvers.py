"""Linear algebra for Newton's method: dense factors, or GMRES where they would not fit."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve
from jax.scipy.sparse.linalg import gmres

from mrijax._backend.trees import count, read_row, varying, when_any

Map = Callable[[Array], Array]

# Up to this size a LAPACK call costs more than the arithmetic, and cannot join a kernel.
TINY = 12
_KRYLOV_SIZE = 20


def jacobian(function: Map, at: Array) -> Array:
    """The dense Jacobian, shape (n, n), of a function on arrays of any shape."""
    return jax.jacfwd(lambda flat: function(flat.reshape(at.shape)).ravel())(at.ravel())


def _invert(matrix: Array) -> Array:
    """Gauss-Jordan elimination with partial pivoting."""
    size = len(matrix)
    rows = jnp.arange(size, dtype=jnp.int32)

    def eliminate(both: Array, k: Array) -> tuple[Array, None]:
        best = count(jnp.argmax(jnp.where(rows >= k, jnp.abs(read_row(both.T, k)), -1)))
        pivot = read_row(both, best)
        both = jnp.where((rows == best)[:, None], read_row(both, k)[None], both)
        pivot = (pivot / read_row(pivot, k))[None]
        reduced = both - read_row(both.T, k)[:, None] * pivot
        return jnp.where((rows == k)[:, None], pivot, reduced), None

    both = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)], axis=1)
    return lax.scan(eliminate, varying(both), rows)[0][:, size:]


def factor(matrix: Array) -> Any:
    """What `apply_inverse` needs of a matrix."""
    return _invert(matrix) if len(matrix) <= TINY else lu_factor(matrix)


def apply_inverse(factors: Any, vector: Array) -> Array:
    """Solve with a factored matrix."""
    if vector.size <= TINY:
        return (factors * vector.reshape(1, -1)).sum(axis=1).reshape(vector.shape)
    return lu_solve(factors, vector.ravel()).reshape(vector.shape)


def solve_matrix_free(
    apply: Map, vector: Array, precondition: Map, reduction: float, restarts: int
) -> tuple[Array, Array]:
    """A solution by GMRES, and the preconditioned residual that it leaves."""
    # GMRES has absolute thresholds, and its test of convergence is only right for a system that
    # is preconditioned beforehand.
    target = precondition(vector)
    scale = jnp.maximum(jnp.abs(target).max(), jnp.finfo(vector.dtype).tiny)
    target = target / scale

    def operator(x: Array) -> Array:
        return precondition(apply(x))

    def improve(now: tuple[Array, Array]) -> tuple[Array, Array]:
        options = {"restart": _KRYLOV_SIZE, "maxiter": restarts, "solve_method": "incremental"}
        solution, _ = gmres(operator, target, now[0], tol=reduction, **options)
        return solution, target - operator(solution)

    # A good preconditioner needs one iteration, and that needs no Krylov basis, which on a large
    # state takes longer to fill and read than the iteration does.
    image = operator(target)
    length = (image * target).sum() / jnp.maximum(
        (image * image).sum(), jnp.finfo(scale.dtype).tiny
    )
    residual = target - length * image
    unsolved = (residual * residual).sum() > reduction**2 * (target * target).sum()
    solution, residual = when_any(unsolved, improve, (length * target, residual))
    return scale * solution, scale * residual


def solve_accurately(apply: Map, vector: Array, precondition: Map | None) -> Array:
    """A solve for derivatives: dense without `precondition`, and NaN if GMRES falls short."""
    if precondition is None:
        return apply_inverse(factor(jacobian(apply, jnp.zeros_like(vector))), vector)
    eps = float(jnp.finfo(vector.dtype).eps)
    solution, residual = solve_matrix_free(apply, vector, precondition, eps**0.67, restarts=200)
    reached = jnp.abs(residual).max() <= eps**0.4 * jnp.abs(precondition(vector)).max()
    return jnp.where(reached, solution, jnp.nan)
