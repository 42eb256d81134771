"""The paper's Algorithm 1: a greedy search for the cheapest H and M at every step."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

import mrijax
from mrijax.problems import Problem
from mrijax.tuning._largest_step import StepBracket, StepQuery, largest_steps
from mrijax.tuning._measures import SLOW_WEIGHT, in_double_precision
from mrijax.tuning._types import PyTree

# Every ratio up to MIN_RATIO is tried, so that many make a batch. Larger ones are tried until
# the efficiency falls more than EFFICIENCY_RTOL below the best. These are the paper's numbers.
MIN_RATIO = 10
MAX_RATIO = 399
EFFICIENCY_RTOL = 0.1
SMALLEST_STEP = 1e-9  # As a share of the whole interval.


class OptimalSteps(NamedTuple):
    """The steps that the search chose, and their cost.

    Attributes:
        H: The slow step lengths, shape (steps,).
        M: The ratios of slow to fast step, shape (steps,).
        slow_evals: Evaluations of the slow term, over all the steps.
        fast_evals: Evaluations of the fast term, over all the steps.
    """

    H: np.ndarray
    M: np.ndarray
    slow_evals: int
    fast_evals: int


class _StepCost(NamedTuple):
    """The evaluations in one step as the paper counts them: no embedding and no reuse."""

    slow: int
    fast_by_ratio: np.ndarray


def check_tolerance(tol: float | None) -> None:
    """Raise unless `tol` is one positive, finite number."""
    if tol is None or np.ndim(tol) != 0 or not 0 < tol < math.inf:
        raise ValueError(f"tol must be one positive number, such as 1e-5; got {tol!r}.")


def optimal_steps(
    problem: Problem,
    tol: float,
    *,
    method: str | mrijax.CouplingTable = "ERK45a",
    increment: float | None = None,
    max_steps: int = 100_000,
) -> OptimalSteps:
    """Search for the cheapest steps whose true local error is at most `tol`.

    At each step, and for M = 1, 2, ... in batches, H is widened until the error exceeds `tol`
    in the plain 2-norm and is then bisected. The pair with the largest H / (10 slow
    evaluations + fast evaluations) is taken. The search pays for no embedding, rejection or
    save time, and for one Newton iteration per implicit stage, so its cost is a yardstick that
    a controller is not expected to reach. It runs in double precision.

    Args:
        problem: The problem, solved from its first save time to its last.
        tol: The bound on each step's absolute error.
        method: An MRI-GARK method, by name or as a table.
        increment: What H is widened by; a twentieth of the interval by default. The paper
            uses 0.1.
        max_steps: The search gives up after this many steps.

    Raises:
        ValueError: If an argument is out of range, or the method is of another family.
        RuntimeError: If no step meets `tol` somewhere, or `max_steps` is reached.
    """
    check_tolerance(tol)
    cost = _step_cost(method)
    t = float(problem.ts[0])
    end = float(problem.ts[-1])
    smallest = SMALLEST_STEP * abs(end - t)
    increment = abs(end - t) / 20 if increment is None else float(increment)
    if not increment > smallest > 0:
        raise ValueError(
            f"increment={increment} cannot step from t = {t} to {end}; the two times must "
            "differ, and the increment be a positive length such as a twentieth of the interval."
        )
    search = functools.partial(largest_steps, problem.f_slow, problem.f_fast, method)
    y = jax.tree.map(in_double_precision, problem.y0)
    lengths: list[float] = []
    ratios: list[int] = []
    with jax.enable_x64(True):
        while abs(end - t) > smallest:
            if len(lengths) >= max_steps:
                raise RuntimeError(
                    f"The optimal search on {problem.name} was at t = {t:.6g} of {end:.6g} after "
                    f"max_steps={max_steps} steps. Raise max_steps or loosen tol={tol:g}."
                )
            query = StepQuery(
                t=t,
                y=y,
                args=problem.args,
                tol=float(tol),
                remaining=end - t,
                increment=increment,
                smallest=smallest,
            )
            H, M, y = _most_efficient_step(search, query, cost, problem.name)
            t += math.copysign(H, end - t)
            lengths.append(H)
            ratios.append(M)
    return OptimalSteps(
        H=np.array(lengths),
        M=np.array(ratios),
        slow_evals=cost.slow * len(ratios),
        fast_evals=int(cost.fast_by_ratio[ratios].sum()),
    )


def _most_efficient_step(
    search: Callable[..., StepBracket], query: StepQuery, cost: _StepCost, name: str
) -> tuple[float, int, PyTree]:
    """The best H and M from one state, and the state that they lead to."""
    best_efficiency = 0.0
    best = None
    for M in range(1, MAX_RATIO + 1):
        lane = (M - 1) % MIN_RATIO
        if lane == 0:
            found = jax.device_get(search(query, np.arange(M, M + MIN_RATIO)))
        if not found.reference_ok[lane]:
            raise RuntimeError(
                f"The optimal search on {name} could not follow the true solution on from "
                f"t = {query.t:.6g}: it is too stiff or does not stay finite. Pass a smaller "
                "increment, or give the Case a baseline of your own."
            )
        efficiency = found.passing[lane] / (SLOW_WEIGHT * cost.slow + cost.fast_by_ratio[M])
        if efficiency > best_efficiency:
            best_efficiency = efficiency
            best = (found, lane, M)
        if M >= MIN_RATIO and efficiency < (1 - EFFICIENCY_RTOL) * best_efficiency:
            break
    if best is None:
        raise RuntimeError(
            f"No step of {name} from t = {query.t:.6g} meets tol={query.tol:g}. Loosen the "
            "tolerance, which is absolute here, or scale the state."
        )
    found, lane, M = best
    return float(found.passing[lane]), M, jax.tree.map(lambda leaf: leaf[lane, ...], found.y)


def _step_cost(method: str | mrijax.CouplingTable) -> _StepCost:
    table = mrijax.coupling_table(method) if isinstance(method, str) else method
    if table.family != "MRI-GARK":
        raise ValueError(
            f"The optimal search counts the cost of MRI-GARK methods, and method={table.name!r} "
            f"is {table.family}. Use one such as 'ERK45a', or give the Case a baseline of your own."
        )
    coupling = table.omega if table.gamma is None else table.gamma
    assert coupling is not None
    implicit = np.atleast_1d(np.diagonal(coupling, axis1=1, axis2=2).any(axis=0))
    # The paper's tables follow a final implicit stage with a trivial one, at one more evaluation.
    slow = table.stages - 1 + int(implicit.sum()) + int(implicit[-1])
    by_stage = np.outer(np.arange(MAX_RATIO + 1), np.diff(table.c))
    # Rounding must not lift a whole number of sub-cycles to the next.
    substeps = np.ceil(by_stage - 1e-9).sum(axis=1)
    pair = mrijax.butcher_table(table.paired_fast_method)
    return _StepCost(slow, pair.stages * substeps.astype(int))
