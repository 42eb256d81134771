"""The size of an error, in units of the tolerance."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mrijax._fast.norm import Tolerances
from mrijax._jax.types import PyTree, Vector
from mrijax._solve.layout import Layout
from mrijax._structure.selection import Selection

NORMS = ("rms", "l2", "max")
# JAX 0.12 leaks memory in every step if it fuses the scaling into a large reduction on a CPU.
_LARGEST_FUSED = 63


def spread_atol(atol: PyTree, layout: Layout) -> list[Array]:
    """`atol` for each leaf of the state."""
    if isinstance(atol, jax.Array) and atol.ndim == 0:
        return [atol] * len(layout.shapes)
    try:
        leaves = [jnp.asarray(x, layout.dtype) for x in layout.structure.flatten_up_to(atol)]
        for leaf, shape in zip(leaves, layout.shapes, strict=True):
            if jnp.broadcast_shapes(leaf.shape, shape) != shape:
                raise ValueError
    except (TypeError, ValueError):
        raise ValueError(
            f"`atol` must be a scalar or shaped like `y0`, "
            f"{layout.structure.unflatten(layout.shapes)}, but has shape "
            f"{jax.tree.map(jnp.shape, atol)}. To sweep it, use `jax.vmap` or `mrijax.ensemble`."
        ) from None
    return [
        jnp.broadcast_to(x, s) if x.ndim else x for x, s in zip(leaves, layout.shapes, strict=True)
    ]


def flat_tolerances(rtol: Array, atol: PyTree, layout: Layout, entries: Selection) -> Tolerances:
    """The tolerances of these entries of the flat state."""
    floors = spread_atol(atol, layout)
    is_uniform = all(floor is floors[0] for floor in floors) and floors[0].ndim == 0
    flat = floors[0] if is_uniform else entries.take(layout.spread(floors))
    return Tolerances(rtol, jnp.maximum(flat, jnp.finfo(layout.dtype).tiny))


def scaled_norm(
    norm: str | Callable[[PyTree], Array], rtol: Array, atol: PyTree, layout: Layout
) -> Callable[[Vector, Vector], Array]:
    """A function of (error, y), both flat: the norm of |error| / (atol + rtol |y|)."""
    floors = spread_atol(atol, layout)
    tiny = jnp.finfo(layout.dtype).tiny

    def measure(error: Array, y: Array) -> Array:
        errors = layout.structure.flatten_up_to(layout.unflatten(error))
        ys = layout.structure.flatten_up_to(layout.unflatten(y))
        scaled = [
            jnp.abs(one) / (jnp.maximum(floor, tiny) + rtol * jnp.abs(size))
            for one, size, floor in zip(errors, ys, floors, strict=True)
        ]
        if error.size > _LARGEST_FUSED:
            scaled = lax.optimization_barrier(scaled)
        if callable(norm):
            return _users(norm, layout.structure.unflatten(scaled), error)
        if norm == "max":
            return jnp.stack([leaf.max(initial=0) for leaf in scaled]).max()
        squares = sum((leaf * leaf).sum() for leaf in scaled)
        return jnp.sqrt(squares / (sum(leaf.size for leaf in scaled) if norm == "rms" else 1))

    return measure


def partial_norm(
    norm: str | Callable[[PyTree], Array],
    rtol: Array,
    atol: PyTree,
    layout: Layout,
    entries: Selection,
) -> Callable[[Vector, Vector], Array]:
    """`scaled_norm` for errors in some entries alone, which the others do not dilute."""
    if callable(norm):
        whole = scaled_norm(norm, rtol, atol, layout)
        zeros = jnp.zeros(entries.shape, layout.dtype)
        return lambda error, x: whole(entries.put(error, zeros), entries.put(x, zeros))
    # The selected entries of each leaf make a state of their own, with a layout of its own.
    floors = spread_atol(atol, layout)
    kinds = []
    parts = []
    for span, is_complex, floor in zip(layout.spans(), layout.complex, floors, strict=True):
        own = np.flatnonzero(entries.mask.ravel()[span].reshape(1 + is_complex, -1)[0])
        if own.size:
            kinds.append(np.zeros(own.size, complex if is_complex else float))
            parts.append(floor.ravel()[own] if floor.ndim else floor)
    return scaled_norm(norm, rtol, parts, Layout.of(kinds, layout.dtype))


def _users(norm: Callable[[PyTree], Array], scaled: PyTree, error: Array) -> Array:
    size = jnp.asarray(norm(scaled))
    if size.shape:
        raise ValueError(f"`norm` must return a scalar, but returned shape {size.shape}.")
    # A norm that looks at only part of the state must not let the rest go to NaN unseen.
    return jnp.where(jnp.isfinite(error).all(), jnp.abs(size).astype(error.dtype), jnp.nan)
