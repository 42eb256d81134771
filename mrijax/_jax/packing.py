"""Carry a pytree out of a traced function, with no more copies of its arrays than need be.

`vmap` gives each member its own copy of every array in a result, even of one that all members
share, such as the weights of a network. An array that is part of a pytree's structure is spared
that. Only an array whose values are known can go there, as a tracer must not leave its trace.
"""

from dataclasses import dataclass, field, replace
from typing import Generic, TypeVar

import jax
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from mrijax._jax.fields import STATIC
from mrijax._jax.partition import Static, is_array
from mrijax._jax.tracing import is_known
from mrijax._jax.types import PyTree

Tree = TypeVar("Tree")

# Results that share different arrays have different structures, and cannot be stacked. A few
# parameters are not worth that: up to this size a copy is no larger than a few kept states.
_LARGEST_COPIED = 256


@dataclass(frozen=True, eq=False)
class _Recipe:
    """How to put the tree together. It belongs to one trace, and equals only itself."""

    structure: PyTreeDef
    # For each leaf, its place among the traced arrays, or None if it is one of the constants.
    places: tuple[int | None, ...]
    constants: tuple[Array | np.ndarray, ...]
    # For each traced array, its index among the leaves of the sources, if it is one of them.
    origins: tuple[int | None, ...]


@dataclass(frozen=True, eq=False)
class _SharedArray:
    """An array as part of a pytree's structure, where it is compared by its values."""

    place: int
    value: Array | np.ndarray

    def __hash__(self) -> int:
        return hash((self.place, self.value.shape))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _SharedArray) or self.place != other.place:
            return False
        return self.value is other.value or np.array_equal(self.value, other.value, equal_nan=True)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed(Generic[Tree]):
    """A pytree whose leaves are the distinct traced arrays of another."""

    traced: tuple[Array | None, ...]  # None in the place of one that is shared.
    recipe: _Recipe = field(metadata=STATIC)
    shared: tuple[_SharedArray, ...] = field(metadata=STATIC, default=())

    @staticmethod
    def of(tree: Tree, sources: PyTree) -> "Packed[Tree]":
        """Pack a tree, and note which of its arrays are leaves of the function's `sources`."""
        leaves, structure = jax.tree.flatten(tree)
        traced = {id(leaf): leaf for leaf in leaves if not is_known(leaf)}
        place_of = {identity: place for place, identity in enumerate(traced)}
        index_of = {id(leaf): index for index, leaf in enumerate(_leaves(sources))}
        recipe = _Recipe(
            structure=structure,
            places=tuple(place_of.get(id(leaf)) for leaf in leaves),
            constants=tuple(leaf for leaf in leaves if is_known(leaf)),
            origins=tuple(index_of.get(identity) for identity in traced),
        )
        return Packed(tuple(traced.values()), recipe)

    def sharing(self, sources: PyTree) -> "Packed[Tree]":
        """Outside the function: hold the large sources whose values are known here as structure."""
        leaves = _leaves(sources)
        traced = list(self.traced)
        shared = []
        for place, origin in enumerate(self.recipe.origins):
            source = None if origin is None else leaves[origin]
            if source is not None and _is_worth_sharing(source):
                # The user may change a NumPy array later.
                value = source.copy() if isinstance(source, np.ndarray) else source
                shared.append(_SharedArray(place, value))
                traced[place] = None
        return Packed(tuple(traced), self.recipe, tuple(shared))

    @property
    def shared_places(self) -> tuple[int, ...]:
        """Where the shared arrays belong among the traced ones."""
        return tuple(one.place for one in self.shared)

    def without_sharing(self) -> "Packed[Tree]":
        """With the shared arrays as leaves again, so that new values need no new program."""
        traced: list = list(self.traced)
        for one in self.shared:
            traced[one.place] = one.value
        return Packed(tuple(traced), self.recipe)

    def batch_axes(self, shared_places: tuple[int, ...]) -> "Packed[Tree]":
        """`in_axes` for a batch of these, in which the arrays at some places were shared."""
        axes: list = [None if place in shared_places else 0 for place in range(len(self.traced))]
        return replace(self, traced=tuple(axes))

    def unpack(self) -> Tree:
        """The tree."""
        traced = self.without_sharing().traced
        constants = iter(self.recipe.constants)
        leaves = [next(constants) if at is None else traced[at] for at in self.recipe.places]
        return self.recipe.structure.unflatten(leaves)


def _leaves(sources: PyTree) -> list[PyTree]:
    """A frozen value counts too, as the function may have been given it as a traced one."""
    return jax.tree.leaves(sources, is_leaf=lambda leaf: isinstance(leaf, Static))


def _is_worth_sharing(source: PyTree) -> bool:
    if not is_array(source) or not is_known(source):
        return False
    return source.size > _LARGEST_COPIED and jax.dtypes.issubdtype(source.dtype, np.number)
