"""The equation as a slow method sees it."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mrijax._fast.contract import FastTerm
from mrijax._fast.norm import Norm
from mrijax._jax.types import Term, Time, Vector
from mrijax._methods.legs import EXPLICIT, IMPLICIT
from mrijax._slow.aliasing.exposure import Exposure

# From (t, y, gamma, residual) to about (I - gamma df/dy)^-1 residual.
Preconditioner = Callable[[Time, Vector, Array, Vector], Vector]


class Equation(NamedTuple):
    """Traced functions of (t, y), where y is one real array. It has one of three forms.

    - A sum: y' = explicit + implicit + fast, where one of the two slow terms may be absent.
    - A costly part inside the fast term: y' = fast.f(t, y, g) with g = costly(t, y).
    - One function: y' = fast, with no slow part at all.
    """

    explicit: Term | None
    implicit: Term | None
    fast: FastTerm
    norm: Norm
    preconditioner: Preconditioner | None = None  # for the implicit term
    costly: Term | None = None
    # All of the right-hand side as one fast term, for a member whose split does not pay.
    whole: FastTerm | None = None
    exposure: Exposure | None = None  # for the guard against aliasing, if the method has it

    @property
    def slow_terms(self) -> dict[int, Term]:
        """The parts of a sum's slow term that are present."""
        terms = {EXPLICIT: self.explicit, IMPLICIT: self.implicit}
        return {part: term for part, term in terms.items() if term is not None}

    def slow_slopes(self, t: Time, y: Vector) -> tuple[Vector, ...]:
        """Each part of a sum's slow term."""
        return tuple(term(t, y) for term in self.slow_terms.values())

    def slow_values(self, t: Time, y: Vector) -> tuple[Array, ...]:
        """All that is slow in the equation, whatever its form."""
        if self.costly is not None:
            return (self.costly(t, y),)
        return self.slow_slopes(t, y)

    def slope_given(self, t: Time, y: Vector, slow_values: tuple[Array, ...]) -> Vector:
        """The whole right-hand side, where the slow values are known."""
        if self.costly is not None:
            return self.fast.f(t, y, slow_values[0])
        fast = self.fast.moved.put(self.fast(t, y), jnp.zeros_like(y))
        return sum(slow_values, fast)

    def slope(self, t: Time, y: Vector) -> Vector:
        """The whole right-hand side."""
        return self.slope_given(t, y, self.slow_values(t, y))

    def as_one_function(self) -> "Equation":
        """The same equation with no slow part."""
        assert self.whole is not None
        return Equation(explicit=None, implicit=None, fast=self.whole, norm=self.norm)
