"""Special functions that no C library has, in terms of those that it does."""

from functools import cache
from math import inf, nan, pi, sqrt

import numpy as np
import scipy.special

from mrijax._kernel.graph.elementary import horner
from mrijax._kernel.graph.nodes import Scalar, call, select


def _half_turn(x: Scalar) -> tuple[Scalar, Scalar]:
    """r and (-1)**n, where x = n + r for the nearest integer n. The subtraction is exact."""
    n = call("round_even", x)
    is_even = call("floor", 0.5 * n).equals(0.5 * n)
    return x - n, select(is_even, x.like(1), -1)


def sinpi(x: Scalar) -> Scalar:
    """sin(pi x), which at an integer is a zero with the sign of x."""
    r, sign = _half_turn(x)
    return select(r.equals(0), call("copysign", r, x), sign * call("sin", pi * r))


def cospi(x: Scalar) -> Scalar:
    """cos(pi x), which half way between two integers is +0."""
    r, sign = _half_turn(x)
    gap = 0.5 - abs(r)
    return select(gap.equals(0), 0, sign * call("sin", pi * gap))


# From here on, the first term that the asymptotic series of digamma leaves out is below 1e-16.
_ASYMPTOTIC_FROM = 10
_ASYMPTOTIC_TERMS = 7


def digamma(x: Scalar) -> Scalar:
    """By reflection, recurrence and the asymptotic series: DLMF 5.5.4, 5.5.2 and 5.11.2."""
    is_reflected = x < 0
    near = select(is_reflected, 1 - x, x)
    far = near + _ASYMPTOTIC_FROM
    bernoulli = scipy.special.bernoulli(2 * _ASYMPTOTIC_TERMS)
    coefficients = [bernoulli[2 * k] / (2 * k) for k in range(1, _ASYMPTOTIC_TERMS + 1)]
    inverse = 1 / far
    square = inverse * inverse
    value = call("log", far) - 0.5 * inverse - square * horner(square, coefficients)
    for k in reversed(range(_ASYMPTOTIC_FROM)):
        value = value - 1 / (near + k)
    reflected = value - pi * cospi(x) / sinpi(x)
    is_pole = is_reflected & call("floor", x).equals(x)
    return select(is_pole, nan, select(is_reflected, reflected, value))


# The constant of Winitzki's approximation to erf, whose inverse is then within 0.2%.
_WINITZKI = 0.147
# Each step of Halley's method triples the digits. Two would not quite do far out in the tail.
_HALLEY_STEPS = 3


def erf_inv(y: Scalar) -> Scalar:
    size = abs(y)
    w = -call("log1p", -size * size) * (1 / _WINITZKI)
    b = 2 / (pi * _WINITZKI) - 0.5 * _WINITZKI * w
    x = call("sqrt", w / (call("sqrt", b * b + w) + b))
    for _ in range(_HALLEY_STEPS):
        # Near 1, only the complement keeps the digits of the residual.
        residual = select(size < 0.5, call("erf", x) - size, (1 - size) - call("erfc", x))
        newton = residual * (sqrt(pi) / 2) * call("exp", x * x)
        x = x - newton / (1 + x * newton)
    return call("copysign", select(size.equals(1), inf, x), y)


# As in Cephes, a scaled Bessel function is one Chebyshev series in x up to here, and beyond it
# another in 1 / x. With this many terms both have converged to rounding.
_BESSEL_SPLIT = 8.0
_BESSEL_TERMS = 30


@cache
def _bessel_series(order: int) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients that interpolate SciPy's function, divided by its behaviour at each end."""
    function = (scipy.special.i0e, scipy.special.i1e)[order]
    nodes = np.cos(pi * (np.arange(_BESSEL_TERMS) + 0.5) / _BESSEL_TERMS)
    near = _BESSEL_SPLIT * (nodes + 1) / 2
    far = 2 * _BESSEL_SPLIT / (nodes + 1)
    fit = np.polynomial.chebyshev.chebfit
    return (
        fit(nodes, function(near) / near**order, _BESSEL_TERMS - 1),
        fit(nodes, function(far) * np.sqrt(far), _BESSEL_TERMS - 1),
    )


def scaled_bessel(order: int, x: Scalar) -> Scalar:
    """exp(-|x|) I(x), for the modified Bessel function of order 0 or 1."""
    size = abs(x)
    is_near = size <= _BESSEL_SPLIT
    u = select(is_near, size * (2 / _BESSEL_SPLIT), 2 * _BESSEL_SPLIT / size) - 1
    coefficients = [
        select(is_near, x.like(near), far) for near, far in zip(*_bessel_series(order), strict=True)
    ]
    # This is Clenshaw's recurrence.
    later = x.like(0)
    current = coefficients[-1]
    for coefficient in coefficients[-2:0:-1]:
        later, current = current, 2 * u * current + (coefficient - later)
    total = u * current + (coefficients[0] - later)
    near_factor = size if order else x.like(1)
    value = total * select(is_near, near_factor, 1 / call("sqrt", size))
    return call("copysign", value, x) if order else value
