"""The entries of a Jacobian, from one directional derivative for each group of its columns.

Columns that share no row get one colour, and one derivative gives them all (Curtis, Powell and
Reid, 1974). Blocks that lie side by side share their colours. Where that would take many colours,
`paths` finds the entries instead.
"""

from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from mrijax._jax.trees import when_any
from mrijax._jax.types import Vector
from mrijax._linear.blocks import Blocks, pick
from mrijax._linear.contract import VectorMap
from mrijax._linear.paths import sum_over_paths

# The kernel keeps up to this many derivatives of a scalar as scalars, and shares those that are
# alike, which prunes the zeros. A dense Jacobian with more columns is formed all at once too, so
# that products with vectors become products of matrices.
_MANY_COLUMNS = 64
# A product on a path loads two numbers through tables of indices, and stores one.
PATH_PRODUCT_COST = 8


class FunctionTraits(NamedTuple):
    """What forming a Jacobian must know of the function.

    Attributes:
        cost: Of one evaluation, in floating-point operations.
        differentiable: JAX can differentiate it forwards. Otherwise differences are used.
        may_be_singular: Its derivative may be infinite or NaN where its value is finite, as that
            of a root is at zero.
        works_on_arrays: Most of its cost lies in operations on arrays, and not on scalars.
        path_products: Those of `paths.sum_over_paths`, or None if that does not apply.
    """

    cost: float
    differentiable: bool = True
    may_be_singular: bool = False
    works_on_arrays: bool = False
    path_products: int | None = None


def colour_columns(pattern: sparse.csr_array) -> np.ndarray:
    """Give each column, the fullest first, the lowest colour that none of its rows has yet."""
    by_column = sparse.csc_array(pattern)
    starts = by_column.indptr.tolist()
    all_rows = by_column.indices.tolist()
    colours_in_row = [0] * pattern.shape[0]  # a bit for each colour
    colours = np.zeros(pattern.shape[1], np.int32)
    for column in np.argsort(-np.diff(by_column.indptr), kind="stable").tolist():
        rows = all_rows[starts[column] : starts[column + 1]]
        taken = 0
        for row in rows:
            taken |= colours_in_row[row]
        lowest_free = ~taken & (taken + 1)
        for row in rows:
            colours_in_row[row] |= lowest_free
        colours[column] = lowest_free.bit_length() - 1
    return colours


