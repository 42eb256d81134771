"""The labels of elementwise operations, with real and imaginary parts kept apart."""

from collections.abc import Callable

import numpy as np

from mrijax._ir.program import Operation
from mrijax._structure.folding import COMPARISONS
from mrijax._structure.graph import JUMPS, NONLINEAR, NONZERO, Graph, flagged

Parts = tuple[np.ndarray, ...]

# These give zero where all their inputs are zero.
_KEEP_ZERO = frozenset(
    """
    abs asin asinh atan atanh cbrt ceil clamp erf erf_inv expm1 floor log1p max min or
    reduce_precision round sign sin sinh sqrt square stop_gradient tan tanh xor
    """.split()  # noqa: SIM905
)
_JUMPING = frozenset(("ceil", "floor", "rem", "round", "sign", *COMPARISONS))
_OTHERS = frozenset(
    """
    add add_any and complex conj convert_element_type div imag integer_pow mul neg real select_n sub

    acos acosh atan2 bessel_i0e bessel_i1e cos cosh digamma erfc exp exp2 igamma igammac is_finite
    lgamma log logistic nextafter not one_minus_square polygamma polynomial pow rsqrt shift_left
    shift_right_arithmetic shift_right_logical zeta
    """.split()  # noqa: SIM905
)
ELEMENTWISE = _KEEP_ZERO | _JUMPING | _OTHERS
_ZERO = np.zeros((), np.int32)


def bilinear(
    graph: Graph, product: Callable[[np.ndarray, np.ndarray], np.ndarray], a: Parts, b: Parts
) -> Parts:
    """A product of real or complex arrays, given that of real ones."""
    if len(a) == 1 or len(b) == 1:
        return tuple(product(left, right) for left in a for right in b)
    return (
        graph.join(product(a[0], b[0]), product(a[1], b[1])),
        graph.join(product(a[0], b[1]), product(a[1], b[0])),
    )


def elementwise(graph: Graph, operation: Operation, inputs: list[Parts]) -> Parts:
    """The labels of the result, which may still need broadcasting to its shape."""
    name, first = operation.name, inputs[0]
    power = operation.params["y"] if name == "integer_pow" else None
    if name in ("neg", "conj") or power == 1:
        return first
    if name in ("add", "add_any", "sub"):
        return tuple(map(graph.join, *inputs))
    if name in ("mul", "and"):
        return bilinear(graph, graph.multiply, *inputs)
    if name == "div":
        return bilinear(graph, graph.multiply, first, _reciprocal(graph, inputs[1]))
    if name == "complex":
        return (*first, *inputs[1])
    if name in ("real", "imag"):
        return (first[name == "imag"],)
    if name == "select_n":
        cases = map(graph.join, *inputs[1:])
        return tuple(graph.multiply(first[0] | NONZERO, part) for part in cases)
    if name == "convert_element_type":
        return _convert(graph, operation, first)
    labels = graph.join(*(part for one in inputs for part in one))
    # A value is compared with itself only to find NaN.
    is_nan = name in COMPARISONS and operation.inputs[0] is operation.inputs[1]
    labels = flagged(labels, NONLINEAR | (JUMPS if name in _JUMPING and not is_nan else 0))
    if name not in _KEEP_ZERO and (power is None or power <= 0):
        labels = labels | NONZERO
    return (labels,) * (2 if operation.outputs[0].kind == "c" else 1)


def _reciprocal(graph: Graph, parts: Parts) -> Parts:
    labels = flagged(graph.join(*parts), NONLINEAR) | NONZERO
    if len(parts) == 1:
        return (labels,)
    # That of a real number is real, and that of an imaginary number is imaginary.
    real, imaginary = parts[0] != 0, parts[1] != 0
    return np.where(real | ~imaginary, labels, 0), np.where(imaginary, labels, 0)


def _convert(graph: Graph, operation: Operation, parts: Parts) -> Parts:
    old, new = operation.inputs[0], operation.outputs[0]
    if new.kind == "c":
        return (*parts, _ZERO)[:2]
    if new.kind == "f" and new.dtype.itemsize >= 4:
        return parts[:1]
    truncates = old.kind in "fc" and new.kind in "biu"
    return (flagged(graph.join(*parts), NONLINEAR | (JUMPS if truncates else 0)),)
