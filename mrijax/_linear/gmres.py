"""Restarted GMRES (Saad and Schultz, 1986), judged by the residual that it really leaves.

JAX's own trusts its running estimate, which rounding parts from the residual, and it transposes its
operator even when nothing is differentiated, which a callback or a `while_loop` does not survive.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mrijax._jax.trees import count, read_row, while_loop, write_row

Map = Callable[[Array], Array]

KRYLOV_SIZE = 20


class Approximation(NamedTuple):
    """An approximate solution of A x = b."""

    x: Array
    residual: Array  # b - A x
    preconditioned: Array  # the residual, as an estimate of the error in x


class _Arnoldi(NamedTuple):
    steps: Array
    basis: Array
    rotations: Array  # the product of the Givens rotations so far
    columns: Array  # of the Hessenberg matrix, made triangular by the rotations


def gmres(
    apply: Map, b: Array, precondition: Map, reduction: float, restarts: int
) -> Approximation:
    """Iterate until the preconditioned residual has fallen by `reduction`, or stops falling."""
    # Scaled so that no square overflows or vanishes.
    target = precondition(b)
    scale = _nonzero(jnp.abs(target).max())
    b, target = b / scale, target / scale
    goal = reduction * _length(target)

    def restart(carry: tuple[Approximation, Array, Array]) -> tuple[Approximation, Array, Array]:
        old, cycles, _ = carry
        x = old.x + _cycle(lambda v: precondition(apply(v)), old.preconditioned, goal)
        residual = b - apply(x)
        new = Approximation(x, residual, precondition(residual))
        left = _length(new.preconditioned)
        going = (left > goal) & (left < _length(old.preconditioned)) & (cycles + 1 < restarts)
        return new, cycles + 1, going

    # A good preconditioner needs one iteration, and that needs no Krylov basis, which on a large
    # state takes longer to fill and read than the iteration does.
    product = apply(target)
    image = precondition(product)
    unit = image / _nonzero(jnp.abs(image).max())
    weight = _dot(unit, target) / _nonzero(_dot(unit, image))
    first = Approximation(weight * target, b - weight * product, target - weight * image)
    start = first, count(0), _length(first.preconditioned) > goal
    last = while_loop(lambda carry: carry[2], restart, start)[0]
    return Approximation(*(scale * part for part in last))


def solve_accurately(apply: Map, b: Array, precondition: Map | None) -> Array:
    """A solution good enough for a derivative, or NaN if GMRES falls short."""
    eps = float(jnp.finfo(b.dtype).eps)
    found = gmres(apply, b, precondition or (lambda r: r), eps**0.67, restarts=200)
    allowed = eps**0.4 * jnp.abs(b).max()
    if precondition is None:
        return jnp.where(jnp.abs(found.residual).max() <= allowed, found.x, jnp.nan)
    # A stiff operator magnifies harmless errors in x, so the residual is allowed their image. It
    # is still needed: a singular preconditioner hides a part of it.
    rough = jnp.sin(jnp.arange(b.size, dtype=b.dtype) ** 2 + 1).reshape(b.shape)
    allowed += eps**0.6 * jnp.abs(apply(rough * jnp.abs(found.x).max())).max()
    close = jnp.abs(found.preconditioned).max() <= eps**0.4 * jnp.abs(precondition(b)).max()
    return jnp.where(close & (jnp.abs(found.residual).max() <= allowed), found.x, jnp.nan)


def _cycle(operator: Map, residual: Array, goal: Array) -> Array:
    """The correction from one Krylov space."""
    size, dtype, length = min(KRYLOV_SIZE, residual.size), residual.dtype, _length(residual)

    def going(now: _Arnoldi) -> Array:
        estimate = length * jnp.abs(read_row(now.rotations, now.steps)[0])
        return (now.steps < size) & (estimate > goal / 2)

    basis = jnp.zeros((size + 1, *residual.shape), dtype)
    basis = write_row(basis, count(0), residual / _nonzero(length))
    start = _Arnoldi(
        count(0), basis, jnp.eye(size + 1, dtype=dtype), jnp.zeros((size, size + 1), dtype)
    )
    end = while_loop(going, lambda now: _extend(operator, now), start)

    def substitute(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        k, right, x = carry
        column = read_row(end.columns, k)
        weight = read_row(right, k) / _nonzero(read_row(column, k))
        return k - 1, right - weight * column, x + weight * read_row(end.basis, k)

    last = end.steps - 1, length * end.rotations[:, 0], jnp.zeros_like(residual)
    return while_loop(lambda carry: carry[0] >= 0, substitute, last)[2]


def _extend(operator: Map, now: _Arnoldi) -> _Arnoldi:
    """One step of Arnoldi's iteration, by modified Gram-Schmidt."""
    k = now.steps

    def project(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        i, vector, column = carry
        earlier = read_row(now.basis, i)
        overlap = _dot(earlier, vector)
        return i + 1, vector - overlap * earlier, write_row(column, i, overlap)

    start = count(0), operator(read_row(now.basis, k)), jnp.zeros_like(now.columns[0])
    _, vector, column = while_loop(lambda carry: carry[0] <= k, project, start)
    column = (now.rotations * column[None]).sum(axis=1)
    diagonal, below = read_row(column, k), _length(vector)
    radius = jnp.hypot(diagonal, below)
    cos, sin = diagonal / _nonzero(radius), below / _nonzero(radius)
    upper, lower = read_row(now.rotations, k), read_row(now.rotations, k + 1)
    rotations = write_row(now.rotations, k, cos * upper + sin * lower)
    return _Arnoldi(
        k + 1,
        write_row(now.basis, k + 1, vector / _nonzero(below)),
        write_row(rotations, k + 1, cos * lower - sin * upper),
        write_row(now.columns, k, write_row(column, k, radius)),
    )


def _dot(a: Array, b: Array) -> Array:
    return jnp.vdot(a, b, precision=lax.Precision.HIGHEST)


def _length(vector: Array) -> Array:
    return jnp.sqrt(_dot(vector, vector))


def _nonzero(divisor: Array) -> Array:
    return jnp.where(divisor == 0, 1, divisor)
