"""The commonest elementary functions as straight-line arithmetic, to run on whole vectors.

A call to a library can cost as much as the function, since every vector register must be saved
around it, and most systems' libraries take one number at a time. These have no branch and no
table. Each reduces its argument to a short interval and evaluates a polynomial there, as in Muller,
Elementary Functions: Algorithms and Implementation. They need a fused multiply-add.

They are within 2 units in the last place, and `tanh` within 3. The error of `power` grows slowly
with exponents beyond 100. Zeros, infinities and NaN give what they give in C.
"""

from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import cache
from math import factorial, inf, log, nan, pi, sqrt

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from mrijax._kernel.graph.nodes import Operand, Scalar, bits_of, call, select

_LN2 = Fraction("0.69314718055994530941723212145817656807550013436026")
_HALF_PI = Fraction("1.57079632679489661923132169163975144209858469968755")
# Each Taylor series starts with this many terms, which is more than double precision needs.
_TERMS = 18
# Up to here, by the bytes of a float, three floats hold enough digits of pi to reduce an angle.
LARGEST_ANGLE = {4: 2.0**16, 8: 2.0**30}


def _fma(a: Scalar, b: Operand, c: Operand) -> Scalar:
    return call("fma", a, b, c)


def _pieces(number: Fraction, count: int, dtype: np.dtype) -> list[float]:
    """Floats of falling size, whose sum is the number to several times their precision."""
    pieces = []
    for _ in range(count):
        pieces.append(float(dtype.type(float(number))))
        number -= Fraction(pieces[-1])
    return pieces


@cache
def _economised(
    taylor: tuple[float, ...], interval: tuple[float, float], tolerance: float
) -> list[float]:
    """A polynomial of the least degree that is within the tolerance on the interval.

    This is Lanczos's economisation. Subtracting a multiple of a Chebyshev polynomial removes the
    leading term, and changes no value by more than that multiple.
    """
    coefficients = np.array(taylor)
    while True:
        degree = len(coefficients) - 1
        chebyshev = Chebyshev.basis(degree, interval).convert(kind=Polynomial).coef
        multiple = coefficients[-1] / chebyshev[-1]
        tolerance -= abs(multiple)
        if tolerance < 0:
            return list(coefficients)
        coefficients = (coefficients - multiple * chebyshev)[:-1]


def _series(
    x: Scalar, term: Callable[[int], float], interval: tuple[float, float], ulps: float
) -> Scalar:
    """The sum of term(n) x**n, to within so many times the spacing of floats at 1."""
    tolerance = ulps * float(np.finfo(x.dtype).eps)
    coefficients = _economised(tuple(map(term, range(_TERMS))), interval, tolerance)
    # The even and the odd terms are two chains of half the length, which run side by side.
    square = x * x
    return _fma(horner(square, coefficients[1::2]), x, horner(square, coefficients[::2]))


