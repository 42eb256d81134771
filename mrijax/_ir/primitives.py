"""The one table of what mrijax knows about each of JAX's primitives.

The structure finder, the cost model, the kernel and the hint to XLA all read it. A primitive that
is not listed is `Kind.UNKNOWN`, and each of them then takes its general path.
"""

from enum import Enum, auto
from typing import NamedTuple


class Kind(Enum):
    """How the results of a primitive arise from its operands."""

    IDENTITY = auto()  # Result i has the value of operand i.
    CALL = auto()  # It runs a body once.
    CUSTOM_CALL = auto()  # It runs a body once, and has a derivative rule of its own.
    CONTROL = auto()  # It chooses between bodies, or repeats them.
    SOURCE = auto()  # It makes an array from no operand.
    MOVEMENT = auto()  # Each entry of a result is a copy of an entry of an operand.
    ELEMENTWISE = auto()
    REDUCTION = auto()
    CUMULATIVE = auto()
    SCATTER = auto()  # It combines updates with the entries at given indices.
    PRODUCT = auto()  # It is linear in each of its two operands.
    ROUTINE = auto()  # It works on whole arrays, as a sort or a factorisation does.
    CALLBACK = auto()  # It runs code that the trace does not show.
    UNKNOWN = auto()


class PrimitiveTraits(NamedTuple):
    """What is known of a primitive.

    Attributes:
        kind: How its results arise.
        cost: Its time for each entry of a result, in additions. `cost.py` has formulas for the
            primitives whose time is not proportional to their results.
        linear: It is linear over the reals in all its floating-point operands together, and so is
            its derivative rule. Indices and predicates count as fixed.
        keeps_zero: It gives zero where all its operands are zero.
        jumps: Its result can jump while its operands change smoothly.
    """

    kind: Kind
    cost: float = 1.0
    linear: bool = False
    keeps_zero: bool = False
    jumps: bool = False


# The costs are round figures for the throughput of a CPU's vector units, relative to an addition.
# They only have to rank programs whose costs differ several times over.
_FREE = 0.0
_FUSED = 0.05  # It vanishes into the loop of the operation that reads it.
_COPY = 0.25
_LOOK_UP = 2.0
_DIVISION = 4.0
_TRANSCENDENTAL = 20.0  # a range reduction and a polynomial
_ITERATIVE = 200.0  # a series or a continued fraction, summed until it converges

