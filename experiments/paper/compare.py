"""Compare the tables of `make paper` with every row that the paper's authors stored."""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path

from experiments.paper import published, tables
from experiments.paper.tables import Row, case_key

KEY_COLUMNS = ("problem", "method", "tol")
CASE_COLUMNS = (*KEY_COLUMNS, "slow_evals", "fast_evals")
RUN_COLUMNS = (
    *CASE_COLUMNS,
    "controller",
    "strategy",
    "failed",
    "error",
    "steps",
    "rejected_steps",
)
# A run counts as reproduced within these: see `compare_runs`.
COUNT_MARGIN = 0.1
ERROR_FACTOR = 2.0


def run_key(run: Row) -> tuple:
    """What tells one run from another."""
    return *case_key(run), run["controller"], run["strategy"]


def compare_baselines(ours: Sequence[Row], stored: Sequence[Row]) -> list[Row]:
    """Our optimal counts over the stored ones, for every stored case."""
    by_case = _covering(ours, stored, case_key)
    return [
        {
            **{column: row[column] for column in KEY_COLUMNS},
            "slow_ratio": by_case[case_key(row)]["slow_evals"] / row["slow_evals"],
            "fast_ratio": by_case[case_key(row)]["fast_evals"] / row["fast_evals_recounted"],
        }
        for row in stored
    ]


def compare_runs(ours: Sequence[Row], stored: Sequence[Row]) -> list[Row]:
    """Our error and counts over the stored ones, and a verdict, for every stored run.

    A run is reproduced if both failed, or if both finished with errors within a factor of two
    and neither of our counts is more than 10% above theirs.
    """
    by_run = _covering(ours, stored, run_key)
    rows = []
    for theirs in stored:
        run = by_run[run_key(theirs)]
        failed = run["failed"] or theirs["failed"]
        error, slow, fast = (
            float("nan") if failed else run[column] / theirs[column]
            for column in ("error", "slow_evals", "fast_evals")
        )
        close = 1 / ERROR_FACTOR <= error <= ERROR_FACTOR and max(slow, fast) <= 1 + COUNT_MARGIN
        rows.append(
            {
                **{column: run[column] for column in (*KEY_COLUMNS, "controller", "strategy")},
                "failed": int(run["failed"]),
                "stored_failed": int(theirs["failed"]),
                "error_ratio": error,
                "slow_ratio": slow,
                "fast_ratio": fast,
                "same_steps": int(all(run[c] == theirs[c] for c in ("steps", "rejected_steps"))),
                "reproduced": int(close or bool(run["failed"] and theirs["failed"])),
            }
        )
    return rows


def on_baseline(runs: Sequence[Row], baselines: Sequence[Row]) -> list[Row]:
    """The same runs, with their optimal counts taken from another table."""
    by_case = _covering(baselines, runs, case_key)
    return [
        run | {f"{c}_opt": by_case[case_key(run)][c] for c in ("slow_evals", "fast_evals")}
        for run in runs
    ]


def _covering(rows: Sequence[Row], wanted: Sequence[Row], key: Callable) -> dict[tuple, Row]:
    by_key = {key(row): row for row in rows}
    missing = [key(row) for row in wanted if key(row) not in by_key]
    if missing:
        raise SystemExit(
            f"{len(missing)} rows are in one table but not the other, such as {missing[0]}. "
            "The comparison needs the authors' whole tables and those of the full `make paper`."
        )
    return by_key


def _tally(column: str, compared: Sequence[Row]) -> list[Row]:
    groups = {
        name: [row for row in compared if row[column] == name]
        for name in dict.fromkeys(row[column] for row in compared)
    }
    groups["all multirate"] = [r for r in compared if r["controller"] in published.STRATEGY_GAINS]
    return [
        {
            column: name,
            "stored runs": len(rows),
            "reproduced": sum(row["reproduced"] for row in rows),
            "error within 1%": sum(abs(row["error_ratio"] - 1) <= 0.01 for row in rows),
            "same step counts": sum(row["same_steps"] for row in rows),
        }
        for name, rows in groups.items()
    ]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m experiments.paper.compare", description=__doc__)
    parser.add_argument(
        "folder",
        type=Path,
        help="holds the authors' optimal_costs.csv, controller_results.csv, strategy_results.csv",
    )
    parser.add_argument("--results", type=Path, default=Path("results/paper"), help="our tables")
    options = parser.parse_args(arguments)
    stored = tables.read(
        options.folder / "optimal_costs.csv", (*CASE_COLUMNS, "fast_evals_recounted")
    )
    if not (options.results / "controller_results.csv").is_file():
        raise SystemExit(f"{options.results} holds no finished study; run `make paper` first.")

    ratios = compare_baselines(tables.read(options.results / "optimal_costs.csv"), stored)
    tables.write(options.results / "optimal_compared.csv", ratios)
    for column in ("slow_ratio", "fast_ratio"):
        outside = [row for row in ratios if abs(row[column] - 1) > COUNT_MARGIN]
        within = f"{len(ratios) - len(outside)} of {len(ratios)}"
        tables.show(f"Optimal costs: {column} is within 10% of 1 in {within}. The rest:", outside)

    means = {"controller": published.CONTROLLER_MEANS, "strategy": published.STRATEGY_MEANS}
    for subject, theirs in means.items():
        name = f"{subject}_results.csv"
        runs = tables.read(options.results / name, RUN_COLUMNS)
        compared = compare_runs(runs, tables.read(options.folder / name, RUN_COLUMNS))
        tables.write(options.results / f"{subject}_compared.csv", compared)
        tables.show(f"Rows of {name}", _tally(subject, compared))
        ours = tables.means_by(subject, on_baseline(runs, stored))
        title = "Means on the authors' baseline (the paper's in brackets)"
        tables.show(title, tables.beside(subject, ours, theirs))
    print(f"\nThe ratios of every row are in {options.results}/*_compared.csv.")


if __name__ == "__main__":
    main()
