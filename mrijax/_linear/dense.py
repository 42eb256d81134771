"""Dense blocks side by side, with partial pivoting."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

from mrijax._jax.types import Vector
from mrijax._linear.blocks import Blocks
from mrijax._linear.contract import LinearCost, VectorMap
from mrijax._linear.inverse import Inverse, invert, multiply
from mrijax._linear.jacobian import JacobianEntries

# Beyond this size, LAPACK's speed is worth a call for each block.
_LARGEST_INVERTED = 64


class PivotedLU(NamedTuple):
    """LAPACK's factors, with the blocks along the first axis."""

    factors: Array
    swaps: Array


@dataclass(frozen=True, eq=False)
class DenseSolver:
    """A `LinearSolver` that inverts small blocks, and has LAPACK factor large ones."""

    entries: JacobianEntries
    is_direct = True

    @property
    def blocks(self) -> Blocks:
        """Those that are solved side by side."""
        return self.entries.blocks

    @property
    def description(self) -> str:
        size, count = self.blocks.indices.shape
        blocks = "block" if count == 1 else "blocks"
        unknowns = "unknown" if size == 1 else "unknowns"
        return f"dense LU of {count:,} {blocks} of {size:,} {unknowns}"

    @property
    def cost(self) -> LinearCost:
        size, count = self.blocks.indices.shape
        # Each of the updates of an inversion is a product, a difference and a selection.
        per_cube = 3 if size <= _LARGEST_INVERTED else 2 / 3
        return LinearCost(
            form=self.entries.cost, factor=per_cube * size**3 * count, solve=2 * size**2 * count
        )

    def form(self, f: VectorMap, x: Vector) -> Array:
        return self.entries.of(f, x)

    def multiply(self, jacobian: Array, vector: Vector) -> Vector:
        return self.blocks.scatter(multiply(jacobian, self.blocks.gather(vector)))

    def factor(self, jacobian: Array, gamma: Array) -> Inverse | PivotedLU:
        identity = jnp.eye(self.blocks.size, dtype=jacobian.dtype)[:, :, None]
        matrix = identity - gamma * jacobian
        is_real = self.blocks.indices >= 0
        if not is_real.all():  # Padding acts as the identity.
            matrix = jnp.where(is_real[:, None] & is_real[None], matrix, identity)
        if self.blocks.size <= _LARGEST_INVERTED:
            return invert(matrix)
        # An infinite pivot would give a solution of zero, which passes for a converged one.
        matrix = jnp.where(jnp.isinf(matrix), jnp.nan, matrix)
        return PivotedLU(*lu_factor(jnp.moveaxis(matrix, 2, 0)))

    def solve(self, factors: Inverse | PivotedLU, b: Vector) -> Vector:
        return self._solve(factors, b, transposed=False)

    def solve_transposed(self, factors: Inverse | PivotedLU, b: Vector) -> Vector:
        return self._solve(factors, b, transposed=True)

    def growth(self, factors: Inverse | PivotedLU) -> Vector:
        """A negative determinant proves that gamma times some real eigenvalue is over 1."""
        if isinstance(factors, Inverse):
            is_negative = factors.has_negative_determinant
        else:
            is_swapped = factors.swaps != np.arange(self.blocks.size, dtype=np.int32)[None]
            turns = is_swapped ^ (jnp.diagonal(factors.factors, axis1=1, axis2=2) < 0)
            is_negative = turns.sum(axis=1, dtype=jnp.int32) & 1 == 1
        in_blocks = jnp.broadcast_to(is_negative[None], self.blocks.indices.shape)
        return self.blocks.scatter(in_blocks).astype(factors[0].dtype)

    def _solve(self, factors: Inverse | PivotedLU, b: Vector, transposed: bool) -> Vector:
        columns = self.blocks.gather(b)
        if isinstance(factors, PivotedLU):
            solution = lu_solve(factors, columns.T[:, :, None], trans=int(transposed))
            return self.blocks.scatter(solution[:, :, 0].T)
        if self.blocks.size == 1:
            return self.blocks.scatter(factors.matrix[0] * columns)
        inverse = factors.matrix.swapaxes(0, 1) if transposed else factors.matrix
        # Without barriers XLA computes b again for each row, and the product for each use.
        product = multiply(inverse, lax.optimization_barrier(columns))
        return self.blocks.scatter(lax.optimization_barrier(product))
