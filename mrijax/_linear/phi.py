"""The phi functions of exponential integrators, for many matrices of size 1 or 2 side by side.

phi_0(z) = exp(z) and phi_k(z) = 1/k! + z phi_{k+1}(z). Near zero this recurrence is stable
downwards, from a Taylor series, and elsewhere upwards, from the exponential.

Every case is computed for every matrix, and one is selected. A case that does not apply is given
harmless arguments, since a NaN there would reach the derivative.
"""

from collections.abc import Sequence
from itertools import count
from math import factorial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# A function of the 2 x 2 matrix mean I + N, where N^2 = square I, as its weights on I and on N.
Weights = tuple[Any, Any]
# exp of this is nothing beside 1. Further out, maths libraries take a slow path for underflow.
_NEGLIGIBLE = -80.0


class _Split(NamedTuple):
    """A matrix as scale (mean I + N), where N = [[half, b], [c, -half]]."""

    scale: Array
    mean: Array
    half: Array
    b: Array
    c: Array
    square: Array  # N^2 = square I
    determinant: Array  # of mean I + N


def phi_sum(matrix: Array, vectors: Sequence[Array]) -> Array:
    """The sum over k >= 1 of phi_k(matrix) @ vectors[k - 1].

    Args:
        matrix: Shape (size, size, count), where the size is 1 or 2.
        vectors: Up to six arrays of shape (size, count).
    """
    if len(matrix) == 1:
        return _dot(_scalar_phis(matrix[0], len(vectors)), vectors)
    if len(matrix) == 2:
        return _two_by_two(matrix, vectors)
    raise ValueError(f"`phi_sum` takes matrices of size 1 or 2, not {len(matrix)}.")


def _dot(weights: Sequence[Array], vectors: Sequence[Array]) -> Array:
    terms = [weight * vector for weight, vector in zip(weights, vectors, strict=True)]
    return sum(terms[1:], terms[0])


def _radius(order: int) -> float:
    """Where the two directions of the recurrence lose about as many digits."""
    return max(1.0, order / 2)


def _degree(order: int, dtype: Any) -> int:
    """The last k whose 1/k! counts in the series of phi_order, and of its derivative."""
    smallest = float(jnp.finfo(dtype).eps) / factorial(order)
    return next(k for k in count(order) if _radius(order) ** (k - order) < smallest * factorial(k))


def _scalar_phis(z: Array, order: int) -> list[Array]:
    """phi_1(z) to phi_order(z)."""
    small = jnp.abs(z) < _radius(order)
    near, far = jnp.where(small, z, 0), jnp.where(small, 1, z)
    degree = _degree(order, z.dtype)
    down: list[Any] = [1 / factorial(degree)]
    for k in range(degree - 1, 0, -1):
        down.insert(0, 1 / factorial(k) + near * down[0])
    up, reciprocal = [jnp.exp(jnp.maximum(far, _NEGLIGIBLE))], 1 / far
    for k in range(order):
        up.append((up[-1] - 1 / factorial(k)) * reciprocal)
    return [jnp.where(small, down[k], up[k + 1]) for k in range(order)]


def _two_by_two(matrix: Array, vectors: Sequence[Array]) -> Array:
    # Here and below, barriers keep XLA from computing a long chain again for each of its uses.
    split, vectors = lax.optimization_barrier((_split(matrix), list(vectors)))
    centre, spread = split.mean, jnp.sqrt(jnp.abs(lax.stop_gradient(split.square)))
    real = split.square > 0
    extent = jnp.where(real, jnp.abs(centre) + spread, jnp.sqrt(centre**2 + spread**2))
    small = extent * split.scale < _radius(len(vectors))
    wide = (4 * spread > jnp.abs(centre)) | ((centre > 0) & (spread * split.scale > 1))
    small, apart = lax.optimization_barrier((small, real & ~small & wide))
    return jnp.where(
        apart, _by_projections(split, vectors, apart), _by_recurrence(split, vectors, small, apart)
    )


def _split(matrix: Array) -> _Split:
    a, b, c, d = matrix[0, :1], matrix[0, 1:], matrix[1, :1], matrix[1, 1:]
    # Products of entries must not overflow. A power of two scales them without rounding.
    sizes = [jnp.abs(x) for x in lax.stop_gradient((a, b, c, d))]
    largest = jnp.maximum(jnp.maximum(sizes[0], sizes[3]), jnp.sqrt(sizes[1]) * jnp.sqrt(sizes[2]))
    scale = _leading(jnp.maximum(largest / 2, 1), bits=0)
    a, b, c, d = lax.optimization_barrier([x / scale for x in (a, b, c, d)])
    half = (a - d) / 2
    return _Split(scale, (a + d) / 2, half, b, c, _cross(half, half, -b, c), _cross(a, d, b, c))


def _by_recurrence(split: _Split, vectors: Sequence[Array], small: Array, apart: Array) -> Array:
    """The sum where the eigenvalues are both small, or else complex or close together."""
    scale, mean, half, b, c, square, _ = split
    close, order = ~small & ~apart, len(vectors)
    series = _downwards(
        jnp.where(small, mean, 0) * scale, jnp.where(small, square, 0) * scale * scale, order
    )
    recurrence = _upwards(
        jnp.where(close, mean, -1), jnp.where(close, square, 0), jnp.where(close, scale, 1), order
    )
    pairs = list(zip(series, recurrence, strict=True))
    even = _dot([jnp.where(small, down[0], up[0]) for down, up in pairs], vectors)
    odd = _dot([jnp.where(small, down[1] * scale, up[1]) for down, up in pairs], vectors)
    even, odd = lax.optimization_barrier((even, odd))
    return even + _apply(half, b, c, -half, odd)


