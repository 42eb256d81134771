"""Turn a coupling table of any family into one list of legs.

Time within a slow step is tau = (t - t_n) / H. A leg solves

    dv/dtau = H (f_fast + sum_k (tau - start)^k sum_j forcing[k, j] F_j)

from `start` to `end`, then adds H sum_j correction[j] F_j + H diagonal f_implicit(itself).
F_j is the slope of column j: one part of the slow term at one stage.
"""

from collections.abc import Iterator
from math import comb
from typing import NamedTuple

import numpy as np

from mrijax._methods.tables import CouplingTable

EXPLICIT, IMPLICIT = 0, 1


class Leg(NamedTuple):
    """One leg, with weights indexed by (part, stage)."""

    stage: int  # `table.stages` stands for the embedding
    restarts: bool  # from y_n; otherwise from the last stage reached
    start: float
    end: float
    forcing: np.ndarray  # (K, 2, s)
    correction: np.ndarray  # (2, s)
    diagonal: float


def _rows(table: CouplingTable, stage: int) -> np.ndarray:
    """The weights of one stage, shape (K, 2, s)."""
    if stage == table.stages:
        parts = [table.omega_embedded, table.gamma_embedded]
    else:
        parts = [None if part is None else part[:, stage] for part in (table.omega, table.gamma)]
    rows = np.zeros((max(len(part) for part in parts if part is not None), 2, table.stages))
    for index, part in enumerate(parts):
        if part is not None:
            rows[: len(part), index] = part
    return rows


def _stage_order(table: CouplingTable) -> list[int]:
    """The embedding goes before the last stage, since both start from the same state."""
    last = table.stages - 1
    return [*range(1, last), *([] if table.embedded_order is None else [last + 1]), last]


def _stretched(rows: np.ndarray, width: float) -> np.ndarray:
    """Coefficients of p(x / width) / width."""
    return rows / width ** np.arange(1, len(rows) + 1)[:, None, None]


def _split_diagonal(weights: np.ndarray, stage: int) -> tuple[np.ndarray, float]:
    correction = weights.copy()
    correction[IMPLICIT, stage] = 0
    return correction, weights[IMPLICIT, stage]


def _gark_legs(table: CouplingTable) -> Iterator[Leg]:
    for stage in _stage_order(table):
        rows, own = _rows(table, stage), min(stage, table.stages - 1)
        start, end = table.c[own - 1], table.c[own]
        if end > start:
            yield Leg(stage, False, start, end, _stretched(rows, end - start), 0 * rows[0], 0)
        else:
            integral = np.tensordot(1 / np.arange(1, len(rows) + 1), rows, 1)
            yield Leg(stage, False, start, end, 0 * rows, *_split_diagonal(integral, own))


def _merk_legs(table: CouplingTable) -> Iterator[Leg]:
    times = np.append(table.c, 1)
    for group in table.groups or ():
        rows, start = _rows(table, group[0]), 0.0
        powers = range(len(rows))
        for stage in group:
            recentre = [[comb(m, k) * start ** max(m - k, 0) for m in powers] for k in powers]
            forcing = np.tensordot(recentre, rows, 1)
            yield Leg(stage, stage == group[0], start, times[stage], forcing, 0 * rows[0], 0)
            start = times[stage]


def _stage_restart_legs(table: CouplingTable) -> Iterator[Leg]:
    for stage in _stage_order(table):
        rows, own = _rows(table, stage), min(stage, table.stages - 1)
        # Omega weights the whole slow term; gamma corrects the implicit part afterwards.
        forcing = _stretched(rows[:, [EXPLICIT, EXPLICIT]], table.c[own])
        gamma = np.stack([0 * rows[0, IMPLICIT], rows[0, IMPLICIT]])
        yield Leg(stage, True, 0, table.c[own], forcing, *_split_diagonal(gamma, own))


def list_legs(table: CouplingTable, embedding: bool) -> list[Leg]:
    """The legs of one step, in order; the last one gives the solution."""
    family = {"MERK": _merk_legs, "IMEX-MRI-SR": _stage_restart_legs}.get(table.family, _gark_legs)
    return [leg for leg in family(table) if embedding or leg.stage < table.stages]


def list_columns(table: CouplingTable, parts: tuple[int, ...]) -> list[tuple[int, int]]:
    """The (part, stage) of each slope that some leg weights, in the order of their evaluation."""
    legs = list_legs(table, embedding=True)
    used = sum(np.abs(leg.forcing).sum(axis=0) + np.abs(leg.correction) for leg in legs)
    used = np.asarray(used) + (np.arange(table.stages) == 0)[None]
    stages = [0, *(leg.stage for leg in legs if leg.stage < table.stages)]
    return [(part, stage) for stage in stages for part in parts if used[part, stage]]
