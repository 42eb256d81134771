"""What a step of a table is given, and what it carries from leg to leg."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from mrijax._fast.arithmetic import Sum
from mrijax._fast.contract import Interval, Work
from mrijax._fast.driver import FastControl
from mrijax._jax.types import Count, Flag, Time, Vector
from mrijax._linear.newton import Factorisation
from mrijax._slow.aliasing.watch import Watch
from mrijax._slow.contract import Observations, StepObserver
from mrijax._slow.equation import Equation


class TableTask(NamedTuple):
    """A step to take. The fields that `SlowTask` also has mean the same."""

    equation: Equation
    interval: Interval
    y: Sum
    slopes: tuple[Vector, ...]  # each part of the slow term at y
    table: Count  # an index into the stepper's tables
    ratio: Array | None
    tolerance: Array
    budget: Count
    active: Flag
    # If this holds for the slow and the fast error, the step is closed: the slow term is evaluated
    # at the solution, and the observer sees the extension. With None, the step is never closed.
    approve: Callable[[Array, Array], Flag] | None = None
    needs_end_slope: Flag | bool = True
    end_time: Time | None = None
    observer: StepObserver | None = None
    watch: Watch | None = None


class InnerSolvers(NamedTuple):
    """What the solvers within a step keep for the next. It bears on their cost alone."""

    fast: FastControl
    factors: Factorisation | None  # of Newton's matrix for the implicit part


class Estimates(NamedTuple):
    """How a step has gone so far. Errors are in units of the tolerance."""

    slow_error: Array
    fast_error: Array
    fault: Count
    approved: Flag


class Stages(NamedTuple):
    """A step after some of its legs."""

    stage: Sum  # the last one reached, and in the end the solution
    rate: Vector | None  # f_fast there, if the fast method carries it
    aside: Sum  # the embedded solution; after the extension, the state at which that ended
    # A row for each column of the legs, and last a spare one for the legs that evaluate nothing.
    slopes: Array
    inner: InnerSolvers
    estimates: Estimates
    most_fast_steps: Count  # in any one fast solve
    work: Work
    observations: Observations
    watch: Watch | None

    @property
    def columns(self) -> list[Vector]:
        """The slopes that the weights of a leg or a rule apply to."""
        return list(self.slopes[:-1])

    @property
    def spare_row(self) -> int:
        """The index of the row of `slopes` that nothing reads."""
        return len(self.slopes) - 1

    def end_slopes(self, parts: int) -> tuple[Vector, ...]:
        """Each part of the slow term at the solution, if the step was closed."""
        return tuple(self.slopes[self.spare_row - parts : self.spare_row])
