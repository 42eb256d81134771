"""What the pullbacks through the stages of one fast step have in common."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
from jax import Array

from mrijax._fast.contract import ForcedProblem
from mrijax._jax.trees import varying
from mrijax._jax.types import Vector

# The cotangents of the problem's moving leaves, and that of a state.
OfLeavesAndState: TypeAlias = tuple[list[Array], Vector]


class TakenStep(NamedTuple):
    """An accepted step of size h from (tau, x), as a function of the leaves that move."""

    problem_of: Callable[[list[Array]], ForcedProblem]
    leaves: list[Array]
    tau: Array
    h: Array
    x: Vector

    @property
    def problem(self) -> ForcedProblem:
        """The problem that was solved."""
        return self.problem_of(self.leaves)

    @property
    def dt(self) -> Array:
        """The step in units of time."""
        return self.h * self.problem.interval.step

    def pull_through_rate(self, node: Array, point: Vector, of_rate: Vector) -> OfLeavesAndState:
        """From the cotangent of the rate at a stage, which is evaluated again."""

        def rate(leaves: list[Array], point: Vector) -> Vector:
            return varying(self.problem_of(leaves).rate(self.tau + node * self.h, point))

        _, pull = jax.vjp(rate, self.leaves, point)
        return pull(varying(of_rate))
