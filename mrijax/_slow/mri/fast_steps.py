"""The two ways to size the fast steps of a slow step, and what follows from each."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

from jax import Array

from mrijax._fast.driver import FastMethod
from mrijax._fast.sizing import AdaptiveSteps, StepSizing, SubCycles
from mrijax._jax.types import Count, Time, Vector
from mrijax._slow import bounds, fast_solves
from mrijax._slow.contract import SlowTask


class FastStepping(ABC):
    """Who sizes the fast steps: the fast solver, or the slow step's controller."""

    @abstractmethod
    def sizing(self, ratio: Array | None, x: Vector) -> StepSizing:
        """The rule for each fast solve, from the controller's M and x at the slow step's start."""

    @abstractmethod
    def error_weights(self, start: Vector, end: Vector) -> tuple[Vector, ...]:
        """The states by whose sizes the norm weighs the errors of a slow step."""

    @abstractmethod
    def held_to(self, fast: FastMethod, capacity: int) -> FastMethod:
        """The fast method for a solve whose steps go on a tape of this capacity."""

    @abstractmethod
    def longest_step(self, task: SlowTask, fast: FastMethod, most_fast_steps: Count) -> Time | None:
        """Any bound on the next slow step, given the steps of this one's longest fast solve."""


@dataclass(frozen=True)
class AdaptiveStepping(FastStepping):
    """The fast solver holds each of its steps to the tolerance that the controller proposes."""

    def sizing(self, ratio: Array | None, x: Vector) -> StepSizing:
        return AdaptiveSteps()

    def error_weights(self, start: Vector, end: Vector) -> tuple[Vector, ...]:
        return start, end

    def held_to(self, fast: FastMethod, capacity: int) -> FastMethod:
        return fast_solves.held_to(fast, capacity)

    def longest_step(self, task: SlowTask, fast: FastMethod, most_fast_steps: Count) -> Time:
        return bounds.step_within_budget(task, fast, most_fast_steps)


@dataclass(frozen=True)
class SubCycling(FastStepping):
    """Fast steps are H / M, where the controller proposes M, as in Fish and Reynolds' paper."""

    def sizing(self, ratio: Array | None, x: Vector) -> StepSizing:
        assert ratio is not None
        return SubCycles(ratio, size=x)

    def error_weights(self, start: Vector, end: Vector) -> tuple[Vector, ...]:
        return (start,)

    def held_to(self, fast: FastMethod, capacity: int) -> FastMethod:
        # A limit would change the paper's steps. Sub-cycles come out the same every time, so any
        # that do not fit on the tape can be taken again.
        return replace(fast_solves.held_to(fast, capacity), capacity=None)

    def longest_step(self, task: SlowTask, fast: FastMethod, most_fast_steps: Count) -> None:
        return None
