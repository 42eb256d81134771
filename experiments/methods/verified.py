"""Does `solve_verified` hold its tolerance, and at what cost beside a solve tuned in hindsight?"""

import argparse
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

import mrijax
from experiments.bench.case import WORKLOADS, Case
from experiments.bench.equations import Ensemble
from experiments.bench.reference import load_reference
from mrijax.problems import PROBLEMS, Problem

EXPLICIT = ("ERK33a", "ERK45a")
IMPLICIT = ("IRK21a", "ESDIRK34a")
N_BODY = ("Pleiades", "FourBody3D")
HINDSIGHT = np.geomspace(1e3, 1e-6, 55)  # multiples of the tolerance, loosest first
LOOSEST = 0.2  # A solve at a looser tolerance than this is right only by luck.


class Verdicts(NamedTuple):
    """One entry per case or member."""

    success: np.ndarray
    error: np.ndarray  # the true one, in units of the tolerance
    slow_cost: np.ndarray  # over that of the loosest plain solve within the tolerance
    fast_cost: np.ndarray


def true_errors(ys: ArrayLike, reference: np.ndarray, tolerance: float) -> np.ndarray:
    """Per member, the largest error over the saves in the solver's norm, with atol = rtol."""
    scaled = (np.asarray(ys) - reference) / (tolerance * (1 + np.abs(reference)))
    return np.sqrt((scaled**2).reshape(*scaled.shape[:2], -1).mean(axis=2)).max(axis=1)


def _work(solutions: mrijax.Solution) -> np.ndarray:
    return np.stack([solutions.stats.slow_evals, solutions.stats.fast_evals])


def judge(
    equation: Problem | Ensemble,
    starts: tuple,
    reference: np.ndarray,
    tolerances: tuple,
    method: str | None,
) -> Iterator[Verdicts]:
    """For each tolerance. `starts` holds the members' `y0` and `args`."""

    def sweep(solver: Callable[..., mrijax.Solution]) -> Callable[..., mrijax.Solution]:
        def run(y0: Array, args: Array, tol: Array) -> mrijax.Solution:
            return solver(
                equation.f_slow,
                equation.f_fast,
                y0,
                equation.ts,
                args,
                rtol=tol,
                atol=tol,
                method=method,
            )

        return mrijax.ensemble(run, in_axes=(0, 0, None))

    verified = sweep(mrijax.solve_verified)
    plain = sweep(mrijax.solve)
    for tolerance in tolerances:
        found = verified(*starts, tolerance)
        cheapest = np.full((2, len(reference)), np.nan)
        for multiple in HINDSIGHT[HINDSIGHT * tolerance < LOOSEST]:
            tried = plain(*starts, multiple * tolerance)
            within = true_errors(tried.ys, reference, tolerance) <= 1
            cheapest = np.where(within & np.isnan(cheapest), _work(tried), cheapest)
            if not np.isnan(cheapest).any():
                break
        errors = true_errors(found.ys, reference, tolerance)
        slow_cost, fast_cost = _work(found) / cheapest
        yield Verdicts(
            success=np.asarray(found.success),
            error=errors,
            slow_cost=slow_cost,
            fast_cost=fast_cost,
        )


def paper_cases() -> Iterator[Verdicts]:
    """Seven problems, four methods and three tolerances; N-body problems run explicitly only."""
    for name, build in PROBLEMS.items():
        if name != "Brusselator1D":
            problem = build()
            starts = jax.tree.map(lambda x: np.asarray(x)[None], (problem.y0, problem.args))
            reference = problem.reference()[None]
            for method in EXPLICIT if name in N_BODY else EXPLICIT + IMPLICIT:
                yield from judge(problem, starts, reference, (1e-3, 1e-5, 1e-7), method)


def row(label: str, outcomes: list[Verdicts]) -> str:
    """One line of the table."""
    success, error, *costs = map(np.concatenate, zip(*outcomes, strict=True))
    medians = " | ".join(f"{np.nanmedian(cost):.1f}" for cost in costs)
    verdicts = f"{success.sum()} of {len(success)} | {(success & ~(error <= 1)).sum()}"
    return f"| {label} | {verdicts} | {error[success].max(initial=0):.2f} | {medians} |"


def main() -> None:
    """Print a Markdown table."""
    parser = argparse.ArgumentParser("python -m experiments.methods.verified", description=__doc__)
    suites = ["paper", *WORKLOADS]
    parser.add_argument("--suites", nargs="+", choices=suites, default=suites)
    parser.add_argument("--seed", type=int, default=0, help="of the workloads")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print("| Cases | Verified | Wrongly | Worst true error | Slow cost | Fast cost |")
    print("|---|---|---|---|---|---|")
    for name in options.suites:
        if name == "paper":
            print(row("The paper's", list(paper_cases())), flush=True)
        else:
            case = Case(name, options.seed)
            workload = case.build()
            reference = load_reference(case).values
            outcomes = judge(workload, (workload.y0, workload.args), reference, (1e-4, 1e-6), None)
            print(row(name, list(outcomes)), flush=True)


if __name__ == "__main__":
    main()
