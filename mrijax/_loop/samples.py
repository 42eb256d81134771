"""What the last few samples of a function of time say about the gaps between them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mrijax._jax.types import Time

# Nothing is known of a function at first, so its first sample is this share of a slow step away.
FIRST_STEP = 1e-6
# Over a step this much shorter than allowed, as on the way to a save, a slope is mostly rounding.
SLIVER = 1e-3
# Limits on the ratio of two steps, as in any step size control. If the growth were a whole number,
# a step of one period would be followed by others that also see an oscillation stand still.
_MOST_GROWTH = 2.87
_MOST_SHRINKAGE = 0.2
_SAFETY = 0.7


class RecentSamples(NamedTuple):
    """The last three samples of a vector function, as Newton's divided differences.

    A step is infinite where there was no sample to take it from. The differences that span it are
    then zero.
    """

    values: Array
    slopes: Array
    curvatures: Array
    last_step: Time
    step_before: Time

    @staticmethod
    def first(values: Array) -> "RecentSamples":
        """One sample, with nothing known of what came before."""
        zeros = jnp.zeros_like(values)
        unknown = jnp.full_like(values, jnp.inf, shape=())
        return RecentSamples(values, zeros, zeros, last_step=unknown, step_before=unknown)

    def followed_by(self, values: Array, step: Time) -> "RecentSamples":
        """The samples after one more, taken a step later."""
        slopes = (values - self.values) / step
        curvatures = (slopes - self.slopes) / (step + self.last_step)
        return RecentSamples(values, slopes, curvatures, last_step=step, step_before=self.last_step)

    @property
    def sag(self) -> Array:
        """The D for which the parabola lies D s (1 - s) below the last step's chord, 0 < s < 1."""
        return self.curvatures * self.last_step * self.last_step

    def surprise(self, earlier: "RecentSamples") -> Array:
        """How far the last sample is from the parabola through the three `earlier` ones."""
        change = jnp.abs(self.curvatures - earlier.curvatures)
        miss = change * self.last_step * (self.last_step + self.step_before)
        return jnp.where(jnp.isfinite(miss), miss, 0)


def next_step(step: Time, excess: Array, earlier_bound: Time) -> Time:
    """The bound on the next step, after one that was `excess` times as long as it should be."""
    longest = jnp.maximum(_MOST_GROWTH * step, earlier_bound)
    return jnp.clip(_SAFETY * step / excess, _MOST_SHRINKAGE * step, longest)
