"""The arguments of a batched call, sorted into each member's own and those that all share."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from mrijax._jax.fields import STATIC
from mrijax._jax.partition import freeze, is_array, is_array_or_float, thaw
from mrijax._jax.types import PyTree


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Batch:
    """A function and its arguments."""

    own: list[Array]  # with the members along the first axis
    shared: PyTree  # the function, and the other leaves
    batched: tuple[bool, ...] = field(metadata=STATIC)
    structure: PyTreeDef = field(metadata=STATIC)

    @staticmethod
    def of(
        fn: Callable[..., PyTree],
        in_axes: PyTree,
        args: tuple[PyTree, ...],
        kwargs: dict[str, PyTree],
    ) -> "Batch":
        """Sort them as `jax.vmap` would."""
        leaves, structure = jax.tree.flatten((args, kwargs))
        axes = _axis_of_each_leaf(in_axes, args) + [0] * len(jax.tree.leaves(kwargs))
        pairs = list(zip(leaves, axes, strict=True))
        own = [_members_first(leaf, axis) for leaf, axis in pairs if axis is not None]
        if len({leaf.shape[0] for leaf in own}) != 1:
            raise ValueError(
                "`ensemble` needs batched arguments with one number of members, but got "
                f"{[leaf.shape[0] for leaf in own]}. Mark those that are shared None in `in_axes`."
            )
        shared = [leaf for leaf, axis in pairs if axis is None]
        frozen = freeze(fn, "fn", is_array_or_float), freeze(shared, "args", is_array_or_float)
        batched = tuple(axis is not None for axis in axes)
        return Batch(own=own, shared=frozen, batched=batched, structure=structure)

    @property
    def members(self) -> int:
        """How many there are."""
        return self.own[0].shape[0]

    def call(self, *own: Array) -> PyTree:
        """The function's result for one member's own leaves."""
        fn, shared = thaw(self.shared)
        own_leaves = iter(own)
        shared_leaves = iter(shared)
        leaves = [next(own_leaves if is_own else shared_leaves) for is_own in self.batched]
        args, kwargs = self.structure.unflatten(leaves)
        return fn(*args, **kwargs)


def _axis_of_each_leaf(in_axes: PyTree, args: tuple[PyTree, ...]) -> list[int | None]:
    given = tuple(in_axes) if isinstance(in_axes, list) else in_axes
    axes, prefix = jax.tree.flatten(given, is_leaf=lambda x: x is None)
    try:
        subtrees = prefix.flatten_up_to(args)  # type: ignore[attr-defined]
    except ValueError:
        subtrees = None
    if subtrees is None or not all(axis is None or type(axis) is int for axis in axes):
        raise ValueError(
            f"`in_axes` is {in_axes!r}, which does not fit the {len(args)} arguments. As for "
            "`jax.vmap`, give an int, or a tuple with an int or None for each argument."
        )
    return [axis for axis, tree in zip(axes, subtrees, strict=True) for _ in jax.tree.leaves(tree)]


def _members_first(leaf: PyTree, axis: int) -> Array:
    if not is_array(leaf) or not -leaf.ndim <= axis < leaf.ndim:
        found = f"shape {leaf.shape}" if is_array(leaf) else repr(leaf)
        raise ValueError(
            f"`in_axes` asks for axis {axis} of an argument that has none: {found}. "
            "Pass an array, or mark the argument None in `in_axes` to share it."
        )
    return (np if isinstance(leaf, np.ndarray) else jnp).moveaxis(leaf, axis, 0) if axis else leaf
