"""JAX's elementwise operations on one entry, with XLA's results for special values."""

import operator
from collections.abc import Callable
from functools import partial
from math import inf, log, pi
from typing import TypeAlias

import numpy as np

from mrijax._kernel.graph.elementary import horner
from mrijax._kernel.graph.instructions import BOOL, LIBRARY
from mrijax._kernel.graph.nodes import Scalar, call, select
from mrijax._kernel.rules import numbers, special
from mrijax._kernel.rules.numbers import (
    Complex,
    Value,
    convert,
    convert_real,
    maximum,
    minimum,
    multiply,
    total_order,
    where,
)
from mrijax._kernel.unsupported import Unsupported

EntryRule: TypeAlias = Callable[..., Value]


def _divide(op: str, a: Scalar, b: Scalar) -> Scalar:
    """A quotient or a remainder."""
    if a.dtype.kind == "f":
        if op == "rem":
            return call("fmod", a, b)
        # XLA too multiplies by the inverse of a constant.
        inverse = None if b.value is None else np.reciprocal(b.value)
        return a * inverse if inverse is not None and np.isfinite(inverse) else a / b
    # The processor would trap on an integer division by zero, or on one that overflows.
    by_zero = b.equals(0)
    would_trap = by_zero
    if a.dtype.kind == "i":
        would_trap |= a.equals(np.iinfo(a.dtype).min) & b.equals(-1)
    result = call(op, a, select(would_trap, 1, b))
    return select(by_zero, a if op == "rem" else ~a.like(0), result)


def _shift(op: str, x: Scalar, by: Scalar) -> Scalar:
    bits = 8 * x.dtype.itemsize
    is_within = (by >= 0) & (by < bits)
    shifted = call(op, x, select(is_within, by, bits - 1))
    return shifted if op == "shift_right_arithmetic" else select(is_within, shifted, 0)


