"""Operations that only move entries, to places that are known beforehand.

Each rule takes the type of its result, its operands, and the parameters of the JAX primitive.
"""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from itertools import accumulate

import numpy as np

from mrijax._kernel.graph.instructions import BOOL
from mrijax._kernel.graph.nodes import Index
from mrijax._kernel.rules.numbers import Value, constant, convert, where
from mrijax._kernel.rules.positions import (
    FEW,
    Position,
    clipped,
    is_contiguous,
    positions,
    ravel,
    replaced,
    shifted,
)
from mrijax._kernel.rules.tensors import (
    InMemory,
    InRegisters,
    Joined,
    Postponed,
    Tensor,
    Tensors,
    build,
    build_flat,
    copied,
    settled,
)

# To move scalars takes no instruction, but Python takes some microseconds for each.
MOST_MOVED_SCALARS = 4096


def _moved(out: Tensor, x: Tensor, source: Callable[[Position], Position]) -> Tensor:
    return build(out, lambda position: x.at(source(position)), [x])


def reshape(out: Tensor, x: Tensor) -> Tensor:
    """The same entries in the same order."""
    like = x.shaped(out.shape)
    if isinstance(x, InRegisters):
        return InRegisters(like, x.items)
    if isinstance(x, InMemory):
        view = InMemory(like, x.buffer, x.offset)
        view.is_looped = x.is_looped
        return view
    if isinstance(x, Joined):
        if out.shape != (1, *x.shape):
            return reshape(out, copied(x))
        return Joined(like, [((0, *corner), layer(part, 0)) for corner, part in x.parts])

    def entry(at: Position) -> Value:
        indices = (i for i, n in zip(at, out.shape, strict=True) if n != 1)
        return x.at(tuple(0 if n == 1 else next(indices) for n in x.shape))

    if x.is_flat:
        result = Postponed(like, [x], cost=0, flat_entry=x.flat)
    elif [n for n in x.shape if n != 1] == [n for n in out.shape if n != 1]:
        result = Postponed(like, [x], cost=0, entry=entry)
    else:
        return reshape(out, copied(x))
    result.displaced = x.displaced
    return result


def layer(x: Tensor, axis: int) -> Tensor:
    """The array with one more axis, of length 1."""
    return reshape(x.shaped((*x.shape[:axis], 1, *x.shape[axis:])), x)


def window(out: Tensor, x: Tensor, corner: Position) -> Tensor:
    """The entries from a corner on."""
    if x.is_flat and is_contiguous(out.shape, x.shape):
        first = ravel(corner, x.shape)
        return build_flat(out, lambda i: x.flat(first + i), [x])
    return _moved(out, x, lambda at: shifted(corner, at))


def _reshape(out: Tensor, x: Tensor, *, dimensions: Sequence[int] | None, **_: object) -> Tensor:
    if dimensions is not None:
        turned = x.shaped(tuple(x.shape[axis] for axis in dimensions))
        x = transpose(turned, x, permutation=dimensions)
    return reshape(out, x)


def transpose(out: Tensor, x: Tensor, *, permutation: Sequence[int]) -> Tensor:
    """The axes in another order."""
    order = [axis for axis in permutation if x.shape[axis] > 1]
    if order == sorted(order):
        return reshape(out, x)
    back = [list(permutation).index(axis) for axis in range(len(x.shape))]
    return _moved(out, x, lambda at: tuple(at[axis] for axis in back))


def _broadcast(
    out: Tensor, x: Tensor, *, broadcast_dimensions: Sequence[int], **_: object
) -> Tensor:
    if out.size == x.size and sorted(broadcast_dimensions) == list(broadcast_dimensions):
        return reshape(out, x)
    source = settled(x)
    if source.size == 1:
        return filled(out, source.flat(0))
    axes = list(zip(broadcast_dimensions, source.shape, strict=True))
    return _moved(out, source, lambda at: tuple(at[axis] if n > 1 else 0 for axis, n in axes))


def _slice(
    out: Tensor,
    x: Tensor,
    *,
    start_indices: Sequence[int],
    strides: Sequence[int] | None,
    **_: object,
) -> Tensor:
    starts = tuple(map(int, start_indices))
    if strides is None or set(strides) <= {1}:
        return window(out, x, starts)

    def source(at: Position) -> Position:
        return shifted(starts, tuple(i * int(step) for i, step in zip(at, strides, strict=True)))

    return _moved(out, x, source)


def _reverse(out: Tensor, x: Tensor, *, dimensions: Sequence[int]) -> Tensor:
    def source(at: Position) -> Position:
        return tuple(x.shape[k] - 1 - i if k in dimensions else i for k, i in enumerate(at))

    return _moved(out, x, source)


