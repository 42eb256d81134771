"""Which peaks of the fast motion a slow step may pass over.

The fast solves note the peaks and troughs of each entry that the slow term reads. A peak is cleared
once an accepted step has evaluated the slow term about that high, and has also swept much of the
entry's range: had the term followed the entry, the step's samples would have differed and its error
would have shown that. A step that holds a peak neither cleared nor sampled is taken again, to end
on that peak. A term that is truly slow thus costs a few short steps in the first period, whatever
the frequency.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mrijax._fast.peaks import Heights, Peaks
from mrijax._jax.trees import select, when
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

    reach: Heights  # what the entry has lately reached
    height: Heights  # up to which the slow term has made no difference
    sweep: Heights  # of the entry, in the step that showed this
    quiet: Heights  # what it has reached since the last step whose error was not negligible

    @staticmethod
    def first(entries: Selection, x: Vector) -> "Clearance":
        """Nothing is cleared."""
        here = Heights.of(entries, x)
        no_sweep = jax.tree.map(jnp.zeros_like, here)
        return Clearance(reach=here, height=here, sweep=no_sweep, quiet=here)

    def revoked(self, condition: Flag) -> "Clearance":
        """With nothing cleared, if the condition holds."""
        sweep = jax.tree.map(lambda sweep: jnp.where(condition, 0, sweep), self.sweep)
        return self._replace(sweep=sweep)

    def valid_height(self, swing: Array) -> Heights:
        """What is cleared. It lapses once the range has outgrown the sweep that earned it."""

        def if_valid(height: Array, sweep: Array) -> Array:
            return jnp.where(sweep > _TELLING_SWEEP * swing, height, -jnp.inf)

        return jax.tree.map(if_valid, self.height, self.sweep)


class Watch(NamedTuple):
    """The peaks of one step, and what is known of them."""

    peaks: Peaks
    sampled: Heights  # at which this step has evaluated the slow term
    clearance: Clearance
    atol: Array  # of each entry
    rtol: Array
    may_object: Flag  # False for a step that was made to end on a peak
    unseen_peak: Array  # the tau of the first that the step may not pass over, or infinity

    @property
    def objects(self) -> Flag:
        """Whether the step is to be taken again, so that the rest of its work can be spared."""
        return jnp.isfinite(self.unseen_peak)

    def peaks_for(self, is_watched: Flag) -> Peaks:
        """What to start a fast solve with. One that is not watched takes no steps for its sake."""
        return replace(self.peaks, spacing=jnp.where(is_watched, self.peaks.spacing, jnp.inf))

    def with_peaks(self, peaks: Peaks | None) -> "Watch":
        """The watch after that fast solve, which has ended with these peaks."""
        assert peaks is not None
        return self._replace(peaks=replace(peaks, spacing=self.peaks.spacing))

    def with_sample(self, x: Vector, condition: Flag) -> "Watch":
        """The watch once the slow term is evaluated at x, if the condition holds."""
        higher = self.sampled.joined(Heights.of(self.peaks.entries, x))
        return self._replace(sampled=select(condition, higher, self.sampled))

    def judged(self, condition: Flag) -> "Watch":
        """The watch with its verdict. The condition says that the step's samples are all known."""
        return self._replace(unseen_peak=when(condition, self._first_unseen, self.unseen_peak))

    def _swing(self) -> Array:
        return self.clearance.reach.joined(self.peaks.height).extent

    def _first_unseen(self) -> Array:
        swing = self._swing()

        def unseen_at(height: Array, tau: Array, known: Array) -> Array:
            noise = _NOISE * (self.atol + self.rtol * jnp.abs(height))
            return jnp.where(height > known + _MARGIN * swing + noise, tau, jnp.inf)

        known = self.sampled.joined(self.clearance.valid_height(swing))
        taus = jax.tree.map(unseen_at, self.peaks.height, self.peaks.tau, known)
        return jnp.where(self.may_object, jnp.minimum(taus.up, taus.down).min(), jnp.inf)

    def clearance_after(self, end: Vector, error: Array, share_of_age: Array) -> Clearance:
        """What is known once the step to x = `end` is accepted with this error.

        The step made up `share_of_age` of the time since the solve began.
        """
        before = self.clearance
        height = self.peaks.height
        swing = self._swing()
        is_quiet = error < _QUIET_ERROR
        swept = select(is_quiet, before.quiet.joined(height), height)
        sweep = swept.extent
        is_telling = sweep > _TELLING_SWEEP * swing
        faded = jax.tree.map(lambda valid: valid - _FADING * swing, before.valid_height(swing))
        clears = jax.tree.map(lambda new, old: is_telling & (new > old), self.sampled, faded)
        # A large transient must not hide a smaller oscillation after it, so the range is forgotten
        # on the scale of the solve's age.
        reach = jax.tree.map(
            lambda old, new: old + share_of_age * (new - old), before.reach, height
        )
        return Clearance(
            reach=reach.joined(height),
            height=jax.tree.map(jnp.where, clears, self.sampled, faded),
            sweep=jax.tree.map(jnp.where, clears, Heights(sweep, sweep), before.sweep),
            quiet=select(is_quiet, swept, Heights.of(self.peaks.entries, end)),
        )
