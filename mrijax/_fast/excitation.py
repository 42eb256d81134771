"""Keep every mode alive in the probe, the sensitivity by which a differentiated solve is stepped.

An explicit step may be far beyond its stability limit and show no error, if the stiff mode is
exactly zero in both the state and the probe. That is so for a species that is absent, and for one
whose sensitivity has decayed until it underflows. A cotangent does excite that mode, and would grow
without bound on its way back through such steps. A trace of noise in the probe grows in the same
way, so that the error control notices.
"""

from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from mrijax._fast.arithmetic import Sum, irregular
from mrijax._fast.norm import Norm
from mrijax._jax.types import Count

# The noise, as a share of `atol`. It is below what a slow method takes for no error at all. The
# steps can amplify a mode by about its reciprocal unnoticed, which even float32 can hold.
_NOISE = 1e-12
# Stirring changes an entry by 0.5 to 1.5 times this share. Its transient is then resolved nearly as
# finely as the probe itself.
_STIRRED_SHARE = 0.1
_PHASE_PER_JUMP = 0.618  # Any number would do whose small multiples are not whole.

_Arguments: TypeAlias = tuple[Array, Array, Array]


def excite_probe(norm: Norm, x: Sum) -> Sum:
    """x, with noise added to the tangent of the innermost `jax.jvp`, which must be the probe."""
    fixed = lax.stop_gradient(x.value)
    absolute_tolerance = 1 / norm.of_values(jnp.ones_like(fixed), jnp.zeros_like(fixed))
    size = jnp.where(jnp.isfinite(absolute_tolerance), _NOISE * absolute_tolerance, 0)
    noise = size * irregular(fixed)
    return x._replace(value=_with_tangent_changed(x.value, jnp.ones_like(fixed), noise))


def stir_probe(y: Sum, jumps: Count) -> Sum:
    """y at a jump, with each entry of the probe changed by a share of itself.

    The derivative by the time of a jump starts a transient. The probe mixes that derivative with
    all others, and may be too large to show it. Once stirred, it has such a transient of its own.
    `jumps` is any count that rises from one jump to the next.
    """
    fixed = lax.stop_gradient(y.value)
    # The pattern differs from jump to jump, so that no entry grows or fades in a train of them.
    shares = _STIRRED_SHARE * irregular(fixed, _PHASE_PER_JUMP * jumps.astype(fixed.dtype))
    return y._replace(value=_with_tangent_changed(y.value, 1 + shares, jnp.zeros_like(fixed)))


@jax.custom_jvp
def _with_tangent_changed(x: Array, factor: Array, noise: Array) -> Array:
    return x


@_with_tangent_changed.defjvp
def _change_tangent(primals: _Arguments, tangents: _Arguments) -> tuple[Array, Array]:
    """This is no derivative. Any other that is taken around the probe sees the identity."""
    x, factor, noise = primals
    change, _, _ = tangents
    return x, factor * change + noise
