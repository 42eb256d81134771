"""How a fast solve sizes its steps: M sub-cycles to the slow step, or adaptively.

Step sizes here are in units of tau.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mrijax._stepping.equation import Fault, fault_if
from mrijax._stepping.stiffness import Stiffness

ERROR_FLOOR = 1e-6  # Fish and Reynolds floor every estimate here.

_SAFETY = 0.9
_SHRINK, _GROW = 0.1, 10.0
_STRETCH = 0.05  # A step may be this much longer than asked, if that saves one.
# Gustafsson's PI rule damps the swings in h where stability, not accuracy, limits it.
_GAIN, _MEMORY_GAIN = 0.85, 0.2


class Stride(NamedTuple):
    """What an adaptive solve hands to the next."""

    h: Array
    log_error: Array  # of the last accepted step, to base 2
    stiffness: Stiffness | None  # for a stabilised pair


class SubCycles(NamedTuple):
    """Steps of H / ratio, the last of each leg shortened."""

    ratio: Array

    def reach(self, stride: Stride, tau: Array, goal: Array) -> Array:
        """Where the next step ends."""
        h = 1 / self.ratio
        rounding = jnp.minimum(4 * jnp.finfo(tau.dtype).eps * self.ratio, h / 2)
        return jnp.where(tau + h >= goal - rounding, goal, tau + h)

    def judge(
        self, stride: Stride, tau: Array, h: Array, error: Array, order: int
    ) -> tuple[Array, Stride, Array]:
        """Whether the step stands, the next stride, and the fault that ends the solve, if any."""
        finite = jnp.isfinite(error)
        return finite, stride, fault_if(~finite, Fault.NOT_FINITE)

    def tally(self, error: Array) -> Array:
        """What a step adds to the accumulated error."""
        return jnp.maximum(error, ERROR_FLOOR)


class Adaptive(NamedTuple):
    """Steps that each hold their error to a fraction of the slow tolerance."""

    tolerance: Array

    def reach(self, stride: Stride, tau: Array, goal: Array) -> Array:
        """Where the next step ends. Equal steps to the goal leave no sliver."""
        steps = jnp.ceil((goal - tau) / stride.h - _STRETCH)
        return jnp.where(steps <= 1, goal, tau + (goal - tau) / steps)

    def judge(
        self, stride: Stride, tau: Array, h: Array, error: Array, order: int
    ) -> tuple[Array, Stride, Array]:
        """Whether the step stands, the next stride, and the fault that ends the solve, if any."""
        accepted = error <= self.tolerance
        log_error = _rough_log2(error) - _rough_log2(self.tolerance)
        trend = jnp.where(accepted, _MEMORY_GAIN * stride.log_error - _GAIN * log_error, -log_error)
        wish = h * jnp.maximum(_SAFETY * _rough_exp2(trend / (order + 1)), _SHRINK)
        # A step that was cut short to land says nothing against the size before it.
        cut_short = accepted & (h < stride.h / 2) & (wish >= h)
        new = Stride(
            jnp.where(cut_short, stride.h, jnp.minimum(wish, jnp.minimum(_GROW * stride.h, 1))),
            jnp.where(accepted & ~cut_short, jnp.maximum(log_error, -7), stride.log_error),
            stride.stiffness,
        )
        precision = jnp.finfo(tau.dtype)
        stuck = new.h < 4 * precision.eps * jnp.maximum(tau, precision.eps)
        fault = fault_if(stuck & ~jnp.isfinite(error), Fault.NOT_FINITE)
        return accepted, new, fault_if(stuck, Fault.FAST_STEP_TOO_SMALL, fault)

    def tally(self, error: Array) -> Array:
        """What a step adds to the accumulated error."""
        return error


Pace = SubCycles | Adaptive

# A float's bits, read as an integer, are its logarithm to within 0.09. That is close enough for a
# step size, and keeps two library calls out of every fast step.
_BITS_PER_OCTAVE, _BITS_OF_ONE = 2**23, 127 * 2**23


def _rough_log2(x: Array) -> Array:
    """NaN counts as huge."""
    bounded = jnp.where(x < 1e15, jnp.maximum(x, 1e-20), 1e15).astype(jnp.float32)
    bits = lax.bitcast_convert_type(bounded, jnp.int32) - _BITS_OF_ONE
    return bits.astype(x.dtype) * (1 / _BITS_PER_OCTAVE)


def _rough_exp2(x: Array) -> Array:
    bits = (x * _BITS_PER_OCTAVE).astype(jnp.int32) + _BITS_OF_ONE
    return lax.bitcast_convert_type(bits, jnp.float32).astype(x.dtype)
