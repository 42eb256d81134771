"""A forcing polynomial that follows the slow term across a whole step.

The fast solves of a step are only right at their ends. To get values inside it, the fast problem
is solved once more from y_n, forced by the derivative of a continuous extension of the slow
Runge-Kutta method. The extension also uses the slope at the step's end, which the next step needs
anyway.
"""

from itertools import product

import numpy as np

from mrijax._methods.legs import IMPLICIT, list_columns, list_legs
from mrijax._methods.tables import CouplingTable


def slow_method(table: CouplingTable) -> np.ndarray:
    """The Runge-Kutta matrices, shape (2, s, s), that the table becomes when f_fast is zero."""
    matrices, previous = np.zeros((2, table.stages, table.stages)), 0
    for leg in list_legs(table, embedding=False):
        powers = np.arange(1, len(leg.forcing) + 1)
        integral = np.tensordot((leg.end - leg.start) ** powers / powers, leg.forcing, 1)
        row = matrices[:, 0 if leg.restarts else previous] + integral + leg.correction
        row[IMPLICIT, leg.stage] += leg.diagonal
        matrices[:, leg.stage], previous = row, leg.stage
    return matrices


def order_conditions(matrices: np.ndarray, order: int) -> list[np.ndarray]:
    """Per order q, the rows r with r . b'(tau) = tau^(q - 1), one for each rooted tree."""
    trees = [np.ones((1, matrices.shape[-1]))]
    for size in range(2, order + 1):
        # Each tree is a smaller one with one more branch grafted on its root.
        grafts = [
            trunk * (matrix @ branch) * length
            for length in range(1, size)
            for trunk, branch, matrix in product(
                trees[size - length - 1], trees[length - 1], matrices
            )
        ]
        trees.append(np.unique(np.round(grafts, 13), axis=0))
    return trees


def _solve_in_turn(conditions: list[np.ndarray]) -> np.ndarray:
    """Meet each order's conditions as well as the lower orders leave room for."""
    unknowns = conditions[0].shape[1]
    weights, freedom = np.zeros((unknowns, len(conditions))), np.eye(unknowns)
    for power, rows in enumerate(conditions):
        left, sizes, right = np.linalg.svd(rows @ freedom)
        rank = int((sizes > 1e-6).sum())
        miss = np.eye(len(conditions))[power] - rows @ weights
        weights += freedom @ right[:rank].T @ (left[:, :rank].T @ miss / sizes[:rank, None])
        freedom = freedom @ right[rank:].T
        if not freedom.size:
            break
    return weights.T


def accurate_columns(table: CouplingTable, parts: tuple[int, ...], part: int) -> dict[int, int]:
    """The stage of each column of one part that is fit to interpolate, the end's included."""
    columns = list_columns(table, parts) + [(one, table.stages - 1) for one in parts]
    # The early stages of MERK are of low order, and its last leg does without them.
    last_forcing = np.abs(list_legs(table, embedding=False)[-1].forcing).sum(axis=0) > 0
    accurate = last_forcing if table.family == "MERK" else np.ones_like(last_forcing)
    return {
        index: stage
        for index, (own, stage) in enumerate(columns)
        if own == part and (accurate[part, stage] or stage == table.stages - 1)
    }


def extension_weights(table: CouplingTable, parts: tuple[int, ...]) -> np.ndarray:
    """Coefficients of tau^k, shape (K, columns + parts); the slopes at the end come last."""
    # Beyond order 4, the embedding's is enough, and a further term would cost in every leg.
    order = min(table.order, max(table.embedded_order or table.order, 4))
    conditions = order_conditions(slow_method(table)[list(parts)], order)
    weights = np.zeros((order, len(list_columns(table, parts)) + len(parts)))
    for part in parts:
        chosen = accurate_columns(table, parts, part)
        stages = list(chosen.values())
        weights[:, list(chosen)] = _solve_in_turn([rows[:, stages] for rows in conditions])
    return weights[: np.flatnonzero(np.abs(weights).sum(axis=1) > 1e-12).max() + 1]
