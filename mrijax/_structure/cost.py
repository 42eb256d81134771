"""The cost of a term, from the cost model."""

from mrijax._ir.cost import cost

__all__ = ["cost"]
