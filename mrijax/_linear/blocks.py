"""The independent blocks of a Jacobian, and how their entries are laid side by side."""

from dataclasses import dataclass
from functools import cached_property
from math import prod

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from mrijax._jax.types import Vector


@dataclass(frozen=True, eq=False)
class Blocks:
    """Groups of an array's entries that do not act on each other. Every entry is in one.

    Attributes:
        indices: Shape (size, count). Each column holds one block's positions in the flattened
            array. A smaller block is padded with -1.
        shape: Of the array.
    """

    indices: np.ndarray
    shape: tuple[int, ...]

    @staticmethod
    def of(indices: ArrayLike, shape: tuple[int, ...]) -> "Blocks":
        """The blocks with these positions."""
        table = np.array(indices, np.int32)
        used = np.sort(table[table >= 0])
        if table.ndim != 2 or not np.array_equal(used, np.arange(prod(shape))):
            raise ValueError(
                f"Blocks need each position below {prod(shape)} once, in an array (size, count), "
                f"but got {table}."
            )
        return Blocks(table, tuple(shape))

    @staticmethod
    def whole(shape: tuple[int, ...]) -> "Blocks":
        """One block of all the entries."""
        return Blocks(np.arange(prod(shape), dtype=np.int32)[:, None], tuple(shape))

    @property
    def size(self) -> int:
        """The entries in the largest block."""
        return self.indices.shape[0]

    @property
    def count(self) -> int:
        """The number of blocks."""
        return self.indices.shape[1]

    @cached_property
    def places(self) -> np.ndarray:
        """Where each entry of the flattened array lies in the flattened table."""
        flat = self.indices.ravel()
        places = np.empty(prod(self.shape), np.int32)
        places[flat[flat >= 0]] = np.flatnonzero(flat >= 0)
        return places

    @cached_property
    def _stride(self) -> int | None:
        """If the blocks are the middle axis of the reshaped array, the length of its last axis."""
        stride = int(self.indices[1, 0]) if self.size > 1 else 1
        if stride < 1 or self.count % stride:
            return None
        regular = np.arange(self.indices.size).reshape(-1, self.size, stride).swapaxes(0, 1)
        return stride if np.array_equal(regular.ravel(), self.indices.ravel()) else None

    def gather(self, x: Vector) -> Array:
        """The entries as (size, count), with zeros for padding."""
        if self._stride is None:
            return pick(x.ravel(), self.indices)
        return x.reshape(-1, self.size, self._stride).swapaxes(0, 1).reshape(self.indices.shape)

    def scatter(self, columns: Array) -> Vector:
        """The inverse of `gather`."""
        if self._stride is None:
            return pick(columns.ravel(), self.places).reshape(self.shape)
        return columns.reshape(self.size, -1, self._stride).swapaxes(0, 1).reshape(self.shape)


def pick(rows: Array, positions: np.ndarray) -> Array:
    """The rows at constant positions, and zeros for a position of -1."""
    inside = np.maximum(positions, 0).astype(np.int32)
    picked = jnp.asarray(rows).at[inside].get(mode="promise_in_bounds", wrap_negative_indices=False)
    if (positions >= 0).all():
        return picked
    is_real = (positions >= 0).reshape(positions.shape + (1,) * (rows.ndim - 1))
    return jnp.where(is_real, picked, 0)
