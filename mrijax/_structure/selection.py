"""A fixed subset of the state, and a term restricted to it."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from mrijax._ir.program import variable_of
from mrijax._jax.hoisting import Hoisted, hoist
from mrijax._jax.shortcuts import shortcut
from mrijax._structure.dependence import UnreadableError
from mrijax._structure.indexing import assemble, pick
from mrijax._structure.slicing import sliced


@dataclass(frozen=True, eq=False)
class Selection:
    """The entries of `y.ravel()` where `mask` holds, for arrays of one shape."""

    mask: np.ndarray
    shape: tuple[int, ...]

    @staticmethod
    def of(mask: np.ndarray, shape: tuple[int, ...]) -> "Selection":
        """The mask is flat, or has the given shape."""
        return Selection(np.asarray(mask, bool).reshape(shape).ravel(), tuple(shape))

    @property
    def size(self) -> int:
        return int(np.count_nonzero(self.mask))

    @property
    def is_everything(self) -> bool:
        return bool(self.mask.all())

    def take(self, y: Array) -> Array:
        """`y` itself if everything is selected, and otherwise the vector `y.ravel()[mask]`."""
        return y if self.is_everything else jnp.asarray(pick(y, np.flatnonzero(self.mask)))

    def put(self, x: Array, y: Array) -> Array:
        """`y` with the selected entries replaced by `x`. It makes no scatter."""
        if self.is_everything or not self.size:
            return jnp.reshape(x, self.shape) if self.size else y
        positions = np.where(self.mask, np.cumsum(self.mask) - 1, np.arange(self.mask.size))
        return jnp.reshape(assemble([y, x], self.mask.astype(int), positions), self.shape)


def restrict(term: Hoisted, y: Array, moved: Selection, inputs: Selection) -> Hoisted:
    """`moved.take(term(t, y))`, as a function of `t`, `moved.take(y)` and `inputs.take(y)`.

    The selections are disjoint, and the term reads no other entry. Only the type of `y` is used.
    """
    *_, time, state = (variable_of(name.aval) for name in term.jaxpr.invars)

    def whole(t: Array, x: Array, u: Array) -> Array:
        # The unread entries are ones, since zero times a logarithm of zero would be NaN.
        rest = inputs.put(u, jnp.ones(y.shape, y.dtype))
        return moved.take(term(t, state.conform(moved.put(x, rest))))

    def in_part(t: Array, x: Array, u: Array) -> Array:
        return sliced(term, t, jnp.ravel(x), jnp.ravel(u), moved=moved.mask, inputs=inputs.mask)

    shapes = [y.shape if one.is_everything else (one.size,) for one in (moved, inputs)]
    examples = [time.resized(time.shape), *map(state.resized, shapes)]
    if moved.is_everything:
        return hoist(lambda t, x, u: term(t, x), *examples)
    with shortcut("leaving out the entries that a term does not move", UnreadableError):
        return hoist(in_part, *examples)
    return hoist(whole, *examples)
