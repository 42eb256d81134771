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

# Two order conditions that agree to this many decimals are one.
_DECIMALS = 13
# Published coefficients meet their order conditions to about 1e-9. A singular value below this is a
# zero, and dividing by it would give huge weights.
_LEAST_SINGULAR_VALUE = 1e-6
_ZERO_WEIGHT = 1e-12
# Beyond this order, the embedding's is enough, and a further term would cost in every leg.
_HIGHEST_FULL_ORDER = 4


def slow_method(table: CouplingTable) -> np.ndarray:
    """The Runge-Kutta matrices, shape (2, s, s), that the table becomes when f_fast is zero."""
    matrices = np.zeros((2, table.stages, table.stages))
    previous = 0
    for leg in list_legs(table, embedding=False):
        powers = np.arange(1, len(leg.forcing) + 1)
        integral = np.tensordot((leg.end - leg.start) ** powers / powers, leg.forcing, 1)
        row = matrices[:, 0 if leg.restarts else previous] + integral + leg.correction
        row[IMPLICIT, leg.stage] += leg.diagonal
        matrices[:, leg.stage] = row
        previous = leg.stage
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
        trees.append(np.unique(np.round(grafts, _DECIMALS), axis=0))
    return trees


def _solve_in_turn(conditions: list[np.ndarray]) -> np.ndarray:
    """Meet each order's conditions as well as the lower orders leave room for."""
    unknowns = conditions[0].shape[1]
    weights = np.zeros((unknowns, len(conditions)))
    freedom = np.eye(unknowns)  # Its columns span the changes that keep the lower orders.
    for power, rows in enumerate(conditions):
        left, singular_values, right = np.linalg.svd(rows @ freedom)
        rank = int((singular_values > _LEAST_SINGULAR_VALUE).sum())
        miss = np.eye(len(conditions))[power] - rows @ weights
        least_squares = left[:, :rank].T @ miss / singular_values[:rank, None]
        weights += freedom @ right[:rank].T @ least_squares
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
    order = min(table.order, max(table.embedded_order or table.order, _HIGHEST_FULL_ORDER))
    conditions = order_conditions(slow_method(table)[list(parts)], order)
    weights = np.zeros((order, len(list_columns(table, parts)) + len(parts)))
    for part in parts:
        stage_of_column = accurate_columns(table, parts, part)
        stages = list(stage_of_column.values())
        weights[:, list(stage_of_column)] = _solve_in_turn([rows[:, stages] for rows in conditions])
    degree = np.flatnonzero(np.abs(weights).sum(axis=1) > _ZERO_WEIGHT).max()
    return weights[: degree + 1]
