"""Weights on the slopes of a step that give zero for a smooth solution, to the embedding's order.

An embedded error estimate is one such null rule. Those here also weigh the slope at the step's end.
Two that are independent cannot both miss a jump or a kink in the slow term, wherever it lies.
"""

import numpy as np

from mrijax._methods.extension import accurate_columns, order_conditions, slow_method
from mrijax._methods.legs import list_columns
from mrijax._methods.tables import CouplingTable

# The 2-norm of each rule. It is small enough that the embedding sets the steps where all is smooth.
_SCALE = 0.05
_MOST_RULES = 2
# Published coefficients meet their order conditions to about 1e-9, so a singular value below this
# is a zero.
_LEAST_SINGULAR_VALUE = 1e-7
# A rule that weighs the end by less than this does so only through such rounding.
_LEAST_END_WEIGHT = 1e-3


def _null_space(rows: np.ndarray) -> np.ndarray:
    _, singular_values, right = np.linalg.svd(rows)
    rank = int((singular_values > _LEAST_SINGULAR_VALUE).sum())
    return right[rank:]


def _basis_with_end(conditions: list[np.ndarray]) -> np.ndarray:
    """An orthonormal basis of the rules of the highest order at which one can weigh the end."""
    for order in range(len(conditions), 0, -1):
        basis = _null_space(np.concatenate(conditions[:order]))
        if np.abs(basis[:, -1]).max(initial=0) > _LEAST_END_WEIGHT:
            return basis
    raise AssertionError("The end's slope less the first is always a rule of order 1.")


def null_rules(table: CouplingTable, parts: tuple[int, ...]) -> np.ndarray:
    """Shape (rules, columns + parts); the slopes at the end come last."""
    order = table.embedded_order or table.order
    conditions = order_conditions(slow_method(table)[list(parts)], order)
    rules = np.zeros((_MOST_RULES, len(list_columns(table, parts)) + len(parts)))
    for part in parts:
        stage_of_column = accurate_columns(table, parts, part)
        stages = list(stage_of_column.values())
        basis = _basis_with_end([rows[:, stages] for rows in conditions])
        # Turn the basis so that its first rule weighs the end as much as any can.
        rotation, _ = np.linalg.qr(np.column_stack([basis[:, -1], np.eye(len(basis))]))
        turned = rotation.T @ basis
        rules[: len(turned), list(stage_of_column)] = _SCALE * turned[:_MOST_RULES]
    return rules[rules.any(axis=1)]
