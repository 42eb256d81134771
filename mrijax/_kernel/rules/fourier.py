"""Fourier transforms, by Stockham's passes, each with a short transform spelled out."""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np
from jax.lax import FftType

from mrijax._kernel.rules import moves
from mrijax._kernel.rules.arrays import Array, Stored, build, copied, from_numpy
from mrijax._kernel.rules.elementwise import Complex, constant, convert, real_type
from mrijax._kernel.rules.positions import Position, for_vectors
from mrijax._kernel.unsupported import Unsupported

_LARGEST_RADIX = 16

Parts = tuple[Array, Array]  # Apart, the real and the imaginary parts each fill a vector.


def _turned(z: Complex, turns: float) -> Complex:
    """z exp(2 pi i turns), with no product for a multiple of a quarter."""
    if (4 * turns).is_integer():
        return (z, Complex(-z.im, z.re), -z, Complex(z.im, -z.re))[int(4 * turns) % 4]
    root = np.exp(2j * np.pi * turns)
    return z * Complex(z.re.like(root.real), z.re.like(root.imag))


def _short(x: Sequence[Complex], sign: int) -> list[Complex]:
    """The transform of a few values, by Cooley and Tukey's halving."""
    n = len(x)
    if n % 2:
        rows = ([_turned(z, sign * j * k / n) for j, z in enumerate(x)] for k in range(n))
        return [sum(row[1:], row[0]) for row in rows]
    even = _short(x[::2], sign)
    odd = [_turned(z, sign * k / n) for k, z in enumerate(_short(x[1::2], sign))]
    pairs = list(zip(even, odd, strict=True))
    return [a + b for a, b in pairs] + [a - b for a, b in pairs]


def _pass(x: Parts, length: int, stride: int, radix: int, sign: int) -> Parts:
    """From transforms of this length, with entries `stride` apart, to shorter ones."""
    graph, dtype, rest = x[0].graph, x[0].dtype, length // radix
    re, im = (Stored.blank(graph, (x[0].size,), dtype) for _ in x)
    roots = np.exp(sign * 2j * np.pi / length * np.outer(range(radix), range(rest)))
    twiddles = [from_numpy(graph, part.astype(dtype)) for part in (roots.real, roots.imag)]

    def butterfly(at: Position) -> None:
        line, p, q = at
        first = line * (length * stride) + q
        sources = (first + p * stride + j * rest * stride for j in range(radix))
        found = _short([Complex(x[0].flat(i), x[1].flat(i)) for i in sources], sign)
        for k, z in enumerate(found):
            z = z * Complex(*(part.at((k, p)) for part in twiddles)) if k and rest > 1 else z
            place = (first + p * (radix * stride) + k * stride,)
            re.put(place, z.re)
            im.put(place, z.im)

    for_vectors(graph, (x[0].size // (length * stride), rest, stride), butterfly, longest_tail=1)
    return moves.reshape(x[0], re), moves.reshape(x[0], im)


def _along(x: Parts, axes: range, sign: int) -> Parts:
    shape = x[0].shape
    for axis in axes:
        length, stride = shape[axis], prod(shape[axis + 1 :])
        while length > 1:
            radix = max(r for r in range(1, _LARGEST_RADIX + 1) if length % r == 0)
            if radix == 1:
                raise Unsupported(f"an FFT whose length has a prime factor above {_LARGEST_RADIX}")
            x = _pass(x, length, stride, radix, sign)
            length, stride = length // radix, stride * radix
    return x


def _mirrored(x: Array, length: int, sign: int) -> Array:
    """One part of the whole spectrum of a real signal, from its first half."""
    *lines, half = x.shape
    whole = Stored.blank(x.graph, (*lines, length), x.dtype).fill(x)
    tail = Array(x.graph, (*lines, length - half), x.dtype)
    mirror = build(tail, lambda at: sign * x.at((*at[:-1], length - half - at[-1])))
    return whole.fill(mirror, (*[0] * len(lines), half))


def fft(out: Array, x: Array, *, fft_type: Any, fft_lengths: Sequence[int]) -> Array:
    """The rule of JAX's primitive, for all four of its types."""
    graph, rank = x.graph, len(x.shape)
    like, axes = Array(graph, x.shape, real_type(x.dtype)), range(rank - len(fft_lengths), rank)
    sign = 1 if fft_type in (FftType.IFFT, FftType.IRFFT) else -1
    if x.dtype.kind == "c":
        re, im = build(like, lambda at: x.at(at).re), build(like, lambda at: x.at(at).im)
        parts: Parts = copied(re), copied(im)
    else:
        parts = copied(x), moves.zeros(like)
    if fft_type == FftType.IRFFT:
        parts, axes = _along(parts, axes[:-1], sign), axes[-1:]
        parts = _mirrored(parts[0], fft_lengths[-1], 1), _mirrored(parts[1], fft_lengths[-1], -1)
    parts = _along(parts, axes, sign)
    scale = constant(graph, 1 / prod(fft_lengths) if sign > 0 else 1, like.dtype)

    def entry(at: Position) -> Any:
        return convert(Complex(*(part.at(at) * scale for part in parts)), out.dtype)

    return build(out, entry, parts)
