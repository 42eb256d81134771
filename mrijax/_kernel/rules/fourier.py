"""Fourier transforms, by Stockham's passes, each with a short transform spelled out."""

from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import numpy as np
from jax.lax import FftType

from mrijax._kernel.graph.nodes import Index
from mrijax._kernel.rules import moves
from mrijax._kernel.rules.numbers import Complex, Value, as_complex, as_real, convert, real_type
from mrijax._kernel.rules.positions import Position, for_vectors
from mrijax._kernel.rules.tensors import InMemory, Tensor, build, copied, from_numpy
from mrijax._kernel.unsupported import Unsupported

# The real and imaginary parts of this many entries are as many values as a CPU has registers.
_LARGEST_RADIX = 16


class _Planes(NamedTuple):
    """A complex array as two real ones, so that each part fills a vector by itself."""

    re: Tensor
    im: Tensor

    def at(self, position: Position) -> Complex:
        return Complex(as_real(self.re.at(position)), as_real(self.im.at(position)))

    def flat(self, i: Index) -> Complex:
        return Complex(as_real(self.re.flat(i)), as_real(self.im.flat(i)))


def _turned(z: Complex, turns: float) -> Complex:
    """z exp(2 pi i turns), with no product for a multiple of a quarter."""
    if (4 * turns).is_integer():
        quarters = (z, Complex(-z.im, z.re), -z, Complex(z.im, -z.re))
        return quarters[int(4 * turns) % 4]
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


def _pass(x: _Planes, length: int, stride: int, radix: int, sign: int) -> _Planes:
    """From transforms of this length, with entries `stride` apart, to shorter ones."""
    like = x.re
    graph = like.graph
    rest = length // radix
    re = InMemory.blank(like.shaped((like.size,)))
    im = InMemory.blank(re)
    roots = np.exp(sign * 2j * np.pi / length * np.outer(range(radix), range(rest)))
    twiddles = _Planes(
        re=from_numpy(graph, roots.real.astype(like.dtype)),
        im=from_numpy(graph, roots.imag.astype(like.dtype)),
    )

    def butterfly(at: Position) -> None:
        line, group, within = at
        first = line * (length * stride) + within
        sources = [first + group * stride + j * rest * stride for j in range(radix)]
        for k, z in enumerate(_short([x.flat(i) for i in sources], sign)):
            turned = z * twiddles.at((k, group)) if k and rest > 1 else z
            place = (first + group * (radix * stride) + k * stride,)
            re.put(place, turned.re)
            im.put(place, turned.im)

    lines = like.size // (length * stride)
    for_vectors(graph, (lines, rest, stride), butterfly, longest_tail=1)
    return _Planes(moves.reshape(like, re), moves.reshape(like, im))


def _along(x: _Planes, axes: range, sign: int) -> _Planes:
    shape = x.re.shape
    for axis in axes:
        length = shape[axis]
        stride = prod(shape[axis + 1 :])
        while length > 1:
            radix = max(r for r in range(1, _LARGEST_RADIX + 1) if length % r == 0)
            if radix == 1:
                raise Unsupported(f"an FFT whose length has a prime factor above {_LARGEST_RADIX}")
            x = _pass(x, length, stride, radix, sign)
            length //= radix
            stride *= radix
    return x


def _mirrored(x: Tensor, length: int, sign: int) -> Tensor:
    """One part of the whole spectrum of a real signal, from its first half."""
    *lines, half = x.shape

    def entry(at: Position) -> Value:
        return sign * as_real(x.at((*at[:-1], length - half - at[-1])))

    whole = InMemory.blank(x.shaped((*lines, length))).fill(x)
    mirror = build(x.shaped((*lines, length - half)), entry)
    return whole.fill(mirror, corner=(0,) * len(lines) + (half,))


def fft(out: Tensor, x: Tensor, *, fft_type: FftType, fft_lengths: Sequence[int]) -> Tensor:
    """The rule of JAX's primitive, for all four of its types."""
    like = Tensor(x.graph, x.shape, real_type(x.dtype))
    axes = range(len(x.shape) - len(fft_lengths), len(x.shape))
    is_inverse = fft_type in (FftType.IFFT, FftType.IRFFT)
    sign = 1 if is_inverse else -1
    if x.dtype.kind == "c":
        planes = _Planes(
            re=copied(build(like, lambda at: as_complex(x.at(at)).re)),
            im=copied(build(like, lambda at: as_complex(x.at(at)).im)),
        )
    else:
        planes = _Planes(re=copied(x), im=moves.zeros(like))
    if fft_type == FftType.IRFFT:
        planes = _along(planes, axes[:-1], sign)
        planes = _Planes(
            re=_mirrored(planes.re, fft_lengths[-1], sign=1),
            im=_mirrored(planes.im, fft_lengths[-1], sign=-1),
        )
        axes = axes[-1:]
    planes = _along(planes, axes, sign)
    scale = 1 / prod(fft_lengths) if is_inverse else 1

    def entry(at: Position) -> Value:
        z = planes.at(at)
        return convert(Complex(z.re * scale, z.im * scale), out.dtype)

    return build(out, entry, planes)
