"""The arithmetic of step sizes, for the rules in `sizing`.

Step sizes here are in units of tau.
"""

import jax.numpy as jnp
from jax import Array, lax

# The customary safety factor and bounds on a change of step (Hairer, Norsett and Wanner, II.4).
_SAFETY = 0.9
_SHRINK = 0.1
_GROW = 10.0
_STRETCH = 0.05  # A step may be this much longer than asked, if that saves one.
# Gustafsson's PI rule damps the swings in h where stability, not accuracy, limits it. Over
# an order of 5, these gains are those of Hairer's code DOPRI5.
_GAIN = 0.85
_MEMORY_GAIN = 0.2
# The rule remembers no error below 2 to this power, so one lucky step cannot hold back the next.
_LOWEST_LOG_ERROR = -7


def sub_cycle_end(ratio: Array, tau: Array, goal: Array) -> Array:
    """Where a step of H / ratio ends. The last one before the goal is shortened."""
    h = 1 / ratio
    rounding = jnp.minimum(4 * jnp.finfo(tau.dtype).eps * ratio, h / 2)
    return jnp.where(tau + h >= goal - rounding, goal, tau + h)


def even_end(h: Array, tau: Array, goal: Array) -> Array:
    """Where a step of about h ends. Equal steps to the goal leave no sliver."""
    steps = jnp.ceil((goal - tau) / h - _STRETCH)
    return jnp.where(steps <= 1, goal, tau + (goal - tau) / steps)


def adapt(
    asked: Array, taken: Array, error: Array, tolerance: Array, log_before: Array, order: int
) -> tuple[Array, Array]:
    """The next step, and log2(error / tolerance) of the last one that was accepted."""
    accepted = error <= tolerance
    log_error = _rough_log2(error) - _rough_log2(tolerance)
    trend = jnp.where(accepted, _MEMORY_GAIN * log_before - _GAIN * log_error, -log_error)
    proposed = taken * jnp.maximum(_SAFETY * _rough_exp2(trend / (order + 1)), _SHRINK)
    # A step that was cut short to land says nothing against the size before it.
    cut_short = accepted & (taken < asked / 2) & (proposed >= taken)
    longest = jnp.minimum(_GROW * asked, 1)
    next_h = jnp.where(cut_short, asked, jnp.minimum(proposed, longest))
    log_error = jnp.maximum(log_error, _LOWEST_LOG_ERROR)
    return next_h, jnp.where(accepted & ~cut_short, log_error, log_before)


def is_below_spacing(h: Array, tau: Array) -> Array:
    """Whether a step of this size could hardly move tau."""
    eps = jnp.finfo(tau.dtype).eps
    return h <= 4 * eps * jnp.maximum(tau, eps)


def has_room_to_shrink(h: Array, tau: Array) -> Array:
    """Whether a step of this size would still move tau after two of the deepest cuts."""
    return ~is_below_spacing(_SHRINK**2 * h, tau)


# A float's bits, read as an integer, are its logarithm to within 0.09. That is close enough for a
# step size, and keeps two library calls out of every fast step.
_BITS_PER_OCTAVE = 2**23
_BITS_OF_ONE = 127 * 2**23


def _rough_log2(x: Array) -> Array:
    """The bounds keep x well inside the range of float32. NaN counts as huge."""
    bounded = jnp.where(x < 1e15, jnp.maximum(x, 1e-20), 1e15).astype(jnp.float32)
    bits = lax.bitcast_convert_type(bounded, jnp.int32) - _BITS_OF_ONE
    return bits.astype(x.dtype) * (1 / _BITS_PER_OCTAVE)


def _rough_exp2(x: Array) -> Array:
    bits = (x * _BITS_PER_OCTAVE).astype(jnp.int32) + _BITS_OF_ONE
    return lax.bitcast_convert_type(bits, jnp.float32).astype(x.dtype)
