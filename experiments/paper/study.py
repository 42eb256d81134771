"""The paper's test suite, and the three tables computed over it."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from tqdm.auto import tqdm

from experiments.paper import published
from experiments.paper.controllers import MULTIRATE, SINGLE_RATE, in_one_structure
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
H_INCREMENT = 0.1
# The paper bounds no run, and the I controller takes up to a thousand times the optimal cost.
COST_LIMIT = 1e4


class Scope(NamedTuple):
    """Which problems, methods and tolerances a study covers."""

    problems: tuple[str, ...]
    methods: tuple[str, ...]
    tolerances: tuple[float, ...]

    def cases(self) -> list[tuple[str, str, float]]:
        """Every combination that the paper runs."""
        return [
            (problem, method, tol)
            for problem, method, tol in itertools.product(*self)
            if method in EXPLICIT or problem not in N_BODY
        ]


FULL = Scope(
    ("Bicoupling", "Brusselator", "Kaps", "KPR", "ForcedVanDerPol", *N_BODY),
    tuple(METHODS),
    (1e-3, 1e-5, 1e-7),
)
QUICK = Scope(("Brusselator", "KPR", "ForcedVanDerPol"), ("ERK45a", "ESDIRK34a"), (1e-3, 1e-5))


def optimal_costs(scope: Scope) -> list[Row]:
    """The baseline of every case."""
    rows = []
    for problem, method, tol in tqdm(scope.cases(), "optimal costs", unit="case"):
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


def suite(baselines: Sequence[Row], **options: Any) -> Suite:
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
    return Suite(cases, norm="l2", stop_at_saves=True, **options)


def runs(baselines: Sequence[Row]) -> tuple[list[Row], list[Row]]:
    """The tables of the eight controllers and of the five fast error strategies."""
    controllers = {(name, "LASA-mean"): kind() for name, kind in (MULTIRATE | SINGLE_RATE).items()}
    strategies = {
        (name, strategy): MULTIRATE[name](k1=k1, k2=k2, fast_error=strategy)
        for strategy in published.STRATEGY_MEANS
        for name, (k1, k2) in published.STRATEGY_GAINS.items()
    }
    controller_runs, strategy_runs = [], []
    for problem in tqdm(dict.fromkeys(row["problem"] for row in baselines), "runs", unit="problem"):
        rows = [row for row in baselines if row["problem"] == problem]
        cases = suite(rows, cost_limit=COST_LIMIT)
        controller_runs += _measure(cases, rows, controllers)
        strategy_runs += _measure(cases, rows, strategies)
    return controller_runs, strategy_runs


def _measure(cases: Suite, baselines: Sequence[Row], entries: dict[Any, Any]) -> list[Row]:
    measures = cases.measure([in_one_structure(controller) for controller in entries.values()])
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
            "slow_evals_opt": baseline["slow_evals"],
            "fast_evals_opt": baseline["fast_evals"],
        }
        for case, baseline in enumerate(baselines)
        for entry, (controller, strategy) in enumerate(entries)
    ]
