"""The user's state, a pytree that may be complex, as the one real array that the loop carries."""

from dataclasses import dataclass
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mrijax._jax.partition import is_number


def precision_of(y0: Any, name: str = "y0") -> np.dtype:
    """The real dtype of a solve: that of the widest float array in the state, or JAX's default."""
    leaves = jax.tree.leaves(y0)
    for leaf in leaves:
        if not is_number(leaf):
            raise TypeError(
                f"`{name}` must be an array or a pytree of numbers, but holds {leaf!r}."
            )
    if not sum(np.size(leaf) for leaf in leaves):
        raise ValueError(f"`{name}` is {y0!r}, which holds no numbers. Give it at least one.")
    types = [jax.typeof(leaf) for leaf in leaves]
    floats = [one for one in types if jnp.issubdtype(one.dtype, jnp.inexact)]
    firm = [one for one in floats if not one.weak_type] or floats
    bits = max((jnp.finfo(one.dtype).bits for one in firm), default=None)
    if bits is not None and bits < 32:
        raise TypeError(f"`{name}` is {firm[0].dtype}, too coarse for an ODE. Cast it to float32.")
    return np.dtype(jnp.result_type(float) if bits is None else f"float{bits}")


@dataclass(frozen=True)
class Layout:
    """A lone real leaf keeps its shape, which XLA likes best. Any other state is flattened."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    complex: tuple[bool, ...]
    dtype: np.dtype

    @staticmethod
    def of(y0: Any, dtype: np.dtype) -> "Layout":
        """The layout of states like this one."""
        leaves, structure = jax.tree.flatten(y0)
        shapes, kinds = map(jnp.shape, leaves), map(jnp.iscomplexobj, leaves)
        return Layout(structure, tuple(shapes), tuple(kinds), dtype)

    @property
    def _is_plain(self) -> bool:
        return self.complex == (False,)

    def flatten(self, tree: Any, name: str = "y0") -> Array:
        """The real array. `name` is the argument to blame if the tree is not like the state."""
        parts = []
        for leaf, is_complex in zip(self._leaves(tree, name), self.complex, strict=True):
            parts += [leaf.real, leaf.imag] if is_complex else [leaf]
        parts = [part.astype(self.dtype) for part in parts]
        return parts[0] if self._is_plain else jnp.concatenate([part.ravel() for part in parts])

    def _leaves(self, tree: Any, name: str) -> list[Array]:
        try:
            leaves = [jnp.asarray(leaf) for leaf in self.structure.flatten_up_to(tree)]
        except (TypeError, ValueError):
            raise TypeError(
                f"`{name}` must return a pytree like `y0`, {self.structure}, "
                f"but returned {jax.tree.structure(tree)}. A list is a pytree too: to make it one "
                "array, pass `jnp.array(y0)`."
            ) from None
        for leaf, shape, is_complex in zip(leaves, self.shapes, self.complex, strict=True):
            if leaf.shape != shape:
                raise ValueError(
                    f"`{name}` returned shape {leaf.shape} where `y0` has {shape}. Return one "
                    "value for each entry of the state; for no change, `jnp.zeros_like(y)`."
                )
            if jnp.iscomplexobj(leaf) and not is_complex:
                raise TypeError(
                    f"`{name}` returned {leaf.dtype} for a real state. Make `y0` complex."
                )
        return leaves

    def spans(self) -> list[slice]:
        """Where each leaf lies in the flat array; a complex one has its real parts first."""
        sizes = [
            prod(shape) * (1 + kind) for shape, kind in zip(self.shapes, self.complex, strict=True)
        ]
        ends = np.cumsum(sizes)
        return [slice(int(end - size), int(end)) for size, end in zip(sizes, ends, strict=True)]

    def with_partners(self, mask: np.ndarray) -> np.ndarray:
        """A mask over the flat array, with both parts of each complex number that it has one of."""
        mask = mask.copy()
        for span, is_complex in zip(self.spans(), self.complex, strict=True):
            if is_complex:
                mask[span] = np.tile(mask[span].reshape(2, -1).any(axis=0), 2)
        return mask

    def spread(self, leaves: list[Array]) -> Array:
        """The flat array that has a value for each leaf's entries in both of their parts."""
        parts = [
            jnp.broadcast_to(leaf, shape)
            for leaf, shape, is_complex in zip(leaves, self.shapes, self.complex, strict=True)
            for _ in range(1 + is_complex)
        ]
        return parts[0] if self._is_plain else jnp.concatenate([part.ravel() for part in parts])

    def unflatten(self, array: Array) -> Any:
        """The user's pytree. Leading axes, such as that of the saves, are kept."""
        if self._is_plain:
            return self.structure.unflatten([array])
        leaves, start = [], 0
        for shape, is_complex in zip(self.shapes, self.complex, strict=True):
            parts = []
            for _ in range(1 + is_complex):
                parts.append(
                    array[..., start : start + prod(shape)].reshape(array.shape[:-1] + shape)
                )
                start += prod(shape)
            leaves.append(jax.lax.complex(*parts) if is_complex else parts[0])
        return self.structure.unflatten(leaves)
