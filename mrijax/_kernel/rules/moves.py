"""Operations that only move entries, to places that are known beforehand.

Each takes the type of its result, its operands, and the parameters of the JAX primitive.
"""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any

import numpy as np

from mrijax._kernel.graph.nodes import Index, Scalar
from mrijax._kernel.rules.arrays import (
    Array,
    Joined,
    Registers,
    Stored,
    build,
    build_flat,
    copied,
    settled,
)
from mrijax._kernel.rules.elementwise import (
    Value,
    constant,
    convert,
    maximum,
    minimum,
    where,
)
from mrijax._kernel.rules.positions import (
    FEW_ROWS,
    SMALL,
    Position,
    is_contiguous,
    ravel,
    replaced,
    shifted,
)


def clipped(i: Index, last: int) -> Index:
    """The nearest index from 0 to `last`."""
    if not isinstance(i, Scalar):
        return min(max(i, 0), last)
    return minimum(maximum(i, 0), last) if last else 0


def _moved(out: Array, x: Array, source: Callable[[Position], Position]) -> Array:
    return build(out, lambda position: x.at(source(position)), [x])


def reshape(out: Array, x: Array) -> Array:
    """The same entries in the same order."""
    if type(x) is Registers:
        return Registers(x.graph, out.shape, x.dtype, x.items)
    if type(x) is Stored:
        return Stored(x.graph, out.shape, x.dtype, x.buffer, x.offset)
    if type(x) is Joined:
        if out.shape != (1, *x.shape):
            return reshape(out, copied(x))
        return Joined(out, [((0, *corner), layer(part, 0)) for corner, part in x.parts])
    if x.is_flat:
        return build_flat(out, x.flat, [x])
    if [n for n in x.shape if n != 1] != [n for n in out.shape if n != 1]:
        return reshape(out, copied(x))

    def source(at: Position) -> Position:
        indices = (i for i, n in zip(at, out.shape, strict=True) if n != 1)
        return tuple(0 if n == 1 else next(indices) for n in x.shape)

    return _moved(out, x, source)


def layer(x: Array, axis: int) -> Array:
    """The array with one more axis, of length 1."""
    return reshape(Array(x.graph, (*x.shape[:axis], 1, *x.shape[axis:]), x.dtype), x)


def window(out: Array, x: Array, corner: Position) -> Array:
    """The entries from a corner on."""
    if x.is_flat and is_contiguous(out.shape, x.shape):
        first = ravel(corner, x.shape)
        return build_flat(out, lambda i: x.flat(first + i), [x])
    return _moved(out, x, lambda at: shifted(corner, at))


def _reshape(out: Array, x: Array, *, dimensions: Any, **_: Any) -> Array:
    if dimensions is not None:
        turned = Array(x.graph, tuple(x.shape[axis] for axis in dimensions), x.dtype)
        x = transpose(turned, x, permutation=dimensions)
    return reshape(out, x)


def transpose(out: Array, x: Array, *, permutation: Sequence[int]) -> Array:
    """The axes in another order."""
    if (order := [axis for axis in permutation if x.shape[axis] > 1]) == sorted(order):
        return reshape(out, x)
    back = [list(permutation).index(axis) for axis in range(len(x.shape))]
    return _moved(out, x, lambda at: tuple(at[axis] for axis in back))


def _broadcast(out: Array, x: Array, *, broadcast_dimensions: Sequence[int], **_: Any) -> Array:
    if out.size == x.size and sorted(broadcast_dimensions) == list(broadcast_dimensions):
        return reshape(out, x)
    x = settled(x)
    if x.size == 1:
        return _filled(out, x.flat(0))
    axes = list(zip(broadcast_dimensions, x.shape, strict=True))
    return _moved(out, x, lambda at: tuple(at[d] if n > 1 else 0 for d, n in axes))


def _slice(out: Array, x: Array, *, start_indices: Any, strides: Any, **_: Any) -> Array:
    if set(strides or ()) <= {1}:
        return window(out, x, tuple(map(int, start_indices)))
    axes = list(zip(map(int, start_indices), strides, strict=True))
    return _moved(out, x, lambda at: tuple(a + i * s for i, (a, s) in zip(at, axes, strict=True)))