def _by_projections(split: _Split, vectors: Sequence[Array], apart: Array) -> Array:
    """The sum where the eigenvalues, mean + root and mean - root, are real and well apart."""
    scale, mean, half, b, c, square, determinant = split
    root = jnp.sqrt(jnp.where(apart, square, 1))
    root = jnp.where(mean < 0, -root, root)
    # The difference would cancel, so the determinant gives the smaller eigenvalue.
    eigenvalues = jnp.stack([mean + root, determinant / (mean + root)]) * scale[None]
    eigenvalues = lax.optimization_barrier(jnp.where(apart[None], eigenvalues, 0))
    phis = _scalar_phis(eigenvalues, len(vectors))
    larger, smaller = lax.optimization_barrier(_dot(phis, [vector[None] for vector in vectors]))
    # The projections are (root I + N) / 2 root and (root I - N) / 2 root. Of root + half and
    # root - half one would cancel, and their product is b c.
    alike = (half < 0) == (root < 0)
    wide = root + jnp.where(alike, half, -half)
    narrow = b * c / wide
    plus, minus = jnp.where(alike, wide, narrow), jnp.where(alike, narrow, wide)
    return (_apply(plus, b, c, minus, larger) + _apply(minus, -b, -c, plus, smaller)) / (2 * root)


def _apply(a: Array, b: Array, c: Array, d: Array, vector: Array) -> Array:
    return jnp.concatenate([a, c]) * vector[:1] + jnp.concatenate([b, d]) * vector[1:]


def _downwards(mean: Array, square: Array, order: int) -> list[Weights]:
    """phi_1 to phi_order where both eigenvalues are small."""
    degree = _degree(order, mean.dtype) + 1
    phis: list[Weights] = [(1 / factorial(degree), 0.0)]
    for k in range(degree - 1, 0, -1):
        even, odd = phis[0]
        phis.insert(0, (1 / factorial(k) + mean * even + square * odd, even + mean * odd))
    return phis[:order]


def _upwards(mean: Array, square: Array, scale: Array, order: int) -> list[Weights]:
    """phi_1 to phi_order of scale (mean I + N), where neither eigenvalue is small."""
    phis, reciprocal = [_exponential(mean, square, scale)], 1 / (mean * mean - square) / scale
    for k in range(order):
        even, odd = phis[-1][0] - 1 / factorial(k), phis[-1][1]
        phis.append(((mean * even - square * odd) * reciprocal, (mean * odd - even) * reciprocal))
    return phis[1:]


def _exponential(mean: Array, square: Array, scale: Array) -> Weights:
    """exp(scale (mean I + N)), by cosh and sinh of the root of `square`, or by their series."""
    tiny = jnp.abs(square) * scale * scale < 1
    x = jnp.where(tiny, square, 0) * scale * scale
    cosh: Any = 0.0
    sinhc: Any = 0.0
    for k in range(_degree(1, mean.dtype) // 2, -1, -1):
        cosh, sinhc = 1 / factorial(2 * k) + x * cosh, 1 / factorial(2 * k + 1) + x * sinhc
    root = jnp.sqrt(jnp.where(tiny, 1, jnp.abs(square)))
    real = ~tiny & (square > 0)
    shift, angle = jnp.where(real, root, 0), root * scale
    # With the larger exponent taken out, a decay cannot become zero times infinity.
    growth, ratio = jnp.exp((mean + shift) * scale), jnp.exp(-2 * angle)
    even = jnp.where(real, (1 + ratio) / 2, jnp.cos(angle))
    odd = jnp.where(real, (1 - ratio) / 2, jnp.sin(angle)) / root
    weights = growth * jnp.where(tiny, cosh, even), growth * jnp.where(tiny, sinhc * scale, odd)
    return lax.optimization_barrier(weights)


def _leading(x: Array, bits: int) -> Array:
    """x with its fraction cut to so many bits. It has no derivative."""
    integer = np.dtype(f"int{8 * x.dtype.itemsize}")
    mask = np.array(-1 << (jnp.finfo(x.dtype).nmant - bits), integer)
    pattern = lax.bitcast_convert_type(lax.stop_gradient(x), integer)
    return lax.bitcast_convert_type(pattern & mask, x.dtype)


def _cross(a: Array, b: Array, c: Array, d: Array) -> Array:
    """a b - c d from halves whose products are exact (Dekker).

    A conservation law makes a determinant zero. Rounded, it would give a slow eigenvalue of eps
    times the fast one.
    """
    high = [_leading(x, (jnp.finfo(x.dtype).nmant - 1) // 2) for x in (a, b, c, d)]
    low = [x - part for x, part in zip((a, b, c, d), high, strict=True)]
    mixed = (high[0] * low[1] + low[0] * high[1]) - (high[2] * low[3] + low[2] * high[3])
    return (high[0] * high[1] - high[2] * high[3]) + mixed + (low[0] * low[1] - low[2] * low[3])
