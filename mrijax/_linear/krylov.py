"""GMRES on directional derivatives, for a Jacobian that is too large to factor."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mrijax._jax.probes import has_transpose
from mrijax._jax.types import Vector
from mrijax._linear.contract import LinearCost, VectorMap
from mrijax._linear.gmres import KRYLOV_SIZE, Approximation, gmres, solve_accurately
from mrijax._linear.jacobian import FunctionTraits

# The iterations of a solve are not known beforehand. Explicit steps are cheaper until h times the
# spectral radius is some thousands, and GMRES then takes about its square root on diffusion.
_TYPICAL_ITERATIONS = 50
# Newton's iteration corrects what this reduction of the residual leaves.
_NEWTON_REDUCTION = 1e-4
_NEWTON_RESTARTS = 10


class Linearisation(NamedTuple):
    """A Jacobian that is not stored: a function and the point at which to differentiate it."""

    f: VectorMap
    x: Vector


class KrylovFactors(NamedTuple):
    """I - gamma J as an operator."""

    jacobian: Linearisation
    gamma: Array
    precondition: VectorMap | None = None  # an approximate inverse; a pytree


@dataclass(frozen=True)
class KrylovSolver:
    """A `LinearSolver` that stores no matrix."""

    size: int
    traits: FunctionTraits
    description = "GMRES"
    is_direct = False

    @property
    def cost(self) -> LinearCost:
        # An iteration takes a derivative, and a product and an update with half of the basis.
        iteration = self.traits.cost + 2 * KRYLOV_SIZE * self.size
        return LinearCost(form=0, factor=0, solve=_TYPICAL_ITERATIONS * iteration)

    def form(self, f: VectorMap, x: Vector) -> Linearisation:
        return Linearisation(f, x)

    def multiply(self, jacobian: Linearisation, vector: Vector) -> Vector:
        return self._tangent(jacobian)(vector)

    def factor(self, jacobian: Linearisation, gamma: Array) -> KrylovFactors:
        return KrylovFactors(jacobian, gamma)

    def solve(self, factors: KrylovFactors, b: Vector) -> Vector:
        apply = partial(_shifted, self._tangent(factors.jacobian), factors.gamma)
        return solve_accurately(apply, b, factors.precondition)

    def solve_transposed(self, factors: KrylovFactors, b: Vector) -> Vector:
        f, x = factors.jacobian
        precondition = factors.precondition
        # Any approximate inverse will do, so one that cannot be transposed serves as it is.
        if precondition is not None and has_transpose(precondition, x):
            precondition = _pullback(precondition, jnp.zeros_like(x))
        return solve_accurately(partial(_shifted, _pullback(f, x), factors.gamma), b, precondition)

    def growth(self, factors: KrylovFactors) -> Vector:
        return jnp.zeros_like(factors.jacobian.x)

    def newton_update(self, factors: KrylovFactors, base: Vector) -> tuple[Vector, Approximation]:
        """The residual of x = base + gamma f(x), and a rough solve with it as the right side."""
        f, x = factors.jacobian
        slope, tangent = (jax.linearize if self.traits.differentiable else _secant)(f, x)
        residual = base + factors.gamma * slope - x
        update = gmres(
            apply=partial(_shifted, tangent, factors.gamma),
            b=residual,
            precondition=factors.precondition or (lambda residual: residual),
            reduction=_NEWTON_REDUCTION,
            restarts=_NEWTON_RESTARTS,
        )
        return residual, update

    def _tangent(self, jacobian: Linearisation) -> VectorMap:
        f, x = jacobian
        if self.traits.differentiable:
            return jax.linearize(f, x)[1]
        # Where f has only a reverse rule, the transpose of that rule is its forward derivative.
        return _pullback(_pullback(f, x), x)


def _shifted(tangent: VectorMap, gamma: Array, vector: Vector) -> Vector:
    return vector - gamma * tangent(vector)


def _pullback(function: VectorMap, at: Vector) -> VectorMap:
    pull_back = jax.vjp(function, at)[1]
    return lambda vector: pull_back(vector)[0]


def _secant(f: VectorMap, x: Vector) -> tuple[Vector, VectorMap]:
    """Like `jax.linearize`, by a difference in each direction that is asked for."""
    value = f(x)
    largest = jnp.abs(x).max()
    limits = jnp.finfo(x.dtype)
    distance = jnp.sqrt(limits.eps) * jnp.where(largest > jnp.sqrt(limits.tiny), largest, 1)

    def tangent(direction: Vector) -> Vector:
        length = jnp.maximum(jnp.abs(direction).max(), limits.tiny)
        return (f(x + distance * (direction / length)) - value) * (length / distance)

    return value, tangent
