"""The phi functions of exponential integrators, for many matrices of size 1 or 2 side by side.

phi_0(z) = exp(z) and phi_k(z) = 1/k! + z phi_{k+1}(z). Near zero this recurrence is stable
downwards, from a Taylor series, and elsewhere upwards, from the exponential.

Every case is computed for every matrix, and one is selected. A case that does not apply is given
harmless arguments, since a NaN there would reach the derivative.
"""

from collections.abc import Sequence
from itertools import count
from math import factorial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

# exp of this is nothing beside 1. Further out, maths libraries take a slow path for underflow.
_NEGLIGIBLE = -80.0
# Each step of Horner's rule waits for the last, and a CPU can work on about this many at once.
_CHAINS = 4
# Real eigenvalues count as well apart if their half-difference is over this share of their mean.
_APART = 0.25


class _Weights(NamedTuple):
    """A function of the 2 x 2 matrix mean I + N, as its weights on I and on N."""

    even: Array
    odd: Array


class _Traceless(NamedTuple):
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
        vectors: Arrays of shape (size, count).
    """
    if len(matrix) == 1:
        return _scalar_sum(matrix[0], vectors)
    if len(matrix) == 2:
        return _two_by_two(matrix, vectors)
    raise ValueError(f"`phi_sum` takes matrices of size 1 or 2, not {len(matrix)}.")


def _dot(weights: Sequence[Array], vectors: Sequence[Array]) -> Array:
    terms = [weight * vector for weight, vector in zip(weights, vectors, strict=True)]
    return sum(terms[1:], terms[0])


def _radius(order: int) -> float:
    """Where the two directions of the recurrence lose about as many digits."""
    return max(1.0, order / 2)


def _degree(order: int, dtype: DTypeLike) -> int:
    """The last k whose 1/k! counts in the series of phi_order, and of its derivative."""
    smallest = float(jnp.finfo(dtype).eps) / factorial(order)
    return next(k for k in count(order) if _radius(order) ** (k - order) < smallest * factorial(k))


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """Horner's rule, lowest power first."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = coefficient + x * total
    return total


def _taylor_series(z: Array, order: int) -> Array:
    """phi_order near zero, as several independent polynomials in a power of z."""
    # The coefficients are scaled by order!, which keeps them within the range of float32.
    last = _degree(order, z.dtype)
    coefficients = [factorial(order) / factorial(k) for k in range(order, last + 1)]
    power = z**_CHAINS
    chains = [_polynomial(coefficients[first::_CHAINS], power) for first in range(_CHAINS)]
    total = chains[-1]
    for chain in chains[-2::-1]:
        total = chain + z * total
    return total * (1 / factorial(order))


def _scalar_sum(z: Array, vectors: Sequence[Array]) -> Array:
    order = len(vectors)
    is_small = jnp.abs(z) < _radius(order)
    near = jnp.where(is_small, z, 0)
    far = jnp.where(is_small, 1, z)
    downwards = [_taylor_series(near, order)]
    for k in range(order - 1, 0, -1):
        downwards.insert(0, 1 / factorial(k) + near * downwards[0])
    reciprocal = 1 / far
    upwards = [jnp.exp(jnp.maximum(far, _NEGLIGIBLE))]
    for k in range(order):
        upwards.append((upwards[-1] - 1 / factorial(k)) * reciprocal)
    return jnp.where(is_small, _dot(downwards, vectors), _dot(upwards[1:], vectors))


def _two_by_two(matrix: Array, vectors: Sequence[Array]) -> Array:
    # Here and below, barriers keep XLA from computing a long chain again for each of its uses.
    parts, vectors = lax.optimization_barrier((_traceless(matrix), list(vectors)))
    centre = parts.mean
    spread = jnp.sqrt(jnp.abs(lax.stop_gradient(parts.square)))
    is_real = parts.square > 0
    extent = jnp.where(is_real, jnp.abs(centre) + spread, jnp.sqrt(centre**2 + spread**2))
    is_small = extent * parts.scale < _radius(len(vectors))
    # Growth magnifies a difference between the eigenvalues, however small it is beside their mean.
    grows_apart = (centre > 0) & (spread * parts.scale > 1)
    is_wide = (spread > _APART * jnp.abs(centre)) | grows_apart
    is_small, is_apart = lax.optimization_barrier((is_small, is_real & ~is_small & is_wide))
    return jnp.where(
        is_apart,
        _by_projections(parts, vectors, is_apart),
        _by_recurrence(parts, vectors, is_small, is_apart),
    )


def _traceless(matrix: Array) -> _Traceless:
    entries = [matrix[0, :1], matrix[0, 1:], matrix[1, :1], matrix[1, 1:]]
    # Products of entries must not overflow. A power of two scales them without rounding.
    a, b, c, d = (jnp.abs(x) for x in lax.stop_gradient(entries))
    largest = jnp.maximum(jnp.maximum(a, d), jnp.sqrt(b) * jnp.sqrt(c))
    scale = _leading(jnp.maximum(largest / 2, 1), bits=0)
    a, b, c, d = lax.optimization_barrier([x / scale for x in entries])
    half = (a - d) / 2
    return _Traceless(
        scale=scale,
        mean=(a + d) / 2,
        half=half,
        b=b,
        c=c,
        square=_cross(half, half, -b, c),
        determinant=_cross(a, d, b, c),
    )


