"""The error of an Adams step, and the order and the size of the next.

The two passes of a step end apart by the solution's response to the correction, which is the new
difference phi_k. Whatever the fast term does to a change in g, damping or amplifying it, is in that
gap. The errors of the correctors of orders k - 1, k and k + 1 follow from it by the ratios of their
differences. The choice among them is that of Shampine and Gordon, Computer Solution of Ordinary
Differential Equations (1975).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mrijax._jax.trees import count, read_row
from mrijax._jax.types import Count, Flag

# A controller sizes steps as if the error were of this order, so errors are restated in it.
STEERING_ORDER = 4
# The safety factor of the default controller, by which a growth is restated as an error. Another
# controller's own factor then scales the steps, as it would for any method.
_SAFETY = 0.85
# An error far enough above 1 that a controller with a dead band rejects it too.
_CLEARLY_REJECTED = 1.5
# This only keeps a power of zero finite.
_NO_ERROR = 1e-20
# Steps are sized for this error. A rejection wastes two fast passes, and at a high order a low aim
# costs little: at 0.2, one step in eight was rejected on the benchmark, and at 0.05 almost none.
AIM = 0.05
# Shampine and Gordon's bound on growth, within which the past values stay well spread.
_GROWTH = 2.0
# While the order still rises with each step, the error falls so fast that steps may grow more.
_STARTING_GROWTH = 4.0
# They also grow by at least this, as the estimate is that of the order before.
_LEAST_STARTING_GROWTH = 1.5
# A change of order must promise a step that is longer by this, or noise would change it each time.
_MARGIN = 1.03
# The most by which the corrector errs across a jump in g, as a share of the jump times the step. At
# a high order it adds about 0.3 of that, where the truth lies between none and all of it.
_ROUGH_SHARE = 0.7
# After so many rejections in a row, g is taken to have jumped, and its past to be of no use.
_REJECTIONS_BEFORE_RESTART = 3


class DifferenceSizes(NamedTuple):
    """The sizes of the new differences phi_(k-1), phi_k and phi_(k+1), in any one unit."""

    lower: Array
    own: Array
    higher: Array


class OrderChoice(NamedTuple):
    """The order at work, which is how many past values the predictor uses."""

    order: Count
    is_starting: Flag  # Each step since the last restart has raised the order.
    rejections: Count  # in a row

    @staticmethod
    def first() -> "OrderChoice":
        """With one value of g."""
        return OrderChoice(count(1), jnp.array(True), count(0))


def _ratio(size: Array, other: Array) -> Array:
    """Differences that both vanish say nothing of each other."""
    return jnp.where(other > 0, size / other, 1)


def errors(gap: Array, sizes: DifferenceSizes, integrals: Array, order: Count) -> Array:
    """The errors of the correctors of orders k - 1, k and k + 1, where `gap` is in tolerances."""
    constants = jnp.concatenate([jnp.ones(1, gap.dtype), integrals[:-1] - integrals[1:]])
    neighbours = jnp.stack([read_row(constants, order + shift) for shift in (-1, 0, 1)])
    shares = neighbours / read_row(integrals, order)
    # The small constant of a high order rests on a smooth g, whose differences fall from row to
    # row. Across a jump or a kink they do not, and the corrector is then hardly better than the
    # predictor. The sixth power leaves a step alone whose differences halve.
    roughness = _ROUGH_SHARE * jnp.minimum(_ratio(sizes.own, sizes.lower), 1) ** 6
    shares *= jnp.maximum(roughness / shares[1], 1)
    ratios = jnp.stack([_ratio(size, sizes.own) for size in sizes])
    return gap * shares * ratios


def choose(
    choice: OrderChoice, errors: Array, known: Count, highest: int
) -> tuple[OrderChoice, Array]:
    """The next order, and the error that makes a controller take the step that suits it.

    `known` past values were at hand. The returned error is at most 1 if the step's own error is.
    """
    order = choice.order
    passes = errors[1] <= 1
    orders = order + np.array([-1, 0, 1], np.int32)
    exponents = -1 / (orders.astype(errors.dtype) + 1)
    lower, own, higher = jnp.maximum(errors / AIM, _NO_ERROR) ** exponents

    lowers = (order > 1) & (lower > _MARGIN * own)
    may_rise = passes & (order < highest) & ~lowers
    rises = may_rise & (order < known) & (higher > _MARGIN * own)
    # At first there is no difference by which to judge the higher order, so it is taken on trust.
    rises_on_trust = choice.is_starting & may_rise
    rejections = jnp.where(passes, 0, choice.rejections + 1)
    following = order + count(rises | rises_on_trust) - count(lowers)
    new = OrderChoice(
        order=jnp.where(rejections >= _REJECTIONS_BEFORE_RESTART, 1, following),
        # A first step that is rejected was only a poor guess, and does not end the start.
        is_starting=rises_on_trust | (choice.is_starting & (known == 1)),
        rejections=rejections,
    )
    growth = jnp.where(lowers, lower, jnp.where(rises, higher, own))
    return new, _as_error(_bounded(growth, rises_on_trust, rejections), passes)


def _bounded(growth: Array, is_starting: Flag, rejections: Count) -> Array:
    while_starting = jnp.clip(growth, _LEAST_STARTING_GROWTH, _STARTING_GROWTH)
    growth = jnp.where(is_starting, while_starting, jnp.minimum(growth, _GROWTH))
    # A step that is short beside the past ones has an error of low order, whatever k is. So after
    # a second rejection it is at least halved, as Shampine and Gordon do.
    return jnp.where(rejections > 1, jnp.minimum(growth, 0.5), growth)


def _as_error(growth: Array, passes: Flag) -> Array:
    """The error for which a controller gives this growth, on the right side of its threshold."""
    error = (_SAFETY / growth) ** (STEERING_ORDER + 1)
    return jnp.where(passes, jnp.minimum(error, 1), jnp.maximum(error, _CLEARLY_REJECTED))
