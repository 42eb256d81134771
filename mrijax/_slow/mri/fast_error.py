"""Fish and Reynolds' strategies for estimating the fast error of a slow step.

A strategy is a source of errors, and a way to make one estimate of those of the stages.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mrijax._fast.contract import Work
from mrijax._jax.types import Count
from mrijax._slow.mri.stages import Stages


class LegError(NamedTuple):
    """What a leg adds to the fast error, and what it took to find that out."""

    error: Array
    work: Work = Work()
    fault: Count | int = 0


class Aggregate(Enum):
    """How the errors of the stages make one estimate."""

    SUM = "sum"
    MEAN = "mean"
    MAX = "max"

    def add(self, so_far: Array, error: Array) -> Array:
        """Take in the error of one more stage."""
        return jnp.maximum(so_far, error) if self is Aggregate.MAX else so_far + error

    def finish(self, total: Array, stages: int) -> Array:
        """The estimate. As in the paper's runs, a stage with no fast solve counts as a zero."""
        return total / stages if self is Aggregate.MEAN else total


@dataclass(frozen=True)
class FastErrorStrategy(ABC):
    """It is offered two extra solves with the fast pair's embedded weights, and may take either."""

    aggregate: Aggregate = Aggregate.SUM

    def rough_step(self, take_rough_step: Callable[[], Stages]) -> Stages | None:
        """Any second slow step, whose distance from the solution is then the estimate."""
        return None

    @abstractmethod
    def leg_error(
        self, local_errors: Array, compare_with_rough: Callable[[], LegError]
    ) -> LegError:
        """The error of one leg. `local_errors` is the sum of the estimates of its fast steps."""


@dataclass(frozen=True)
class LocalAccumulation(FastErrorStrategy):
    """LASA: a stage's error is the sum of its fast steps' own estimates. It costs nothing."""

    def leg_error(
        self, local_errors: Array, compare_with_rough: Callable[[], LegError]
    ) -> LegError:
        return LegError(local_errors)


@dataclass(frozen=True)
class StageAggregate(FastErrorStrategy):
    """SA: each leg is solved again with the embedded weights, from the same start."""

    def leg_error(
        self, local_errors: Array, compare_with_rough: Callable[[], LegError]
    ) -> LegError:
        return compare_with_rough()


@dataclass(frozen=True)
class FullStep(FastErrorStrategy):
    """FS: the whole slow step is taken again with the embedded weights."""

    def rough_step(self, take_rough_step: Callable[[], Stages]) -> Stages:
        return take_rough_step()

    def leg_error(
        self, local_errors: Array, compare_with_rough: Callable[[], LegError]
    ) -> LegError:
        return LegError(jnp.zeros_like(local_errors))


STRATEGIES = {
    "FS": FullStep(),
    "SA-mean": StageAggregate(Aggregate.MEAN),
    "SA-max": StageAggregate(Aggregate.MAX),
    "LASA-mean": LocalAccumulation(Aggregate.MEAN),
    "LASA-max": LocalAccumulation(Aggregate.MAX),
    "LASA-sum": LocalAccumulation(Aggregate.SUM),
}


def strategy_named(name: str) -> FastErrorStrategy:
    """The strategy of this name; letter case is free."""
    for known, strategy in STRATEGIES.items():
        if isinstance(name, str) and name.lower() == known.lower():
            return strategy
    raise ValueError(f"Unknown `fast_error` {name!r}. Choose from: {', '.join(STRATEGIES)}.")
