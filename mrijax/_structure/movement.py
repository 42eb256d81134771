"""The operations that only move data, in NumPy, so that they can be run on labels or positions."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jax import lax

from mrijax._ir.primitives import Kind
from mrijax._ir.program import Operation
from mrijax._jax.types import Params


class Movement(NamedTuple):
    """`run` takes an array for each of the inputs numbered in `data`, and gives the outputs."""

    data: Sequence[int]
    run: Callable[..., list[np.ndarray]]


def _broadcast(p: Params, x: np.ndarray) -> np.ndarray:
    axes = p["broadcast_dimensions"]
    lengths = dict(zip(axes, x.shape, strict=True))
    aligned = x.transpose(np.argsort(axes)) if x.ndim else x
    aligned = aligned.reshape([lengths.get(axis, 1) for axis in range(len(p["shape"]))])
    return np.broadcast_to(aligned, p["shape"])


def _reshape(p: Params, x: np.ndarray) -> np.ndarray:
    return (x if p["dimensions"] is None else x.transpose(p["dimensions"])).reshape(p["new_sizes"])


def _slice(p: Params, x: np.ndarray) -> np.ndarray:
    strides = p["strides"] or (1,) * x.ndim
    return x[tuple(map(slice, p["start_indices"], p["limit_indices"], strides))]


def _pad(p: Params, x: np.ndarray, fill: np.ndarray) -> np.ndarray:
    for axis, (low, high, interior) in enumerate(p["padding_config"]):
        rows = np.moveaxis(x, axis, 0)
        length = low + high + len(rows) + interior * max(len(rows) - 1, 0)
        places = low + (interior + 1) * np.arange(len(rows))
        inside = (places >= 0) & (places < length)
        padded = np.full((length, *rows.shape[1:]), fill, np.result_type(x, fill))
        padded[places[inside]] = rows[inside]
        x = np.moveaxis(padded, 0, axis)
    return x


_STATIC: dict[str, Callable[..., np.ndarray | list[np.ndarray]]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda p, *xs: np.concatenate(xs, p["dimension"]),
    "pad": _pad,
    "reshape": _reshape,
    "rev": lambda p, x: np.flip(x, tuple(p["dimensions"])),
    "slice": _slice,
    "split": lambda p, x: np.split(x, np.cumsum(p["sizes"])[:-1], p["axis"]),
    "squeeze": lambda p, x: np.squeeze(x, tuple(p["dimensions"])),
    "stack": lambda p, *xs: np.stack(xs, p["axis"]),
    "tile": lambda p, x: np.tile(x, p["reps"]),
    "transpose": lambda p, x: x.transpose(p["permutation"]),
    "unstack": lambda p, x: list(np.moveaxis(x, p["axis"], 0)),
}


def is_identity(operation: Operation) -> bool:
    """Whether it passes on both its operands and their derivatives."""
    return operation.kind is Kind.IDENTITY and operation.traits.linear


def may_only_move(operation: Operation) -> bool:
    """Whether it only moves data, if its indices or its predicate are known."""
    is_set = operation.name == "scatter" and not operation.applies_a_function
    is_choice = operation.name == "select_n"
    return operation.kind is Kind.MOVEMENT or is_set or is_choice or is_identity(operation)


def movement(operation: Operation, known: Sequence[np.ndarray | None]) -> Movement | None:
    """How the operation moves data, given the inputs whose values are known, if that is fixed."""
    name = operation.name
    if not may_only_move(operation):
        return None
    if is_identity(operation):
        return Movement(range(len(known)), lambda *arrays: list(arrays))
    if name in _STATIC:

        def run(*arrays: np.ndarray) -> list[np.ndarray]:
            result = _STATIC[name](operation.params, *arrays)
            return [np.asarray(one) for one in (result if isinstance(result, list) else [result])]

        return Movement(range(len(known)), run)
    if name == "select_n" and (which := known[0]) is not None:
        return Movement(range(1, len(known)), lambda *cases: [_choose(which, cases)])
    if name in ("gather", "dynamic_slice") and (read := window(operation, known)) is not None:
        return Movement([0], lambda x: [np.asarray(x.ravel()[read])])
    if name in ("scatter", "dynamic_update_slice"):
        written = window(operation, known)
        if written is not None and np.unique(written).size == written.size:
            data = [0, 2 if name == "scatter" else 1]
            return Movement(data, lambda x, new: [_overwrite(x, written, new)])
    return None


def _choose(which: np.ndarray, cases: Sequence[np.ndarray]) -> np.ndarray:
    result = cases[0]
    for number, case in enumerate(cases[1:], 1):
        result = np.where(which >= number, case, result)
    return result


def _overwrite(x: np.ndarray, positions: np.ndarray, new: np.ndarray) -> np.ndarray:
    flat = x.astype(np.result_type(x, new), order="C").ravel()
    flat[positions] = new
    return flat.reshape(x.shape)


def window(operation: Operation, known: Sequence[np.ndarray | None]) -> np.ndarray | None:
    """The flat positions in its first input that an indexed read or write touches.

    They have the shape of the result, or of the update. None if an index is traced, or if it is out
    of bounds and is not clipped.
    """
    name = operation.name
    p = operation.params
    shape = operation.inputs[0].shape
    if name.startswith("dynamic"):
        starts = known[len(known) - len(shape) :]
        if any(start is None for start in starts):
            return None
        sizes = p["slice_sizes"] if name == "dynamic_slice" else operation.inputs[1].shape
        first = np.clip(np.array(starts, int), 0, np.subtract(shape, sizes))
        ranges = [start + np.arange(size) for start, size in zip(first, sizes, strict=True)]
        return _flat(np.ix_(*ranges), shape, sizes)
    if known[1] is None:
        return None
    touched = operation.outputs[0] if name == "gather" else operation.inputs[2]
    clip = p["mode"] == lax.GatherScatterMode.CLIP
    return _gathered(
        shape=shape,
        indices=known[1].astype(int),
        result=touched.shape,
        numbers=p["dimension_numbers"],
        clip=clip,
    )


def _gathered(
    shape: tuple[int, ...],
    indices: np.ndarray,
    result: tuple[int, ...],
    numbers: lax.GatherDimensionNumbers | lax.ScatterDimensionNumbers,
    clip: bool,
) -> np.ndarray | None:
    """XLA's rule for a gather. A scatter's dimension numbers mean the same, field by field."""
    offset_axes, collapsed, indexed, batching, index_batching = numbers
    grid = np.indices(result, sparse=True)
    batch = [grid[axis] for axis in range(len(result)) if axis not in offset_axes]
    sliced = [axis for axis in range(len(shape)) if axis not in (*collapsed, *batching)]
    coordinates: list[np.ndarray | int] = [0] * len(shape)
    extents = [1] * len(shape)
    for axis, offset_axis in zip(sliced, offset_axes, strict=True):
        coordinates[axis] = grid[offset_axis]
        extents[axis] = result[offset_axis]
    for axis, index_axis in zip(batching, index_batching, strict=True):
        coordinates[axis] = batch[index_axis]
    for column, axis in enumerate(indexed):
        starts = indices[(*batch, column)]
        clipped = np.clip(starts, 0, shape[axis] - extents[axis])
        if not clip and np.any(clipped != starts):
            return None
        coordinates[axis] = coordinates[axis] + clipped
    return _flat(coordinates, shape, result)


def _flat(
    coordinates: Sequence[np.ndarray | int], shape: Sequence[int], result: Sequence[int]
) -> np.ndarray:
    positions = np.zeros(result, int)
    for coordinate, length in zip(coordinates, shape, strict=True):
        positions = positions * length + coordinate
    return np.asarray(positions)


def as_matrices(operation: Operation, left: np.ndarray, right: np.ndarray) -> list[np.ndarray]:
    """The operands of a `dot_general`, as (batch, rows, inner) and (batch, columns, inner)."""
    contracted, batched = operation.params["dimension_numbers"]
    matrices = []
    for x, inner, batch in zip((left, right), contracted, batched, strict=True):
        free = [axis for axis in range(x.ndim) if axis not in (*inner, *batch)]
        sizes = [int(np.prod([x.shape[axis] for axis in axes])) for axes in (batch, free, inner)]
        matrices.append(x.transpose([*batch, *free, *inner]).reshape(sizes))
    return matrices
