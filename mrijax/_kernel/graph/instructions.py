"""The scalar instructions of a kernel: how NumPy folds each, and how LLVM spells it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

BOOL, INDEX = np.dtype(bool), np.dtype(np.int32)
TYPES: dict[np.dtype, str] = {
    BOOL: "i1",
    np.dtype(np.float32): "float",
    np.dtype(np.float64): "double",
    **{np.dtype(f"{kind}{size}"): f"i{8 * size}" for kind in "iu" for size in (1, 2, 4, 8)},
}


class Instruction(NamedTuple):
    """In the texts, `t` is the type of the last operand and `s` its suffix in an intrinsic."""

    fold: Callable[..., Any]
    floating: str | None = None
    signed: str | None = None
    unsigned: str | None = None

    def text(self, dtype: np.dtype) -> str | None:
        """The spelling for operands of this type."""
        if dtype.kind == "f":
            return self.floating
        return self.signed if dtype.kind == "i" else self.unsigned or self.signed


def _binary(fold: Callable[..., Any], *names: str | None) -> Instruction:
    return Instruction(fold, *(name and name + " {t} {0}, {1}" for name in names))


def _intrinsic(fold: Callable[..., Any], name: str) -> Instruction:
    return Instruction(fold, "call {t} @llvm." + name + ".{s}({t} {0})")


def _divide(a: Any, b: Any) -> Any:
    return a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b


def _shift_right(kind: str) -> Callable[..., Any]:
    return lambda a, b: (a.view(f"{kind}{a.itemsize}") >> int(b)).view(a.dtype)


def _round_away(x: Any) -> Any:
    return np.trunc(x) + np.copysign(abs(x - np.trunc(x)) >= 0.5, x)


_SELECT = "select {c} {0}, {t} {1}, {t} {2}"
COMPARISONS = {
    "eq": _binary(np.equal, "fcmp oeq", "icmp eq"),
    "ne": _binary(np.not_equal, "fcmp une", "icmp ne"),
    "lt": _binary(np.less, "fcmp olt", "icmp slt", "icmp ult"),
    "le": _binary(np.less_equal, "fcmp ole", "icmp sle", "icmp ule"),
}
# Like XLA, these allow a fused multiply-add and no other liberty with rounding.
INSTRUCTIONS = COMPARISONS | {
    "add": _binary(np.add, "fadd contract", "add"),
    "sub": _binary(np.subtract, "fsub contract", "sub"),
    "mul": _binary(np.multiply, "fmul contract", "mul"),
    "div": _binary(_divide, "fdiv", "sdiv", "udiv"),
    "rem": _binary(np.fmod, None, "srem", "urem"),
    "and": _binary(np.bitwise_and, None, "and"),
    "or": _binary(np.bitwise_or, None, "or"),
    "xor": _binary(np.bitwise_xor, None, "xor"),
    "shift_left": _binary(np.left_shift, None, "shl"),
    "shift_right_logical": _binary(_shift_right("u"), None, "lshr"),
    "shift_right_arithmetic": _binary(_shift_right("i"), None, "ashr"),
    "neg": Instruction(np.negative, "fneg {t} {0}", "sub {t} zeroinitializer, {0}"),
    "select": Instruction(np.where, _SELECT, _SELECT),
    "abs": _intrinsic(np.abs, "fabs"),
    "sqrt": _intrinsic(np.sqrt, "sqrt"),
    "floor": _intrinsic(np.floor, "floor"),
    "ceil": _intrinsic(np.ceil, "ceil"),
    "round_even": _intrinsic(np.rint, "roundeven"),
    "round_away": _intrinsic(_round_away, "round"),
}
# Functions of floats that come from the target's maths library, by their names in C.
LIBRARY: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("exp", "exp2", "expm1", "log", "log1p", "cbrt")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"a{x}": getattr(np, f"arc{x}") for x in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    "atan2": np.arctan2,
    "pow": np.power,
    "fmod": np.fmod,
    "hypot": np.hypot,
    "nextafter": np.nextafter,
    "erf": math.erf,
    "erfc": math.erfc,
}


def conversion(old: np.dtype, new: np.dtype) -> str:
    """LLVM's name for the conversion of a number that the new type can hold."""
    if old.kind == "f" and new.kind == "f":
        return "fpext" if new.itemsize > old.itemsize else "fptrunc"
    if old.kind == "f":
        return "fptosi" if new.kind == "i" else "fptoui"
    if new.kind == "f":
        return "sitofp" if old.kind == "i" else "uitofp"
    if old == BOOL or new.itemsize > old.itemsize:
        return "sext" if old.kind == "i" else "zext"
    return "trunc" if new.itemsize < old.itemsize else "bitcast"
