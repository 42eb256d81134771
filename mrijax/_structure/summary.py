"""What the tools need to know of a user's own `f(t, y, args)`, as plain numbers."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from mrijax._ir.cost import cost
from mrijax._ir.program import is_traced
from mrijax._jax.hoisting import hoist
from mrijax._jax.types import PyTree, Time
from mrijax._structure.analysis import analyse
from mrijax._structure.selection import Selection, restrict

__all__ = ["Summary", "is_traced", "summarise"]


class Summary(NamedTuple):
    """Of a term on the real numbers that it moves."""

    cost: float
    moved: int
    block: int  # the size of the largest block of its Jacobian
    affine: bool


def summarise(
    f: Callable[[Time, PyTree, PyTree], PyTree], t: ArrayLike, y: PyTree, args: PyTree
) -> Summary:
    """Trace `f`, which returns the types of `y`, and compile nothing.

    As in a solve, the arrays and floats of `args` are traced, so their zeros prove nothing.
    """
    leaves = jax.tree.leaves(args)
    traced = {i: x for i, x in enumerate(leaves) if isinstance(x, float | Array | np.ndarray)}
    found = []

    def trace(t: Array, y: PyTree, traced: dict[int, Array]) -> None:
        merged = [traced.get(i, x) for i, x in enumerate(leaves)]
        given = jax.tree.unflatten(jax.tree.structure(args), merged)
        flat, unflatten = _as_real(y)
        term = hoist(lambda t, x: _as_real(f(t, unflatten(x), given))[0], t, flat)
        read = analyse(term, flat)
        moved = Selection.of(read.moved, flat.shape)
        inputs = Selection.of(read.read & ~read.moved, flat.shape)
        restricted = restrict(term, flat, moved, inputs)
        summary = Summary(
            cost=cost(restricted), moved=moved.size, block=len(read.blocks()), affine=read.affine
        )
        found.append(summary)

    jax.eval_shape(trace, t, y, traced)
    return found[0]


def _as_real(tree: PyTree) -> tuple[Array, Callable[[Array], PyTree]]:
    """One real vector, and the way back."""
    with jax.numpy_dtype_promotion("standard"):
        flat, unflatten = ravel_pytree(tree)
    if not jnp.iscomplexobj(flat):
        return flat, unflatten
    return jnp.append(flat.real, flat.imag), lambda x: unflatten(jax.lax.complex(*jnp.split(x, 2)))
