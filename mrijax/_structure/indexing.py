"""Read fixed positions of arrays by slices, reshapes and concatenation, where the pattern allows.

XLA fuses and vectorises those. It does neither for a gather, whose transpose is also a scatter.
"""

from collections.abc import Sequence
from math import isqrt

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

# Beyond this many pieces, one gather is the smaller program. It is a round figure, not tuned.
_MOST_PIECES = 16


def pick(array: ArrayLike, positions: np.ndarray) -> Array | np.ndarray:
    """`array.ravel()[positions]`, for a vector of positions."""
    if isinstance(array, np.ndarray):
        return array.ravel()[positions]
    flat = jnp.ravel(array)
    if np.array_equal(positions, np.arange(flat.size)):
        return flat
    if not positions.size:
        return flat[:0]
    if positions.size == 1:
        return lax.slice_in_dim(flat, int(positions[0]), int(positions[0]) + 1)
    if (regular := _pick_lattice(flat, positions)) is not None:
        return regular
    runs = _runs(positions)
    if runs is None:
        return flat.at[positions.astype(np.int32)].get(
            mode="promise_in_bounds", wrap_negative_indices=False
        )
    return jnp.concatenate([pick(flat, run) for run in runs])


def _run_length(positions: np.ndarray) -> int:
    """How many of the first positions are evenly spaced."""
    steps = np.diff(positions)
    changes = np.flatnonzero(steps != steps[:1])
    return int(changes[0]) + 1 if changes.size else positions.size


def _runs(positions: np.ndarray) -> list[np.ndarray] | None:
    """The positions cut into evenly spaced runs, if those are few."""
    runs: list[np.ndarray] = []
    while positions.size and len(runs) < _MOST_PIECES:
        length = _run_length(positions)
        runs.append(positions[:length])
        positions = positions[length:]
    return None if positions.size else runs


def _lattice(positions: np.ndarray) -> list[tuple[int, int]] | None:
    """The count and stride of each loop, outermost first, if nested loops give the positions."""
    if positions.size == 1:
        return []
    count = _run_length(positions)
    if positions.size % count:
        return None
    rows = positions.reshape(-1, count)
    stride = int(positions[1] - positions[0])
    outer = _lattice(rows[:, 0]) if np.all(np.diff(rows) == stride) else None
    return None if outer is None else [*outer, (count, stride)]


def _pick_lattice(flat: Array, positions: np.ndarray) -> Array | None:
    """The positions by reshapes and strided slices, if nested loops give them."""
    loops = _lattice(positions)
    if loops is None:
        return None
    moving = [i for i, (_, stride) in enumerate(loops) if stride]
    axes = sorted(moving, key=lambda i: -abs(loops[i][1]))
    nested = [(loops[i][0], abs(loops[i][1])) for i in axes]
    extents = [1 + sum((n - 1) * step for n, step in nested[i:]) for i in range(len(nested) + 1)]
    if any(inner > stride for inner, (_, stride) in zip(extents[1:], nested, strict=True)):
        return None  # The rows overlap.
    x = flat
    start = int(positions.min())
    for (count, stride), inner in zip(nested[:-1], extents[1:], strict=False):
        # Cut the last axis into rows, on a multiple of the stride if no row then spills over.
        offset = start % stride if start % stride + inner <= stride else 0
        end = start - offset + count * stride
        if end > x.shape[-1]:
            x = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, end - x.shape[-1])])
        x = lax.slice_in_dim(x, start - offset, end, axis=-1)
        x = x.reshape(*x.shape[:-1], count, stride)
        start = offset
    count, stride = nested[-1] if nested else (1, 1)
    if count < x.shape[-1]:
        x = lax.slice_in_dim(x, start, start + (count - 1) * stride + 1, stride, axis=-1)
    x = x.transpose([axes.index(i) for i in moving]) if moving else x.reshape(())
    x = lax.broadcast_in_dim(x, [count for count, _ in loops], moving)
    backwards = [i for i in moving if loops[i][1] < 0]
    return (lax.rev(x, backwards) if backwards else x).ravel()


def assemble(
    arrays: Sequence[ArrayLike], which: np.ndarray, positions: np.ndarray
) -> Array | np.ndarray:
    """The vector whose entry i is `arrays[which[i]].ravel()[positions[i]]`."""
    if not which.size or np.all(which == which[0]):
        return pick(arrays[which[0] if which.size else 0], positions)
    period = _period(which)
    bounds = [0, *(np.flatnonzero(np.diff(which[:period])) + 1), period]
    sources = np.unique(which)
    if len(bounds) - 1 <= max(_MOST_PIECES, sources.size):
        rows = positions.reshape(-1, period)
        pieces = [
            pick(arrays[which[a]], rows[:, a:b].ravel()).reshape(len(rows), b - a)
            for a, b in zip(bounds, bounds[1:], strict=False)
        ]
        if len(rows) == 1:
            return jnp.concatenate([piece.ravel() for piece in pieces])
        return jnp.concatenate(pieces, axis=1).ravel()
    offsets = np.zeros(len(arrays), int)
    sizes = [np.size(arrays[i]) for i in sources]
    offsets[sources] = np.cumsum(sizes) - sizes
    pool = jnp.concatenate([jnp.ravel(arrays[i]) for i in sources])
    return pick(pool, offsets[which] + positions)


def _period(x: np.ndarray) -> int:
    """The length of the shortest piece that, repeated, gives the vector."""
    small = [p for p in range(1, isqrt(x.size) + 1) if x.size % p == 0]
    divisors = small + [x.size // p for p in reversed(small)]
    return next(p for p in divisors if np.array_equal(x[p:], x[: x.size - p]))
