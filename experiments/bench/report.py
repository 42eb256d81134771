"""Write a benchmark's Markdown tables, JSON and work-precision charts."""

import json
import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from experiments.bench.contest import FORWARD_OF_GRADIENT, SOLVERS, Contest, Row
from experiments.bench.measure import CHART_POINTS
from experiments.bench.search import Run, tolerance_at

# Each column is the time of the first row over that of the second.
RATIOS = {
    "Diffrax / mrijax": (SOLVERS["diffrax"], SOLVERS["mrijax"]),
    "Diffrax / no options": (SOLVERS["diffrax"], SOLVERS["default"]),
    "MRIStep / mrijax": (SOLVERS["mristep"], SOLVERS["mrijax"]),
    "Plain vmap / ensemble": (SOLVERS["vmap"], SOLVERS["mrijax"]),
    "One core / two": (SOLVERS["mrijax"], SOLVERS["two-cores"]),
    "Gradient / forward": (SOLVERS["gradient"], FORWARD_OF_GRADIENT),
    "Gradient: Diffrax / mrijax": (SOLVERS["diffrax-gradient"], SOLVERS["gradient"]),
}
COLUMNS = [
    "Solver",
    "Settings",
    "Tolerance",
    "Error",
    "ms per member",
    "Slow evaluations",
    "Compile, s",
    "Peak memory, MB",
]
CHART_STYLES = {
    SOLVERS["diffrax"]: "C1s-",
    SOLVERS["mristep"]: "C2^-",
    SOLVERS["mrijax"]: "C0o-",
    SOLVERS["default"]: "C9.--",
}
# Wall time this much above CPU time means that another program shared the core.
BUSY = 1.1


def markdown_table(header: list[str], rows: list[list[str]]) -> str:
    """A table with aligned columns, so that it reads well in a terminal too."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = [header, ["-" * width for width in widths], *rows]
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)


def write_report(contests: list[Contest], conditions: dict[str, Any], folder: Path) -> str:
    """Write table.md, results.json and work_precision.png to `folder`, and return the first."""
    sections = [
        "# Time at equal achieved error",
        "; ".join(f"{name}: {value}" for name, value in conditions.items()) + ".",
        "Each process is pinned to one core, unless its row says two. Ratios are of wall times.",
        markdown_table(["Workload", "Error", *RATIOS], [_summary(each) for each in contests]),
        *(section for contest in contests for section in _details(contest)),
    ]
    text = "\n\n".join(sections) + "\n"
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "table.md").write_text(text)
    records = {contest.case.workload: _record(contest) for contest in contests}
    (folder / "results.json").write_text(json.dumps({**conditions, "workloads": records}, indent=1))
    _chart(contests, conditions).savefig(folder / "work_precision.png", dpi=110)
    return text


def _missed(row: Row, contest: Contest) -> bool:
    # The forward solve beside a gradient has the gradient's tolerance, and so no error to reach.
    bound = math.inf if row.name == FORWARD_OF_GRADIENT else contest.case.target
    return not row.timing.error <= bound


def _ratios(contest: Contest) -> dict[str, float]:
    seconds = {row.name: row.timing.seconds for row in contest.rows if not _missed(row, contest)}
    return {
        title: seconds[above] / seconds[below]
        for title, (above, below) in RATIOS.items()
        if above in seconds and below in seconds
    }


def _summary(contest: Contest) -> list[str]:
    ratios = _ratios(contest)
    cells = [f"{ratios[title]:.3g}" if title in ratios else "" for title in RATIOS]
    return [contest.case.workload, f"{contest.case.target:.0e}", *cells]


def _details(contest: Contest) -> list[str]:
    rows = [
        [
            row.name + " (earlier run)" * row.remembered,
            row.candidate.settings,
            f"{tolerance_at(row.measurement.index):.1e}",
            f"{row.timing.error:.1e}" + " (MISSED)" * _missed(row, contest),
            f"{1e3 * row.timing.seconds / row.measurement.members:.4g}",
            f"{row.timing.slow_evals:.0f}",
            f"{row.measurement.compile_seconds:.1f}",
            f"{row.measurement.peak_megabytes:.0f}",
        ]
        for row in contest.rows
    ]
    notes = [
        f"Two computations of the reference {kind} agree to {uncertainty:.0e}."
        for kind, uncertainty in contest.uncertainties.items()
    ]
    busy = [row.name for row in contest.rows if row.timing.seconds > BUSY * row.timing.cost]
    if busy:
        notes.append(f"**The core was shared, so these times are too long: {'; '.join(busy)}.**")
    size = f", {contest.rows[0].measurement.members} members" if contest.rows else ""
    title = f"## {contest.case.workload}{size}"
    return [title, markdown_table(COLUMNS, rows), "\n".join(notes + contest.notes)]


def _curve(row: Row) -> dict[int, Run]:
    runs, points = row.measurement.runs, [row.measurement.index + step for step in CHART_POINTS]
    return {i: runs[i] for i in points if i in runs and math.isfinite(runs[i].error)}


def _record(contest: Contest) -> dict[str, Any]:
    rows = {
        row.name: {
            **asdict(row.candidate),
            **row.timing._asdict(),
            "tolerance": tolerance_at(row.measurement.index),
            "members": row.measurement.members,
            "compile_seconds": row.measurement.compile_seconds,
            "peak_megabytes": row.measurement.peak_megabytes,
            "from_earlier_run": row.remembered,
            "work_precision": [
                {"tolerance": tolerance_at(index), **run._asdict()}
                for index, run in _curve(row).items()
            ],
        }
        for row in contest.rows
    }
    return {
        "target_error": contest.case.target,
        "reference_uncertainty": contest.uncertainties,
        "ratios": _ratios(contest),
        "notes": contest.notes,
        "rows": rows,
    }


def _chart(contests: list[Contest], conditions: dict[str, Any]) -> Figure:
    columns = min(3, len(contests))
    rows = math.ceil(len(contests) / columns)
    figure = Figure(figsize=(max(4 * columns, 6), 3.4 * rows), layout="constrained")
    figure.suptitle(f"{conditions['device']}, JAX {conditions['JAX']}", fontsize="medium")
    for position, contest in enumerate(contests, start=1):
        axes = figure.add_subplot(rows, columns, position, xscale="log", yscale="log")
        for row in (row for row in contest.rows if row.name in CHART_STYLES):
            runs = list(_curve(row).values())
            times = [1e3 * run.cost / row.measurement.members for run in runs]
            label = row.name + (f" ({row.candidate.method})" if row.candidate.method else "")
            errors = [run.error for run in runs]
            axes.plot(errors, times, CHART_STYLES[row.name], markersize=4, label=label)
        axes.axvline(contest.case.target, color="gray", linestyle=":", label="target error")
        axes.set(title=contest.case.workload, xlabel="achieved error", ylabel="ms per member")
        axes.legend(fontsize="x-small")
    return figure
