"""Which peaks of the fast motion a slow step may pass over.

The fast solves note the peaks and troughs of each entry that the slow term reads. A peak is cleared
once an accepted step has evaluated the slow term about that high, and has also swept much of the
entry's range: had the term followed the entry, the step's samples would have differed and its error
would have shown that. A step that holds a peak neither cleared nor sampled is taken again, to end
on that peak. A term that is truly slow thus costs a few short steps in the first period, whatever
the frequency. As for `Peaks`, the arrays have a row for the peaks and one for the troughs.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mrijax._fast.peaks import Peaks, both_signs, extent
from mrijax._jax.trees import select
from mrijax._jax.types import Flag, Vector
from mrijax._structure.selection import Selection

# A sample counts as being at a peak if it is within this share of the entry's range. So a term that
# acts only on the top tenth of a sine's amplitude, for a seventh of its period, is still found.
_MARGIN = 0.05
# A peak must also stand out by so many tolerances, or it may be the error of the fast steps.
_NOISE = 3
# The share of its range that an entry must sweep in a step that clears a peak. A step that ends on
# the peak of a sine does so if it is 1.2 radians long. One under 0.9 radians cannot hide a peak by
# the margin, so few steps are both stopped by a peak and too short to clear it.
_TELLING_SWEEP = 1 / 3
# Steps in a row whose errors stay below this count as one sweep. A controller aims some hundred
# times higher, so the slow term has not held any of them back.
_QUIET_ERROR = 1e-3
# What a slow term responds to may change with the slow variables. So what is cleared sinks by this
# share of the range in each step, and a peak that no sample meets by chance is checked again after
# 25 steps.
_FADING = _MARGIN / 25


class Clearance(NamedTuple):
    """What the accepted steps have shown of each peak."""

    reach: Array  # the height that the entry has lately had
    height: Array  # up to which the slow term has made no difference
    sweep: Array  # of the entry, in the step that showed this
    quiet: Array  # the height reached since the last step whose error was not negligible

    @staticmethod
    def first(entries: Selection, x: Vector) -> "Clearance":
        """Nothing is cleared."""
        reach = both_signs(entries, x)
        return Clearance(reach=reach, height=reach, sweep=jnp.zeros_like(reach), quiet=reach)

    def revoked(self, condition: Flag) -> "Clearance":
        """With nothing cleared, if the condition holds."""
        return self._replace(sweep=jnp.where(condition, 0, self.sweep))


class Watch(NamedTuple):
    """The peaks of one step, and what is known of them."""

    peaks: Peaks
    sampled: Array  # the greatest height at which this step has evaluated the slow term
    clearance: Clearance
    atol: Array  # of each entry
    rtol: Array
    may_object: Flag  # False for a step that was made to end on a peak

    def peaks_for(self, is_watched: Flag) -> Peaks:
        """What to start a fast solve with. One that is not watched takes no steps for its sake."""
        return replace(self.peaks, spacing=jnp.where(is_watched, self.peaks.spacing, jnp.inf))

    def with_peaks(self, peaks: Peaks | None, is_watched: Flag) -> "Watch":
        """The watch after that fast solve, which has ended with these peaks."""
        assert peaks is not None
        return self._replace(peaks=select(is_watched, peaks, self.peaks))

    def with_sample(self, x: Vector, condition: Flag) -> "Watch":
        """The watch once the slow term is evaluated at x, if the condition holds."""
        higher = jnp.maximum(self.sampled, both_signs(self.peaks.entries, x))
        return self._replace(sampled=jnp.where(condition, higher, self.sampled))

    def unseen_peak(self) -> Array:
        """The tau of the first peak that the step may not pass over; infinite if there is none."""
        height = self.peaks.height
        swing = self._swing()
        known = jnp.maximum(self.sampled, self._cleared(swing))
        noise = _NOISE * (self.atol[None] + self.rtol * jnp.abs(height))
        is_unseen = self.may_object & (height > known + _MARGIN * swing + noise)
        return jnp.where(is_unseen, self.peaks.tau, jnp.inf).min()

    def objects(self) -> Flag:
        """Whether the step is to be taken again, so that the rest of its work can be spared."""
        return jnp.isfinite(self.unseen_peak())

    def clearance_after(self, end: Vector, error: Array, share_of_age: Array) -> Clearance:
        """What is known once the step to x = `end` is accepted with this error.

        The step made up `share_of_age` of the time since the solve began.
        """
        swing = self._swing()
        height = self.peaks.height
        is_quiet = error < _QUIET_ERROR
        swept = jnp.where(is_quiet, jnp.maximum(self.clearance.quiet, height), height)
        sweep = extent(swept)
        cleared = self._cleared(swing) - _FADING * swing
        clears = (sweep >= _TELLING_SWEEP * swing) & (self.sampled > cleared)
        # A large transient must not hide a smaller oscillation after it, so the range is forgotten
        # on the scale of the solve's age.
        reach = self.clearance.reach + share_of_age * (height - self.clearance.reach)
        return Clearance(
            reach=jnp.maximum(reach, height),
            height=jnp.where(clears, self.sampled, cleared),
            sweep=jnp.where(clears, sweep, self.clearance.sweep),
            quiet=jnp.where(is_quiet, swept, both_signs(self.peaks.entries, end)),
        )

    def _swing(self) -> Array:
        return extent(jnp.maximum(self.clearance.reach, self.peaks.height))

    def _cleared(self, swing: Array) -> Array:
        """A clearance lapses once the range has outgrown the sweep that earned it."""
        holds = (self.clearance.sweep > 0) & (self.clearance.sweep >= _TELLING_SWEEP * swing)
        return jnp.where(holds, self.clearance.height, -jnp.inf)
