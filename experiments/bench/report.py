"""Tables and the work-precision chart."""

from pathlib import Path
from typing import Any

from experiments.bench.case import TARGET_ERRORS
from experiments.bench.measure import Run

Table = list[dict[str, Any]]


def markdown_table(rows: Table) -> str:
    """A column for each key of any row. Floats are given to three figures."""

    def cell(value: Any) -> str:
        if not isinstance(value, float):
            return str(value)
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"

    columns = list(dict.fromkeys(key for row in rows for key in row))
    body = [[cell(row.get(column, "")) for column in columns] for row in rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in (columns, ["---"] * len(columns), *body))


def draw(curves: dict[str, dict[str, list[Run]]], path: Path) -> None:
    """Time against error, in a panel for each workload and a line for each solver."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import NullFormatter

    columns = min(4, len(curves))
    rows = -(-len(curves) // columns)
    figure = Figure(figsize=(3.3 * columns, 3 * rows), layout="constrained")
    for position, (name, lines) in enumerate(curves.items(), start=1):
        axes = figure.add_subplot(rows, columns, position, xscale="log", yscale="log")
        for label, runs in lines.items():
            axes.plot([r.error for r in runs], [r.cpu_ms for r in runs], "o-", ms=4, label=label)
        axes.axvline(TARGET_ERRORS[name], color="gray", linestyle=":")
        axes.set(title=name, xlabel="achieved error", ylabel="ms per member")
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.legend(fontsize="x-small")
    figure.savefig(path, dpi=100)
