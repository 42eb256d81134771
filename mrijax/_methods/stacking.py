"""The legs of one or more tables as arrays, for one rolled loop that serves them all.

The slopes of a step are kept in columns: first those that `list_columns` names, then zeros up to
the width of the widest table, and last the slopes at the step's end.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from mrijax._methods.drift import drift_error
from mrijax._methods.extension import extension_weights
from mrijax._methods.legs import EXPLICIT, IMPLICIT, Leg, list_columns, list_legs
from mrijax._methods.null_rules import null_rules
from mrijax._methods.tables import CouplingTable

NO_COLUMN = -1
# NumPy's arrays here, and JAX's once the loop has picked out one leg.
Values = TypeVar("Values")


class LegArrays(NamedTuple, Generic[Values]):
    """Each field has the axes (leg, table) in front. `legs.py` gives the formula of a leg."""

    column: Values  # (2,): where each part's slope at the leg's end goes, or `NO_COLUMN`
    restarts: Values
    needs_fast_rate: Values  # f_fast at the leg's start is not known from an earlier leg.
    start: Values
    end: Values
    forcing: Values  # (K, columns)
    weighted: Values  # the columns that the forcing weighs, padded with others
    correction: Values  # (columns,)
    diagonal: Values
    is_aside: Values  # The leg is the embedding or the extension, from which no leg goes on.
    gives_solution: Values
    extends: Values  # The leg is the continuous extension.
    counts_locally: Values  # The errors of its fast steps enter the LASA estimate.


def _widen(weights: np.ndarray, parts: int, columns: int) -> np.ndarray:
    """Put zeros before the weights of the end's slopes, up to this many columns."""
    zeros = np.zeros((*weights.shape[:-1], columns - weights.shape[-1]))
    return np.concatenate([weights[..., :-parts], zeros, weights[..., -parts:]], axis=-1)


def _width(tables: tuple[CouplingTable, ...], parts: tuple[int, ...]) -> int:
    return max(len(list_columns(table, parts)) for table in tables) + len(parts)


def _fast_rate_needs(legs: list[Leg], stages: int) -> Iterator[bool]:
    """For each leg, whether it must evaluate f_fast at its start.

    The step evaluates it at y_n, and a fast solve ends with it. A correction makes it stale.
    """
    is_known = True
    for leg in legs:
        solves = leg.end > leg.start
        yield solves and not (is_known or leg.restarts)
        if leg.stage < stages:
            is_corrected = leg.correction.any() or leg.diagonal != 0
            is_known = (solves or is_known) and not is_corrected


def _stage_rows(
    table: CouplingTable, parts: tuple[int, ...], embedding: bool, width: int
) -> list[LegArrays[ArrayLike]]:
    """One row for each leg of one table."""
    legs = list_legs(table, embedding)
    columns = list_columns(table, parts)
    part_of_column, stage_of_column = np.array(columns).T
    column_of = {slope: index for index, slope in enumerate(columns)}
    padding = (0, width - len(columns))
    counts_locally = [leg.stage < table.stages for leg in legs]
    if not all(counts_locally) and not legs[-1].restarts:
        # As Fish and Reynolds ran it, the embedding's solve stands in for the last stage's.
        counts_locally[-2] = True
        counts_locally[-1] = False
    needs_fast_rate = list(_fast_rate_needs(legs, table.stages))
    return [
        LegArrays(
            column=[column_of.get((part, leg.stage), NO_COLUMN) for part in (EXPLICIT, IMPLICIT)],
            restarts=leg.restarts,
            needs_fast_rate=needs_fast_rate[index],
            start=leg.start,
            end=leg.end,
            forcing=np.pad(leg.forcing[:, part_of_column, stage_of_column], ((0, 0), padding)),
            weighted=[],
            correction=np.pad(leg.correction[part_of_column, stage_of_column], padding),
            diagonal=leg.diagonal,
            is_aside=leg.stage == table.stages,
            gives_solution=leg is legs[-1],
            extends=False,
            counts_locally=counts_locally[index],
        )
        for index, leg in enumerate(legs)
    ]


def _idle_row(width: int) -> LegArrays[ArrayLike]:
    """A leg that does nothing."""
    return LegArrays(
        column=[NO_COLUMN, NO_COLUMN],
        restarts=False,
        needs_fast_rate=False,
        start=0,
        end=0,
        forcing=np.zeros((1, width)),
        weighted=[],
        correction=np.zeros(width),
        diagonal=0,
        is_aside=False,
        gives_solution=False,
        extends=False,
        counts_locally=False,
    )


