"""JAX's elementwise operations on scalars, with XLA's results for special values."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import add, and_, ge, gt, invert, le, lt, mul, neg, or_, sub, xor
from typing import Any

import numpy as np

from mrijax._kernel.graph.instructions import BOOL, LIBRARY
from mrijax._kernel.graph.nodes import Graph, Scalar
from mrijax._kernel.unsupported import Unsupported


@dataclass(frozen=True)
class Complex:
    """A complex number as two real ones."""

    re: Scalar
    im: Scalar

    def __add__(self, other: "Complex") -> "Complex":
        return Complex(self.re + other.re, self.im + other.im)

    def __sub__(self, other: "Complex") -> "Complex":
        return Complex(self.re - other.re, self.im - other.im)

    def __neg__(self) -> "Complex":
        return Complex(-self.re, -self.im)

    def __mul__(self, other: "Complex") -> "Complex":
        a, b, c, d = self.re, self.im, other.re, other.im
        return Complex(a * c - b * d, a * d + b * c)

    def like(self, number: float) -> "Complex":
        """A real constant of this type."""
        return Complex(self.re.like(number), self.re.like(0))


Value = Any  # a Scalar or a Complex


def real_type(dtype: np.dtype) -> np.dtype:
    """The type of the scalars that make up a value."""
    return np.finfo(dtype).dtype if dtype.kind == "c" else dtype


def scalars(values: Iterable[Value]) -> list[Scalar]:
    """The scalars of these values, in order."""
    return [x for one in values for x in ((one.re, one.im) if type(one) is Complex else (one,))]


def take(source: Iterator[Scalar], dtype: np.dtype) -> Value:
    """Undo `scalars` for the next value."""
    return Complex(next(source), next(source)) if dtype.kind == "c" else next(source)


def constant(graph: Graph, number: Any, dtype: np.dtype) -> Value:
    """A number as a value."""
    if dtype.kind != "c":
        return graph.constant(number, dtype)
    return Complex(*(graph.constant(x, real_type(dtype)) for x in (number.real, number.imag)))


def call(op: str, *args: Scalar) -> Scalar:
    """An instruction or a library function."""
    return args[0].graph.apply(op, *args)


def where(flag: Scalar, yes: Value, no: Value) -> Value:
    """One of two values, either of which may be a plain number if the other is real."""
    if type(yes) is Complex:
        return Complex(where(flag, yes.re, no.re), where(flag, yes.im, no.im))
    typed = yes if type(yes) is Scalar else no
    return call("select", flag, typed.like(yes), typed.like(no))


def _extreme(beats: Callable[..., Scalar], a: Scalar, b: Any) -> Scalar:
    b = a.like(b)
    a, b = (a, b) if b.value is None else (b, a)  # A constant needs no test for NaN.
    best = where(beats(a, b), a, b)
    return where(a.differs(a), a, best) if a.dtype.kind == "f" else best


maximum, minimum = partial(_extreme, gt), partial(_extreme, lt)


def convert(x: Value, dtype: np.dtype) -> Value:
    """As in XLA, a float saturates on its way to an integer, and NaN becomes 0."""
    if dtype.kind == "c":
        parts = (x.re, x.im) if type(x) is Complex else (x, x.like(0))
        return Complex(*(convert(part, real_type(dtype)) for part in parts))
    if type(x) is Complex:
        return x.re.differs(0) | x.im.differs(0) if dtype == BOOL else convert(x.re, dtype)
    if x.dtype == dtype:
        return x
    if dtype == BOOL:
        return x.differs(0)
    if x.dtype == BOOL and dtype.kind == "f":
        return where(x, x.graph.constant(1, dtype), 0)
    if x.dtype.kind != "f" or dtype.kind == "f":
        return x.graph.cast("convert", x, dtype)
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    inside = x.graph.cast("convert", where((x > low) & (x < high), x, 0), dtype)
    return where(x >= high, high, where(x <= low, low, inside))


def _divide(op: str, a: Scalar, b: Scalar) -> Scalar:
    """The processor would trap on an integer division by zero, or on one that overflows."""
    if op == "div" and b.dtype.kind == "f" and b.value is not None and np.isfinite(1 / b.value):
        return a * (1 / b.value)  # as XLA does
    if a.dtype.kind == "f":
        return call("fmod" if op == "rem" else op, a, b)
    trap = zero = b.equals(0)
    if a.dtype.kind == "i":
        trap |= a.equals(np.iinfo(a.dtype).min) & b.equals(-1)
    return where(zero, a if op == "rem" else ~a.like(0), call(op, a, where(trap, 1, b)))


def _shift(op: str, x: Scalar, by: Scalar) -> Scalar:
    bits = 8 * x.dtype.itemsize
    within = (by >= 0) & (by < bits)
    shifted = call(op, x, where(within, by, bits - 1))
    return shifted if op == "shift_right_arithmetic" else where(within, shifted, 0)


def _integer_power(x: Value, y: int) -> Value:
    if y < 0:
        return operation("div", type(x) is Complex)(x.like(1), _integer_power(x, -y))
    if y < 2:
        return x if y else x.like(1)
    half = _integer_power(x * x, y // 2)
    return half * x if y % 2 else half


def _power(x: Scalar, y: Scalar) -> Scalar:
    if x.dtype.kind != "f":
        raise Unsupported("`pow` of integers")
    y = convert(y, x.dtype)
    return _integer_power(x, int(y.value)) if y.value in (-1, 0, 1, 2) else call("pow", x, y)


def total_order(x: Scalar) -> Scalar:
    """An integer that is ordered as the number is, with NaN beyond infinity."""
    if x.dtype.kind != "f":
        return x
    bits = x.graph.cast("bitcast", x, np.dtype(f"i{x.dtype.itemsize}"))
    return where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


def _select(which: Scalar, *cases: Value) -> Value:
    if which.dtype == BOOL:
        return where(which, cases[-1], cases[0])
    return reduce(lambda x, i: where(which >= i, cases[i], x), range(1, len(cases)), cases[0])


def _complex_quotient(x: Complex, y: Complex) -> Complex:
    """Smith's method, which does not square the divisor."""
    upright = call("abs", y.re) >= call("abs", y.im)
    x, y = (where(upright, z, Complex(z.im, -z.re)) for z in (x, y))
    ratio = where(y.re.equals(0), 0, y.im / y.re)
    scale = y.re + y.im * ratio
    return Complex((x.re + x.im * ratio) / scale, (x.im - x.re * ratio) / scale)


