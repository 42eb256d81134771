"""Pick some of a function's arguments out, to differentiate by those alone, and put them back."""

from collections.abc import Sequence
from typing import TypeAlias, TypeVar

import jax
from jax import Array

# A flag for each entry of a list, or for each leaf of a pytree.
Mask: TypeAlias = tuple[bool, ...]

T = TypeVar("T")


def pick(values: Sequence[T], mask: Sequence[bool]) -> list[T]:
    """The values that the mask flags."""
    return [value for value, flag in zip(values, mask, strict=True) if flag]


def put(values: Sequence[T], mask: Sequence[bool], new: Sequence[T]) -> list[T]:
    """The values, with those that the mask flags replaced."""
    given = iter(new)
    return [next(given) if flag else value for value, flag in zip(values, mask, strict=True)]


def picked_leaves(tree: object, mask: Mask) -> list[Array]:
    """The leaves that the mask flags."""
    return pick(jax.tree.leaves(tree), mask)


def with_leaves(tree: T, mask: Mask, new: Sequence[Array]) -> T:
    """The tree, with the leaves that the mask flags replaced."""
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, put(leaves, mask, new))
