"""The labels of elementwise operations, with real and imaginary parts kept apart."""

from collections.abc import Callable

import numpy as np

from mrijax._ir.primitives import Kind
from mrijax._ir.program import Operation
from mrijax._structure.folding import COMPARISONS
from mrijax._structure.graph import JUMPS, NONLINEAR, NONZERO, DependenceGraph, flagged

# The labels of a real array, or those of the real and imaginary parts of a complex one.
Parts = tuple[np.ndarray, ...]

_ZERO = np.zeros((), np.int32)


def is_elementwise(operation: Operation) -> bool:
    """Whether each entry of its result comes from the same entry of each operand."""
    if operation.name == "bitcast_convert_type":  # Between types of two sizes it adds an axis.
        return operation.inputs[0].shape == operation.outputs[0].shape
    # The Jacobian is taken by differentiation, so an identity that stops it is not linear.
    is_nonlinear_identity = operation.kind is Kind.IDENTITY and not operation.traits.linear
    return operation.kind is Kind.ELEMENTWISE or is_nonlinear_identity


def bilinear(
    graph: DependenceGraph,
    product: Callable[[np.ndarray, np.ndarray], np.ndarray],
    a: Parts,
    b: Parts,
) -> Parts:
    """A product of real or complex arrays, given that of real ones."""
    if len(a) == 1 or len(b) == 1:
        return tuple(product(left, right) for left in a for right in b)
    return (
        graph.join(product(a[0], b[0]), product(a[1], b[1])),
        graph.join(product(a[0], b[1]), product(a[1], b[0])),
    )


def elementwise(graph: DependenceGraph, operation: Operation, inputs: list[Parts]) -> Parts:
    """The labels of the result, which may still need broadcasting to its shape."""
    name = operation.name
    first = inputs[0]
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
        return (first[0] if name == "real" else first[1],)
    if name == "select_n":
        cases = map(graph.join, *inputs[1:])
        return tuple(graph.multiply(first[0] | NONZERO, part) for part in cases)
    if name == "convert_element_type":
        return _convert(graph, operation, first)
    labels = graph.join(*(part for one in inputs for part in one))
    # A value is compared with itself only to find NaN.
    is_nan = name in COMPARISONS and operation.inputs[0] is operation.inputs[1]
    jumps = operation.traits.jumps and not is_nan
    labels = flagged(labels, NONLINEAR | (JUMPS if jumps else 0))
    keeps_zero = operation.traits.keeps_zero or (power is not None and power > 0)
    if not keeps_zero:
        labels = labels | NONZERO
    return (labels,) * (2 if operation.outputs[0].kind == "c" else 1)


def _reciprocal(graph: DependenceGraph, parts: Parts) -> Parts:
    labels = flagged(graph.join(*parts), NONLINEAR) | NONZERO
    if len(parts) == 1:
        return (labels,)
    # That of a real number is real, and that of an imaginary number is imaginary.
    real = parts[0] != 0
    imaginary = parts[1] != 0
    return np.where(real | ~imaginary, labels, 0), np.where(imaginary, labels, 0)


def _convert(graph: DependenceGraph, operation: Operation, parts: Parts) -> Parts:
    (old,) = operation.inputs
    (new,) = operation.outputs
    if new.kind == "c":
        return parts if old.kind == "c" else (parts[0], _ZERO)
    if new.kind == "f" and new.dtype.itemsize >= 4:  # Coarser rounding is not linear enough.
        return parts[:1]
    truncates = old.kind in "fc" and new.kind in "biu"
    return (flagged(graph.join(*parts), NONLINEAR | (JUMPS if truncates else 0)),)
