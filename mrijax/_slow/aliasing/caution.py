"""How fast steps may regrow after the slow term has surprised the error control.

What has happened once may be one of a train of pulses. Between two of them no error holds the
steps, and a controller would soon let one pass over the next. So a step is then at most twice the
mean of the recent ones. Each pulse lowers that mean by as many steps as it takes to resolve, and
the quiet time raises it again. The two balance at about as many steps between the pulses as in
them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mrijax._jax.trees import count
from mrijax._jax.types import Count, Flag, Time

# A controller aims at an error below 1. On a smooth term its forecast is seldom out by this much,
# which at order 4 is a step of twice the right size.
SURPRISE = 30
_MOST_OVER_MEAN = 2
# The mean is over so many steps, about what a kink or a pulse takes at a tolerance of 1e-6.
# Steps that the bound holds therefore grow by 5% each.
_MEMORY = 20
# Once the bound has held so many steps in a row, they have grown twentyfold and covered 400 times
# the first of them with no further surprise. The caution then ends.
_PATIENCE = 3 * _MEMORY
# The loop shortens a step so that equal ones reach a stop. One of this share still met the bound.
_AT_BOUND = 0.7


class Caution(NamedTuple):
    """The bound on the next step, and how long it is to last."""

    mean_step: Time  # while there is no bound, about the last step; zero before the first
    steps_left: Count

    @staticmethod
    def first(longest_step: Time) -> "Caution":
        """Start with this bound, or with none if it is infinite."""
        is_bounded = jnp.isfinite(longest_step)
        return Caution(
            mean_step=jnp.where(is_bounded, longest_step / _MOST_OVER_MEAN, 0),
            steps_left=_PATIENCE * count(is_bounded),
        )

    @property
    def longest_step(self) -> Time:
        """The bound, which is infinite if there is none."""
        return jnp.where(self.steps_left > 0, _MOST_OVER_MEAN * self.mean_step, jnp.inf)

    def is_surprise(self, error: Array) -> Flag:
        """Whether an error is one. The first step is only a guess, so its error never is."""
        return (error > SURPRISE) & (self.mean_step > 0)

    def after(self, step: Time, accepted: Flag, surprised: Flag) -> "Caution":
        """The caution after an attempt of this size."""
        is_bounded = self.steps_left > 0
        running_mean = self.mean_step + (step - self.mean_step) / _MEMORY
        # One step that was cut short to land somewhere must not pass for the usual size.
        usual_step = jnp.maximum(step, self.mean_step / 2)
        mean_step = jnp.where(is_bounded, running_mean, usual_step)
        was_held = accepted & (step >= _AT_BOUND * self.longest_step)
        renews = surprised | (is_bounded & ~was_held)
        return Caution(
            mean_step=jnp.where(accepted, mean_step, self.mean_step),
            steps_left=jnp.where(renews, _PATIENCE, self.steps_left - count(was_held)),
        )