def _reverse(out: Array, x: Array, *, dimensions: Sequence[int]) -> Array:
    def source(at: Position) -> Position:
        return tuple(x.shape[d] - 1 - i if d in dimensions else i for d, i in enumerate(at))

    return _moved(out, x, source)


def _tile(out: Array, x: Array, **_: Any) -> Array:
    return _moved(
        out, settled(x), lambda at: tuple(i % n for i, n in zip(at, x.shape, strict=True))
    )


def _concatenate(out: Array, *parts: Array, dimension: int) -> Array:
    filled = [x for x in parts if x.size]
    starts = [0, *accumulate(x.shape[dimension] for x in filled)]
    if out.size > SMALL:
        corners = (replaced((0,) * len(out.shape), dimension, start) for start in starts)
        joined = Joined(out, list(zip(corners, filled, strict=False)))
        is_few_runs = len(filled) <= FEW_ROWS and is_contiguous(filled[0].shape, out.shape)
        return joined if is_few_runs and min(x.size for x in filled) > SMALL else copied(joined)

    def entry(at: Position) -> Value:
        k = bisect_right(starts, at[dimension]) - 1
        return filled[k].at(replaced(at, dimension, at[dimension] - starts[k]))

    return build(out, entry)


def stack(out: Array, *parts: Array, axis: int) -> Array:
    """The parts along a new axis."""
    return _concatenate(out, *(layer(x, axis) for x in parts), dimension=axis)


def row(out: Array, x: Array, i: Index, axis: int = 0) -> Array:
    """The entries at one index of an axis."""
    if axis == 0 and x.is_flat:
        return build_flat(out, lambda k: x.flat(i * out.size + k), [x])
    return _moved(out, x, lambda at: (*at[:axis], i, *at[axis:]))


def _unstack(outs: Sequence[Array], x: Array, *, axis: int) -> list[Array]:
    return [row(out, x, i, axis) for i, out in enumerate(outs)]


def _split(outs: Sequence[Array], x: Array, *, sizes: Sequence[int], axis: int) -> list[Array]:
    origin = (0,) * len(x.shape)
    return [
        window(out, x, replaced(origin, axis, start))
        for out, start in zip(outs, [0, *accumulate(sizes)], strict=False)
    ]


def _pad(out: Array, x: Array, padding: Array, *, padding_config: Any) -> Array:
    blank, (lows, highs, gaps) = padding.at(()), np.reshape(padding_config, (-1, 3)).T.tolist()
    if x.size > SMALL and min(lows + highs) >= 0 and not any(gaps) and lows[-1] + highs[-1]:
        return copied(_filled(out, blank)).fill(x, tuple(lows))

    def entry(at: Position) -> Value:
        inside: Any = True
        source = []
        for i, length, low, high, gap in zip(at, x.shape, lows, highs, gaps, strict=True):
            if not (low or gap or high):
                source.append(i)
                continue
            moved, step = i - low, gap + 1
            source.append(clipped(moved // step, length - 1))
            back = source[-1] * step
            hit = moved.equals(back) if type(moved) is Scalar else moved == back
            if hit is False:
                return blank
            inside = inside & hit
        value = x.at(tuple(source))
        return value if inside is True else where(inside, value, blank)

    return build(out, entry if x.size else lambda _: blank, [x], cost=1)


def _iota(out: Array, *, dimension: int, **_: Any) -> Array:
    return build(out, lambda at: convert(out.graph.index(at[dimension]), out.dtype))


def _filled(out: Array, value: Value) -> Array:
    return build_flat(out, lambda _: value)


def _empty(out: Array, **_: Any) -> Array:
    return Stored.blank(out.graph, out.shape, out.dtype) if out.size > SMALL else zeros(out)


def zeros(out: Array, **_: Any) -> Array:
    """An array of zeros."""
    return _filled(out, constant(out.graph, 0, out.dtype))


RULES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": _concatenate,
    "empty": _empty,
    "empty2": zeros,
    "platform_index": zeros,  # A kernel takes the default branch, whatever this says.
    "iota": _iota,
    "pad": _pad,
    "reshape": _reshape,
    "rev": _reverse,
    "slice": _slice,
    "split": _split,
    "squeeze": lambda out, x, **_: reshape(out, x),
    "stack": stack,
    "tile": _tile,
    "transpose": transpose,
    "unstack": _unstack,
}
