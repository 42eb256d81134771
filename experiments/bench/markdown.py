"""Markdown tables."""

from typing import Any

# Rows, each from its column titles to its cells.
Table = list[dict[str, Any]]


def markdown_table(table: Table) -> str:
    """Floats to three figures, in aligned columns that read well in a terminal too."""
    header = list(dict.fromkeys(title for row in table for title in row))
    rows = [[_cell(row.get(title, "")) for title in header] for row in table]
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = [header, ["-" * width for width in widths], *rows]
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)


def _cell(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    if 0 < abs(value) < 1e-3:
        return f"{value:.1e}"
    return f"{value:.3g}" if abs(value) < 100 else f"{value:.0f}"