def _complex_exp(z: Complex) -> Complex:
    size = call("exp", z.re)
    return Complex(size * call("cos", z.im), where(z.im.equals(0), 0, size * call("sin", z.im)))


def _complex_expm1(z: Complex) -> Complex:
    half = call("sin", z.im * 0.5)
    return Complex(call("expm1", z.re) * call("cos", z.im) - 2 * half * half, _complex_exp(z).im)


def _complex_abs(z: Complex) -> Scalar:
    return call("hypot", z.re, z.im)


_ANY: dict[str, Callable[..., Value]] = {
    "sub": sub,
    "neg": neg,
    "square": lambda x: x * x,
    "one_minus_square": lambda x: (x.like(1) + x) * (x.like(1) - x),
    "select_n": _select,
    "integer_pow": _integer_power,
    "convert_element_type": lambda x, new_dtype: convert(x, np.dtype(new_dtype)),
}
_REAL: dict[str, Callable[..., Value]] = {
    **{op: partial(call, op) for op in (*LIBRARY, "sqrt", "floor", "ceil", "eq", "ne")},
    **{op: partial(_divide, op) for op in ("div", "rem")},
    **{
        op: partial(_shift, op)
        for op in ("shift_left", "shift_right_logical", "shift_right_arithmetic")
    },
    **{"lt": lt, "le": le, "gt": gt, "ge": ge, "and": and_, "or": or_, "xor": xor, "not": invert},
    **dict.fromkeys(("add", "add_any"), lambda a, b: a | b if a.dtype == BOOL else a + b),
    "lt_to": lambda a, b: total_order(a) < total_order(b),
    "le_to": lambda a, b: total_order(a) <= total_order(b),
    "eq_to": lambda a, b: total_order(a).equals(total_order(b)),
    "mul": mul,
    "max": maximum,
    "min": minimum,
    "clamp": lambda low, x, high: minimum(maximum(x, low), high),
    "abs": lambda x: call("abs", x) if x.dtype.kind == "f" else where(x < 0, -x, x),
    "sign": lambda x: where(x > 0, 1, where(x < 0, -x.like(1), x)),
    "is_finite": lambda x: call("abs", x) < np.inf,
    "round": lambda x, rounding_method: call("round_even" if rounding_method else "round_away", x),
    "pow": _power,
    "rsqrt": lambda x: 1 / call("sqrt", x),
    "logistic": lambda x: 1 / (1 + call("exp", -x)),
    "complex": Complex,
    "bitcast_convert_type": lambda x, new_dtype: x.graph.cast("bitcast", x, np.dtype(new_dtype)),
    **_ANY,
}
_COMPLEX: dict[str, Callable[..., Value]] = {
    "add": add,
    "add_any": add,
    "mul": mul,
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
    **_ANY,
}
NAMES = frozenset(_REAL) | frozenset(_COMPLEX)
PARAMETERS: Sequence[str] = ("y", "new_dtype", "rounding_method")  # The others change no value.


def operation(name: str, is_complex: bool) -> Callable[..., Value]:
    """The function for a JAX primitive, on complex operands or on others."""
    function = (_COMPLEX if is_complex else _REAL).get(name)
    if function is None:
        raise Unsupported(f"`{name}` of {'complex' if is_complex else 'real'} numbers")
    return function
