"""Small pytree and control-flow helpers."""

from collections.abc import Callable, Collection, Hashable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from mrijax._jax.anyone import anyone

T = TypeVar("T")


def select(condition: Array, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees."""
    is_one_flag = jnp.shape(condition) == () and jnp.result_type(condition) == jnp.bool_

    def choose(a: ArrayLike, b: ArrayLike) -> ArrayLike:
        if a is b:
            return a
        # A solve holds hundreds of these. The bare primitive is traced several times as fast.
        if is_one_flag and jax.typeof(a) == jax.typeof(b) and not _is_on_a_mesh(a):
            return lax.select(condition, a, b)
        return jnp.where(condition, a, b)

    return jax.tree.map(choose, if_true, if_false)


def _is_on_a_mesh(x: ArrayLike) -> bool:
    return not jax.typeof(x).sharding.mesh.empty


def read_row(rows: T, index: Array) -> T:
    """Row `index` of each leaf; an index past the end reads the last row."""
    return jax.tree.map(
        lambda x: lax.dynamic_index_in_dim(x, index, keepdims=False, allow_negative_indices=False),
        rows,
    )


def write_row(rows: T, index: Array, row: T) -> T:
    """Replace a row of each leaf. Unlike `.at[].set`, this is no scatter, so it fits a kernel."""

    def write(x: Array, new: Array) -> Array:
        x = _on_mesh_of(new, x)
        new = _on_mesh_of(x, new)
        return lax.dynamic_update_index_in_dim(x, new, index, 0, allow_negative_indices=False)

    return jax.tree.map(write, rows, row)


def unwritten(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """A buffer whose entries are written before they are read, so that none need be cleared."""
    if jax.sharding.get_abstract_mesh().explicit_axes:
        # The type of an empty array does not keep such a mesh.
        return jnp.zeros(shape, dtype)
    return lax.empty(shape, dtype)


def _on_mesh_of(other: Array, x: Array) -> Array:
    """Some operations refuse to mix a new array with one whose type names an explicit mesh."""
    mesh = jax.typeof(other).sharding.mesh
    if mesh.explicit_axes and jax.typeof(x).sharding.mesh.empty:
        return jax.reshard(x, jax.NamedSharding(mesh, jax.P()))
    return x


def is_float(value: ArrayLike) -> bool:
    """Whether the value can have a tangent."""
    return jnp.issubdtype(jax.typeof(value).dtype, jnp.inexact)


def count(flag: ArrayLike) -> Array:
    """A flag or a number as a counter."""
    return jnp.asarray(flag).astype(jnp.int32)


def varying(tree: T, over: Collection[Hashable] | None = None) -> T:
    """Under `shard_map`, mark every leaf as differing between devices, as loop states will."""
    axes = jax.sharding.get_abstract_mesh().manual_axes if over is None else over

    def mark(leaf: Array) -> Array:
        known = jax.typeof(leaf).manual_axis_type.varying
        missing = tuple(axis for axis in axes if axis not in known)
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(mark, tree) if axes else tree


def while_loop(going: Callable[[T], Array], advance: Callable[[T], T], state: T) -> T:
    """`lax.while_loop` that also passes the type checks of `shard_map`."""
    return lax.while_loop(going, lambda state: varying(advance(state)), varying(state))


def when(condition: ArrayLike, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if the condition holds. Under `vmap` it runs for all members, needed or not."""
    return lax.cond(condition, lambda: varying(compute()), lambda: varying(otherwise))


def when_any(condition: Array, update: Callable[[T], T], state: T) -> T:
    """Update the state if the condition holds. Under `vmap` it is skipped if no member asks."""
    return when(anyone(condition), lambda: select(condition, update(state), state), state)