def _extension_row(
    table: CouplingTable, parts: tuple[int, ...], width: int
) -> LegArrays[ArrayLike]:
    """The leg of the continuous extension. Its end is left to whoever watches it."""
    forcing = _widen(extension_weights(table, parts), len(parts), width)
    return _idle_row(width)._replace(forcing=forcing, restarts=True, is_aside=True, extends=True)


def _stack(rows_by_table: list[list[LegArrays[ArrayLike]]]) -> LegArrays[np.ndarray]:
    """Pad every forcing to one degree, note the columns that it weighs, and stack the rows."""
    forcings = [np.asarray(row.forcing) for rows in rows_by_table for row in rows]
    terms = max(len(forcing) for forcing in forcings)
    most_weighted = max(forcing.any(axis=0).sum() for forcing in forcings)

    def padded(row: LegArrays[ArrayLike]) -> LegArrays[ArrayLike]:
        forcing = np.asarray(row.forcing)
        forcing = np.pad(forcing, ((0, terms - len(forcing)), (0, 0)))
        weighted = np.argsort(~forcing.any(axis=0), kind="stable")[:most_weighted]
        return row._replace(forcing=forcing, weighted=weighted)

    rows_by_leg = [list(map(padded, rows)) for rows in zip(*rows_by_table, strict=True)]

    def stacked(field: str) -> np.ndarray:
        values = np.array([[getattr(row, field) for row in rows] for rows in rows_by_leg])
        if field in ("column", "weighted"):
            return values.astype(np.int32)
        return values if values.dtype == bool else values.astype(float)

    return LegArrays(**{field: stacked(field) for field in LegArrays._fields})


@lru_cache(maxsize=64)
def stack_legs(
    tables: tuple[CouplingTable, ...],
    parts: tuple[int, ...],
    embedding: bool,
    closes: bool,
    extends: bool,
) -> LegArrays[np.ndarray]:
    """The legs for an equation with these parts of the slow term.

    With `closes`, the last leg evaluates the slow term at the solution. With `extends`, one more
    leg holds the forcing of the continuous extension.
    """
    width = _width(tables, parts)
    rows_by_table = [_stage_rows(table, parts, embedding, width) for table in tables]
    longest = max(map(len, rows_by_table))
    end_column = {part: width - len(parts) + index for index, part in enumerate(parts)}
    for table, rows in zip(tables, rows_by_table, strict=True):
        # A shorter table idles just before its embedding and its last stage. All the tables then
        # evaluate the slow term in the same legs, and a batch needs no more calls than one table.
        gap = len(rows) - 1 - embedding
        rows[gap:gap] = [_idle_row(width)] * (longest - len(rows))
        if closes:
            column = [end_column.get(part, NO_COLUMN) for part in (EXPLICIT, IMPLICIT)]
            rows[-1] = rows[-1]._replace(column=column)
        if extends:
            rows.append(_extension_row(table, parts, width))
    legs = _stack(rows_by_table)
    shared_column = legs.column.max(axis=1, keepdims=True)
    assert ((legs.column == shared_column) | (legs.column == NO_COLUMN)).all()
    return legs


@lru_cache(maxsize=64)
def stack_null_rules(tables: tuple[CouplingTable, ...], parts: tuple[int, ...]) -> np.ndarray:
    """The null rules of each table on the columns of `stack_legs`: (tables, rules, columns)."""
    width = _width(tables, parts)
    by_table = [_widen(null_rules(table, parts), len(parts), width) for table in tables]
    most = max(map(len, by_table))
    return np.array([np.pad(rules, ((0, most - len(rules)), (0, 0))) for rules in by_table])


@lru_cache(maxsize=64)
def stack_drift_errors(
    tables: tuple[CouplingTable, ...], parts: tuple[int, ...]
) -> tuple[np.ndarray, int]:
    """The weights of `drift_error`, shape (tables, parts), and the lowest power that has one."""
    errors = [[drift_error(table, part) for part in parts] for table in tables]
    weights = np.array([[error.weight for error in row] for row in errors])
    powers = [error.power for row in errors for error in row if error.weight]
    return weights, min(powers, default=0)


@lru_cache(maxsize=64)
def coverage(table: CouplingTable, embedding: bool) -> float:
    """The total length of the fast solves of one step, as a multiple of H."""
    return float(sum(leg.end - leg.start for leg in list_legs(table, embedding)))