def horner(x: Scalar, coefficients: Sequence[Operand]) -> Scalar:
    """A polynomial, from its coefficients in rising order."""
    total = x.like(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def _from_bits(bits: Scalar) -> Scalar:
    return bits.graph.cast("bitcast", bits, np.dtype(f"f{bits.dtype.itemsize}"))


def _rounder(x: Scalar) -> float:
    """Adding this rounds a number to an integer, and leaves that in the last bits of the sum."""
    return 1.5 * 2.0 ** np.finfo(x.dtype).nmant


def _at_most(x: Scalar, limit: float) -> Scalar:
    return select(x > limit, limit, x)


def _at_least(x: Scalar, limit: float) -> Scalar:
    return select(x < limit, limit, x)


def _biased_rounder(x: Scalar, shift: int) -> Scalar:
    """A rounder that leaves, in place of an integer n, the exponent bits of 2**(n + shift)."""
    return x.like(_rounder(x) + np.finfo(x.dtype).maxexp - 1 + shift)


def _reduce_exponent(
    x: Scalar, rounder: Scalar, correction: Scalar | None = None
) -> tuple[Scalar, Scalar]:
    """With x = n ln 2 + r, this gives 2**(n + shift), which must be normal, and exp(r) - 1."""
    rounded = _fma(x, 1 / log(2), rounder)
    n = rounded - rounder
    r = x
    for piece in _pieces(_LN2, 2, x.dtype):
        r = _fma(n, -piece, r)
    if correction is not None:
        r = r + correction
    reach = log(2) / 2
    rest = _series(r, lambda k: 1 / factorial(k + 2), (-reach, reach), ulps=0.25)
    power_of_two = _from_bits(bits_of(rounded) << np.finfo(x.dtype).nmant)
    return power_of_two, _fma(r * r, rest, r)


def exp(x: Scalar, correction: Scalar | None = None) -> Scalar:
    """exp(x + correction), where the correction is below the last place of x."""
    limits = np.finfo(x.dtype)
    # Beyond these the result is infinite or zero anyway.
    x = _at_most(x, (limits.maxexp + 0.25) * log(2))
    x = _at_least(x, (limits.minexp - limits.nmant - 2) * log(2))
    # Near overflow and underflow 2**n is no normal float, so it is applied as two factors.
    shift = limits.nmant + 4
    is_positive = x > 0
    rounder = select(is_positive, _biased_rounder(x, -shift), _biased_rounder(x, shift))
    scale, small = _reduce_exponent(x, rounder, correction)
    return _fma(scale, small, scale) * select(is_positive, x.like(2.0**shift), 2.0**-shift)


def expm1(x: Scalar) -> Scalar:
    limits = np.finfo(x.dtype)
    within = _at_most(x, (limits.maxexp + 0.25) * log(2))
    within = _at_least(within, -(limits.nmant + 3) * log(2))
    half, small = _reduce_exponent(within, _biased_rounder(x, -1))
    # Below the precision the result is x itself, which also keeps the sign of a zero.
    return select(abs(x) < limits.epsneg, x, 2 * _fma(half, small, half - 0.5))


def tanh(x: Scalar) -> Scalar:
    """(exp(2x) - 1) / (exp(2x) + 1), which is 1 to all digits once exp(2x) is large."""
    twice = _at_most(2 * abs(x), (np.finfo(x.dtype).nmant + 4) * log(2))
    scale, small = _reduce_exponent(twice, _biased_rounder(x, 0))
    grown = _fma(scale, small, scale - 1)
    return call("copysign", grown / (grown + 2), x)


def _reduce_logarithm(x: Scalar) -> tuple[Scalar, Scalar]:
    """k and f, where a positive x is 2**k (1 + f), and 1 + f is within a factor sqrt(2) of 1."""
    limits = np.finfo(x.dtype)
    is_subnormal = x < limits.tiny
    normal = select(is_subnormal, x * 2.0**limits.nmant, x)
    lowest = bits_of(x.like(sqrt(0.5)))
    moved = bits_of(normal) + (bits_of(x.like(1)) - lowest)
    fraction = _from_bits((moved & (2**limits.nmant - 1)) + lowest) - 1
    # Many processors cannot convert a vector of long integers, so the exponent is placed in the
    # last bits of a large float, which is then subtracted.
    exponent = _from_bits((moved >> limits.nmant) | bits_of(x.like(_rounder(x))))
    bias = select(is_subnormal, _biased_rounder(x, limits.nmant), _biased_rounder(x, 0))
    return exponent - bias, fraction


def _atanh_tail(square: Scalar, ulps: float) -> Scalar:
    """(2 atanh(s) - 2 s) / s**3. With s = f / (2 + f), log(1 + f) is 2 atanh(s)."""
    largest = (sqrt(2) - 1) / (sqrt(2) + 1)
    return _series(square, lambda k: 2 / (2 * k + 3), (0, largest**2), ulps)


def _log1p_less_f(f: Scalar) -> Scalar:
    """log(1 + f) - f. It is small beside f, and so its rounding errors hardly count."""
    s = f / (2 + f)
    square = s * s
    half_square = 0.5 * f * f
    return s * (half_square + square * _atanh_tail(square, ulps=8)) - half_square


def _with_special_logarithms(x: Scalar, ordinary: Scalar) -> Scalar:
    not_positive = select(x.equals(0), x.like(-inf), nan)
    return select(x > 0, select(x < inf, ordinary, x), not_positive)


def logarithm(x: Scalar, correction: Scalar | None = None) -> Scalar:
    """log(x) + correction, where the correction is small."""
    k, f = _reduce_logarithm(x)
    high, low = _pieces(_LN2, 2, x.dtype)
    small = _fma(k, low, _log1p_less_f(f))
    if correction is not None:
        small = small + correction
    return _with_special_logarithms(x, _fma(k, high, f + small))


def log1p(x: Scalar) -> Scalar:
    """What rounding drops from 1 + x is put back, times the logarithm's slope."""
    rounded = 1 + x
    dropped = x - (rounded - 1)
    return select(x.equals(0), x, logarithm(rounded, dropped / rounded))


def log2(x: Scalar) -> Scalar:
    k, f = _reduce_logarithm(x)
    high, low = _pieces(1 / _LN2, 2, x.dtype)
    small = _fma(f, low, _log1p_less_f(f) * high)
    return _with_special_logarithms(x, k + _fma(f, high, small))


def _long_logarithm(x: Scalar) -> tuple[Scalar, Scalar]:
    """log(x) as the sum of two floats. A power magnifies its error by up to 700."""
    k, f = _reduce_logarithm(x)
    divisor = 2 + f
    divisor_low = (2 - divisor) + f
    inverse = 1 / divisor
    s = call("rounded_mul", f, inverse)
    s_low = (_fma(-s, divisor, f) - s * divisor_low) * inverse
    square = s * s
    tail = s * square * _atanh_tail(square, ulps=0.25) + 2 * s_low * (1 + square)
    # k has at most 11 bits, so its product with the first 40 bits of ln 2 is exact.
    ln2_high = Fraction(round(_LN2 * 2**40), 2**40)
    whole = k * float(ln2_high)
    leading = whole + 2 * s
    rest = ((whole - leading) + 2 * s) + _fma(k, float(_LN2 - ln2_high), tail)
    high = leading + rest
    return _with_special_logarithms(x, high), (leading - high) + rest


def _positive_power(x: Scalar, y: Scalar) -> Scalar:
    if x.dtype == np.float32:
        long_x, long_y = (x.graph.cast("convert", one, np.dtype(np.float64)) for one in (x, y))
        return x.graph.cast("convert", exp(long_y * logarithm(long_x)), x.dtype)
    high, low = _long_logarithm(x)
    product = call("rounded_mul", y, high)
    correction = _fma(y, low, _fma(y, high, -product))
    # Where the result is far out of range the correction is meaningless, and may be NaN.
    in_range = abs(product) < np.finfo(x.dtype).maxexp
    return exp(product, select(in_range, correction, 0))


def power(x: Scalar, y: Scalar) -> Scalar:
    size = abs(x)
    result = select(y.equals(0) | size.equals(1), 1, _positive_power(size, y))
    is_whole = call("floor", y).equals(y)
    is_odd = is_whole & call("floor", 0.5 * y).differs(0.5 * y)
    result = select(is_odd, call("copysign", result, x), result)
    return select((x < 0) & (size < inf) & ~is_whole, nan, result)


def _sine(x: Scalar, quarter_turns: int) -> Scalar:
    """sin(x + quarter_turns pi / 2), up to `LARGEST_ANGLE`."""
    rounded = _fma(x, 2 / pi, _rounder(x))
    n = rounded - _rounder(x)
    r = x
    for piece in _pieces(_HALF_PI, 3, x.dtype):
        r = _fma(n, -piece, r)
    square = r * r
    # The quotient above is itself rounded, so r can lie a little beyond pi / 4.
    interval = (0, (1.01 * pi / 4) ** 2)
    sine_tail = _series(square, lambda k: -((-1) ** k) / factorial(2 * k + 3), interval, ulps=0.125)
    cosine_tail = _series(
        square, lambda k: -((-1) ** k) / factorial(2 * k + 2), interval, ulps=0.125
    )
    sine = _fma(r * square, sine_tail, r)
    cosine = _fma(square, cosine_tail, 1)
    quadrant = bits_of(rounded) + quarter_turns
    value = select((quadrant & 1).equals(0), sine, cosine)
    sign = (quadrant & 2) << (8 * x.dtype.itemsize - 2)
    return _from_bits(bits_of(value) ^ sign)


def sin(x: Scalar) -> Scalar:
    return select(x.equals(0), x, _sine(x, 0))


def cos(x: Scalar) -> Scalar:
    return _sine(x, 1)


# By their names in C.
FUNCTIONS: dict[str, Callable[..., Scalar]] = {
    "cos": cos,
    "exp": exp,
    "expm1": expm1,
    "log": logarithm,
    "log1p": log1p,
    "log2": log2,
    "pow": power,
    "sin": sin,
    "tanh": tanh,
}
