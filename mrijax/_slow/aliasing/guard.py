"""The state of the guard, and what it makes of each attempt at a step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mrijax._fast.contract import Interval, Work
from mrijax._fast.peaks import Peaks
from mrijax._jax.trees import count, select
from mrijax._jax.types import Flag, Time, Vector
from mrijax._slow import bounds
from mrijax._slow.aliasing.caution import Caution
from mrijax._slow.aliasing.watch import Clearance, Watch
from mrijax._slow.equation import Equation

# An exact solver is made to look at its oscillation every so many radians. It then comes within
# 2.3% of the range of each peak, which is half of the watch's margin.
_RADIANS_PER_LOOK = 0.6
# A train of pulses in t has no state to give it away, so its first period is sampled this often.
# That is as often as an explicit Runge-Kutta method would sample a sine at a tolerance of 1e-4.
_SAMPLES_IN_FIRST_PERIOD = 32
# The train may be switched on later, so each period in which the term is constant is sampled too.
_SAMPLES_IN_QUIET_PERIOD = 16


class GuardedAttempt(NamedTuple):
    """How an attempt went."""

    size: Time
    y: Vector  # at its end
    error: Array  # in units of the tolerance
    is_telling: Flag  # The error says something of the slow term, as it would not after a fault.
    accepted: Flag
    is_stopped: Flag  # The watch objected to a step that would otherwise have passed.
    watch: Watch | None


class Guard(NamedTuple):
    """It only steers. The equation that its methods are given must have an `exposure`."""

    clearance: Clearance | None
    to_peak: Time  # the length of the next step if it is to end on a peak; otherwise infinite
    caution: Caution
    quiet_step: Time  # the longest while the slow term shows no error at all
    blind: Flag
    age: Time  # the sum of the accepted steps

    @staticmethod
    def first(equation: Equation, y: Vector, samples_per_step: int) -> "Guard":
        """For a method that evaluates the slow term at so many distinct times in a step."""
        exposure = equation.exposure
        assert exposure is not None
        never = jnp.full((), jnp.inf, y.dtype)
        period = never if exposure.periods.of_pulses is None else exposure.periods.of_pulses
        clearance = None
        if exposure.entries is not None:
            clearance = Clearance.first(exposure.entries, equation.fast.moved.take(y))
        return Guard(
            clearance=clearance,
            to_peak=never,
            caution=Caution.first(samples_per_step * period / _SAMPLES_IN_FIRST_PERIOD),
            quiet_step=samples_per_step * period / _SAMPLES_IN_QUIET_PERIOD,
            blind=jnp.array(False),
            age=jnp.zeros_like(never),
        )

    @property
    def ends_on_peak(self) -> Flag:
        """Whether the next step is to have the length `to_peak`."""
        return jnp.isfinite(self.to_peak)

    @property
    def longest_step(self) -> Time:
        """The bound on any other step."""
        longest = self.caution.longest_step
        return jnp.where(self.blind, jnp.minimum(longest, self.quiet_step), longest)

    def restarted(self, equation: Equation) -> "Guard":
        """After a jump. A term that reads the time may then be another function of the state."""
        assert equation.exposure is not None
        clearance = self.clearance
        if clearance is not None and equation.exposure.reads_time:
            clearance = clearance.revoked(jnp.array(True))
        return self._replace(clearance=clearance, to_peak=jnp.full_like(self.to_peak, jnp.inf))

    def watch(
        self, equation: Equation, interval: Interval, y: Vector, active: Flag
    ) -> tuple[Watch | None, Work]:
        """The watch for a step from y, if any entry needs one, and the work that it took."""
        if self.clearance is None:
            return None, Work()
        exposure = equation.exposure
        assert exposure is not None and exposure.entries is not None and exposure.atol is not None
        size = lax.stop_gradient(jnp.abs(interval.step))
        spacing = jnp.full_like(size, jnp.inf)
        work = Work()
        if exposure.frequency is not None:
            frequency = exposure.frequency(equation.fast, interval.time(0), y)
            spacing = _RADIANS_PER_LOOK / (frequency * size)
            work = Work(fast_evals=count(active))
        peaks = Peaks.first(exposure.entries, equation.fast.moved.take(y), spacing)
        watch = Watch(
            peaks=peaks,
            sampled=peaks.height,
            clearance=self.clearance,
            atol=exposure.atol,
            rtol=exposure.rtol,
            may_object=~self.ends_on_peak,
            unseen_peak=jnp.full_like(size, jnp.inf),
        )
        return watch, work

    def after(self, equation: Equation, attempt: GuardedAttempt) -> "Guard":
        """The guard for the next attempt."""
        size = lax.stop_gradient(attempt.size)
        surprised = attempt.is_telling & self.caution.is_surprise(attempt.error)
        caution = self.caution.after(size, attempt.accepted, surprised)
        blind = bounds.is_blind(equation.norm, attempt.y, attempt.error)
        guard = self._replace(
            caution=select(attempt.is_stopped, self.caution, caution),
            blind=jnp.where(attempt.is_stopped, self.blind, blind),
            age=self.age + jnp.where(attempt.accepted, size, 0),
        )
        if attempt.watch is None:
            return guard
        assert self.clearance is not None
        end = equation.fast.moved.take(attempt.y)
        learned = attempt.watch.clearance_after(end, attempt.error, size / (self.age + size))
        return guard._replace(
            clearance=select(attempt.accepted, learned, self.clearance).revoked(surprised),
            to_peak=jnp.where(attempt.is_stopped, attempt.watch.unseen_peak * size, jnp.inf),
        )
