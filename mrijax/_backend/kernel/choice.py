"""Whether a program is better off as a kernel than with XLA."""

from functools import cache
from math import prod
from typing import Any
from weakref import WeakKeyDictionary

from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

from mrijax._backend.kernel import host
from mrijax._backend.kernel.instructions import LIBRARY, Unsupported

# XLA fills its vectors with the entries of a larger array, and then no member waits for another.
_LARGEST_ARITHMETIC = 256
_ARITHMETIC = frozenset(("mul", "div", "dot_general", "integer_pow", "sqrt", *LIBRARY))
_sizes = WeakKeyDictionary[Jaxpr, tuple[int, int | None]]()


@cache
def _is_available() -> bool:
    try:
        host.machine()
    except Unsupported:
        return False
    return True


def _is_loop(equation: JaxprEqn) -> bool:
    return equation.primitive.name == "while" or equation.params.get("loop") is not None


def _largest_arithmetic(jaxpr: Jaxpr) -> tuple[int, int | None]:
    """The most entries in any arithmetic, and the most within a loop if there is one."""
    if jaxpr not in _sizes:
        anywhere, in_loops = [0], []
        for equation in jaxpr.eqns:
            if equation.primitive.name in _ARITHMETIC:
                variables: list[Any] = [*equation.invars, *equation.outvars]
                anywhere += [prod(x.aval.shape) for x in variables]
            elif equation.primitive.multiple_results:
                for whole, looped in map(_largest_arithmetic, jaxprs_in_params(equation.params)):
                    anywhere.append(whole)
                    in_loops.append(whole if _is_loop(equation) else looped)
        _sizes[jaxpr] = max(anywhere), max((x for x in in_loops if x is not None), default=None)
    return _sizes[jaxpr]


def suits_a_kernel(jaxpr: Jaxpr, repeated: bool = False) -> bool:
    """Whether a program loops over small arrays, or is the body of such a loop, on this CPU."""
    largest = _largest_arithmetic(jaxpr)[0 if repeated else 1]
    small = largest is not None and largest <= _LARGEST_ARITHMETIC
    return small and not jaxpr.effects and _is_available()
