"""Part a call's arguments into numbers, which are traced, and structure, which is static."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass

import jax
import numpy as np

from mrijax._jax.types import PyTree


@jax.tree_util.register_static
@dataclass(frozen=True)
class Static:
    """A value that passes through `jit` as structure."""

    value: Hashable
    kind: type  # True, 1 and 1.0 are equal, but need not mean the same


@jax.tree_util.register_static
@dataclass(frozen=True)
class PythonInt(Static):
    """An int of the user's. Traced, it would wrap around and could not be a size or a power."""


def is_array(leaf: object) -> bool:
    """Whether the leaf is a numeric array or NumPy scalar."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUMm"
    return isinstance(leaf, jax.Array)


def is_number(leaf: object) -> bool:
    """Arrays and plain numbers. Python's flags and enumerations are for branching on."""
    return is_array(leaf) or type(leaf) in (int, float, complex)


def is_array_or_float(leaf: object) -> bool:
    """What a wrapper traces of a function's arguments. An int may be a size, such as `history`."""
    return is_array(leaf) or type(leaf) in (float, complex)


def freeze(tree: PyTree, name: str, is_traced: Callable[[object], bool] = is_number) -> PyTree:
    """The tree with every other leaf made static."""

    def wrap(leaf: object) -> object:
        if is_traced(leaf):
            return leaf
        try:
            hash(leaf)
        except TypeError:
            raise TypeError(
                f"`{name}` holds a {type(leaf).__name__}, which is no array, no pytree and not "
                "hashable. Register its class as a pytree, or close over it in a function."
            ) from None
        return Static(leaf, type(leaf))

    return jax.tree.map(wrap, tree)


def freeze_user_data(tree: PyTree, name: str) -> PyTree:
    """`freeze` for what the user's own code will read, in which Python's ints stay Python's."""
    marked = jax.tree.map(lambda x: PythonInt(x, int) if type(x) is int else x, tree)
    return freeze(marked, name)


def thaw(tree: PyTree) -> PyTree:
    """Undo `freeze`."""
    return jax.tree.map(
        lambda x: x.value if isinstance(x, Static) else x,
        tree,
        is_leaf=lambda x: isinstance(x, Static),
    )
