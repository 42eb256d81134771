"""The user's state, a pytree that may be complex, as the one real array that the loop carries."""

from dataclasses import dataclass
from math import prod

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from mrijax._jax.partition import is_number
from mrijax._jax.types import PyTree, Vector

_ADVICE_FOR_A_SLOPE = (
    "Return one value for each entry of the state; for no change, `jnp.zeros_like(y)`."
)


def with_arrays(tree: PyTree) -> PyTree:
    """The tree with a NumPy array for each leaf that offers one, as a pandas Series does."""

    def convert(leaf: PyTree) -> PyTree:
        is_array_like = hasattr(leaf, "__array__") and not is_number(leaf)
        return np.asarray(leaf) if is_array_like else leaf

    return jax.tree.map(convert, tree)


def precision_of(y0: PyTree, name: str = "y0") -> np.dtype:
    """The real dtype of a solve: that of the widest float array in the state, or JAX's default."""
    leaves = jax.tree.leaves(with_arrays(y0))
    for leaf in leaves:
        if not is_number(leaf):
            raise TypeError(
                f"`{name}` must be an array or a pytree of numbers, but holds {leaf!r}."
            )
    if not sum(np.size(leaf) for leaf in leaves):
        raise ValueError(f"`{name}` is {y0!r}, which holds no numbers. Give it at least one.")
    types = [jax.typeof(leaf) for leaf in leaves]
    floats = [one for one in types if jnp.issubdtype(one.dtype, jnp.inexact)]
    # A Python float takes the precision of the arrays beside it.
    deciding = [one for one in floats if not one.weak_type] or floats
    bits = max((jnp.finfo(one.dtype).bits for one in deciding), default=None)
    if bits is not None and bits < 32:
        raise TypeError(
            f"`{name}` is {deciding[0].dtype}, too coarse for an ODE. Cast it to float32."
        )
    return np.dtype(jnp.result_type(float) if bits is None else f"float{bits}")


@dataclass(frozen=True)
class Layout:
    """A lone real leaf keeps its shape, which XLA likes best. Any other state is flattened."""

    structure: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    complex: tuple[bool, ...]
    dtype: np.dtype

    @staticmethod
    def of(y0: PyTree, dtype: np.dtype) -> "Layout":
        """The layout of pytrees like this one."""
        leaves, structure = jax.tree.flatten(y0)
        shapes = tuple(jnp.shape(leaf) for leaf in leaves)
        are_complex = tuple(jnp.iscomplexobj(leaf) for leaf in leaves)
        return Layout(structure, shapes, are_complex, dtype)

    @property
    def size(self) -> int:
        """The number of entries in the real array."""
        return self.spans()[-1].stop

    @property
    def _is_plain(self) -> bool:
        return self.complex == (False,)

    def flatten(self, tree: PyTree, name: str = "y0", advice: str = _ADVICE_FOR_A_SLOPE) -> Vector:
        """The real array.

        If the tree is not like the state, the error blames the argument `name`. For a wrong shape
        it also gives the `advice`.
        """
        parts = []
        for leaf, is_complex in zip(self._leaves(tree, name, advice), self.complex, strict=True):
            parts += [leaf.real, leaf.imag] if is_complex else [leaf]
        return self._join([part.astype(self.dtype) for part in parts])

    def _join(self, parts: list[Array]) -> Array:
        return parts[0] if self._is_plain else jnp.concatenate([part.ravel() for part in parts])

    def _leaves(self, tree: PyTree, name: str, advice: str) -> list[Array]:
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
                    f"`{name}` returned shape {leaf.shape} where `y0` has {shape}. {advice}"
                )
            if jnp.iscomplexobj(leaf) and not is_complex:
                raise TypeError(
                    f"`{name}` returned {leaf.dtype} for a real state. Make `y0` complex."
                )
        return leaves

    def spans(self) -> list[slice]:
        """Where each leaf lies in the flat array; a complex one has its real parts first."""
        spans = []
        start = 0
        for shape, is_complex in zip(self.shapes, self.complex, strict=True):
            size = prod(shape) * (2 if is_complex else 1)
            spans.append(slice(start, start + size))
            start += size
        return spans

    def with_partners(self, mask: np.ndarray) -> np.ndarray:
        """A mask over the flat array, with both parts of each complex number that it has one of."""
        mask = mask.copy()
        for span, is_complex in zip(self.spans(), self.complex, strict=True):
            if is_complex:
                mask[span] = np.tile(mask[span].reshape(2, -1).any(axis=0), 2)
        return mask

    def spread(self, leaves: list[Array]) -> Array:
        """The flat array that has a value for each leaf's entries in both of their parts."""
        parts = []
        for leaf, shape, is_complex in zip(leaves, self.shapes, self.complex, strict=True):
            parts += [jnp.broadcast_to(leaf, shape)] * (2 if is_complex else 1)
        return self._join(parts)

    def unflatten(self, array: Array) -> PyTree:
        """The user's pytree. Leading axes, such as that of the saves, are kept."""
        if self._is_plain:
            return self.structure.unflatten([array])
        leaves = []
        for span, shape, is_complex in zip(self.spans(), self.shapes, self.complex, strict=True):
            leaf = array[..., span]
            if is_complex:
                leaf = jax.lax.complex(leaf[..., : prod(shape)], leaf[..., prod(shape) :])
            leaves.append(leaf.reshape(array.shape[:-1] + shape))
        return self.structure.unflatten(leaves)