def _tile(out: Tensor, x: Tensor, **_: object) -> Tensor:
    def source(at: Position) -> Position:
        return tuple(i % n for i, n in zip(at, x.shape, strict=True))

    return _moved(out, settled(x), source)


def _concatenate(out: Tensor, *all_parts: Tensor, dimension: int) -> Tensor:
    parts = [x for x in all_parts if x.size]
    starts = [0, *accumulate(x.shape[dimension] for x in parts)]

    def entry(at: Position) -> Value:
        i = at[dimension]
        assert isinstance(i, int)
        k = bisect_right(starts, i) - 1
        return parts[k].at(replaced(at, dimension, i - starts[k]))

    are_scalars = all(isinstance(x, InRegisters) for x in parts)
    are_indices = out.dtype.kind in "iu" and all(x.is_constant for x in parts)
    if out.is_small or ((are_scalars or are_indices) and out.size <= MOST_MOVED_SCALARS):
        return InRegisters(out, [entry(at) for at in positions(out.shape)])
    origin = (0,) * len(out.shape)
    corners = [replaced(origin, dimension, start) for start in starts[:-1]]
    joined = Joined(out, list(zip(corners, parts, strict=True)))
    is_few_runs = len(parts) <= FEW and is_contiguous(parts[0].shape, out.shape)
    return joined if is_few_runs and not any(x.is_small for x in parts) else copied(joined)


def stack(out: Tensor, *parts: Tensor, axis: int) -> Tensor:
    """The parts along a new axis."""
    return _concatenate(out, *(layer(x, axis) for x in parts), dimension=axis)


def row(out: Tensor, x: Tensor, i: Index, axis: int = 0) -> Tensor:
    """The entries at one index of an axis."""
    if axis == 0 and x.is_flat:
        return build_flat(out, lambda k: x.flat(i * out.size + k), [x])
    return _moved(out, x, lambda at: (*at[:axis], i, *at[axis:]))


def _unstack(outs: Tensors, x: Tensor, *, axis: int) -> Tensors:
    source = settled(x)
    return [row(out, source, i, axis) for i, out in enumerate(outs)]


def _split(outs: Tensors, x: Tensor, *, sizes: Sequence[int], axis: int) -> Tensors:
    origin = (0,) * len(x.shape)
    starts = [0, *accumulate(map(int, sizes))]
    return [window(out, x, replaced(origin, axis, starts[k])) for k, out in enumerate(outs)]


def pad(
    out: Tensor, x: Tensor, padding: Tensor, *, padding_config: Sequence[tuple[int, int, int]]
) -> Tensor:
    """The array with so many entries before, after and between its own, on each axis."""
    graph = out.graph
    blank = padding.flat(0)
    lows, highs, gaps = np.reshape(padding_config, (-1, 3)).T.tolist()
    if not x.size:
        return filled(out, blank)
    is_a_frame = min(lows + highs, default=0) >= 0 and not any(gaps)
    if is_a_frame and not (x.is_small or isinstance(x, InRegisters)) and lows[-1] + highs[-1]:
        # A test of each index along the last axis would cost more than a second pass.
        return copied(filled(out, blank)).fill(x, tuple(lows))

    def entry(at: Position) -> Value:
        is_inside = graph.constant(True, BOOL)
        source = list(at)
        for axis, i in enumerate(at):
            if lows[axis] or highs[axis] or gaps[axis]:
                moved = i - lows[axis]
                step = gaps[axis] + 1
                source[axis] = clipped(moved // step, x.shape[axis] - 1)
                is_inside &= graph.index(moved).equals(source[axis] * step)
        if is_inside.value is not None and not is_inside.value:
            return blank
        return where(is_inside, x.at(tuple(source)), blank)

    return build(out, entry, [x], cost=1)


def _iota(out: Tensor, *, dimension: int, **_: object) -> Tensor:
    return build(out, lambda at: convert(out.graph.index(at[dimension]), out.dtype))


def filled(out: Tensor, value: Value) -> Tensor:
    """An array with one value throughout."""
    return build_flat(out, lambda _: value)


def _empty(out: Tensor, **_: object) -> Tensor:
    return zeros(out) if out.is_small else InMemory.blank(out)


def zeros(out: Tensor, **_: object) -> Tensor:
    """An array of zeros."""
    return filled(out, constant(out.graph, 0, out.dtype))


RULES: dict[str, Callable[..., Tensor | Tensors]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": _concatenate,
    "empty": _empty,
    "empty2": zeros,
    "iota": _iota,
    "pad": pad,
    # The `cond` that reads this takes its default branch whatever it holds.
    "platform_index": zeros,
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
