"""The scalar instructions of a kernel: how NumPy folds each, and how LLVM spells it."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.special
from numpy.typing import ArrayLike

BOOL = np.dtype(bool)
INDEX = np.dtype(np.int32)
TYPES: dict[np.dtype, str] = {
    BOOL: "i1",
    np.dtype(np.float32): "float",
    np.dtype(np.float64): "double",
    **{np.dtype(f"{kind}{size}"): f"i{8 * size}" for kind in "iu" for size in (1, 2, 4, 8)},
}

Fold: TypeAlias = Callable[..., ArrayLike]


class Instruction(NamedTuple):
    """An operation on constants, and its text for each kind of number that it takes.

    In a text, `{0}` and `{1}` are the operands. `{t}` is the type of the last operand, `{s}` is
    that type's suffix in the name of an intrinsic, and `{c}` is the type of a flag.
    """

    fold: Fold
    floating: str | None = None
    signed: str | None = None
    unsigned: str | None = None  # if it differs from `signed`

    def text(self, dtype: np.dtype) -> str | None:
        """The spelling for operands of this type."""
        if dtype.kind == "f":
            return self.floating
        if dtype.kind == "i":
            return self.signed
        return self.unsigned or self.signed


def _binary(fold: Fold, *names: str | None) -> Instruction:
    return Instruction(fold, *(name and name + " {t} {0}, {1}" for name in names))


def _intrinsic(fold: Fold, *names: str, arity: int = 1) -> Instruction:
    operands = ", ".join(f"{{t}} {{{i}}}" for i in range(arity))
    return Instruction(fold, *(f"call {{t}} @llvm.{name}.{{s}}({operands})" for name in names))


def _divide(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Integers are divided towards zero, as in C."""
    return a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b


def _shift_right(kind: str) -> Fold:
    return lambda a, b: (a.view(f"{kind}{a.itemsize}") >> int(b)).view(a.dtype)


def _round_away(x: np.ndarray) -> np.ndarray:
    return np.trunc(x) + np.copysign(abs(x - np.trunc(x)) >= 0.5, x)


def _maximum(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """As in IEEE 754 and XLA, +0 is the larger of the two zeros."""
    return np.where(a == b, b if np.signbit(a) else a, np.maximum(a, b))


def _minimum(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.where(a == b, a if np.signbit(a) else b, np.minimum(a, b))


_SELECT = "select {c} {0}, {t} {1}, {t} {2}"
COMPARISONS = {
    "eq": _binary(np.equal, "fcmp oeq", "icmp eq"),
    "ne": _binary(np.not_equal, "fcmp une", "icmp ne"),
    "lt": _binary(np.less, "fcmp olt", "icmp slt", "icmp ult"),
    "le": _binary(np.less_equal, "fcmp ole", "icmp sle", "icmp ule"),
}
INSTRUCTIONS = COMPARISONS | {
    # Like XLA, these allow a fused multiply-add and take no other liberty with rounding.
    "add": _binary(np.add, "fadd contract", "add"),
    "sub": _binary(np.subtract, "fsub contract", "sub"),
    "mul": _binary(np.multiply, "fmul contract", "mul"),
    # This turns -0 into +0, and so is kept apart from the sums that are simplified away.
    "add_zero": Instruction(lambda x: x + 0, "fadd contract {t} {0}, zeroinitializer"),
    # Arithmetic in twice the precision has to know which products are rounded.
    "rounded_mul": _binary(np.multiply, "fmul"),
    "fma": _intrinsic(lambda a, b, c: np.longdouble(a) * b + c, "fma", arity=3),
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
    "max": _intrinsic(_maximum, "maximum", "smax", "umax", arity=2),
    "min": _intrinsic(_minimum, "minimum", "smin", "umin", arity=2),
    "copysign": _intrinsic(np.copysign, "copysign", arity=2),
    "abs": _intrinsic(np.abs, "fabs"),
    "sqrt": _intrinsic(np.sqrt, "sqrt"),
    "floor": _intrinsic(np.floor, "floor"),
    "ceil": _intrinsic(np.ceil, "ceil"),
    "round_even": _intrinsic(np.rint, "roundeven"),
    "round_away": _intrinsic(_round_away, "round"),
}
# Functions of floats that every target's maths library has, by their names in C.
LIBRARY: dict[str, Fold] = {
    **{name: getattr(np, name) for name in ("exp", "exp2", "expm1", "log", "log2", "log1p")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"a{x}": getattr(np, f"arc{x}") for x in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    "atan2": np.arctan2,
    "cbrt": np.cbrt,
    "pow": np.power,
    "fmod": np.fmod,
    "hypot": np.hypot,
    "nextafter": np.nextafter,
    "erf": scipy.special.erf,
    "erfc": scipy.special.erfc,
    "lgamma": lambda x: np.inf if np.isinf(x) else scipy.special.gammaln(x),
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