def _integer_power(x: Value, y: int) -> Value:
    if y < 0:
        return entry_rule("div", isinstance(x, Complex))(x.like(1), _integer_power(x, -y))
    if y < 2:
        return x if y else x.like(1)
    even_part = _integer_power(multiply(x, x), y // 2)
    return multiply(even_part, x) if y % 2 else even_part


# Up to this, a whole exponent is cheaper as products, and they lose at most two last places.
_LARGEST_WHOLE_POWER = 4


def _power(x: Scalar, y: Scalar) -> Value:
    if x.dtype.kind != "f":
        raise Unsupported("`pow` of integers")
    y = convert_real(y, x.dtype)
    if y.value in range(-1, _LARGEST_WHOLE_POWER + 1) and y.integer is not None:
        return _integer_power(x, y.integer)
    return call("pow", x, y)


def _select_case(which: Scalar, *cases: Value) -> Value:
    if which.dtype == BOOL:
        return where(which, cases[-1], cases[0])
    chosen = cases[0]
    for i in range(1, len(cases)):
        chosen = where(which >= i, cases[i], chosen)
    return chosen


def _complex_quotient(x: Complex, y: Complex) -> Complex:
    """Smith's method, which does not square the divisor."""
    is_upright = abs(y.re) >= abs(y.im)
    x, y = (numbers.as_complex(where(is_upright, z, Complex(z.im, -z.re))) for z in (x, y))
    ratio = select(y.re.equals(0), 0, y.im / y.re)
    scale = y.re + y.im * ratio
    return Complex((x.re + x.im * ratio) / scale, (x.im - x.re * ratio) / scale)


def _complex_exp(z: Complex) -> Complex:
    size = call("exp", z.re)
    return Complex(size * call("cos", z.im), select(z.im.equals(0), 0, size * call("sin", z.im)))


def _complex_expm1(z: Complex) -> Complex:
    half_sine = call("sin", z.im * 0.5)
    real = call("expm1", z.re) * call("cos", z.im) - 2 * half_sine * half_sine
    return Complex(real, _complex_exp(z).im)


def _complex_abs(z: Complex) -> Scalar:
    return call("hypot", z.re, z.im)


def _in_half_turns(op: str, *args: Scalar) -> Scalar:
    return call(op, *args) / pi


_OF_EITHER: dict[str, EntryRule] = {
    "add": numbers.add,
    "add_any": numbers.add,
    "sub": operator.sub,
    "mul": multiply,
    "neg": operator.neg,
    "square": lambda x: x * x,
    "one_minus_square": lambda x: (x.like(1) + x) * (x.like(1) - x),
    "fmuladd": lambda a, b, c: a * b + c,
    "select_n": _select_case,
    "integer_pow": _integer_power,
    "convert_element_type": lambda x, new_dtype: convert(x, np.dtype(new_dtype)),
}
_OF_REALS: dict[str, EntryRule] = {
    **_OF_EITHER,
    **{op: partial(call, op) for op in (*LIBRARY, "sqrt", "floor", "ceil", "eq", "ne", "fma")},
    **{op: partial(_divide, op) for op in ("div", "rem")},
    **{
        op: partial(_shift, op)
        for op in ("shift_left", "shift_right_logical", "shift_right_arithmetic")
    },
    **{op: getattr(operator, op) for op in ("lt", "le", "gt", "ge", "xor")},
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "lt_to": lambda a, b: total_order(a) < total_order(b),
    "le_to": lambda a, b: total_order(a) <= total_order(b),
    "eq_to": lambda a, b: total_order(a).equals(total_order(b)),
    "max": maximum,
    "min": minimum,
    "clamp": lambda low, x, high: minimum(maximum(x, low), high),
    "abs": lambda x: abs(x) if x.dtype.kind == "f" else select(x < 0, -x, x),
    "sign": lambda x: select(x > 0, 1, select(x < 0, -x.like(1), x)),
    "is_finite": lambda x: abs(x) < inf,
    "round": lambda x, rounding_method: call("round_even" if rounding_method else "round_away", x),
    "pow": _power,
    "polynomial": lambda x, *coefficients: horner(x, coefficients),
    "rsqrt": lambda x: 1 / call("sqrt", x),
    "logistic": lambda x: 1 / (1 + call("exp", -x)),
    "exp2m1": lambda x: select(abs(x) < 1, call("expm1", x * log(2)), call("exp2", x) - 1),
    "log2p1": lambda x: call("log1p", x) / log(2),
    "sinpi": special.sinpi,
    "cospi": special.cospi,
    "tanpi": lambda x: special.sinpi(x) / special.cospi(x),
    **{f"{op}pi": partial(_in_half_turns, op) for op in ("asin", "acos", "atan", "atan2")},
    "digamma": special.digamma,
    "erf_inv": special.erf_inv,
    "bessel_i0e": partial(special.scaled_bessel, 0),
    "bessel_i1e": partial(special.scaled_bessel, 1),
    "complex": Complex,
    "bitcast_convert_type": lambda x, new_dtype: x.graph.cast("bitcast", x, np.dtype(new_dtype)),
}
_OF_COMPLEX: dict[str, EntryRule] = {
    **_OF_EITHER,
    "div": _complex_quotient,
    "real": lambda z: z.re,
    "imag": lambda z: z.im,
    "conj": lambda z: Complex(z.re, -z.im),
    "abs": _complex_abs,
    "eq": lambda a, b: a.re.equals(b.re) & a.im.equals(b.im),
    "ne": lambda a, b: a.re.differs(b.re) | a.im.differs(b.im),
    "exp": _complex_exp,
    "expm1": _complex_expm1,
    "log": lambda z: Complex(call("log", _complex_abs(z)), call("atan2", z.im, z.re)),
}
# The parameters that the rules take. The others change no value.
PARAMETERS = ("y", "new_dtype", "rounding_method")


def entry_rule(name: str, is_complex: bool) -> EntryRule:
    """The function for a JAX primitive, on complex operands or on others."""
    rule = (_OF_COMPLEX if is_complex else _OF_REALS).get(name)
    if rule is None:
        raise Unsupported(f"the operation `{name}`" + (" of complex numbers" if is_complex else ""))
    return rule
