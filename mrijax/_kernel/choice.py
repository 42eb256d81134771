"""Whether a program is better off as a kernel than with XLA."""

from collections.abc import Container
from functools import cache
from math import prod
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

from mrijax._kernel.graph.instructions import LIBRARY
from mrijax._kernel.targets import host
from mrijax._kernel.unsupported import Unsupported

# Up to this many entries, members share the vectors. A larger member fills them by itself.
_LARGEST_SMALL = 256
# Where matrix products are most of the work, a library does larger ones faster.
_LARGEST_WITH_MATRIX = 1024
# Beyond this, XLA may share an operation out between cores.
_LARGEST_ARITHMETIC = 2**15
LARGE_MATRIX = 4096
_LARGEST_MATRIX = 2**19  # Beyond the cache, members do better to share each pass over it.
# Fast steps run several times for each evaluation of the slow term, where a matrix is likeliest.
_RERUNS = 2
_ARITHMETIC = frozenset(("mul", "div", "dot_general", "fft", "integer_pow", "sqrt", *LIBRARY))


class _Arithmetic(NamedTuple):
    """Of a program's text, however often each operation runs."""

    largest: int = 0  # the most entries in any operation; a product counts by its sides
    entries: int = 0  # in all of those
    products: int = 0  # multiplications by the entries of large matrices
    matrices: frozenset[int] = frozenset()  # the sizes of those

    def plus(self, other: "_Arithmetic") -> "_Arithmetic":
        return _Arithmetic(
            max(self.largest, other.largest),
            self.entries + other.entries,
            self.products + other.products,
            self.matrices | other.matrices,
        )

    @property
    def is_mostly_products(self) -> bool:
        return self.products > _RERUNS * self.entries


_known = WeakKeyDictionary[Jaxpr, tuple[_Arithmetic, _Arithmetic]]()


@cache
def _is_available() -> bool:
    try:
        host.machine()
    except Unsupported:
        return False
    return True


def _is_loop(equation: JaxprEqn) -> bool:
    return equation.primitive.name == "while" or equation.params.get("loop") is not None


def _of_equation(equation: Any) -> _Arithmetic:
    size = max(prod(x.aval.shape) for x in (*equation.invars, *equation.outvars))
    if equation.primitive.name != "dot_general" or size > _LARGEST_MATRIX:
        return _Arithmetic(size, size)
    summed, left = equation.params["dimension_numbers"][0][0], equation.invars[0].aval.shape
    results, terms = prod(equation.outvars[0].aval.shape), prod(left[axis] for axis in summed)
    if size < LARGE_MATRIX:
        return _Arithmetic(max(results, terms), results * terms)
    return _Arithmetic(max(results, terms), 0, results * terms, frozenset([size]))


def _arithmetic(jaxpr: Jaxpr) -> tuple[_Arithmetic, _Arithmetic]:
    """That of the whole program, and that within its loops."""
    if jaxpr not in _known:
        anywhere = in_loops = _Arithmetic()
        for equation in jaxpr.eqns:
            if equation.primitive.name in _ARITHMETIC:
                anywhere = anywhere.plus(_of_equation(equation))
            elif equation.primitive.multiple_results:
                for whole, looped in map(_arithmetic, jaxprs_in_params(equation.params)):
                    anywhere = anywhere.plus(whole)
                    in_loops = in_loops.plus(whole if _is_loop(equation) else looped)
        _known[jaxpr] = anywhere, in_loops
    return _known[jaxpr]


def across_members(jaxpr: Jaxpr, repeated: bool = False, own_sizes: Container[int] = ()) -> bool:
    """Whether members should share the vectors, where each has arguments of `own_sizes`.

    They do if they are small, or if that lets them share each pass over their large matrices.
    """
    found = _arithmetic(jaxpr)[0 if repeated else 1]
    if any(size in own_sizes for size in found.matrices):
        return False
    return found.largest <= (_LARGEST_WITH_MATRIX if found.is_mostly_products else _LARGEST_SMALL)


def suits_a_kernel(jaxpr: Jaxpr, repeated: bool = False) -> bool:
    """Whether a program loops, or is the body of a loop, and is of a size for a kernel."""
    found = _arithmetic(jaxpr)[0 if repeated else 1]
    largest = _LARGEST_WITH_MATRIX if found.is_mostly_products else _LARGEST_ARITHMETIC
    return 0 < found.largest <= largest and not jaxpr.effects and _is_available()
