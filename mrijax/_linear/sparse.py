"""Sparse LU factorisation in an order that is fixed when the program is traced.

Nothing is pivoted at run time, so every member of a batch, and every block, runs the same code.
That is safe for I - gamma J because it is checked: factors that rounding may have spoilt give NaN,
the step is rejected, and a shorter step brings the matrix closer to the identity.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mrijax._jax.types import Vector
from mrijax._linear import sweeps
from mrijax._linear.blocks import Blocks, pick
from mrijax._linear.contract import LinearCost, VectorMap
from mrijax._linear.elimination import Elimination
from mrijax._linear.jacobian import JacobianEntries
from mrijax._linear.schedule import Schedule, make_schedule

# Straight-line code is the fastest to run, but each product in it takes about 0.2 ms to trace and
# compile, in each copy of the step. This many stay within a few tenths of a second.
_MOST_UNROLLED = 1000
# Over many blocks a product becomes a loop, which compiles about as slowly as this many products.
_PRODUCTS_PER_LOOP = 32
# A product in a loop over a table also loads its indices, and its turns wait for each other. That
# takes about as long as this many operations in vectorised code.
_TABLE_OVERHEAD = 6


class SparseFactors(NamedTuple):
    """L and U of I - gamma J."""

    weights: Array  # the entries off the diagonal, in the order in which a solve reads them
    scales: Array  # for each row of the solve's table, the reciprocal of its divisor
    pivots: Array


@dataclass(frozen=True, eq=False)
class SparseSolver:
    """A `LinearSolver` for any pattern: a mechanism, a band, a ring, or many like blocks."""

    entries: JacobianEntries
    elimination: Elimination
    is_direct = True

    @property
    def blocks(self) -> Blocks:
        """Those that are solved side by side."""
        return self.entries.blocks

    @property
    def description(self) -> str:
        size, count = self.blocks.indices.shape
        return (
            f"sparse LU of {count:,} {'block' if count == 1 else 'blocks'} of {size:,} unknowns, "
            f"with {self._solve_products:,} entries in the factors"
        )

    @property
    def _solve_products(self) -> int:
        elimination = self.elimination
        return len(elimination.lower.rows) + len(elimination.upper.rows) + self.blocks.size

    @cached_property
    def _factor_products(self) -> int:
        in_column = np.bincount(self.elimination.lower.columns, minlength=self.blocks.size)
        in_row = np.bincount(self.elimination.upper.rows, minlength=self.blocks.size)
        return int(in_column @ (in_row + 1))

    @property
    def is_unrolled(self) -> bool:
        """Whether the factorisation and the solves are straight-line code, and not loops."""
        products = self._factor_products + self._solve_products
        return products * min(self.blocks.count, _PRODUCTS_PER_LOOP) <= _MOST_UNROLLED

    @property
    def cost(self) -> LinearCost:
        per_product = 2 * self.blocks.count + (0 if self.is_unrolled else _TABLE_OVERHEAD)
        # Filling the slots and checking the pivots take about as long as a solve.
        return LinearCost(
            form=self.entries.cost,
            factor=per_product * (self._factor_products + self._solve_products),
            solve=per_product * self._solve_products,
        )

    @cached_property
    def _schedule(self) -> Schedule:
        assert self.entries.pattern is not None
        width = 1 if self.is_unrolled else None
        return make_schedule(self.entries.pattern, self.elimination, width)

    def form(self, f: VectorMap, x: Vector) -> Array:
        return self.entries.of(f, x)

    def multiply(self, jacobian: Array, vector: Vector) -> Vector:
        assert self.entries.pattern is not None
        rows, columns = self.entries.pattern.nonzero()
        in_blocks = self.blocks.gather(vector)
        products = jacobian * pick(in_blocks, columns)
        return self.blocks.scatter(jnp.zeros_like(in_blocks).at[rows].add(products))

    def factor(self, jacobian: Array, gamma: Array) -> SparseFactors:
        schedule = self._schedule
        identity = np.zeros((len(schedule.entry), 1), jacobian.dtype)
        identity[schedule.first_pivot : schedule.zero] = 1
        identity[schedule.one] = 1
        matrix = self._squeezed(-gamma * pick(jacobian, schedule.entry) + identity)
        slots = sweeps.factor(schedule, matrix, unroll=self.is_unrolled)
        is_sound = _is_sound(schedule, matrix, slots)
        # The slots from the first pivot on are the only divisors.
        reciprocals = 1 / jnp.where(is_sound, slots[schedule.first_pivot :], jnp.nan)
        return SparseFactors(
            weights=slots[: schedule.first_pivot],
            scales=pick(reciprocals, schedule.solve.divisor - schedule.first_pivot),
            pivots=slots[schedule.first_pivot : schedule.zero],
        )

    def solve(self, factors: SparseFactors, b: Vector) -> Vector:
        return self._solve(factors, b, transposed=False)

    def solve_transposed(self, factors: SparseFactors, b: Vector) -> Vector:
        return self._solve(factors, b, transposed=True)

    def growth(self, factors: SparseFactors) -> Vector:
        """A pivot is 1 - gamma r, where r is the rate at which its entry feeds back on itself.

        That includes the feedback through all the entries that were eliminated before it.
        """
        return self.blocks.scatter(1 - factors.pivots.reshape(self.blocks.indices.shape))

    def _solve(self, factors: SparseFactors, b: Vector, transposed: bool) -> Vector:
        columns = self._squeezed(self.blocks.gather(b))
        x = sweeps.solve(
            self._schedule,
            factors.weights,
            factors.scales,
            columns,
            unroll=self.is_unrolled,
            transposed=transposed,
        )
        return self.blocks.scatter(x.reshape(self.blocks.indices.shape))

    def _squeezed(self, rows: Array) -> Array:
        """With one block, the sweeps work on scalars."""
        return rows[:, 0] if self.blocks.count == 1 else rows


def _is_sound(schedule: Schedule, matrix: Array, slots: Array) -> Array:
    """Whether the factors of each block keep at least half of the digits of the matrix.

    Both tests are free of the units of the state, which cancel on the diagonal. A pivot starts at
    1 when gamma is 0, so a tiny one has cancelled. And where the products that are subtracted from
    a pivot dwarf both what it was and what it becomes, so do their rounding errors.
    """
    half_precision = float(jnp.finfo(slots.dtype).eps) ** 0.5
    pivots = jnp.abs(slots[schedule.first_pivot : schedule.zero])
    is_sound = ((pivots > half_precision) & (pivots < jnp.inf)).all(axis=0, keepdims=True)
    updates = schedule.diagonal_updates
    if not len(updates.pivot):
        return is_sound
    products = jnp.abs(pick(slots, updates.left) * pick(slots, updates.right))
    sizes = pivots + jnp.abs(matrix[schedule.first_pivot : schedule.zero])
    bounds = pick(sizes, updates.pivot - schedule.first_pivot)
    return is_sound & (half_precision * products <= bounds).all(axis=0, keepdims=True)
