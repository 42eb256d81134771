"""The legs of one or more tables as arrays, for one rolled loop that serves them all."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from mrijax._methods.drift import drift_error
from mrijax._methods.extension import extension_weights
from mrijax._methods.legs import Leg, list_columns, list_legs
from mrijax._methods.null_rules import null_rules
from mrijax._methods.tables import CouplingTable


class LegArrays(NamedTuple):
    """Each field has the axes (leg, table) in front. The last columns are the slopes at the end."""

    column: Any  # (2,): where each part's slope at the leg's end goes; -1 if nothing uses it
    restarts: Any
    needs_fast_rate: Any  # f_fast at the leg's start is not known from an earlier leg
    start: Any
    end: Any
    forcing: Any  # (K, columns)
    weighted: Any  # the columns that the forcing weighs, padded with others
    correction: Any  # (columns,)
    diagonal: Any
    is_aside: Any  # the embedding or the extension
    gives_solution: Any
    extends: Any
    counts_locally: Any  # its sub-step errors enter the LASA estimate


def _widen(weights: np.ndarray, parts: int, columns: int) -> np.ndarray:
    """Put zeros before the weights of the end's slopes, up to this many columns."""
    zeros = np.zeros((*weights.shape[:-1], columns - weights.shape[-1]))
    return np.concatenate([weights[..., :-parts], zeros, weights[..., -parts:]], axis=-1)


def _width(tables: tuple[CouplingTable, ...], parts: tuple[int, ...]) -> int:
    return max(len(list_columns(table, parts)) for table in tables) + len(parts)


def _fast_rate_needs(legs: list[Leg], stages: int) -> Iterator[bool]:
    known = True  # The stepper evaluates f_fast at y_n.
    for leg in legs:
        solves = leg.end > leg.start
        yield solves and not (known or leg.restarts)
        if leg.stage < stages:
            known = (solves or known) and not (leg.correction.any() or leg.diagonal)


def _rows(table: CouplingTable, parts: tuple[int, ...], embedding: bool, width: int) -> list[Any]:
    legs, columns = list_legs(table, embedding), list_columns(table, parts)
    part, stage = np.array(columns).T
    counts_locally = [leg.stage < table.stages for leg in legs]
    if not all(counts_locally) and not legs[-1].restarts:
        # As Fish and Reynolds ran it, the embedding's solve stands in for the last stage's.
        counts_locally[-2:] = True, False
    place = {column: index for index, column in enumerate(columns)}
    spare = width - len(columns)
    rows, needs = [], _fast_rate_needs(legs, table.stages)
    for leg, counts in zip(legs, counts_locally, strict=True):
        row = LegArrays(
            column=[place.get((p, leg.stage), -1) for p in (0, 1)],
            restarts=leg.restarts,
            needs_fast_rate=next(needs),
            start=leg.start,
            end=leg.end,
            forcing=np.pad(leg.forcing[:, part, stage], ((0, 0), (0, spare))),
            weighted=None,
            correction=np.pad(leg.correction[part, stage], (0, spare)),
            diagonal=leg.diagonal,
            is_aside=leg.stage == table.stages,
            gives_solution=leg is legs[-1],
            extends=False,
            counts_locally=counts,
        )
        rows.append(row)
    return rows


def _idle(width: int) -> LegArrays:
    weights = np.zeros((1, width)), None, np.zeros(width)
    return LegArrays([-1, -1], False, False, 0, 0, *weights, 0, False, False, False, False)


@lru_cache(maxsize=64)
def stack_legs(
    tables: tuple[CouplingTable, ...],
    parts: tuple[int, ...],
    embedding: bool,
    closes: bool,
    extends: bool,
) -> LegArrays:
    """The legs for an equation with these parts of the slow term.

    With `closes`, the slope at the solution has columns. With `extends`, one more leg holds the
    forcing of the continuous extension.
    """
    width = _width(tables, parts)
    lists = [_rows(table, parts, embedding, width) for table in tables]
    longest = max(map(len, lists))
    for table, rows in zip(tables, lists, strict=True):
        # Idle legs go where the tables' evaluations of the slow term stay side by side.
        last = len(rows) - 1 - embedding
        rows[last:last] = [_idle(width)] * (longest - len(rows))
        if closes:
            ends = {part: width - len(parts) + index for index, part in enumerate(parts)}
            rows[-1] = rows[-1]._replace(column=[ends.get(p, -1) for p in (0, 1)])
        if extends:
            forcing = _widen(extension_weights(table, parts), len(parts), width)
            flags = {"restarts": True, "is_aside": True, "extends": True}
            rows.append(_idle(width)._replace(forcing=forcing, **flags))
    terms = max(len(row.forcing) for rows in lists for row in rows)

    most = max(row.forcing.any(axis=0).sum() for rows in lists for row in rows)

    def padded(row: LegArrays) -> LegArrays:
        forcing = np.pad(row.forcing, ((0, terms - len(row.forcing)), (0, 0)))
        weighted = np.argsort(~forcing.any(axis=0), kind="stable")[:most]
        return row._replace(forcing=forcing, weighted=weighted)

    def stacked(field: str) -> np.ndarray:
        values = np.array([[getattr(padded(row), field) for row in rows] for rows in lists])
        kind = (
            bool if values.dtype == bool else np.int32 if field in ("column", "weighted") else float
        )
        return values.astype(kind).swapaxes(0, 1)

    legs = LegArrays._make(map(stacked, LegArrays._fields))
    shared = legs.column.max(axis=1, keepdims=True)
    assert ((legs.column == shared) | (legs.column < 0)).all()
    return legs


@lru_cache(maxsize=64)
def stack_null_rules(tables: tuple[CouplingTable, ...], parts: tuple[int, ...]) -> np.ndarray:
    """The null rules of each table on the columns of `stack_legs`: (tables, rules, columns)."""
    rules = [_widen(null_rules(one, parts), len(parts), _width(tables, parts)) for one in tables]
    most = max(map(len, rules))
    return np.array([np.pad(one, ((0, most - len(one)), (0, 0))) for one in rules])


@lru_cache(maxsize=64)
def stack_drift_errors(
    tables: tuple[CouplingTable, ...], parts: tuple[int, ...]
) -> tuple[np.ndarray, int]:
    """The weights of `drift_error`, shape (tables, parts), and the lowest power that has one."""
    errors = [[drift_error(table, part) for part in parts] for table in tables]
    powers = [one.power for row in errors for one in row if one.weight]
    return np.array([[one.weight for one in row] for row in errors]), min(powers, default=0)


@lru_cache(maxsize=64)
def coverage(table: CouplingTable, embedding: bool) -> float:
    """How far the fast solves of one step go together, in units of tau."""
    return float(sum(leg.end - leg.start for leg in list_legs(table, embedding)))
