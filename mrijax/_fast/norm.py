"""The error norm, as the steppers use it."""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal

from mrijax._jax.fields import STATIC
from mrijax._jax.hoisting import Hoisted
from mrijax._jax.types import Flag, Vector

# A sensitivity that falls by more than this in one step is not excused by its old size. The error
# that may stay behind grows in proportion: at 300, a stiff dosing model kept 5,800 tolerances.
_SENSITIVITY_COLLAPSE = 20

# The scaled norm, an error, and the states by whose sizes its entries are weighted.
_Arguments: TypeAlias = tuple[Hoisted, Vector, tuple[Vector, ...]]


class Slack(NamedTuple):
    """The factors by which the errors of a differentiated solve may exceed a plain solve's."""

    sensitivity: float
    # In a step of an implicit solver: that of the state, and that of the sensitivity.
    implicit_step: float
    implicit_sensitivity: float


class Tolerances(NamedTuple):
    """The numbers behind a norm."""

    rtol: Array
    atol: Array  # above zero; a scalar, or shaped like the errors


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Norm:
    """The size of an error in units of the tolerance. It only steers, so it has no derivative."""

    scaled: Hoisted  # of (error, y)
    tolerances: Tolerances | None = None  # None if the user's own function decides what matters
    # If this is given, the tangent of the innermost `jax.jvp` is held to the tolerance too.
    slack: Slack | None = field(default=None, metadata=STATIC)
    heeds_probe: Flag | None = None  # Where this is false, that tangent is let off.

    def __call__(self, error: Vector, *ys: Vector, is_implicit: bool = False) -> Array:
        """Each entry is weighted by its largest size among `ys`, which are in order of time."""
        if self.slack is None:
            return _measure(self.scaled, error, ys)
        if self.heeds_probe is not None:
            error = jnp.where(self.heeds_probe, error, lax.stop_gradient(error))
        state_slack = self.slack.implicit_step if is_implicit else 1.0
        tangent_slack = self.slack.implicit_sensitivity if is_implicit else self.slack.sensitivity
        return _with_sensitivity(state_slack, tangent_slack, self.scaled, error, ys)

    def of_values(self, error: Vector, y: Vector) -> Array:
        """The norm with no regard to any sensitivity."""
        return _measure(self.scaled, error, (y,))

    def rounding(self, y: Vector) -> Array:
        """The float spacing at y."""
        return self.of_values(jnp.finfo(y.dtype).eps * y, y)

    def difference_step(self, y: Vector) -> Array:
        """The size of a change in y whose difference quotient balances truncation and rounding."""
        return jnp.sqrt(jnp.finfo(y.dtype).eps) * jnp.maximum(self.of_values(y, y), 1)


def _measure(scaled: Hoisted, error: Vector, ys: tuple[Vector, ...]) -> Array:
    scaled, error, ys = lax.stop_gradient((scaled, error, ys))
    return scaled(error, ys[0] if len(ys) == 1 else jnp.maximum(*map(jnp.abs, ys)))


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _with_sensitivity(
    state_slack: float, tangent_slack: float, scaled: Hoisted, error: Vector, ys: tuple[Vector, ...]
) -> Array:
    return _measure(scaled, error, ys) / state_slack


def _larger_error(
    state_slack: float, tangent_slack: float, primals: _Arguments, tangents: _Arguments
) -> tuple[Array, Array]:
    """This is no derivative: the value becomes the larger of two errors, one the tangent's."""
    scaled, error, ys = primals
    _, change_in_error, changes_in_ys = tangents
    size = _measure(scaled, error, ys) / state_slack
    # What does not move comes as a symbolic zero, which is no array.
    if isinstance(change_in_error, jax.Array):
        sizes = _sizes_of_sensitivity(scaled, ys, changes_in_ys)
        of_change = _measure(scaled, change_in_error, (sizes,)) / tangent_slack
        # No step is short enough where f has no finite derivative. The result then shows that.
        size = jnp.maximum(size, jnp.where(jnp.isfinite(of_change), of_change, 0))
    return size, zero_from_primal(size, symbolic_zeros=True)


def _sizes_of_sensitivity(
    scaled: Hoisted, ys: tuple[Vector, ...], changes: tuple[Vector, ...]
) -> Vector:
    """The size against which the error of each entry of the tangent is measured."""
    y = ys[-1]
    sizes = [jnp.abs(change) for change in changes if isinstance(change, jax.Array)]
    if not sizes:
        return jnp.zeros_like(y)
    own = sizes[-1]
    if len(sizes) == 2:
        # After an impulse, the derivative by its time is as large as f, which may be stiff. It
        # then collapses, and an error that was small beside it would stay behind.
        own = jnp.maximum(own, jnp.minimum(sizes[0], _SENSITIVITY_COLLAPSE * own))
    # Some entries of a tangent are always passing through zero, and would ask for steps that no
    # derivative needs. So no entry counts as a smaller share of its state than the whole does.
    share = _measure(scaled, sizes[-1], (y,)) / _measure(scaled, y, (y,))
    return jnp.maximum(own, jnp.fmin(share, 1) * jnp.abs(y))


_with_sensitivity.defjvp(_larger_error, symbolic_zeros=True)
