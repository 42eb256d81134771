"""Evaluate operations on constants in NumPy, to learn masks and indices without compiling."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mrijax._ir.program import Operation


class Constant(NamedTuple):
    """A known array. If it is not `exact`, XLA may round it otherwise than NumPy did."""

    array: np.ndarray
    exact: bool = True


def _divide(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """XLA rounds a quotient of integers towards zero, and NumPy rounds it down."""
    return a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b


COMPARISONS: dict[str, Callable[..., np.ndarray]] = {
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
}
_EXACT: dict[str, Callable[..., np.ndarray]] = {
    "abs": np.abs,
    "and": np.bitwise_and,
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "max": np.maximum,
    "min": np.minimum,
    "neg": np.negative,
    "not": np.invert,
    "or": np.bitwise_or,
    "stop_gradient": np.asarray,
    "xor": np.bitwise_xor,
}
_DISCONTINUOUS: dict[str, Callable[..., np.ndarray]] = {
    "ceil": np.ceil,
    "floor": np.floor,
    "rem": np.fmod,
    "sign": np.sign,
}
_ARITHMETIC: dict[str, Callable[..., np.ndarray]] = {
    "add": np.add,
    "mul": np.multiply,
    "square": np.square,
    "sub": np.subtract,
}
_ROUNDED: dict[str, Callable[..., np.ndarray]] = {
    "cos": np.cos,
    "div": _divide,
    "exp": np.exp,
    "sin": np.sin,
    "sqrt": np.sqrt,
}
# Two rounded numbers are told apart only if they differ by this many units in the last place.
# That allows for a chain of some tens of operations, each of which may be rounded differently.
_MARGIN = 64


def fold(operation: Operation, inputs: Sequence[Constant]) -> Constant | None:
    """The result of an operation on real constants, or None if it cannot be told for certain."""
    name = operation.name
    output = operation.outputs[0]
    arrays = [one.array for one in inputs]
    exact = all(one.exact for one in inputs)
    if any(one.kind not in "biuf" for one in (*operation.inputs, output)):
        return None
    if name in ("div", "rem") and not np.all(arrays[1]):
        return None
    if name == "iota":
        result = np.indices(output.shape, sparse=True)[operation.params["dimension"]]
    elif name in COMPARISONS and (exact or _apart(*arrays)):
        result = COMPARISONS[name](*arrays)
        exact = True
    elif name == "convert_element_type" and _converts(inputs[0], output.dtype):
        result = arrays[0]
    elif name in _EXACT or (name in _DISCONTINUOUS and exact):
        result = (_EXACT | _DISCONTINUOUS)[name](*arrays)
    elif name in _ARITHMETIC or name == "integer_pow":
        if name == "integer_pow":
            result = arrays[0] ** operation.params["y"]
        else:
            result = _ARITHMETIC[name](*arrays)
        exact = exact and all(map(_whole, (*arrays, result)))
    elif name in _ROUNDED:
        result = _ROUNDED[name](*arrays)
        exact = output.kind != "f"
    else:
        return None
    return Constant(np.broadcast_to(np.asarray(result).astype(output.dtype), output.shape), exact)


def _whole(x: np.ndarray) -> bool:
    """Whether arithmetic that meets only such numbers is free of rounding."""
    if x.dtype.kind != "f":
        return True
    return bool(np.all((x == np.round(x)) & (np.abs(x) <= 2.0 ** np.finfo(x.dtype).nmant)))


def _apart(a: np.ndarray, b: np.ndarray) -> bool:
    """Whether no rounding could change the outcome of comparing them."""
    scale = max(np.max(np.abs(x), initial=1.0) for x in (a, b))
    return bool(np.all(np.abs(a - b) > _MARGIN * np.finfo(a.dtype).eps * scale))


def _converts(x: Constant, dtype: np.dtype) -> bool:
    """Whether NumPy and XLA agree on a conversion."""
    if x.array.dtype.kind != "f":
        return True
    if dtype.kind == "f":
        return x.exact or dtype.itemsize <= x.array.dtype.itemsize
    return x.exact and bool(np.all(x.array.astype(dtype) == np.trunc(x.array)))
