"""Names for what the tools hand on to the solver."""

from collections.abc import Callable
from typing import Any, TypeAlias

from jax import Array

import mrijax

# The user's own pytree, such as `y0` or `args`, of which nothing is known.
PyTree: TypeAlias = Any
# A term of the equation, f(t, y, args).
Field: TypeAlias = Callable[[Array, PyTree, PyTree], PyTree]
# The options `method` and `norm` of `mrijax.solve`.
MethodOption: TypeAlias = str | mrijax.CouplingTable | None
NormOption: TypeAlias = str | Callable[[PyTree], Array]
