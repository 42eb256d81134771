"""Turn a coupling table of any family into one list of legs.

A leg is one fast solve of a slow step, with any correction that follows it. Time within a slow step
is tau = (t - t_n) / H. A leg solves

    dv/dtau = H (f_fast + sum_k (tau - start)^k sum_j forcing[k, j] F_j)

from `start` to `end`, then adds H sum_j correction[j] F_j + H diagonal f_implicit(itself).
F_j is the slope of column j: one part of the slow term at one stage.
"""

from collections.abc import Iterator
from math import comb
from typing import NamedTuple

import numpy as np

from mrijax._methods.tables import CouplingTable

# The two parts of the slow term, as indices into the weights.
EXPLICIT = 0
IMPLICIT = 1


class Leg(NamedTuple):
    """One leg, with weights indexed by (part, stage)."""

    stage: int  # the one that the leg reaches; `table.stages` stands for the embedding
    restarts: bool  # from y_n; otherwise the leg starts from the last stage reached
    start: float
    end: float
    forcing: np.ndarray  # (K, 2, s)
    correction: np.ndarray  # (2, s)
    diagonal: float = 0


def _weights(table: CouplingTable, stage: int) -> np.ndarray:
    """The table's coefficients for one stage, shape (K, 2, s)."""
    if stage == table.stages:
        parts = [table.omega_embedded, table.gamma_embedded]
    else:
        parts = [None if part is None else part[:, stage] for part in (table.omega, table.gamma)]
    terms = max(len(part) for part in parts if part is not None)
    weights = np.zeros((terms, 2, table.stages))
    for index, part in enumerate(parts):
        if part is not None:
            weights[: len(part), index] = part
    return weights


def _stage_order(table: CouplingTable) -> list[int]:
    """The embedding goes before the last stage, since both start from the same state."""
    last = table.stages - 1
    embedding = [] if table.embedded_order is None else [table.stages]
    return [*range(1, last), *embedding, last]


def _stretched(weights: np.ndarray, width: float) -> np.ndarray:
    """The coefficients of p(x / width) / width, from those of p."""
    return weights / width ** np.arange(1, len(weights) + 1)[:, None, None]


def _split_diagonal(weights: np.ndarray, stage: int) -> tuple[np.ndarray, float]:
    """The weights of the slopes that are known, and that of the stage's own implicit slope."""
    correction = weights.copy()
    correction[IMPLICIT, stage] = 0
    return correction, weights[IMPLICIT, stage]


def _gark_legs(table: CouplingTable) -> Iterator[Leg]:
    """Each stage goes on from the one before. One of no length is a plain Runge-Kutta update."""
    for stage in _stage_order(table):
        weights = _weights(table, stage)
        position = min(stage, table.stages - 1)  # The embedding stands in the last stage's place.
        start = table.c[position - 1]
        end = table.c[position]
        if end > start:
            forcing = _stretched(weights, end - start)
            correction = np.zeros_like(weights[0])
            diagonal = 0.0
        else:
            forcing = np.zeros_like(weights)
            integral = np.tensordot(1 / np.arange(1, len(weights) + 1), weights, 1)
            correction, diagonal = _split_diagonal(integral, position)
        yield Leg(
            stage=stage,
            restarts=False,
            start=start,
            end=end,
            forcing=forcing,
            correction=correction,
            diagonal=diagonal,
        )


def _merk_legs(table: CouplingTable) -> Iterator[Leg]:
    """The stages of a group lie along one fast solve from y_n, which is cut at each of them."""
    times = np.append(table.c, 1)
    for group in table.groups or ():
        weights = _weights(table, group[0])
        powers = range(len(weights))
        start = 0.0
        for stage in group:
            # The binomial theorem turns powers of tau into powers of tau - start.
            recentre = [[comb(m, k) * start ** max(m - k, 0) for m in powers] for k in powers]
            yield Leg(
                stage=stage,
                restarts=stage == group[0],
                start=start,
                end=times[stage],
                forcing=np.tensordot(recentre, weights, 1),
                correction=np.zeros_like(weights[0]),
            )
            start = times[stage]


def _stage_restart_legs(table: CouplingTable) -> Iterator[Leg]:
    """Each stage starts from y_n. Omega forces with the whole slow term, and gamma corrects."""
    for stage in _stage_order(table):
        weights = _weights(table, stage)
        position = min(stage, table.stages - 1)
        omega_for_both_parts = weights[:, [EXPLICIT, EXPLICIT]]
        gamma = weights[0].copy()
        gamma[EXPLICIT] = 0
        correction, diagonal = _split_diagonal(gamma, position)
        yield Leg(
            stage=stage,
            restarts=True,
            start=0,
            end=table.c[position],
            forcing=_stretched(omega_for_both_parts, table.c[position]),
            correction=correction,
            diagonal=diagonal,
        )


def list_legs(table: CouplingTable, embedding: bool) -> list[Leg]:
    """The legs of one step, in order; the last one gives the solution."""
    family = {"MERK": _merk_legs, "IMEX-MRI-SR": _stage_restart_legs}.get(table.family, _gark_legs)
    return [leg for leg in family(table) if embedding or leg.stage < table.stages]


def list_columns(table: CouplingTable, parts: tuple[int, ...]) -> list[tuple[int, int]]:
    """The (part, stage) of each slope that some leg weights, in the order of their evaluation."""
    legs = list_legs(table, embedding=True)
    is_used = np.zeros((2, table.stages), bool)
    is_used[:, 0] = True  # The loop always has the slopes at y_n.
    for leg in legs:
        is_used |= leg.forcing.any(axis=0) | (leg.correction != 0)
    stages = [0] + [leg.stage for leg in legs if leg.stage < table.stages]
    return [(part, stage) for stage in stages for part in parts if is_used[part, stage]]
