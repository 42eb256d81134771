"""Find, in few runs, the loosest tolerance that reaches an error. All solvers share one grid."""

import math
from collections.abc import Callable
from typing import NamedTuple

PER_DECADE = 8
LOOSEST, TIGHTEST = 1 * PER_DECADE, 13 * PER_DECADE
LONGEST_JUMP = 2 * PER_DECADE


class Run(NamedTuple):
    """One solve of an ensemble. `cost` is CPU time where that is the steadier measure."""

    error: float
    seconds: float
    cost: float
    slow_evals: float


def tolerance_at(index: int) -> float:
    """The grid: a larger index is a tighter tolerance."""
    return 10 ** (-index / PER_DECADE)


def index_of(tolerance: float) -> int:
    """The nearest point of the grid."""
    return round(-PER_DECADE * math.log10(tolerance))


def search(run_at: Callable[[int], Run], start: int, target: float, budget: float) -> int:
    """An index that reaches `target` while its looser neighbour does not.

    Failing that, return an index that misses it: the tightest of all, or one that already costs
    more than `budget`, since tightening can only cost more.
    """
    missed, reached = LOOSEST - 1, TIGHTEST + 1
    errors: dict[int, float] = {}
    index = start
    while True:
        run = run_at(index)
        errors[index] = run.error
        if run.error <= target:
            reached = index
        elif math.isfinite(run.error) and run.cost > budget:
            return index
        else:
            missed = index
        if reached - missed == 1:
            return min(reached, TIGHTEST)
        slope = 1.0
        if missed in errors and errors.get(reached) and math.isfinite(errors[missed]):
            slope = PER_DECADE * math.log10(errors[missed] / errors[reached]) / (reached - missed)
        index = min(max(index + _jump(run.error / target, slope), missed + 1), reached - 1)


def _jump(excess: float, slope: float) -> int:
    """Grid points to the target, were the error proportional to the tolerance ** `slope`."""
    if not math.isfinite(excess):
        return PER_DECADE
    if excess == 0:
        return -LONGEST_JUMP
    points = math.ceil(PER_DECADE * math.log10(excess) / slope)
    return min(max(points, -LONGEST_JUMP), LONGEST_JUMP)
