"""What a slow step is given, and what it carries from leg to leg."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from mrijax._fast.arithmetic import Sum
from mrijax._fast.contract import Interval, Work
from mrijax._fast.driver import FastControl
from mrijax._slow.equation import Equation


class TableTask(NamedTuple):
    """A slow step to take."""

    equation: Equation
    interval: Interval
    y: Sum
    slopes: tuple[Array, ...]  # each part of the slow term at y
    table: Array  # an index into the stepper's
    ratio: Array | None  # M, for fast sub-cycles
    tolerance: Array  # of adaptive fast steps, as a share of the slow one
    budget: Array  # of attempts in each fast solve
    wanted: Array  # False for a member that only keeps its batch company
    # If `approve(slow_error, fast_error)`, the slope at the end and the extension follow.
    approve: Callable[[Array, Array], Array] | None = None
    needs_end_slope: Any = True
    end_time: Array | None = None  # at which to evaluate that
    observer: Any = None


class Stages(NamedTuple):
    """A slow step after some of its legs."""

    stage: Sum  # the last one reached, and in the end the solution
    rate: Array | None  # f_fast there, if the fast method carries it
    aside: Sum  # the embedded solution; after the extension, where that ended
    slopes: Any  # a row for each column of the legs, then the end's, then a spare one
    fast: FastControl
    factors: Any  # of the implicit part
    approved: Array
    slow_error: Array
    fast_error: Array
    load: Array  # the most steps that a fast solve took
    fault: Array
    work: Work
    saved: Array | None
    search: Any
    rows: Any

    def end_slopes(self, parts: int) -> tuple[Array, ...]:
        """Each part of the slow term at the solution, if it was evaluated."""
        return tuple(self.slopes[-1 - parts : -1])
