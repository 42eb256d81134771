"""The study's tables: rows as dictionaries, stored as CSV in the authors' column names."""

import contextlib
import csv
import math
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

from experiments.paper.published import Means

# A cell is a name or a number, as its column says.
Row = dict[str, Any]


def write(path: Path, rows: Sequence[Row]) -> None:
    """Save rows that all have the same keys."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(".part")
    with draft.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
    draft.replace(path)


def read(path: Path, columns: Sequence[str] = ()) -> list[Row]:
    """Load a table that has at least `columns`. Numbers become floats, and blanks NaN."""
    if not path.is_file():
        raise SystemExit(f"{path} does not exist.")
    with path.open(newline="", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file, restval=""))
    missing = [column for column in columns if not rows or column not in rows[0]]
    if missing:
        raise SystemExit(f"{path} has no rows with the comma-separated columns {missing}.")
    return [{column: _parse(cell) for column, cell in row.items()} for row in rows]


def _parse(cell: str) -> str | float:
    with contextlib.suppress(ValueError):
        return float(cell or "nan")
    return cell


def case_key(row: Row) -> tuple[str, str, float]:
    """The problem, method and tolerance of a row."""
    return row["problem"], row["method"], row["tol"]


def means_by(column: str, runs: Sequence[Row]) -> dict[str, Means]:
    """The means over the finished runs, and the number of failed ones, per value of `column`."""
    means = {}
    for name in dict.fromkeys(run[column] for run in runs):
        group = [run for run in runs if run[column] == name]
        done = [run for run in group if not run["failed"]]
        means[name] = Means(
            error=fmean([math.log10(run["error"] / run["tol"]) for run in done] or [math.nan]),
            slow=fmean([run["slow_evals"] / run["slow_evals_opt"] for run in done] or [math.nan]),
            fast=fmean([run["fast_evals"] / run["fast_evals_opt"] for run in done] or [math.nan]),
            failed=len(group) - len(done),
        )
    return means


def beside(column: str, ours: dict[str, Means], theirs: dict[str, Means]) -> list[Row]:
    """Our means, each followed by the paper's in brackets."""
    return [
        {
            column: name,
            "Error Deviation": f"{mean.error:+.2f} ({theirs[name].error:+.2f})",
            "Slow Cost Deviation": f"{mean.slow:.2f} ({theirs[name].slow:.2f})",
            "Fast Cost Deviation": f"{mean.fast:.2f} ({theirs[name].fast:.2f})",
            "failed": f"{mean.failed} ({theirs[name].failed})",
        }
        for name, mean in ours.items()
    ]


def show(title: str, rows: Sequence[Row]) -> None:
    """Print rows as an aligned Markdown table."""
    print(f"\n{title}\n")
    if not rows:
        print("none")
        return
    lines = [list(rows[0])]
    lines += [
        [f"{v:.7g}" if isinstance(v, float) else str(v) for v in row.values()] for row in rows
    ]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    for line in lines:
        print("|", " | ".join(map(str.ljust, line, widths)), "|", flush=True)
