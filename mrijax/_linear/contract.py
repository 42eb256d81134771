"""What a linear solver does: solve (I - gamma J) x = b, where J is the Jacobian of a function."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias, TypeVar

from jax import Array

from mrijax._jax.types import ArrayTree, Vector

# A function of the state. Where it is kept or differentiated, it is also a pytree.
VectorMap: TypeAlias = Callable[[Vector], Vector]

Jacobian = TypeVar("Jacobian", bound=ArrayTree)
Factors = TypeVar("Factors", bound=ArrayTree)


class LinearCost(NamedTuple):
    """Estimates in floating-point operations, with any evaluations of the function included."""

    form: float
    factor: float
    solve: float

    def of_step(self, solves: float) -> float:
        """One Jacobian, one factorisation and so many solves."""
        return self.form + self.factor + solves * self.solve


class LinearSolver(Protocol[Jacobian, Factors]):
    """A way to hold a Jacobian and to solve with it. It is static, and so must be hashable.

    `factor` and the solves are never differentiated: `system.ShiftedSystem` gives a solve its
    derivatives. Where a solution cannot be trusted it is not finite, which rejects the step.
    """

    @property
    def description(self) -> str:
        """A few words for the user, such as "sparse LU"."""

    @property
    def is_direct(self) -> bool:
        """Whether the Jacobian is stored. It is then a pytree of arrays of its entries."""

    @property
    def cost(self) -> LinearCost:
        """By this the solve chooses among linear solvers, and between them and explicit steps."""

    def form(self, f: VectorMap, x: Vector) -> Jacobian:
        """The Jacobian of f at x."""

    def multiply(self, jacobian: Jacobian, vector: Vector) -> Vector:
        """J times a vector."""

    def factor(self, jacobian: Jacobian, gamma: Array) -> Factors:
        """What the solves need of I - gamma J."""

    def solve(self, factors: Factors, b: Vector) -> Vector:
        """The solution of (I - gamma J) x = b."""

    def solve_transposed(self, factors: Factors, b: Vector) -> Vector:
        """The solution of the transposed system, from the same factors."""

    def growth(self, factors: Factors) -> Vector:
        """For each entry, a guess at gamma times the rate of a growing mode that it is part of.

        It is zero or less where the factors show no sign of one.
        """
