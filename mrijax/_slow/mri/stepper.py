"""The methods that make up a step of a table."""

from dataclasses import dataclass, replace
from typing import Self

from mrijax._fast import driver
from mrijax._fast.driver import FastMethod, SolveFast
from mrijax._jax.types import Time, Vector
from mrijax._linear.newton import StageSolver
from mrijax._methods.tables import CouplingTable, overshoots
from mrijax._slow.equation import Equation
from mrijax._slow.mri.fast_error import FastErrorStrategy, LocalAccumulation
from mrijax._slow.mri.fast_steps import FastStepping
from mrijax._slow.mri.stages import InnerSolvers


@dataclass(frozen=True)
class Stepper:
    """It is structure, and holds no traced value. A member may change its table between steps."""

    tables: tuple[CouplingTable, ...]
    fast: FastMethod
    newton: StageSolver | None  # for the implicit part of the slow term
    stepping: FastStepping
    fast_error: FastErrorStrategy
    embedding: bool  # Whether to compute the embedded solution.
    solve_fast: SolveFast = driver.solve_fast  # type: ignore[assignment]
    replays: bool = False  # Reverse mode is to pass through the step.

    @property
    def overshoots(self) -> bool:
        """Whether f is evaluated beyond the end of a step."""
        return any(overshoots(table) for table in self.tables) or self.fast.overshoots

    @property
    def samples_per_step(self) -> int:
        """The fewest distinct times at which a step evaluates the slow term, beyond its start."""
        return min(len(set(table.c)) - 1 for table in self.tables)

    def init(self, equation: Equation, y: Vector, fast_step: Time) -> InnerSolvers:
        """What the first step starts from, given the size of its first fast step."""
        return InnerSolvers(
            fast=self.fast.init(equation.fast, equation.fast.moved.take(y), fast_step),
            factors=None if self.newton is None else self.newton.blank(y),
        )

    def without_estimates(self) -> Self:
        """The same solution, with no solve that only serves an error estimate."""
        return replace(self, fast_error=LocalAccumulation(), embedding=False)

    def rough(self) -> Self:
        """The step whose fast solves go on from the fast pair's embedded solution."""
        return replace(self.without_estimates(), fast=replace(self.fast, advances_embedded=True))

    def for_replay(self, solve_fast: SolveFast) -> Self:
        """The same solution, by a fast solve that has a reverse derivative."""
        return replace(self.without_estimates(), solve_fast=solve_fast, replays=True)

    def with_capacity(self, capacity: int) -> Self:
        """The same step, with every adaptive fast solve held to so many steps."""
        return replace(self, fast=self.stepping.held_to(self.fast, capacity))
