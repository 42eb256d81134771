"""The equation as the slow step sees it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mrijax._fast.contract import FastTerm
from mrijax._fast.norm import Norm
from mrijax._methods.legs import EXPLICIT, IMPLICIT


class Equation(NamedTuple):
    """Traced functions of (t, y), where y is one real array."""

    explicit: Any
    implicit: Any
    fast: FastTerm
    norm: Norm
    preconditioner: Any = None  # of (t, y, gamma, residual), for the implicit part

    @property
    def slow_terms(self) -> dict[int, Any]:
        """The parts of the slow term that are present."""
        terms = {EXPLICIT: self.explicit, IMPLICIT: self.implicit}
        return {part: term for part, term in terms.items() if term is not None}

    def slow_slopes(self, t: Array, y: Array) -> tuple[Array, ...]:
        """Each part of the slow term."""
        return tuple(term(t, y) for term in self.slow_terms.values())

    def fast_slope(self, t: Array, y: Array) -> Array:
        """The fast term, shaped like y."""
        return self.fast.moved.put(self.fast(t, y), jnp.zeros_like(y))

    def slope(self, t: Array, y: Array) -> Array:
        """f_slow + f_fast."""
        return sum(self.slow_slopes(t, y), self.fast_slope(t, y))
