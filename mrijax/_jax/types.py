"""Names for the kinds of value that pass between the layers."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

from jax import Array

# The user's own pytree, such as `y0` or `args`, of which nothing is known.
PyTree: TypeAlias = Any
# Arrays in tuples, named tuples, lists and dictionaries, as a loop carries them.
ArrayTree: TypeAlias = Array | Sequence["ArrayTree"] | Mapping[str, "ArrayTree"] | None

# A real scalar in the precision of the solve: a time, or the length of a step.
Time: TypeAlias = Array
# The state as one real array, or anything of its shape, such as a slope or an error.
Vector: TypeAlias = Array
# A boolean scalar.
Flag: TypeAlias = Array
# An integer scalar: a count, an index or a code.
Count: TypeAlias = Array
# A traced function of (t, y). It is also a pytree, whose leaves are the values that it closes over.
Term: TypeAlias = Callable[[Time, Vector], Vector]

# The parameters of a JAX primitive, whose types JAX leaves to each primitive.
Params: TypeAlias = Mapping[str, Any]
