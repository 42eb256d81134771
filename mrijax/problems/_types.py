"""Names for what a user gives to a `Problem`."""

from collections.abc import Callable
from typing import Any, TypeAlias

from jax import Array

# The user's own pytree, such as `y0` or `args`, of which nothing is known.
PyTree: TypeAlias = Any
# A term of the equation, f(t, y, args), which returns a pytree like y.
Field: TypeAlias = Callable[[Array, PyTree, PyTree], PyTree]
