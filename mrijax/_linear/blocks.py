"""Block-diagonal Jacobians and their linear systems, with the blocks side by side."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

from mrijax._linear.inverse import invert, multiply

_LARGEST_INVERTED = 64  # Beyond this LAPACK's speed is worth a call.


@dataclass(frozen=True, eq=False)
class Blocks:
    """Groups of an array's entries that do not act on each other.

    Attributes:
        indices: Shape (size, count). Each column holds one block's positions in the flattened
            array. A smaller block is padded with -1.
        shape: Of the array. An entry in no block has a zero row and column in the Jacobian.
    """

    indices: np.ndarray
    shape: tuple[int, ...]

    @staticmethod
    def of(indices: Any, shape: tuple[int, ...]) -> "Blocks":
        """The blocks with these positions."""
        indices = np.array(indices, np.int32)
        used = indices[indices >= 0]
        if indices.ndim != 2 or len(np.unique(used)) < len(used) or (used >= prod(shape)).any():
            raise ValueError(
                f"Blocks need distinct positions below {prod(shape)} in an array (size, count), "
                f"but got {indices}."
            )
        return Blocks(indices, tuple(shape))

    @staticmethod
    def whole(shape: tuple[int, ...]) -> "Blocks":
        """One dense block."""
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
    def covered(self) -> np.ndarray:
        """Which entries are in some block."""
        return np.isin(np.arange(prod(self.shape)), self.indices).reshape(self.shape)

    @cached_property
    def _regular(self) -> tuple[int, int] | None:
        """(start, stride), if the blocks are the middle axis of a reshaped run of entries."""
        indices = self.indices
        start = int(indices[0, 0])
        stride = int(indices[1, 0]) - start if self.size > 1 else 1
        if start < 0 or stride < 1 or self.count % stride:
            return None
        run = start + np.arange(indices.size).reshape(-1, self.size, stride)
        return (start, stride) if (run.swapaxes(0, 1).ravel() == indices.ravel()).all() else None

    def gather(self, x: Array) -> Array:
        """The entries as (size, count), with zeros for padding."""
        if self._regular is None:
            return _pick(x.ravel(), self.indices)
        start, stride = self._regular
        run = x.ravel()[start : start + self.indices.size]
        return run.reshape(-1, self.size, stride).swapaxes(0, 1).reshape(self.indices.shape)

    def scatter(self, columns: Array) -> Array:
        """The inverse of `gather`. An entry in no block is zero."""
        total = prod(self.shape)
        if self._regular is None:
            sources, flat = np.full(total, -1, np.int32), self.indices.ravel()
            sources[flat[flat >= 0]] = np.flatnonzero(flat >= 0)
            return _pick(columns.ravel(), sources).reshape(self.shape)
        start, stride = self._regular
        run = columns.reshape(self.size, -1, stride).swapaxes(0, 1).ravel()
        if run.size < total:
            run = jnp.pad(run, (start, total - start - run.size))
        return run.reshape(self.shape)

    def jacobian(self, f: Callable[[Array], Array], x: Array, differences: bool = False) -> Array:
        """The Jacobian's blocks, (size, size, count). One JVP gives a column of them all."""
        if differences:
            return self._by_differences(f, x)

        def column(unit: Array) -> Array:
            seed = jnp.zeros_like(x) + self.scatter(jnp.broadcast_to(unit, self.indices.shape))
            return self.gather(jax.jvp(f, (x,), (seed,))[1])

        if self.size == 1:
            return column(jnp.ones((), x.dtype))[None]
        return jax.vmap(column, in_axes=1, out_axes=1)(self._identity(x.dtype))

    def _by_differences(self, f: Callable[[Array], Array], x: Array) -> Array:
        """One-sided, so that no entry changes sign, and of second order.

        An entry near zero needs a step far larger than itself to rise above the rounding of f. At
        first order such a step would spoil the terms that are quadratic in it.
        """
        entries, root = lax.stop_gradient(self.gather(x)), float(jnp.finfo(x.dtype).eps) ** (1 / 3)
        scale = jnp.maximum(jnp.abs(entries), root * jnp.abs(entries).max(axis=0, keepdims=True))
        step = root * jnp.where(scale > jnp.finfo(x.dtype).tiny / root**2, scale, 1)
        step = jnp.where(entries < 0, -step, step)
        rows = np.arange(self.size, dtype=np.int32)

        def evaluate(move: tuple[Array, Array]) -> Array:
            row, multiple = move
            return self.gather(
                f(x + self.scatter(jnp.where(rows[:, None] == row, multiple * step, 0)))
            )

        # A loop and not `vmap`, since f may hold a callback that cannot be batched.
        multiples = np.repeat([0, 1, 2], [1, self.size, self.size]).astype(x.dtype)
        values = lax.map(evaluate, (np.concatenate([rows[:1], rows, rows]), multiples))
        near, far = jnp.split(values[1:] - values[:1], 2)
        return ((2 * near - far / 2) / step[:, None]).swapaxes(0, 1)

    def shifted(self, jacobian: Array, gamma: Array) -> Array:
        """I - gamma J."""
        return self._identity(jacobian.dtype) - gamma * jacobian

    def factor(self, matrix: Array) -> Any:
        """What `solve` needs of a matrix (size, size, count). Padding acts as the identity."""
        real = self.indices >= 0
        if not real.all():
            matrix = jnp.where(real[:, None] & real[None], matrix, self._identity(matrix.dtype))
        if self.size <= _LARGEST_INVERTED:
            return invert(matrix)
        return lu_factor(jnp.moveaxis(jnp.where(jnp.isinf(matrix), jnp.nan, matrix), 2, 0))

    def solve(self, factors: Any, x: Array) -> Array:
        """The solution for the right-hand side x. It is not finite in a singular block."""
        columns = self.gather(x)
        if self.size > _LARGEST_INVERTED:
            solution = lu_solve(factors, columns.T[:, :, None])[:, :, 0].T
        elif self.size == 1:
            solution = factors[0] * columns
        else:
            # Without barriers XLA computes x again for each row, and the product for each use.
            columns = lax.optimization_barrier(columns)
            solution = lax.optimization_barrier(multiply(factors, columns[:, None])[:, 0])
        solution = self.scatter(solution)
        return solution if self.covered.all() else jnp.where(self.covered, solution, x)

    def _identity(self, dtype: Any) -> Array:
        return jnp.eye(self.size, dtype=dtype)[:, :, None]


def _pick(flat: Array, positions: np.ndarray) -> Array:
    """The entries at constant positions, and zero for a position of -1."""
    picked = (
        jnp.asarray(flat)
        .at[np.maximum(positions, 0)]
        .get(mode="promise_in_bounds", wrap_negative_indices=False)
    )
    return picked if (positions >= 0).all() else jnp.where(positions >= 0, picked, 0)
