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
# The safety factor of the default controller, by which a growth is restated as an error.
_SAFETY = 0.85
# Steps are sized for this error. A rejection wastes two fast passes, and at a high order a low aim
# costs little: at 0.2, one step in eight was rejected on the benchmark, and at 0.05 almost none.
AIM = 0.05
# Shampine and Gordon's bound on growth, within which the past values stay well spread.
_GROWTH = 2.0
# While the order still rises with each step, the error falls so fast that steps may grow more.
_STARTING_GROWTH = 4.0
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
    growths = jnp.maximum(errors / AIM, 1e-20) ** (-1 / (orders.astype(errors.dtype) + 1))
    lowers = (order > 1) & (growths[0] > _MARGIN * growths[1])
    may_rise = passes & (order < highest) & ~lowers
    # At first there is no difference by which to judge the higher order, so it is taken on trust.
    is_starting = choice.is_starting & may_rise
    rises = may_rise & (order < known) & (growths[2] > _MARGIN * growths[1])
    growth = jnp.where(lowers, growths[0], jnp.where(rises, growths[2], growths[1]))
    # Orders 1 and 2 cannot be told apart while the differences are of a first, tiny step.
    is_starting |= choice.is_starting & passes & (order == 1)
    growth = jnp.where(
        is_starting, jnp.clip(growth, 1.5, _STARTING_GROWTH), jnp.minimum(growth, _GROWTH)
    )

    rejections = jnp.where(passes, 0, choice.rejections + 1)
    # A step that is short beside the past ones has an error of low order, whatever k is.
    growth = jnp.where(rejections > 1, jnp.minimum(growth, 0.5), growth)
    following = order + count(rises | is_starting) - count(lowers)
    following = jnp.where(rejections >= _REJECTIONS_BEFORE_RESTART, 1, following)

    steering = (_SAFETY / growth) ** (STEERING_ORDER + 1)
    steering = jnp.where(passes, jnp.minimum(steering, 1), jnp.maximum(steering, 1.5))
    is_starting |= choice.is_starting & (known == 1)
    return OrderChoice(following, is_starting, rejections), steering
