"""Restarted GMRES (Saad and Schultz, 1986), judged by the residual that it really leaves.

JAX's own trusts its running estimate, which rounding parts from the residual, and it transposes its
operator even when nothing is differentiated, which a callback or a `while_loop` does not survive.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mrijax._jax.trees import count, read_row, while_loop, write_row
from mrijax._jax.types import Count, Flag, Vector
from mrijax._linear.contract import VectorMap

# The vectors in a basis, as in SciPy's GMRES. The work of an iteration grows with them.
KRYLOV_SIZE = 20
# A solve for a derivative aims at two thirds of the digits, and may restart this often on the way.
# It stands if it reaches two fifths of them, which is far below the error of any step.
_AIM = 0.67
_ENOUGH = 0.4
_MOST_RESTARTS = 200
# The share of the digits of x whose error, times the operator, is allowed in the residual.
_HARMLESS = 0.6


class Approximation(NamedTuple):
    """An approximate solution of A x = b."""

    x: Vector
    residual: Vector  # b - A x
    preconditioned: Vector  # the residual, as an estimate of the error in x


class _Restart(NamedTuple):
    going: Flag
    cycles: Count
    found: Approximation


class _Arnoldi(NamedTuple):
    steps: Count
    basis: Array
    rotations: Array  # the product of the Givens rotations so far
    columns: Array  # of the Hessenberg matrix, made triangular by the rotations


def gmres(
    apply: VectorMap, b: Vector, precondition: VectorMap, reduction: float, restarts: int
) -> Approximation:
    """Iterate until the preconditioned residual has fallen by `reduction`, or stops falling."""
    # Scaled so that no square overflows or vanishes.
    target = precondition(b)
    scale = _nonzero(jnp.abs(target).max())
    b = b / scale
    target = target / scale
    goal = reduction * _length(target)

    def restart(old: _Restart) -> _Restart:
        before = old.found.preconditioned
        x = old.found.x + _cycle(lambda v: precondition(apply(v)), before, goal)
        residual = b - apply(x)
        found = Approximation(x, residual, precondition(residual))
        left = _length(found.preconditioned)
        going = (left > goal) & (left < _length(before)) & (old.cycles + 1 < restarts)
        return _Restart(going, old.cycles + 1, found)

    # A good preconditioner needs one iteration, and that needs no Krylov basis, which on a large
    # state takes longer to fill and read than the iteration does.
    product = apply(target)
    image = precondition(product)
    unit = image / _nonzero(jnp.abs(image).max())
    weight = _dot(unit, target) / _nonzero(_dot(unit, image))
    first = Approximation(weight * target, b - weight * product, target - weight * image)
    start = _Restart(going=_length(first.preconditioned) > goal, cycles=count(0), found=first)
    last = while_loop(lambda now: now.going, restart, start)
    return Approximation._make(scale * part for part in last.found)


def solve_accurately(apply: VectorMap, b: Vector, precondition: VectorMap | None) -> Array:
    """A solution good enough for a derivative, or NaN if GMRES falls short."""
    eps = float(jnp.finfo(b.dtype).eps)
    found = gmres(apply, b, precondition or (lambda r: r), eps**_AIM, _MOST_RESTARTS)
    allowed = eps**_ENOUGH * jnp.abs(b).max()
    if precondition is None:
        return jnp.where(jnp.abs(found.residual).max() <= allowed, found.x, jnp.nan)
    # A stiff operator magnifies harmless errors in x, so the residual is allowed their image. It
    # is still needed: a singular preconditioner hides a part of it.
    rough = jnp.sin(jnp.arange(b.size, dtype=b.dtype) ** 2 + 1).reshape(b.shape)
    allowed += eps**_HARMLESS * jnp.abs(apply(rough * jnp.abs(found.x).max())).max()
    close = jnp.abs(found.preconditioned).max() <= eps**_ENOUGH * jnp.abs(precondition(b)).max()
    return jnp.where(close & (jnp.abs(found.residual).max() <= allowed), found.x, jnp.nan)


def _cycle(operator: VectorMap, residual: Array, goal: Array) -> Array:
    """The correction from one Krylov space."""
    size = min(KRYLOV_SIZE, residual.size)
    dtype = residual.dtype
    length = _length(residual)

    def going(now: _Arnoldi) -> Array:
        estimate = length * jnp.abs(read_row(now.rotations, now.steps)[0])
        return (now.steps < size) & (estimate > goal / 2)

    basis = jnp.zeros((size + 1, *residual.shape), dtype)
    basis = write_row(basis, count(0), residual / _nonzero(length))
    start = _Arnoldi(
        steps=count(0),
        basis=basis,
        rotations=jnp.eye(size + 1, dtype=dtype),
        columns=jnp.zeros((size, size + 1), dtype),
    )
    end = while_loop(going, lambda now: _extend(operator, now), start)

    def substitute(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        k, right, x = carry
        column = read_row(end.columns, k)
        weight = read_row(right, k) / _nonzero(read_row(column, k))
        return k - 1, right - weight * column, x + weight * read_row(end.basis, k)

    last = end.steps - 1, length * end.rotations[:, 0], jnp.zeros_like(residual)
    _, _, correction = while_loop(lambda carry: carry[0] >= 0, substitute, last)
    return correction


def _extend(operator: VectorMap, now: _Arnoldi) -> _Arnoldi:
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
    diagonal = read_row(column, k)
    below = _length(vector)
    radius = jnp.hypot(diagonal, below)
    cos = diagonal / _nonzero(radius)
    sin = below / _nonzero(radius)
    upper = read_row(now.rotations, k)
    lower = read_row(now.rotations, k + 1)
    rotations = write_row(now.rotations, k, cos * upper + sin * lower)
    return _Arnoldi(
        steps=k + 1,
        basis=write_row(now.basis, k + 1, vector / _nonzero(below)),
        rotations=write_row(rotations, k + 1, cos * lower - sin * upper),
        columns=write_row(now.columns, k, write_row(column, k, radius)),
    )


def _dot(a: Array, b: Array) -> Array:
    return jnp.vdot(a, b, precision=lax.Precision.HIGHEST)


def _length(vector: Array) -> Array:
    return jnp.sqrt(_dot(vector, vector))


def _nonzero(divisor: Array) -> Array:
    return jnp.where(divisor == 0, 1, divisor)
