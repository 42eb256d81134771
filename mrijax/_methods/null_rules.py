"""Weights on the slopes of a step that give zero for a smooth solution, to the embedding's order.

An embedded error estimate is one such null rule. Those here also weigh the slope at the step's end.
Two that are independent cannot both miss a jump or a kink in the slow term, wherever it lies.
"""

import numpy as np

from mrijax._methods.extension import accurate_columns, order_conditions, slow_method
from mrijax._methods.legs import list_columns
from mrijax._methods.tables import CouplingTable

# The length of each rule. It is small enough that the embedding sets the steps where all is smooth.
_SCALE = 0.05
_MOST_RULES = 2


def _null_space(rows: np.ndarray) -> np.ndarray:
    _, sizes, right = np.linalg.svd(rows)
    return right[int((sizes > 1e-7).sum()) :]


def null_rules(table: CouplingTable, parts: tuple[int, ...]) -> np.ndarray:
    """Shape (rules, columns + parts); the slopes at the end come last."""
    order = table.embedded_order or table.order
    conditions = order_conditions(slow_method(table)[list(parts)], order)
    rules = np.zeros((_MOST_RULES, len(list_columns(table, parts)) + len(parts)))
    for part in parts:
        chosen = accurate_columns(table, parts, part)
        rows = [one[:, list(chosen.values())] for one in conditions]
        spaces = (_null_space(np.concatenate(rows[:highest])) for highest in range(order, 0, -1))
        basis = next(space for space in spaces if np.abs(space[:, -1]).max(initial=0) > 1e-3)
        # Turn the basis so that its first rule weighs the end as much as any can.
        turned = np.linalg.qr(np.column_stack([basis[:, -1], np.eye(len(basis))]))[0].T @ basis
        rules[: len(turned), list(chosen)] = _SCALE * turned[:_MOST_RULES]
    return rules[np.abs(rules).sum(axis=1) > 0]
