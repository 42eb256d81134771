"""Write a benchmark's Markdown tables, JSON and work-precision charts."""

import json
import math
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from experiments.bench.contest import RATIOS, TITLES, Contest
from experiments.bench.markdown import markdown_table
from experiments.bench.measure import Measurement, Run
from experiments.bench.screen import RULE
from experiments.bench.search import PER_DECADE, tolerance_at

CHART_STYLES = {"diffrax": "C1s-", "mristep": "C2^-", "mrijax": "C0o-", "default": "C9.--"}
SHOWN_TRIALS = 8


def write_report(contests: list[Contest], conditions: dict[str, Any], folder: Path) -> str:
    """Write table.md, results.json and work_precision.png to `folder`, and return the first."""
    titles = [title for title in RATIOS if any(title in each.ratios() for each in contests)]
    summary = [
        {"Workload": each.case.workload, "Error": f"{each.case.target:.0e}"}
        | {title: each.ratios().get(title, "") for title in titles}
        for each in contests
    ]
    sections = [
        "# Time at equal achieved error",
        "; ".join(f"{name}: {value}" for name, value in conditions.items()) + ".",
        f"Each row is a new process, pinned to one core. Ratios are of wall times. {RULE}",
        markdown_table(summary),
        *(section for contest in contests if contest.rows for section in _details(contest)),
        *(note for contest in contests if not contest.rows for note in contest.notes),
    ]
    text = "\n\n".join(sections) + "\n"
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "table.md").write_text(text, encoding="utf-8")
    records = {contest.case.workload: _record(contest) for contest in contests}
    (folder / "results.json").write_text(json.dumps({**conditions, "workloads": records}, indent=1))
    if charted := [contest for contest in contests if CHART_STYLES.keys() & contest.rows.keys()]:
        _chart(charted, conditions).savefig(folder / "work_precision.png", dpi=80)
    return text


def _details(contest: Contest) -> list[str]:
    table = [
        {
            "Solver": TITLES[name],
            "Settings": row.candidate.settings,
            "Tolerance": f"{tolerance_at(row.grid_index):.1e}",
            "Error": f"{row.timing.error:.1e}" + " (MISSED)" * contest.missed(name),
            "ms per member": 1e3 * row.timing.seconds / row.members,
            "Slow evaluations": round(row.timing.slow_evals),
            "Compile, s": f"{row.compile_seconds:.1f}",
            "Peak memory, MB": round(row.peak_megabytes),
        }
        for name, row in contest.rows.items()
    ]
    notes = [
        f"Two computations of the reference {kind} agree to {uncertainty:.0e}."
        for kind, uncertainty in contest.uncertainties.items()
    ]
    for name, trials in contest.trials.items():
        ranked = sorted(trials, key=lambda trial: trial.cost)[:SHOWN_TRIALS]
        costs = "; ".join(f"{1e3 * each.cost:.3g} ({each.candidate.settings})" for each in ranked)
        which = f", the best {len(ranked)} of {len(trials)}" * (len(ranked) < len(trials))
        notes.append(f"Trials of {TITLES[name]}{which}, in ms per member: {costs}.")
    if busy := [TITLES[name] for name, row in contest.rows.items() if row.timing.shared_core]:
        notes.append(f"**The core was shared, so these times are too long: {'; '.join(busy)}.**")
    title = f"## {contest.case.workload}, {next(iter(contest.rows.values())).members} members"
    return [title, markdown_table(table), "\n".join(f"- {note}" for note in notes + contest.notes)]


def _curve(row: Measurement) -> list[Run]:
    """The runs at whole decades from the tolerance chosen; the others are the search's."""
    return [
        run
        for index, run in row.curve.items()
        if (index - row.grid_index) % PER_DECADE == 0 and math.isfinite(run.error)
    ]


def _record(contest: Contest) -> dict[str, Any]:
    rows = {
        TITLES[name]: {
            "settings": row.candidate.settings,
            "tolerance": tolerance_at(row.grid_index),
            **row.timing._asdict(),
            "members": row.members,
            "compile_seconds": row.compile_seconds,
            "peak_megabytes": row.peak_megabytes,
            "runs": [{"tolerance": tolerance_at(i), **r._asdict()} for i, r in row.curve.items()],
        }
        for name, row in contest.rows.items()
    }
    return {
        "target_error": contest.case.target,
        "reference_uncertainty": contest.uncertainties,
        "ratios": contest.ratios(),
        "notes": contest.notes,
        "rows": rows,
    }


def _chart(contests: list[Contest], conditions: dict[str, Any]) -> Figure:
    columns = min(3, len(contests))
    rows = math.ceil(len(contests) / columns)
    figure = Figure(figsize=(max(4 * columns, 6), 3.2 * rows), layout="constrained")
    figure.suptitle(f"{conditions['device']}, JAX {conditions['JAX']}", fontsize="medium")
    lines: dict[object, Line2D] = {}
    for position, contest in enumerate(contests, start=1):
        axes = figure.add_subplot(rows, columns, position, xscale="log", yscale="log")
        for name in (name for name in CHART_STYLES if name in contest.rows):
            row = contest.rows[name]
            errors = [run.error for run in _curve(row)]
            times = [1e3 * run.seconds / row.members for run in _curve(row)]
            axes.plot(errors, times, CHART_STYLES[name], markersize=4, label=TITLES[name])
        axes.axvline(contest.case.target, color="gray", linestyle=":", label="target error")
        axes.set(title=contest.case.workload, xlabel="achieved error", ylabel="ms per member")
        lines |= {line.get_label(): line for line in axes.lines}
    figure.legend(handles=lines.values(), loc="outside lower center", ncols=min(2 * columns, 5))
    return figure