@dataclass(frozen=True, eq=False)
class JacobianEntries:
    """How to find the entries of the blocks of a Jacobian.

    Attributes:
        blocks: They lie side by side, along the last axis of the entries.
        traits: Of the function.
        pattern: The places in a block that may be nonzero in any of them. The entries then have
            the shape (nonzeros, count), in its order. Without one it is (size, size, count).
    """

    blocks: Blocks
    traits: FunctionTraits
    pattern: sparse.csr_array | None = None

    @cached_property
    def colours(self) -> np.ndarray:
        """Of each column of a block."""
        if self.pattern is None:
            return np.arange(self.blocks.size, dtype=np.int32)
        return colour_columns(self.pattern)

    @property
    def colour_count(self) -> int:
        """The number of directional derivatives."""
        return int(self.colours.max()) + 1

    @property
    def cost(self) -> float:
        """Of finding the entries, in floating-point operations."""
        return min(self._cost_by_colours, self._cost_by_paths)

    @property
    def _cost_by_colours(self) -> float:
        """A derivative costs about as much as the function, and a difference two evaluations."""
        evaluations = self.colour_count * (1 if self.traits.differentiable else 2) + 1
        return evaluations * self.traits.cost

    @property
    def _cost_by_paths(self) -> float:
        if self.traits.path_products is None:
            return np.inf
        return self.traits.cost + PATH_PRODUCT_COST * self.traits.path_products

    def of(self, f: VectorMap, x: Vector) -> Array:
        """The entries at x. One that is infinite, as the slope of a root at zero is, becomes 0."""
        if not self.traits.differentiable:
            return _finite_or_zero(self._by_differences(f, x))
        entries = self._by_paths(f, x) if self._cost_by_paths < self._cost_by_colours else None
        if entries is None:
            entries = self._by_colours(f, x)
        if not self.traits.may_be_singular:
            return entries

        # An infinite slope times the zero in a direction is NaN, so one singular entry spoils all
        # the others in its row. Those may be the stiff ones, and differences recover them.
        def recover(entries: Array) -> Array:
            differences = lax.stop_gradient(self._by_differences(f, x))
            return _finite_or_zero(jnp.where(jnp.isnan(entries), differences, entries))

        return when_any(~jnp.isfinite(entries).all(), recover, entries)

    def _by_paths(self, f: VectorMap, x: Vector) -> Array | None:
        """None if the function's indices are traced here, as they may be under a derivative."""
        found = sum_over_paths(f, x, most=self._cost_by_colours / PATH_PRODUCT_COST)
        if found is None:
            return None
        size, count = self.blocks.indices.shape
        row, block = np.divmod(self.blocks.places[found.rows], count)
        column, column_block = np.divmod(self.blocks.places[found.columns], count)
        place = row.astype(np.int64) * size + column
        # A path that leads outside the blocks or the pattern is proved to have the value zero.
        is_inside = block == column_block
        shape: tuple[int, ...] = (size, size, count)
        if self.pattern is not None:
            rows, columns = self.pattern.nonzero()
            nonzeros = rows.astype(np.int64) * size + columns
            is_inside &= np.isin(place, nonzeros)
            place = np.searchsorted(nonzeros, place)
            shape = (len(nonzeros), count)
        values = found.values if is_inside.all() else pick(found.values, np.flatnonzero(is_inside))
        targets = (place * count + block)[is_inside].astype(np.int32)
        entries = jnp.zeros(prod(shape), x.dtype).at[targets]
        return entries.add(values, mode="promise_in_bounds", wrap_negative_indices=False).reshape(
            shape
        )

    def _by_colours(self, f: VectorMap, x: Vector) -> Array:
        blocks = self.blocks

        def direction(in_block: Array) -> Vector:
            spread = jnp.broadcast_to(in_block[:, None], blocks.indices.shape)
            return jnp.zeros_like(x) + blocks.scatter(spread)

        def derivative(in_block: Array) -> Array:
            return blocks.gather(jax.jvp(f, (x,), (direction(in_block),))[1])

        seeds = (self.colours == np.arange(self.colour_count)[:, None]).astype(x.dtype)
        if self.colour_count == 1:
            return self._uncompress(derivative(jnp.asarray(seeds[0]))[None])
        has_many_columns = self.pattern is None and self.colour_count > _MANY_COLUMNS
        is_few_scalars = not self.traits.works_on_arrays and self.colour_count <= _MANY_COLUMNS
        if has_many_columns or is_few_scalars:
            return self._uncompress(jax.vmap(derivative)(jnp.asarray(seeds)))
        # One colour at a time keeps the function's arrays in the cache, and its code small.
        tangent = jax.linearize(f, x)[1]
        compressed = lax.map(lambda seed: blocks.gather(tangent(direction(seed))), seeds)
        return self._uncompress(compressed)

    def _by_differences(self, f: VectorMap, x: Vector) -> Array:
        """One-sided, so that no entry changes sign, and of second order.

        An entry near zero needs a step far larger than itself to rise above the rounding of f. At
        first order such a step would spoil the terms that are quadratic in it.
        """
        blocks = self.blocks
        entries = lax.stop_gradient(blocks.gather(x))
        # This relative step balances the truncation error of second order against rounding.
        relative = float(jnp.finfo(x.dtype).eps) ** (1 / 3)
        largest = jnp.abs(entries).max(axis=0, keepdims=True)
        scale = jnp.maximum(jnp.abs(entries), relative * largest)
        step = relative * jnp.where(scale > jnp.finfo(x.dtype).tiny / relative**2, scale, 1)
        step = jnp.where(entries < 0, -step, step)

        def evaluate(move: tuple[Array, Array]) -> Array:
            colour, multiple = move
            change = jnp.where(self.colours[:, None] == colour, multiple * step, 0)
            return blocks.gather(f(x + blocks.scatter(change)))

        # This is a loop and not `vmap`, since f may hold a callback that cannot be batched.
        each = np.arange(self.colour_count, dtype=np.int32)
        colours = np.concatenate([each[:1], each, each])
        multiples = np.repeat([0, 1, 2], [1, len(each), len(each)]).astype(x.dtype)
        values = lax.map(evaluate, (colours, multiples))
        near, far = jnp.split(values[1:] - values[:1], 2)
        changes = self._uncompress(2 * near - far / 2)
        return changes / (step[None] if self.pattern is None else pick(step, self.pattern.indices))

    def _uncompress(self, compressed: Array) -> Array:
        """The entries, from an array (colours, size, count)."""
        if self.pattern is None:
            return compressed.swapaxes(0, 1)
        rows, columns = self.pattern.nonzero()
        places = self.colours[columns] * self.blocks.size + rows
        return pick(compressed.reshape(-1, self.blocks.count), places)


def _finite_or_zero(entries: Array) -> Array:
    return jnp.where(jnp.isfinite(entries), entries, 0)
