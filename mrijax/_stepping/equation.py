"""The equation as the stepper sees it, and the small records that stepping passes around."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mrijax._backend.hoisting import Hoisted
from mrijax._backend.trees import count
from mrijax._methods.legs import EXPLICIT, IMPLICIT


class Equation(NamedTuple):
    """Functions of (t, y), where y is one real array."""

    explicit: Hoisted | None
    implicit: Hoisted | None
    fast: Hoisted
    norm: Hoisted  # (error, y): the error in units of the tolerance at y
    event: Hoisted | None = None
    slow_preconditioner: Hoisted | None = None  # (t, y, gamma, residual)
    fast_preconditioner: Hoisted | None = None

    @property
    def slow_terms(self) -> dict[int, Hoisted]:
        """The parts of the slow term that are present."""
        terms = {EXPLICIT: self.explicit, IMPLICIT: self.implicit}
        return {part: term for part, term in terms.items() if term is not None}

    def slopes(self, t: Array, y: Array) -> tuple[Array, ...]:
        """Each part of the slow term."""
        return tuple(term(t, y) for term in self.slow_terms.values())

    def measure(self, error: Array, y: Array) -> Array:
        """The norm, which only steers and so has no derivative."""
        norm, error, y = lax.stop_gradient((self.norm, error, y))
        return norm(error, y)

    def rounding(self, y: Array) -> Array:
        """The float spacing at y, in units of the tolerance."""
        return self.measure(jnp.finfo(y.dtype).eps * y, y)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Frame:
    """One slow step, in which tau runs from 0 to 1."""

    start: Array
    step: Array  # negative when time falls
    # f is evaluated between these only, so rounding cannot carry it across a stop.
    lowest: Array
    highest: Array
    overshoots: bool = field(default=False, metadata={"static": True})  # some table has c > 1

    def time(self, tau: Any) -> Array:
        """The time at which f is evaluated."""
        exact = self.start + tau * self.step
        inside = jnp.minimum(jnp.maximum(exact, self.lowest), self.highest)
        if self.overshoots:
            return jnp.where(tau > 1 + 4 * jnp.finfo(exact.dtype).eps, exact, inside)
        return inside


class Sum(NamedTuple):
    """A state that does not drift over many small steps (Kahan's summation)."""

    value: Array
    residue: Array | None  # float64 has digits to spare, and goes without

    @staticmethod
    def of(value: Array) -> "Sum":
        """Start a sum."""
        return Sum(value, None if value.dtype == jnp.float64 else jnp.zeros_like(value))

    def plus(self, increment: Array) -> "Sum":
        """Add an increment."""
        if self.residue is None:
            return Sum(self.value + increment, None)
        increment = increment + self.residue
        value = self.value + increment
        return Sum(value, lax.stop_gradient(increment - (value - self.value)))

    def minus(self, other: "Sum") -> Array:
        """The difference of two sums."""
        if self.residue is None or other.residue is None:
            return self.value - other.value
        return (self.value - other.value) + (self.residue - other.residue)


class Fault(IntEnum):
    """Why an attempt gave no usable result."""

    NONE = 0
    NOT_FINITE = 1
    FAST_STEP_TOO_SMALL = 2
    FAST_BUDGET = 3
    NEWTON = 4


def fault_if(condition: Array, fault: Fault, earlier: Any = 0) -> Array:
    """The earlier fault if there is one, as it is the cause of any later."""
    return count(jnp.where(earlier != 0, earlier, count(condition) * int(fault)))


class Work(NamedTuple):
    """Counts of what was done."""

    slow_evals: Any = 0
    fast_evals: Any = 0
    fast_steps: Any = 0
    rejected_fast_steps: Any = 0
    jacobian_evals: Any = 0

    @staticmethod
    def none() -> "Work":
        """All counts zero."""
        return Work(*map(count, Work()))

    def plus(self, other: "Work") -> "Work":
        """Both together."""
        return Work(*(a + b for a, b in zip(self, other, strict=True)))


def combine(weights: Sequence[Any], vectors: Sequence[Array]) -> Array:
    """A weighted sum, spelled out so that it cannot fall to a GPU's reduced matmul precision."""
    terms = [
        weight * vector
        for weight, vector in zip(weights, vectors, strict=True)
        if not (isinstance(weight, float) and weight == 0)
    ]
    return sum(terms[1:], terms[0]) if terms else jnp.zeros_like(vectors[0])