def _by_recurrence(
    parts: _Traceless, vectors: Sequence[Array], is_small: Array, is_apart: Array
) -> Array:
    """The sum where the eigenvalues are both small, or else complex or close together."""
    scale = parts.scale
    is_close = ~is_small & ~is_apart
    series = _downwards(
        mean=jnp.where(is_small, parts.mean, 0) * scale,
        square=jnp.where(is_small, parts.square, 0) * scale * scale,
        order=len(vectors),
    )
    recurrence = _upwards(
        mean=jnp.where(is_close, parts.mean, -1),
        square=jnp.where(is_close, parts.square, 0),
        scale=jnp.where(is_close, scale, 1),
        order=len(vectors),
    )
    pairs = list(zip(series, recurrence, strict=True))
    even = _dot([jnp.where(is_small, down.even, up.even) for down, up in pairs], vectors)
    odd = _dot([jnp.where(is_small, down.odd * scale, up.odd) for down, up in pairs], vectors)
    even, odd = lax.optimization_barrier((even, odd))
    return even + _apply(parts.half, parts.b, parts.c, -parts.half, odd)


def _by_projections(parts: _Traceless, vectors: Sequence[Array], is_apart: Array) -> Array:
    """The sum where the eigenvalues, mean + root and mean - root, are real and well apart."""
    root = jnp.sqrt(jnp.where(is_apart, parts.square, 1))
    root = jnp.where(parts.mean < 0, -root, root)
    # The difference would cancel, so the determinant gives the smaller eigenvalue.
    outer = parts.mean + root
    eigenvalues = jnp.stack([outer, parts.determinant / outer]) * parts.scale[None]
    eigenvalues = lax.optimization_barrier(jnp.where(is_apart[None], eigenvalues, 0))
    sums = _scalar_sum(eigenvalues, [vector[None] for vector in vectors])
    of_larger, of_smaller = lax.optimization_barrier(sums)
    # The projections are (root I + N) / 2 root and (root I - N) / 2 root. Of root + half and
    # root - half one would cancel, and their product is b c.
    is_alike = (parts.half < 0) == (root < 0)
    wide = root + jnp.where(is_alike, parts.half, -parts.half)
    narrow = parts.b * parts.c / wide
    plus = jnp.where(is_alike, wide, narrow)
    minus = jnp.where(is_alike, narrow, wide)
    larger = _apply(plus, parts.b, parts.c, minus, of_larger)
    smaller = _apply(minus, -parts.b, -parts.c, plus, of_smaller)
    return (larger + smaller) / (2 * root)


def _apply(a: Array, b: Array, c: Array, d: Array, vector: Array) -> Array:
    """[[a, b], [c, d]] times the vector."""
    return jnp.concatenate([a, c]) * vector[:1] + jnp.concatenate([b, d]) * vector[1:]


def _downwards(mean: Array, square: Array, order: int) -> list[_Weights]:
    """phi_1 to phi_order where both eigenvalues are small."""
    degree = _degree(order, mean.dtype) + 1
    phis = [_Weights(jnp.full_like(mean, 1 / factorial(degree)), jnp.zeros_like(mean))]
    for k in range(degree - 1, 0, -1):
        even, odd = phis[0]
        phis.insert(0, _Weights(1 / factorial(k) + mean * even + square * odd, even + mean * odd))
    return phis[:order]


def _upwards(mean: Array, square: Array, scale: Array, order: int) -> list[_Weights]:
    """phi_1 to phi_order of scale (mean I + N), where neither eigenvalue is small."""
    reciprocal = 1 / (mean * mean - square) / scale
    phis = [_exponential(mean, square, scale)]
    for k in range(order):
        even = phis[-1].even - 1 / factorial(k)
        odd = phis[-1].odd
        following = _Weights(
            even=(mean * even - square * odd) * reciprocal, odd=(mean * odd - even) * reciprocal
        )
        phis.append(following)
    return phis[1:]


def _exponential(mean: Array, square: Array, scale: Array) -> _Weights:
    """exp(scale (mean I + N)), by cosh and sinh of the root of `square`, or by their series."""
    is_tiny = jnp.abs(square) * scale * scale < 1
    x = jnp.where(is_tiny, square, 0) * scale * scale
    powers = range(_degree(1, mean.dtype) // 2 + 1)
    cosh = _polynomial([1 / factorial(2 * k) for k in powers], x)
    sinh_over_root = _polynomial([1 / factorial(2 * k + 1) for k in powers], x)
    root = jnp.sqrt(jnp.where(is_tiny, 1, jnp.abs(square)))
    is_real = ~is_tiny & (square > 0)
    angle = root * scale
    # With the larger exponent taken out, a decay cannot become zero times infinity.
    growth = jnp.exp((mean + jnp.where(is_real, root, 0)) * scale)
    ratio = jnp.exp(-2 * angle)
    even = jnp.where(is_real, (1 + ratio) / 2, jnp.cos(angle))
    odd = jnp.where(is_real, (1 - ratio) / 2, jnp.sin(angle)) / root
    weights = _Weights(
        even=growth * jnp.where(is_tiny, cosh, even),
        odd=growth * jnp.where(is_tiny, sinh_over_root * scale, odd),
    )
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
