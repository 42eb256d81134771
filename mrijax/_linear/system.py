"""A factored I - gamma J whose solves have derivatives, whichever solver holds it.

The derivative of x = A^-1 b is A^-1 (db - dA x), and its transpose is a transposed solve. Both use
the factors that are at hand, so no factorisation is ever differentiated, and any number of
tangents share one. dA x is a second directional derivative of the function.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.tree_util import Partial

from mrijax._jax.fields import STATIC
from mrijax._jax.masks import picked_leaves, with_leaves
from mrijax._jax.probes import has_transpose
from mrijax._jax.trees import varying
from mrijax._jax.types import Vector
from mrijax._linear.contract import Factors, LinearSolver, VectorMap

Tree = TypeVar("Tree")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ShiftedSystem(Generic[Factors]):
    """I - gamma J. Derivatives reach it through `times_jacobian` and `gamma` alone."""

    solver: LinearSolver = field(metadata=STATIC)
    times_jacobian: VectorMap  # a pytree
    gamma: Array
    factors: Factors
    # Whether JAX must be able to transpose the tangent of `solve`, which takes long to trace.
    is_transposable: bool = field(default=True, metadata=STATIC)

    def with_factors(self, factors: Factors) -> "ShiftedSystem[Factors]":
        """The same system, to be solved with these."""
        return replace(self, factors=lax.stop_gradient(factors))

    def forward_only(self) -> "ShiftedSystem[Factors]":
        """The same system, for a caller that writes its own pullback with `solve_transposed`."""
        return replace(self, is_transposable=False)

    def solve(self, b: Vector) -> Vector:
        """The solution of (I - gamma J) x = b. It has derivatives of any order, in both modes."""
        return _solve(self, b)

    def solve_transposed(self, b: Vector) -> Vector:
        """The solution of the transposed system. It has derivatives as `solve` does."""
        return _solve_transposed(self, b)

    def solve_implicitly(self, b: Vector) -> Vector:
        """`solve`, as a primitive that JAX can transpose, for use in a derivative's rule."""
        solver = self.solver
        factors = lax.stop_gradient(self.factors)

        def apply(x: Vector) -> Vector:
            return x - self.gamma * self.times_jacobian(x)

        def solve(_: VectorMap, b: Vector) -> Vector:
            return varying(solver.solve(factors, b))

        def solve_transposed(_: VectorMap, b: Vector) -> Vector:
            return varying(solver.solve_transposed(factors, b))

        # A function with a `while` loop has forward derivatives only, and must keep those.
        is_reversible = has_transpose(self.times_jacobian, b)
        return lax.custom_linear_solve(
            apply, varying(b), solve, solve_transposed if is_reversible else None
        )


def shifted_system(
    solver: LinearSolver, f: VectorMap, x: Vector, gamma: Array, differentiable: bool
) -> ShiftedSystem:
    """Form and factor I - gamma df/dx at x. f is a pytree, and may have no forward derivative."""
    if differentiable:
        jacobian = solver.form(frozen(f), lax.stop_gradient(x))
        times_jacobian = Partial(_directional_derivative, f, x)
    else:
        jacobian = solver.form(f, x)
        times_jacobian = Partial(solver.multiply, jacobian)
    jacobian, fixed_gamma = lax.stop_gradient((jacobian, gamma))
    if solver.is_direct:
        # A root has a huge slope near zero, which would pin its entry there and show no error.
        largest = float(jnp.finfo(x.dtype).eps) ** -2
        jacobian = jax.tree.map(
            lambda entries: jnp.where(jnp.abs(fixed_gamma * entries) < largest, entries, 0),
            jacobian,
        )
    return ShiftedSystem(solver, times_jacobian, gamma, solver.factor(jacobian, fixed_gamma))


def frozen(tree: Tree) -> Tree:
    """With no derivative. Unlike `lax.stop_gradient`, this leaves NumPy constants readable."""
    return jax.tree.map(lambda x: x if isinstance(x, np.ndarray) else lax.stop_gradient(x), tree)


# `jit` lets the many traces of a derivative's rule share one trace of f.
@jax.jit
def _directional_derivative(f: VectorMap, x: Vector, direction: Vector) -> Vector:
    return jax.jvp(f, (x,), (direction,))[1]


# Only a derivative needs the operator and its transpose, so a plain solve does not trace them.
@jax.custom_jvp
def _solve(system: ShiftedSystem, b: Vector) -> Vector:
    return system.solver.solve(system.factors, b)


def _solve_jvp(
    primals: tuple[ShiftedSystem, Vector], tangents: tuple[ShiftedSystem, Vector]
) -> tuple[Vector, Vector]:
    system, b = primals
    if system.is_transposable:
        return jvp_of_moving(lambda both: ShiftedSystem.solve_implicitly(*both), primals, tangents)
    x = system.solve(b)

    def right_side(both: tuple[ShiftedSystem, Vector]) -> Vector:
        system, b = both
        return b + system.gamma * system.times_jacobian(x)

    _, change = jvp_of_moving(right_side, primals, tangents)
    return x, system.solve(change)


_solve.defjvp(_solve_jvp, symbolic_zeros=True)


@jax.custom_jvp
def _solve_transposed(system: ShiftedSystem, b: Vector) -> Vector:
    return system.solver.solve_transposed(system.factors, b)


def _solve_transposed_jvp(
    primals: tuple[ShiftedSystem, Vector], tangents: tuple[ShiftedSystem, Vector]
) -> tuple[Vector, Vector]:
    def by_transposing(both: tuple[ShiftedSystem, Vector]) -> Vector:
        system, b = both
        (solution,) = jax.linear_transpose(system.solve_implicitly, varying(b))(varying(b))
        return solution

    return jvp_of_moving(by_transposing, primals, tangents)


_solve_transposed.defjvp(_solve_transposed_jvp, symbolic_zeros=True)


def jvp_of_moving(
    function: Callable[[Tree], Vector], point: Tree, tangent: Tree
) -> tuple[Vector, Vector]:
    """`jax.jvp`, but a leaf whose tangent is a symbolic zero is not differentiated at all."""
    moving = tuple(type(change) is not SymbolicZero for change in jax.tree.leaves(tangent))

    def of_moving(*values: Array) -> Vector:
        return function(with_leaves(point, moving, values))

    return jax.jvp(of_moving, picked_leaves(point, moving), picked_leaves(tangent, moving))
