"""Keep chosen entries of the state from going below zero.

Within a step such an entry is free to go negative, but the user's functions see it at zero. So it
behaves as if it were held at zero, and is put back there when the step ends. That is right only
while it keeps falling: once f turns, a held entry would rise from zero at once. The search here
watches every fast step for such a release, and ends the slow step there.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mrijax._fast.arithmetic import Sum
from mrijax._fast.norm import Norm
from mrijax._jax.trees import select
from mrijax._jax.types import Flag, Time, Vector
from mrijax._loop.samples import FIRST_STEP, SLIVER, RecentSamples, next_step

# An entry may curve this many times as much as its samples show.
_CURVATURE_MARGIN = 2.0
# The rounding errors that an entry is taken to have, in units of the float spacing.
_ROUNDING = 8
# A dip vanishes once the step ends before it, long before it has shrunk to the tolerance. So a step
# counts as at most this much too long, which `next_step` turns into a cut by half.
_LARGEST_EXCESS = 1.4


def _mark(y: Array) -> float:
    """Below this an entry has run out. One that merely starts at zero keeps its derivatives."""
    return -(float(jnp.finfo(y.dtype).tiny) ** 0.75)


def _at_least(floor: float, mask: Array, y: Array) -> Array:
    raised = floor + jnp.where(y < _mark(y), 0, y - lax.stop_gradient(y))
    return jnp.where(mask & (y < floor), raised, y)


def as_argument(mask: Array | None, y: Vector) -> Vector:
    """y for the user's functions. It stays just above zero, where a root has a finite slope."""
    return y if mask is None else _at_least(float(jnp.finfo(y.dtype).tiny), mask, y)


def as_result(mask: Array | None, y: Array) -> Array:
    """y, or rows of such states, for a `Solution`."""
    return y if mask is None else _at_least(0.0, jnp.broadcast_to(mask, y.shape), y)


def project(mask: Array | None, y: Sum) -> Sum:
    """Put the entries that have run out back to zero, keeping only the mark that they have."""
    if mask is None:
        return y
    has_run_out = mask & (y.value < _mark(y.value))
    residue = None if y.residue is None else jnp.where(has_run_out, 0, y.residue)
    return Sum(jnp.where(has_run_out, 2 * _mark(y.value), y.value), residue)


class ReleaseSearch(NamedTuple):
    """The search for an entry that is released: one that turns upwards below zero."""

    samples: RecentSamples  # Of the whole state.
    longest_step: Time  # The bound on the next fast step, in units of time.
    lowest: Vector  # Each entry's lowest sample in this slow step, or zero if that is lower.
    found: Flag  # An entry turns at the last sample.

    @staticmethod
    def first(y: Vector, slow_step: Time) -> "ReleaseSearch":
        """The search at the start, or after a jump."""
        return ReleaseSearch(
            samples=RecentSamples.first(lax.stop_gradient(y)),
            longest_step=FIRST_STEP * slow_step,
            lowest=jnp.zeros_like(y),
            found=jnp.array(False),
        )

    def begin_step(self, y: Vector) -> "ReleaseSearch":
        """The search at the start of a slow step, whose y has been put back to zero or above."""
        return self._replace(
            samples=self.samples._replace(values=lax.stop_gradient(y)),
            lowest=jnp.zeros_like(y),
            found=jnp.array(False),
        )

    def review(
        self, mask: Array, norm: Norm, y: Vector, step: Time, is_shortest: Flag
    ) -> tuple[Flag, "ReleaseSearch"]:
        """Whether a fast step that ends at y stands, and the new search.

        It does not if a dip of more than the tolerance could hide inside it. Nor does the step in
        which an entry turns, so the fast solve ends at the entry's lowest sample.
        """
        samples = self.samples.followed_by(y, step)
        rounding = _ROUNDING * jnp.finfo(y.dtype).eps * jnp.abs(y)

        def in_tolerances(depth: Vector) -> Array:
            beyond_rounding = jnp.where(mask & (depth > rounding), depth - rounding, 0)
            return norm.of_values(beyond_rounding, jnp.zeros_like(y))

        hidden = in_tolerances(self._hidden_dip(samples))
        is_resolved = (hidden <= 1) | is_shortest
        found = is_resolved & (in_tolerances(jnp.minimum(y, 0) - self.lowest) > 1)
        stands = is_resolved & ~found

        # A dip grows as the square of the step.
        excess = jnp.minimum(jnp.sqrt(hidden), _LARGEST_EXCESS)
        is_telling = ~stands | (step > SLIVER * self.longest_step)
        longest_step = next_step(step, excess, self.longest_step)
        kept = select(is_telling, samples, self.samples._replace(values=y))
        return stands, ReleaseSearch(
            samples=select(stands, kept, self.samples),
            longest_step=jnp.where(is_telling, longest_step, self.longest_step),
            lowest=jnp.where(stands, jnp.minimum(self.lowest, y), self.lowest),
            found=found,
        )

    def _hidden_dip(self, samples: RecentSamples) -> Vector:
        """How far each entry might go below both zero and the ends of the last step."""
        old = self.samples.values
        new = samples.values
        sag = _CURVATURE_MARGIN * jnp.maximum(samples.sag, 0) + samples.surprise(self.samples)
        # a (1 - s) + b s - D s (1 - s) goes (D - |b - a|)^2 / 4 D below its lower end, if at all.
        overhang = sag - jnp.abs(new - old)
        below_ends = jnp.where(overhang > 0, overhang * (overhang / (4 * sag)), 0)
        return below_ends - jnp.maximum(jnp.minimum(old, new), 0)
