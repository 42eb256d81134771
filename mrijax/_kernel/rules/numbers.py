"""Real and complex values, and the few operations on them that most rules need."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mrijax._kernel.graph.builder import ScalarGraph
from mrijax._kernel.graph.instructions import BOOL
from mrijax._kernel.graph.nodes import Operand, Scalar, bits_of, call, select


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
        return Complex(
            re=self.re * other.re - self.im * other.im,
            im=self.re * other.im + self.im * other.re,
        )

    def like(self, number: float) -> "Complex":
        """A real constant of this type."""
        return Complex(self.re.like(number), self.re.like(0))


Value: TypeAlias = Scalar | Complex


def as_real(value: Value) -> Scalar:
    """A value whose type is known not to be complex."""
    assert isinstance(value, Scalar)
    return value


def as_complex(value: Value) -> Complex:
    """A value whose type is known to be complex."""
    assert isinstance(value, Complex)
    return value


def real_type(dtype: np.dtype) -> np.dtype:
    """The type of the scalars that make up a value."""
    return np.finfo(dtype).dtype if dtype.kind == "c" else dtype


def scalar_count(dtype: np.dtype) -> int:
    """How many scalars make up a value."""
    return 2 if dtype.kind == "c" else 1


def scalars(values: Iterable[Value]) -> list[Scalar]:
    """The scalars of these values, in order."""
    return [x for one in values for x in ((one.re, one.im) if isinstance(one, Complex) else (one,))]


def take(source: Iterator[Scalar], dtype: np.dtype) -> Value:
    """Undo `scalars` for the next value."""
    return Complex(next(source), next(source)) if dtype.kind == "c" else next(source)


def constant(graph: ScalarGraph, number: ArrayLike, dtype: np.dtype) -> Value:
    """A number as a value."""
    if dtype.kind != "c":
        return graph.constant(number, dtype)
    part = real_type(dtype)
    return Complex(graph.constant(np.real(number), part), graph.constant(np.imag(number), part))


def add(a: Value, b: Value) -> Value:
    """The sum of two values of one type. For flags it is "or"."""
    if isinstance(a, Complex):
        return a + as_complex(b)
    return a | as_real(b) if a.dtype == BOOL else a + as_real(b)


def plus_zero(x: Value) -> Value:
    """x + 0. XLA's sums start from +0, so that none of them is -0."""
    return call("add_zero", x) if isinstance(x, Scalar) and x.dtype.kind == "f" else x


def multiply(a: Value, b: Value) -> Value:
    """The product of two values of one type."""
    return a * as_complex(b) if isinstance(a, Complex) else a * as_real(b)


def where(flag: Scalar, yes: Value, no: Value) -> Value:
    """One of two values of one type."""
    if isinstance(yes, Complex):
        other = as_complex(no)
        return Complex(select(flag, yes.re, other.re), select(flag, yes.im, other.im))
    return select(flag, yes, as_real(no))


def maximum(a: Scalar, b: Operand) -> Scalar:
    """The larger of two numbers. As in XLA, NaN beats all, and +0 beats -0."""
    return _extreme(a, a.like(b), is_maximum=True)


def minimum(a: Scalar, b: Operand) -> Scalar:
    """The smaller of two numbers. As in XLA, NaN beats all, and -0 beats +0."""
    return _extreme(a, a.like(b), is_maximum=False)


def _extreme(a: Scalar, b: Scalar, is_maximum: bool) -> Scalar:
    """The instruction takes several steps on x86, so the common cases are spelled more cheaply."""
    if a.dtype == BOOL:
        return a | b if is_maximum else a & b
    if a.value is not None:
        a, b = b, a
    if a.dtype.kind != "f" or a.value is not None:
        return call("max" if is_maximum else "min", a, b)
    if b.value is not None:
        if np.isnan(b.value):
            return b
        # Any comparison with NaN is false, so NaN passes through.
        wins_a_tie = b.value == 0 and np.signbit(b.value) != is_maximum
        low, high = (a, b) if is_maximum else (b, a)
        return select(low <= high if wins_a_tie else low < high, b, a)
    if is_maximum and a.op == b.op == "abs":
        # Without their signs, floats are ordered as their bits are, with NaN at the top.
        return a.graph.cast("bitcast", call("max", bits_of(a), bits_of(b)), a.dtype)
    return call("max" if is_maximum else "min", a, b)


def convert(x: Value, dtype: np.dtype) -> Value:
    """A value in another type."""
    if isinstance(x, Complex) and dtype == BOOL:
        return x.re.differs(0) | x.im.differs(0)
    if dtype.kind != "c":
        return convert_real(x.re if isinstance(x, Complex) else x, dtype)
    z = x if isinstance(x, Complex) else Complex(x, x.like(0))
    return Complex(convert_real(z.re, real_type(dtype)), convert_real(z.im, real_type(dtype)))


def convert_real(x: Scalar, dtype: np.dtype) -> Scalar:
    """As in XLA, a float saturates on its way to an integer, and NaN becomes 0."""
    if x.dtype == dtype:
        return x
    if dtype == BOOL:
        return x.differs(0)
    if x.dtype == BOOL and dtype.kind == "f":
        return select(x, x.graph.constant(1, dtype), 0)
    if x.dtype.kind != "f" or dtype.kind == "f":
        return x.graph.cast("convert", x, dtype)
    low = np.iinfo(dtype).min
    high = np.iinfo(dtype).max
    inside = x.graph.cast("convert", select((x > low) & (x < high), x, 0), dtype)
    return select(x >= high, high, select(x <= low, low, inside))


def total_order(x: Scalar) -> Scalar:
    """An integer that is ordered as the number is, with NaN beyond infinity."""
    if x.dtype.kind != "f":
        return x
    bits = bits_of(x)
    return select(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)
