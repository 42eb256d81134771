"""Ask XLA's CPU backend to compile a whole loop as one kernel.

Its runtime otherwise pays for each operation in each iteration, which on small states costs several
times the arithmetic. The hint is unofficial, and compilation fails if the program holds anything
that needs a library call. So it is given only to programs made of operations known to be safe.
Set MRIJAX_XLA_HINTS=0 to turn it off.
"""

import os
from collections.abc import Callable
from math import prod
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, JaxprEqn

from mrijax._runtime.hoisting import equations

_SAFE = frozenset(
    """
    abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp complex conj cos cosh
    div eq erf erfc exp exp2 expm1 floor ge gt imag integer_pow is_finite le log log1p logistic lt
    max min mul ne neg not one_minus_square or pow real rem round rsqrt sign sin sinh sqrt square
    sub tan tanh xor shift_left shift_right_logical shift_right_arithmetic

    broadcast_in_dim concatenate convert_element_type copy dynamic_slice dynamic_update_slice empty
    empty2 gather iota pad pvary reshape rev select_n slice split squeeze stack stop_gradient tile
    transpose unstack

    closed_call cond custom_jvp_call custom_linear_solve custom_vjp_call jit mrijax_member remat2
    checkpoint scan while
    """.split()  # noqa: SIM905
)
# Beyond these sizes XLA hands the operation to a library.
_SAFE_UP_TO = {"dot_general": 64} | dict.fromkeys(
    ("reduce_sum", "reduce_max", "reduce_min", "reduce_and", "reduce_or", "argmax", "argmin"), 1024
)
# On larger arrays the runtime's overhead is nothing, and its threads may help.
_LARGEST_ARITHMETIC = 2**15


def _is_safe(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    size = max((prod(getattr(v.aval, "shape", ())) for v in equation.invars), default=0)
    if name in _SAFE_UP_TO:
        return size <= _SAFE_UP_TO[name]
    return name in _SAFE and (name != "mul" or size <= _LARGEST_ARITHMETIC)


def fits_one_kernel(jaxpr: Jaxpr) -> bool:
    """Whether the hint is safe and useful for this program."""
    allowed = os.environ.get("MRIJAX_XLA_HINTS") != "0"
    return allowed and not jaxpr.effects and all(map(_is_safe, equations(jaxpr)))


def as_one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function with the hint attached. XLA also fuses nothing across its boundary."""
    return lambda *arguments: set_xla_metadata(
        jax.jit(function)(*arguments), xla_cpu_small_call="true", inlineable="false"
    )
