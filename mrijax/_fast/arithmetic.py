"""Sums and polynomials of state vectors."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax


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


def combine(weights: Sequence[Array | float], vectors: Sequence[Array]) -> Array:
    """A weighted sum, spelled out so that it cannot fall to a GPU's reduced matmul precision."""
    terms = [
        weight * vector
        for weight, vector in zip(weights, vectors, strict=True)
        if not (isinstance(weight, float) and weight == 0)
    ]
    return sum(terms[1:], terms[0]) if terms else jnp.zeros_like(vectors[0])


def horner(coefficients: Sequence[Array], x: Array) -> Array:
    """The polynomial with these coefficients, lowest power first."""
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = coefficient + x * total
    return total


def recentre(coefficients: Sequence[Array], x: Array) -> list[Array]:
    """The coefficients of the same polynomial about x, by repeated synthetic division."""
    shifted = list(coefficients)
    for lowest in range(len(shifted) - 1):
        for power in range(len(shifted) - 2, lowest - 1, -1):
            shifted[power] = shifted[power] + x * shifted[power + 1]
    return shifted


def irregular(like: Array, phase: Array | float = 0.0) -> Array:
    """Fixed numbers of size 0.5 to 1.5, whose signs and sizes follow no pattern of a model."""
    index = jnp.arange(1, like.size + 1, dtype=jnp.int32).reshape(like.shape)
    # The remainder of a float would take a call of the C library for each entry.
    factor = lax.rem(index, jnp.int32(17)) + 1
    # Multiples of the reciprocal of the plastic number fill the unit interval evenly, and the
    # second factor breaks up their regular spacing.
    turns = (index.astype(like.dtype) * 0.7548776662 + phase) * factor.astype(like.dtype)
    centred = 2 * (turns - jnp.floor(turns)) - 1
    return centred + jnp.copysign(0.5, centred)
