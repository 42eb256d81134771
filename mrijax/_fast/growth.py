"""Keep an implicit step short enough for a mode that grows.

An L-stable method damps every mode whose rate is large beside 1 / h, also one that should grow.
While such a mode is below the tolerance, as the radicals of an ignition are at first, the error
estimate shows nothing, and the step lands on an unstable equilibrium. The factors of I - gamma h J
do show it, whatever its size, so a step that they warn of is taken again, shorter.

They also warn of an unstable part of a system that is stable as a whole. A mode that really grows
soon rises above the tolerance. So the warning is heeded for a bounded number of steps, and is then
ignored for as long as it lasts.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from mrijax._jax.trees import count
from mrijax._jax.types import Count, Flag, Vector

# The stability function has its pole where gamma h times the rate is 1. Up to half of that, those
# of the built-in methods follow the exponential to within about 15%.
_LARGEST_GROWTH = 0.5
# A step that was too long is cut to this share of the limit. The estimate of the growth is too
# large where the mode involves a fast entry, so one cut is never deeper than the second number.
_SAFETY = 0.7
_DEEPEST_CUT = 0.25
# The bound then rises by this in each step, which brings a new rejection about every third step.
_RELAXATION = 1.2
# A Rosenbrock step near the limit lets a mode grow about fourfold, and these many by some 1e40.
_PATIENCE = 100


class GrowthWatch(NamedTuple):
    """What a solver remembers of growing modes."""

    growth: Array  # gamma h times the rate of the fastest, in the last attempt
    longest: Array  # the bound on the step, in time
    held: Count  # It rises in each attempt that is bounded or warned of, and falls in any other.

    @staticmethod
    def first(dtype: DTypeLike) -> "GrowthWatch":
        """Nothing has grown yet."""
        return GrowthWatch(jnp.zeros((), dtype), jnp.full((), jnp.inf, dtype), count(0))

    @property
    def is_too_long(self) -> Flag:
        """Whether the last attempt must be rejected."""
        return (self.growth > _LARGEST_GROWTH) & (self.held < _PATIENCE)

    @property
    def is_holding(self) -> Flag:
        """Whether the bound is what sets the steps."""
        return self.longest < jnp.inf

    def after_attempt(self, growth: Vector, increment: Vector) -> "GrowthWatch":
        """Note what the factors show. An entry that stays exactly at rest has nothing to grow."""
        growth, increment = lax.stop_gradient((growth, increment))
        return self._replace(growth=jnp.where((increment != 0) & (growth > 0), growth, 0).max())

    def limit(self, h: Array, next_h: Array, slow_step: Array) -> tuple[Array, "GrowthWatch"]:
        """The step to follow one of size h, where the error alone asks for `next_h`."""
        length = jnp.abs(lax.stop_gradient(slow_step))
        cut = jnp.maximum(_SAFETY * _LARGEST_GROWTH / self.growth, _DEEPEST_CUT)
        longest = jnp.where(self.is_too_long, cut * h * length, _RELAXATION * self.longest)
        binds = (longest < next_h * length) & (self.held < _PATIENCE)
        change = jnp.where(binds | (self.growth > _LARGEST_GROWTH), count(1), count(-1))
        watch = self._replace(
            longest=jnp.where(binds, longest, jnp.inf),
            held=jnp.clip(self.held + change, 0, _PATIENCE),
        )
        return jnp.where(binds, longest / length, next_h), watch
