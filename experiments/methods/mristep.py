"""Compare evaluation counts with stored runs of SUNDIALS MRIStep, at equal achieved error.

The CSV has a row per run, with the columns problem, method, inner, controller, rtol, atol, status,
rel_error, slow_evals, fast_evals and jacobian_rhs_evals.
"""

import argparse
import csv
from collections import defaultdict
from collections.abc import Callable
from functools import cache
from pathlib import Path

import jax
import numpy as np

from experiments.methods.curves import Curve, curve_maker, geometric_mean
from mrijax.problems import PROBLEMS

RTOLS = np.geomspace(1e-1, 1e-9, 33)
Row = dict[str, str]


@cache
def _maker(problem_name: str, method: str | None, fast_method: str | None) -> Callable[..., Curve]:
    problem = PROBLEMS[problem_name]()
    return curve_maker(problem, problem.reference(), method=method, fast_method=fast_method)


@cache
def _curve(problem: str, method: str | None, fast_method: str | None, atol: float | None) -> Curve:
    atols = RTOLS if atol is None else np.full_like(RTOLS, atol)
    return _maker(problem, method, fast_method)(RTOLS, atols)


def ratios(row: Row, own_tables: bool) -> np.ndarray:
    """Our slow and fast evaluations over those of the row, less its calls for Jacobians."""
    method = None if own_tables else row["method"]
    fast_method = None if own_tables else row["inner"]
    atol = None if row["atol"] == row["rtol"] else float(row["atol"])
    ours = _curve(row["problem"], method, fast_method, atol).work_at(float(row["rel_error"]))
    return ours / [int(row["slow_evals"]) - int(row["jacobian_rhs_evals"]), int(row["fast_evals"])]


def report(rows: list[Row]) -> str:
    """A Markdown table of geometric means."""
    groups = defaultdict(list)
    for row in rows:
        both = np.concatenate([ratios(row, own) for own in (False, True)])
        for key in ("problem", "method", "controller"):
            groups[key, row[key]].append(both)
        groups["~", "all"].append(both)
    lines = ["| Rows | Matched | Same tables: slow | fast | Default method: slow | fast |"]
    lines.append("|---|---|---|---|---|---|")
    for (_, name), found in sorted(groups.items()):
        matched = [both for both in found if np.isfinite(both).all()]
        means = " | ".join(f"{mean:.2f}" for mean in geometric_mean(matched))
        lines.append(f"| {name} | {len(matched)} of {len(found)} | {means} |")
    return "\n".join(lines)


def finished_rows(path: Path) -> list[Row]:
    """The runs that MRIStep completed."""
    with path.open() as file:
        return [row for row in csv.DictReader(file) if row["status"] == "ok"]


def main() -> None:
    """Print the comparison."""
    parser = argparse.ArgumentParser("python -m experiments.methods.mristep", description=__doc__)
    parser.add_argument("csv", type=Path)
    path = parser.parse_args().csv
    if not path.is_file():
        parser.error(f"{path} is not a file. Give the CSV of MRIStep's runs.")
    jax.config.update("jax_enable_x64", True)
    print(report(finished_rows(path)))


if __name__ == "__main__":
    main()
