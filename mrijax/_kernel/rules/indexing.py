"""Reads and writes at indices that are computed. As in XLA, none can leave its array."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode

from mrijax._kernel.graph.instructions import BOOL, INDEX
from mrijax._kernel.graph.nodes import Index, Scalar
from mrijax._kernel.rules.arrays import Array, Registers, Scope, Stored, build, copied, settled
from mrijax._kernel.rules.elementwise import Value, constant, convert, operation, where
from mrijax._kernel.rules.moves import clipped, window
from mrijax._kernel.rules.positions import (
    FEW_ROWS,
    SMALL,
    Position,
    Shape,
    for_all,
    for_each,
    shifted,
)
from mrijax._kernel.unsupported import Unsupported


def _start(x: Scalar, last: int) -> tuple[Index, Scalar]:
    """The nearest start from 0 to `last`, and whether that is the one asked for."""
    last = min(last, np.iinfo(x.dtype).max)
    if x.value is not None:
        return clipped(int(x.value), last), (x >= 0) & (x <= last)
    near = clipped(x, last)
    return convert(near, INDEX) if type(near) is Scalar else near, x.equals(near)


def _corner(starts: Sequence[Array], whole: Shape, part: Shape) -> Position:
    axes = zip(starts, whole, part, strict=True)
    return tuple(_start(x.at(()), n - size)[0] for x, n, size in axes)


def _dynamic_slice(out: Array, x: Array, *starts: Array, **_: Any) -> Array:
    return window(out, x, _corner(starts, x.shape, out.shape))


def _editable(scope: Scope, x: Array, rolled: bool, others: Sequence[Array]) -> Registers | Stored:
    if rolled or x.size > SMALL or (type(x) is Stored and x.buffers):
        return scope.writable(x, others)
    return Registers(x.graph, x.shape, x.dtype, list(x.values()))


def _dynamic_update(scope: Scope, out: Array, x: Array, update: Array, *starts: Array) -> Array:
    corner = _corner(starts, x.shape, update.shape)
    far = any(type(i) is Scalar and n > FEW_ROWS for i, n in zip(corner, x.shape, strict=True))
    target = _editable(scope, x, far, [update])
    if isinstance(target, Stored):
        return target.fill(update, corner)
    for_each(x.graph, update.shape, lambda at: target.put(shifted(corner, at), update.at(at)))
    return target


class _Windows:
    """Where the entries of a gather's result, or of a scatter's updates, lie in the operand."""

    def __init__(self, x: Array, indices: Array, numbers: Sequence[Sequence[int]]) -> None:
        self.x, self.indices = x, settled(indices)
        self.window_axes, dropped, self.indexed, batching, index_batching = numbers
        self.batching = list(zip(batching, index_batching, strict=True))
        self.kept = [axis for axis in range(len(x.shape)) if axis not in (*dropped, *batching)]

    def locate(self, at: Position, shape: Shape) -> tuple[Position, Scalar]:
        """The position in the operand, and whether its whole window lies inside."""
        batch = tuple(i for axis, i in enumerate(at) if axis not in self.window_axes)
        position: list[Any] = [0] * len(self.x.shape)
        sizes, inside = [1] * len(position), self.x.graph.constant(True, BOOL)
        for axis, source in zip(self.kept, self.window_axes, strict=True):
            position[axis], sizes[axis] = at[source], shape[source]
        for axis, source in self.batching:
            position[axis] = batch[source]
        for k, axis in enumerate(self.indexed):
            start, exact = _start(self.indices.at((*batch, k)), self.x.shape[axis] - sizes[axis])
            position[axis], inside = start + position[axis], inside & exact
        return tuple(position), inside


def _gather(
    out: Array, x: Array, indices: Array, *, dimension_numbers: Any, mode: Any, **parameters: Any
) -> Array:
    if not x.size:
        raise Unsupported("`gather` from an empty array")
    windows = _Windows(x := settled(x), indices, dimension_numbers)

    def entry(at: Position) -> Value:
        position, inside = windows.locate(at, out.shape)
        if mode != GatherScatterMode.FILL_OR_DROP:
            return x.at(position)
        return where(inside, x.at(position), constant(x.graph, parameters["fill_value"], x.dtype))

    return build(out, entry, [x, windows.indices], cost=1)


def _scatter(
    combine: str | None,
    scope: Scope,
    out: Array,
    x: Array,
    indices: Array,
    updates: Array,
    **p: Any,
) -> Array:
    if combine is None and p["update_jaxpr"] is not None and p["update_jaxpr"].eqns:
        raise Unsupported("`scatter` with a function to apply")
    windows = _Windows(x, indices, p["dimension_numbers"])
    target = _editable(scope, x, updates.size > SMALL, [windows.indices, updates])

    def updated(at: Position) -> Value:
        position, inside = windows.locate(at, updates.shape)
        old, new = target.at(position), updates.at(at)
        if combine:
            new = operation(combine, x.dtype.kind == "c")(old, new)
        return new if p["mode"] == GatherScatterMode.CLIP else where(inside, new, old)

    def write(entry: Callable[[Position], Value], at: Position) -> None:
        target.put(windows.locate(at, updates.shape)[0], entry(at))

    if x.graph.width > 1 and updates.size > SMALL and len(indices.shape) == 1:
        # One window, as from a slice, has no entry twice.
        new = copied(build(updates, updated))
        for_all(x.graph, updates.shape, partial(write, new.at))
    else:
        for_each(x.graph, updates.shape, partial(write, updated))
    return target


READS: dict[str, Callable[..., Array]] = {"dynamic_slice": _dynamic_slice, "gather": _gather}
# These take the scope first, to learn whether they may write in place.
WRITES: dict[str, Callable[..., Array]] = {
    "dynamic_update_slice": _dynamic_update,
    "scatter": partial(_scatter, None),
    **{f"scatter-{op}": partial(_scatter, op) for op in ("add", "sub", "mul", "min", "max")},
}
