"""Reads and writes at indices that are computed. As in XLA, none can leave its array."""

from collections.abc import Callable, Sequence
from functools import partial
from math import prod

import numpy as np
from jax.lax import GatherDimensionNumbers, GatherScatterMode, ScatterDimensionNumbers
from numpy.typing import ArrayLike

from mrijax._kernel.graph.instructions import BOOL, INDEX
from mrijax._kernel.graph.nodes import Index, Scalar
from mrijax._kernel.rules.moves import window
from mrijax._kernel.rules.numbers import Value, as_real, constant, convert_real, where
from mrijax._kernel.rules.positions import (
    FEW,
    Position,
    Shape,
    clipped,
    for_all,
    for_each,
    positions,
    shifted,
)
from mrijax._kernel.rules.tensors import (
    Entry,
    InMemory,
    InRegisters,
    Liveness,
    Tensor,
    build,
    copied,
    settled,
)
from mrijax._kernel.unsupported import Unsupported


def _start(x: Scalar, last: int) -> tuple[Index, Scalar]:
    """The nearest start from 0 to `last`, and whether that is the one asked for."""
    last = min(last, np.iinfo(x.dtype).max)
    if x.integer is not None:
        return clipped(x.integer, last), x.graph.constant(0 <= x.integer <= last, BOOL)
    near = clipped(x, last)
    start = convert_real(near, INDEX) if isinstance(near, Scalar) else near
    return start, (x >= 0) & (x <= last)


def _corner(starts: Sequence[Tensor], whole: Shape, part: Shape) -> Position:
    axes = zip(starts, whole, part, strict=True)
    return tuple(_start(x.scalar(), length - size)[0] for x, length, size in axes)


def dynamic_slice(out: Tensor, x: Tensor, *starts: Tensor, **_: object) -> Tensor:
    return window(out, x, _corner(starts, x.shape, out.shape))


def _editable(
    liveness: Liveness, x: Tensor, needs_memory: bool, readers: Sequence[Tensor]
) -> InRegisters | InMemory:
    """The array in a form that may be changed, while the readers stay as they are."""
    is_at_hand = x.is_constant and x.size <= x.graph.unrolling.scalars
    is_spelled_out = x.is_small or is_at_hand or isinstance(x, InRegisters)
    if needs_memory or not is_spelled_out or (isinstance(x, InMemory) and x.buffers):
        return liveness.writable(x, readers)
    return InRegisters(x, list(x.values()))


def dynamic_update(liveness: Liveness, x: Tensor, update: Tensor, *starts: Tensor) -> Tensor:
    corner = _corner(starts, x.shape, update.shape)
    places = prod(n for i, n in zip(corner, x.shape, strict=True) if isinstance(i, Scalar))
    is_loop = not (update.is_small or isinstance(update, InRegisters))
    needs_memory = is_loop or places > FEW or (places > 1 and not x.is_small)
    target = _editable(liveness, x, needs_memory, [update])
    if isinstance(target, InMemory):
        return target.fill(update, corner)
    for at in positions(update.shape):
        target.put(shifted(corner, at), update.at(at))
    return target


class _Windows:
    """Where the entries of a gather's result, or of a scatter's updates, lie in the operand."""

    def __init__(
        self, x: Tensor, indices: Tensor, numbers: GatherDimensionNumbers | ScatterDimensionNumbers
    ) -> None:
        self.x = x
        self.indices = settled(indices)
        # The two kinds of record have other names for the same five fields.
        window_axes, dropped, indexed, batching, index_batching = map(list[int], numbers)
        self.window_axes = window_axes
        self.indexed = indexed
        self.batching = list(zip(batching, index_batching, strict=True))
        self.kept = [axis for axis in range(len(x.shape)) if axis not in (*dropped, *batching)]

    def locate(self, at: Position, shape: Shape) -> tuple[Position, Scalar]:
        """The position in the operand, and whether its whole window lies inside."""
        batch = tuple(i for axis, i in enumerate(at) if axis not in self.window_axes)
        position: list[Index] = [0] * len(self.x.shape)
        sizes = [1] * len(position)
        for axis, source in zip(self.kept, self.window_axes, strict=True):
            position[axis] = at[source]
            sizes[axis] = shape[source]
        for axis, source in self.batching:
            position[axis] = batch[source]
        is_inside = self.x.graph.constant(True, BOOL)
        for k, axis in enumerate(self.indexed):
            asked = as_real(self.indices.at((*batch, k)))
            start, is_exact = _start(asked, self.x.shape[axis] - sizes[axis])
            position[axis] = start + position[axis]
            is_inside &= is_exact
        return tuple(position), is_inside


def gather(
    out: Tensor,
    x: Tensor,
    indices: Tensor,
    *,
    dimension_numbers: GatherDimensionNumbers,
    mode: GatherScatterMode,
    fill_value: ArrayLike,
    **_: object,
) -> Tensor:
    if not x.size:
        raise Unsupported("`gather` from an empty array")
    source = settled(x)
    windows = _Windows(source, indices, dimension_numbers)

    def entry(at: Position) -> Value:
        position, is_inside = windows.locate(at, out.shape)
        if mode != GatherScatterMode.FILL_OR_DROP:
            return source.at(position)
        return where(is_inside, source.at(position), constant(x.graph, fill_value, x.dtype))

    return build(out, entry, [source, windows.indices], cost=1)


def scatter(
    liveness: Liveness,
    combine: Callable[[Value, Value], Value],
    x: Tensor,
    indices: Tensor,
    updates: Tensor,
    *,
    dimension_numbers: ScatterDimensionNumbers,
    mode: GatherScatterMode,
    **_: object,
) -> Tensor:
    """Each indexed entry becomes `combine(entry, update)`, in the order of the updates."""
    graph = x.graph
    windows = _Windows(x, indices, dimension_numbers)
    if indices.is_constant:
        is_spelled_out = updates.is_small or isinstance(updates, InRegisters)
        needs_memory = not is_spelled_out
    else:
        # In registers, each update would take a selection for every place that it might go to.
        places = prod(x.shape[axis] for axis in windows.indexed)
        is_spelled_out = updates.size <= FEW or (updates.is_small and places <= FEW)
        needs_memory = not is_spelled_out or places > FEW
    target = _editable(liveness, x, needs_memory, [windows.indices, updates])

    def updated(at: Position) -> Value:
        position, is_inside = windows.locate(at, updates.shape)
        old = target.at(position)
        new = combine(old, updates.at(at))
        return new if mode == GatherScatterMode.CLIP else where(is_inside, new, old)

    def write(entry: Entry, at: Position) -> None:
        position, _ = windows.locate(at, updates.shape)
        target.put(position, entry(at))

    if is_spelled_out:
        for at in positions(updates.shape):
            write(updated, at)
    elif graph.width > 1 and not updates.is_small and len(indices.shape) == 1:
        # One window, as from a slice, has no entry twice, and so can be written in vectors.
        new = copied(build(updates, updated))
        for_all(graph, updates.shape, partial(write, new.at))
    else:
        for_each(graph, updates.shape, partial(write, updated))
    return target
