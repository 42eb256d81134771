"""Algebra that spares an operation, or that brings an index into the form of an address."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from mrijax._kernel.graph.instructions import BOOL, INDEX
from mrijax._kernel.graph.nodes import Bounds, Scalar


def simplified(op: str, args: Sequence[Scalar]) -> Scalar | None:
    """A simpler node with the same value, for operands that are not all constants."""
    if op == "select":
        return _selection(*args)
    if len(args) != 2:
        return None
    x, y = args
    if x.value is not None and op in ("add", "mul", "and", "or"):
        x, y = y, x
    simpler = None if y.value is None else _with_a_constant(op, x, y)
    if simpler is None and x.bounds and y.bounds:
        simpler = _by_bounds(op, x, y, x.bounds, y.bounds)
    if simpler is None and x.dtype == INDEX:
        simpler = _of_ramps(op, x, y)
    return simpler


def _selection(flag: Scalar, yes: Scalar, no: Scalar) -> Scalar | None:
    if flag.value is not None:
        return yes if flag.value else no
    if yes.dtype == BOOL and yes.value is not None:
        return flag | no if yes.value else ~flag & no
    if no.dtype == BOOL and no.value is not None:
        return ~flag | yes if no.value else flag & yes
    return yes if yes is no else None


def _with_a_constant(op: str, x: Scalar, constant: Scalar) -> Scalar | None:
    """Zero times x is not among these, since x may be NaN. XLA too takes x + 0 for x."""
    if constant.value == 0 and op in ("add", "sub", "or", "xor"):
        return x
    if constant.value == 1 and op in ("mul", "div"):
        return x
    if x.dtype == BOOL and op in ("and", "or"):
        return x if op == "and" and constant.value else constant
    if x.dtype.kind != "i":
        return None
    # The constant in an index goes last, where an address can absorb it.
    if op == "sub":
        return x + -constant
    if op in ("add", "mul") and (parts := split_constant(x)):
        rest, offset = parts
        return rest + (offset + constant) if op == "add" else rest * constant + offset * constant
    return None


def split_constant(x: Scalar) -> tuple[Scalar, Scalar] | None:
    """The two terms of a sum with a constant, the constant last."""
    if x.op != "add":
        return None
    left, right = x.args
    if left.value is not None:
        return right, left
    return None if right.value is None else (left, right)


def _by_bounds(op: str, x: Scalar, y: Scalar, of_x: Bounds, of_y: Bounds) -> Scalar | None:
    """These remove the checks on an index that is known to be in range."""
    never_above = of_x[1] <= of_y[0]
    never_below = of_x[0] >= of_y[1]
    always_below = of_x[1] < of_y[0]
    always_above = of_x[0] > of_y[1]
    if op in ("min", "max") and (never_above or never_below):
        return x if never_above == (op == "min") else y
    if op == "lt" and (always_below or never_below):
        return x.graph.constant(always_below, BOOL)
    if op == "le" and (never_above or always_above):
        return x.graph.constant(never_above, BOOL)
    if op in ("eq", "ne") and (always_below or always_above):
        return x.graph.constant(op == "ne", BOOL)
    return None


def _of_ramps(op: str, x: Scalar, y: Scalar) -> Scalar | None:
    """Sums and multiples of ramps are ramps, and so can still be read from memory as one run."""
    if "ramp" not in (x.op, y.op):
        return None
    graph = x.graph
    if op in ("add", "sub"):
        first_x, step_x = x.args if x.op == "ramp" else (x, graph.index(0))
        first_y, step_y = y.args if y.op == "ramp" else (y, graph.index(0))
        return graph.ramp(graph.apply(op, first_x, first_y), graph.apply(op, step_x, step_y))
    if op == "mul" and y.value is not None:
        first, step = x.args
        return graph.ramp(first * y, step * y)
    return None


def simplified_conversion(x: Scalar, dtype: np.dtype) -> Scalar | None:
    """JAX counts in 64 bits and the kernel's indices have 32. This sees through the round trip."""
    if not x.bounds or not _holds(dtype, x.bounds):
        return None
    if x.op == "convert" and x.args[0].bounds:
        return x.graph.cast("convert", x.args[0], dtype)
    parts = split_constant(x)
    if parts and all(part.bounds and _holds(dtype, part.bounds) for part in parts):
        rest, offset = (x.graph.cast("convert", part, dtype) for part in parts)
        return rest + offset
    return None


def bounds(op: str, args: Sequence[Scalar], dtype: np.dtype) -> Bounds | None:
    """The range of an integer result, if the ranges of its operands show one."""
    if op == "select":
        args = args[1:]
    if op in ("min", "max"):
        pick = min if op == "min" else max
        lows, highs = zip(*(x.bounds or _limits(dtype) for x in args), strict=True)
        return pick(lows), pick(highs)
    ranges = [x.bounds for x in args if x.bounds]
    if not ranges or len(ranges) < len(args):
        return None
    if op == "ramp":
        reach = ranges[1][0] * (args[0].graph.width - 1)
        ends = [*ranges[0], *(end + reach for end in ranges[0])]
    elif op in ("convert", "select"):
        ends = [end for both in ranges for end in both]
    elif op == "add":
        ends = [a + b for a in ranges[0] for b in ranges[1]]
    elif op == "sub":
        ends = [a - b for a in ranges[0] for b in ranges[1]]
    elif op == "mul":
        ends = [a * b for a in ranges[0] for b in ranges[1]]
    elif op == "div" and ranges[0][0] >= 0 and ranges[1][0] > 0:
        ends = [a // b for a in ranges[0] for b in ranges[1]]
    elif op == "rem" and ranges[0][0] >= 0 and ranges[1][0] > 0:
        ends = [0, ranges[1][1] - 1]
    else:
        return None
    found = min(ends), max(ends)
    return found if _holds(dtype, found) else None


@cache
def _limits(dtype: np.dtype) -> Bounds:
    return int(np.iinfo(dtype).min), int(np.iinfo(dtype).max)


def _holds(dtype: np.dtype, wanted: Bounds) -> bool:
    if dtype.kind not in "iu":
        return False
    low, high = _limits(dtype)
    return low <= wanted[0] and wanted[1] <= high
