"""Tables in the manual's own form."""

import math
from collections.abc import Iterable, Iterator, Mapping

Cell = str | int | float
Row = dict[str, Cell]
Rows = Iterator[Row]


def _text(value: Cell) -> str:
    if isinstance(value, str | bool):
        return str(value)
    if isinstance(value, int):
        return f"{value:,}"
    if math.isnan(value):
        return "failed"
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def markdown_row(cells: Iterable[Cell]) -> str:
    """Floats are given to three figures."""
    return f"| {' | '.join(map(_text, cells))} |"


def markdown_table(rows: Iterable[Mapping[str, Cell]]) -> str:
    """A column for each key of any row."""
    rows = list(rows)
    columns = list(dict.fromkeys(key for row in rows for key in row))
    body = [markdown_row(row.get(column, "") for column in columns) for row in rows]
    return "\n".join([markdown_row(columns), "|---" * len(columns) + "|", *body])


def short(x: float) -> str:
    """One figure and an exponent, as in 3e-7."""
    return f"{x:.0e}".replace("e-0", "e-") if math.isfinite(x) else "failed"
