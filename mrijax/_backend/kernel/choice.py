"""Whether a program is better off as a kernel than with XLA."""

from functools import cache
from math import inf, prod
from typing import Any
from weakref import WeakKeyDictionary

from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

from mrijax._backend.kernel import host
from mrijax._backend.kernel.instructions import LIBRARY, Unsupported

# Up to this many entries, members share the vectors. A larger member fills them by itself.
_LARGEST_SMALL = 256
# Beyond this, XLA may share an operation out between cores.
_LARGEST_ARITHMETIC = 2**15
# A product with a matrix this large is best left to a library.
LARGE_MATRIX = 4096
_ARITHMETIC = frozenset(("mul", "div", "dot_general", "integer_pow", "sqrt", *LIBRARY))
_sizes = WeakKeyDictionary[Jaxpr, tuple[float, float | None]]()


@cache
def _is_available() -> bool:
    try:
        host.machine()
    except Unsupported:
        return False
    return True


def _is_loop(equation: JaxprEqn) -> bool:
    return equation.primitive.name == "while" or equation.params.get("loop") is not None


def _largest_arithmetic(jaxpr: Jaxpr) -> tuple[float, float | None]:
    """The most entries in any arithmetic, and the most within a loop if there is one."""
    if jaxpr not in _sizes:
        anywhere, in_loops = [0.0], []
        for equation in jaxpr.eqns:
            if equation.primitive.name in _ARITHMETIC:
                variables: list[Any] = [*equation.invars, *equation.outvars]
                size = max(prod(x.aval.shape) for x in variables)
                is_product = equation.primitive.name == "dot_general"
                anywhere.append(inf if is_product and size >= LARGE_MATRIX else size)
            elif equation.primitive.multiple_results:
                for whole, looped in map(_largest_arithmetic, jaxprs_in_params(equation.params)):
                    anywhere.append(whole)
                    in_loops.append(whole if _is_loop(equation) else looped)
        _sizes[jaxpr] = max(anywhere), max((x for x in in_loops if x is not None), default=None)
    return _sizes[jaxpr]


def is_small(jaxpr: Jaxpr, repeated: bool = False) -> bool:
    """Whether the loops of a program, or the body of one, work on few entries."""
    return (_largest_arithmetic(jaxpr)[0 if repeated else 1] or 0) <= _LARGEST_SMALL


def suits_a_kernel(jaxpr: Jaxpr, repeated: bool = False) -> bool:
    """Whether a program loops, or is the body of a loop, and is of a size for a kernel."""
    anywhere, in_loops = _largest_arithmetic(jaxpr)
    largest = anywhere if repeated else in_loops
    fits = largest is not None and largest <= _LARGEST_ARITHMETIC
    return fits and not jaxpr.effects and _is_available()
