"""The error norm, as the steppers use it."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from mrijax._jax.hoisting import Hoisted

# A sensitivity has higher derivatives than its solution, so at equal tolerances it would set the
# steps of every gradient, and not only of those that need it.
_SENSITIVITY_SLACK = 2.0


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Norm:
    """The size of an error in units of the tolerance. It only steers, so it has no derivative."""

    scaled: Hoisted  # of (error, y)
    # Whether the tangents of the innermost `jax.jvp` are held to the tolerance too.
    with_sensitivity: bool = field(default=False, metadata={"static": True})

    def __call__(self, error: Array, *ys: Array) -> Array:
        """Each entry is weighted by its largest size among `ys`."""
        measure = _with_sensitivity if self.with_sensitivity else _measure
        return measure(self.scaled, error, ys)

    def of_values(self, error: Array, y: Array) -> Array:
        """The norm with no regard to any sensitivity."""
        return _measure(self.scaled, error, (y,))

    def rounding(self, y: Array) -> Array:
        """The float spacing at y."""
        return self.of_values(jnp.finfo(y.dtype).eps * y, y)


def _measure(scaled: Hoisted, error: Array, ys: tuple[Array, ...]) -> Array:
    scaled, error, ys = lax.stop_gradient((scaled, error, ys))
    return scaled(error, ys[0] if len(ys) == 1 else jnp.maximum(*map(jnp.abs, ys)))


@jax.custom_jvp
def _with_sensitivity(scaled: Hoisted, error: Array, ys: tuple[Array, ...]) -> Array:
    return _measure(scaled, error, ys)


def _larger_error(primals: Any, tangents: Any) -> tuple[Array, Any]:
    """Not a derivative: the value becomes the larger of the state's and the tangent's errors."""
    error = _measure(*primals)
    if isinstance(tangents[1], jax.Array):
        sizes = tuple(x for x in tangents[2] if isinstance(x, jax.Array)) or (0 * tangents[1],)
        more = _measure(primals[0], tangents[1], sizes) / _SENSITIVITY_SLACK
        # No step is short enough where f has no finite derivative. The result then shows that.
        error = jnp.maximum(error, jnp.where(jnp.isfinite(more), more, 0))
    return error, jax.custom_derivatives.zero_from_primal(error, symbolic_zeros=True)


_with_sensitivity.defjvp(_larger_error, symbolic_zeros=True)
