"""Carry a piece's many small results to the host in a few arrays.

Each array that leaves a program costs Python some tens of microseconds, during which no other
thread can start a piece. A `Solution` has dozens of scalars.
"""

from dataclasses import dataclass, field
from math import prod

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from mrijax._jax.fields import STATIC
from mrijax._jax.types import PyTree

# A larger result of a member travels alone, as copying it twice more would cost what it saves.
_LARGEST_BUNDLED = 64


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Bundles:
    """A pytree of results, whose small leaves of each dtype stand side by side in one matrix.

    Attributes:
        arrays: The bundles, with a row for each member. A bundle of one leaf is that leaf.
        contents: For each bundle, the positions of its leaves in the pytree.
        shapes: The shape of each leaf, for one member.
        structure: That of the pytree.
    """

    arrays: list[Array]
    contents: tuple[tuple[int, ...], ...] = field(metadata=STATIC)
    shapes: tuple[tuple[int, ...], ...] = field(metadata=STATIC)
    structure: PyTreeDef = field(metadata=STATIC)

    @staticmethod
    def of(results: PyTree, wanted: bool) -> "Bundles":
        """Unless bundling is wanted, each leaf stands alone."""
        leaves, structure = jax.tree.flatten(results)
        shapes = tuple(leaf.shape[1:] for leaf in leaves)
        groups: dict[object, list[int]] = {}
        for i, leaf in enumerate(leaves):
            is_small = 0 < prod(shapes[i]) <= _LARGEST_BUNDLED
            joins = wanted and is_small and isinstance(leaf.dtype, np.dtype)
            groups.setdefault(leaf.dtype.name if joins else i, []).append(i)
        contents = tuple(map(tuple, groups.values()))
        arrays = [_side_by_side([leaves[i] for i in positions]) for positions in contents]
        return Bundles(arrays=arrays, contents=contents, shapes=shapes, structure=structure)

    def opened(self) -> PyTree:
        """The pytree."""
        leaves = {}
        for array, positions in zip(self.arrays, self.contents, strict=True):
            if len(positions) == 1:
                leaves[positions[0]] = array
                continue
            start = 0
            for i in positions:
                end = start + prod(self.shapes[i])
                leaves[i] = array[:, start:end].reshape(len(array), *self.shapes[i])
                start = end
        return jax.tree.unflatten(self.structure, [leaves[i] for i in range(len(leaves))])


def _side_by_side(leaves: list[Array]) -> Array:
    if len(leaves) == 1:
        return leaves[0]
    return jnp.concatenate([leaf.reshape(len(leaf), -1) for leaf in leaves], axis=1)
