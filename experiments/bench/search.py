"""Find, in few runs, the loosest tolerance that reaches an error. All solvers share one grid."""

import math
from collections.abc import Callable

PER_DECADE = 8
LOOSEST = 1 * PER_DECADE
TIGHTEST = 13 * PER_DECADE
LONGEST_JUMP = 2 * PER_DECADE


def tolerance_at(index: int) -> float:
    """The grid: a larger index is a tighter tolerance."""
    return 10 ** (-index / PER_DECADE)


def index_of(tolerance: float) -> int:
    """The nearest point of the grid."""
    return round(-PER_DECADE * math.log10(tolerance))


def search(error_at: Callable[[int], float], start: int, target: float) -> int | None:
    """An index that reaches `target` while its looser neighbour does not, if there is one."""
    missed = LOOSEST - 1
    reached = TIGHTEST + 1
    errors: dict[int, float] = {}
    index = start
    while reached - missed > 1:
        index = min(max(index, missed + 1), reached - 1)
        errors[index] = error_at(index)
        if errors[index] <= target:
            reached = index
        else:
            missed = index
        slope = 1.0
        if missed in errors and errors.get(reached) and math.isfinite(errors[missed]):
            slope = PER_DECADE * math.log10(errors[missed] / errors[reached]) / (reached - missed)
        index += _jump(errors[index] / target, slope)
    return reached if reached <= TIGHTEST else None


def _jump(excess: float, slope: float) -> int:
    """Grid points to the target, were the error proportional to the tolerance ** `slope`."""
    if not math.isfinite(excess):
        return PER_DECADE
    if excess == 0:
        return -LONGEST_JUMP
    points = math.ceil(PER_DECADE * math.log10(excess) / slope)
    return min(max(points, -LONGEST_JUMP), LONGEST_JUMP)