_ROWS = (
    (
        PrimitiveTraits(Kind.IDENTITY, _FREE, linear=True),
        """copy device_put layout_constraint mrijax_note mrijax_relabel name optimization_barrier
        pvary reshard sharding_constraint stage""",
    ),
    (PrimitiveTraits(Kind.IDENTITY, _FREE, keeps_zero=True), "mrijax_anyone stop_gradient"),
    (PrimitiveTraits(Kind.CALL), "call checkpoint closed_call eval_jaxpr jit remat2"),
    (PrimitiveTraits(Kind.CUSTOM_CALL), "call_hi_primitive custom_jvp_call custom_vjp_call"),
    (PrimitiveTraits(Kind.CONTROL), "cond custom_linear_solve mrijax_member scan while"),
    (PrimitiveTraits(Kind.SOURCE, _FUSED), "empty empty2 iota platform_index"),
    (PrimitiveTraits(Kind.MOVEMENT, _FREE, linear=True), "reshape squeeze"),
    (PrimitiveTraits(Kind.MOVEMENT, _FUSED, linear=True), "broadcast_in_dim"),
    (
        PrimitiveTraits(Kind.MOVEMENT, _COPY, linear=True),
        """concatenate dynamic_slice dynamic_update_slice pad rev slice split stack tile transpose
        unstack""",
    ),
    (PrimitiveTraits(Kind.MOVEMENT, _LOOK_UP, linear=True), "gather"),
    (PrimitiveTraits(Kind.ELEMENTWISE, _FUSED, linear=True), "convert_element_type"),
    (
        PrimitiveTraits(Kind.ELEMENTWISE, linear=True),
        "add add_any complex conj imag neg real select_n sub",
    ),
    (
        PrimitiveTraits(Kind.ELEMENTWISE),
        """and integer_pow is_finite mul nextafter not one_minus_square polynomial shift_left
        shift_right_arithmetic shift_right_logical""",
    ),
    (
        PrimitiveTraits(Kind.ELEMENTWISE),
        "bitcast_convert_type clz fma fmuladd mulhi population_count",
    ),
    (
        PrimitiveTraits(Kind.ELEMENTWISE, keeps_zero=True),
        "abs clamp max min or reduce_precision square xor",
    ),
    (PrimitiveTraits(Kind.ELEMENTWISE, keeps_zero=True, jumps=True), "ceil floor round sign"),
    (PrimitiveTraits(Kind.ELEMENTWISE, jumps=True), "eq eq_to ge gt le le_to lt lt_to ne"),
    (PrimitiveTraits(Kind.ELEMENTWISE, _DIVISION), "div rsqrt"),
    (PrimitiveTraits(Kind.ELEMENTWISE, _DIVISION, keeps_zero=True), "sqrt"),
    (PrimitiveTraits(Kind.ELEMENTWISE, _DIVISION, jumps=True), "rem"),
    (
        PrimitiveTraits(Kind.ELEMENTWISE, _TRANSCENDENTAL, keeps_zero=True),
        """asin asinh asinpi atan atanh atanpi cbrt erf erf_inv exp2m1 expm1 log1p log2p1 sin sinh
        sinpi tan tanh tanpi""",
    ),
    (
        PrimitiveTraits(Kind.ELEMENTWISE, _TRANSCENDENTAL),
        """acos acosh acospi atan2 atan2pi bessel_i0e bessel_i1e cos cosh cospi digamma erfc exp
        exp2 lgamma log log2 logistic""",
    ),
    (PrimitiveTraits(Kind.ELEMENTWISE, 2 * _TRANSCENDENTAL), "pow"),
    (
        PrimitiveTraits(Kind.ELEMENTWISE, _ITERATIVE),
        "igamma igamma_grad_a igammac polygamma regularized_incomplete_beta zeta",
    ),
    (PrimitiveTraits(Kind.REDUCTION, linear=True), "reduce_sum"),
    (
        PrimitiveTraits(Kind.REDUCTION),
        "reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_xor",
    ),
    (PrimitiveTraits(Kind.REDUCTION, jumps=True), "argmax argmin"),
    (PrimitiveTraits(Kind.CUMULATIVE, linear=True), "cumsum"),
    (PrimitiveTraits(Kind.CUMULATIVE), "cummax cummin cumprod"),
    (PrimitiveTraits(Kind.SCATTER, linear=True), "scatter scatter-add scatter-sub"),
    (PrimitiveTraits(Kind.SCATTER), "scatter-max scatter-min scatter-mul"),
    (PrimitiveTraits(Kind.PRODUCT), "conv_general_dilated dot_general"),
    (PrimitiveTraits(Kind.ROUTINE, linear=True), "fft reduce_window_sum"),
    (
        PrimitiveTraits(Kind.ROUTINE),
        """cholesky eig eigh lu qr reduce reduce_window reduce_window_max reduce_window_min sort svd
        triangular_solve""",
    ),
    (PrimitiveTraits(Kind.CALLBACK), "ffi_call io_callback pure_callback"),
)
_TABLE = {name: row for row, listed in _ROWS for name in listed.split()}
_UNKNOWN = PrimitiveTraits(Kind.UNKNOWN)


def traits(name: str) -> PrimitiveTraits:
    """What is known of the primitive of this name."""
    return _TABLE.get(name, _UNKNOWN)


def names(*kinds: Kind) -> frozenset[str]:
    """The primitives of these kinds."""
    return frozenset(name for name, row in _TABLE.items() if row.kind in kinds)
