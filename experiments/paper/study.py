"""The paper's test suite, and the three tables computed over it."""

import dataclasses
import itertools
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

import mrijax
from experiments.paper import published
from experiments.paper.controllers import (
    MULTIRATE,
    SINGLE_RATE,
    MultirateController,
    in_one_structure,
)
from experiments.paper.parallel import on_every_core
from experiments.paper.tables import Row
from mrijax.problems import PROBLEMS
from mrijax.tuning import Case, Suite, optimal_steps

# The paper's names. Its ERK45a has another embedding than the one that mrijax calls so.
METHODS = {
    "ERK33": "ERK33a",
    "ERK45a": "ERK45a-FishReynolds",
    "IRK21a": "IRK21a",
    "ESDIRK34a": "ESDIRK34a",
}
EXPLICIT = ("ERK33", "ERK45a")
N_BODY = ("Pleiades", "FourBody3D")  # Run with the explicit methods only.
H_INCREMENT = 0.1  # of the paper's optimal search
# The paper bounds no run, and the I controller takes many hundred times the optimal steps.
COST_LIMIT = 2000
SEARCH_COST_LIMIT = 100.0  # the default of `Suite`, which keeps wild gains cheap to rule out


class Scope(NamedTuple):
    """Which problems, methods and tolerances a study covers."""

    problems: tuple[str, ...]
    methods: tuple[str, ...]
    tolerances: tuple[float, ...]

    def pairs(self) -> list[tuple[str, str, tuple[float, ...]]]:
        """Each problem and method that the paper combines, with the tolerances."""
        return [
            (problem, method, self.tolerances)
            for problem, method in itertools.product(self.problems, self.methods)
            if method in EXPLICIT or problem not in N_BODY
        ]


FULL = Scope(
    ("Bicoupling", "Brusselator", "Kaps", "KPR", "ForcedVanDerPol", *N_BODY),
    tuple(METHODS),
    (1e-3, 1e-5, 1e-7),
)
QUICK = Scope(("Brusselator", "KPR", "ForcedVanDerPol"), ("ERK45a", "ESDIRK34a"), (1e-3, 1e-5))


class StudyRows(NamedTuple):
    """A row for each case, for each of its eight controllers, and for each strategy's four."""

    baselines: list[Row]
    controllers: list[Row]
    strategies: list[Row]


def run(scope: Scope, folder: Path, resume: bool = False) -> StudyRows:
    """The whole study over `scope`. Each finished part is kept in `folder`, for `resume`."""
    parts = {
        folder / "parts" / f"{problem}-{method}.json": (problem, method, tolerances)
        for problem, method, tolerances in scope.pairs()
    }
    if not resume:
        for path in parts:
            path.unlink(missing_ok=True)
    tasks = [(path, *pair) for path, pair in parts.items() if not path.exists()]
    on_every_core(_save_pair, tasks, "problems and methods")
    stored = [StudyRows(*json.loads(path.read_text())) for path in parts]
    return StudyRows(
        baselines=[row for part in stored for row in part.baselines],
        controllers=[row for part in stored for row in part.controllers],
        strategies=[row for part in stored for row in part.strategies],
    )


def _save_pair(path: Path, problem: str, method: str, tolerances: Sequence[float]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(".part")
    draft.write_text(json.dumps(_run_pair(problem, method, tolerances)))
    draft.replace(path)


def optimal_costs(problem: str, method: str, tolerances: Sequence[float]) -> list[Row]:
    """The baseline at each tolerance."""
    rows = []
    for tol in tolerances:
        best = optimal_steps(
            PROBLEMS[problem](), tol, method=METHODS[method], increment=H_INCREMENT
        )
        rows.append(
            {
                "problem": problem,
                "method": method,
                "tol": tol,
                "steps": len(best.H),
                "slow_evals": best.slow_evals,
                "fast_evals": best.fast_evals,
                "median_M": float(np.median(best.M)),
                "max_M": int(best.M.max()),
            }
        )
    return rows


def suite(baselines: Sequence[Row], cost_limit: float = SEARCH_COST_LIMIT) -> Suite:
    """The cases of an optimal-cost table, solved as the paper solves them."""
    problems = {name: PROBLEMS[name]() for name in {row["problem"] for row in baselines}}
    cases = [
        Case(
            problems[row["problem"]],
            row["tol"],
            METHODS[row["method"]],
            (row["slow_evals"], row["fast_evals"]),
        )
        for row in baselines
    ]
    return as_in_the_paper(cases, cost_limit)


def as_in_the_paper(
    cases: Sequence[Case], cost_limit: float = SEARCH_COST_LIMIT, progress: bool = False
) -> Suite:
    """A suite with the paper's norm and stops, whose controllers share their compiled programs."""
    return Suite(
        cases,
        norm="l2",
        stop_at_saves=True,
        wrap=in_one_structure,
        cost_limit=cost_limit,
        progress=progress,
    )


def _run_pair(problem: str, method: str, tolerances: Sequence[float]) -> StudyRows:
    baselines = optimal_costs(problem, method, tolerances)
    cases = suite(baselines, cost_limit=COST_LIMIT)
    controllers = {(name, "LASA-mean"): kind() for name, kind in (MULTIRATE | SINGLE_RATE).items()}
    strategies = {
        (name, strategy): with_strategy(name, strategy)
        for strategy in published.STRATEGY_MEANS
        for name in MULTIRATE
    }
    return StudyRows(
        baselines=baselines,
        controllers=measure(cases, baselines, controllers),
        strategies=measure(cases, baselines, strategies),
    )


def with_strategy(name: str, strategy: str) -> MultirateController:
    """A multirate controller as it was when the paper compared the strategies."""
    k1, k2 = published.STRATEGY_GAINS[name]
    controller = MULTIRATE[name](k1=k1, k2=k2, fast_error=strategy)
    if isinstance(controller, mrijax.ConstantConstant):
        return controller
    warm_up = np.array(published.STRATEGY_GAINS["ConstantConstant"])
    return dataclasses.replace(controller, warm_up=tuple(warm_up.tolist()))


def measure(
    cases: Suite, baselines: Sequence[Row], entries: Mapping[tuple[str, str], mrijax.Controller]
) -> list[Row]:
    """A row for each case and each of `entries`, which maps (name, strategy) to a controller."""
    measures = cases.measure(list(entries.values()))
    return [
        {
            "problem": baseline["problem"],
            "method": baseline["method"],
            "tol": baseline["tol"],
            "controller": controller,
            "strategy": strategy,
            "failed": int(not measures.success[entry, case]),
            "error": measures.error.item(entry, case),
            "slow_evals": measures.slow_evals.item(entry, case),
            "fast_evals": measures.fast_evals.item(entry, case),
            "steps": measures.steps.item(entry, case),
            "rejected_steps": measures.rejected_steps.item(entry, case),
            "slow_evals_opt": baseline["slow_evals"],
            "fast_evals_opt": baseline["fast_evals"],
        }
        for case, baseline in enumerate(baselines)
        for entry, (controller, strategy) in enumerate(entries)
    ]
