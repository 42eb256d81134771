"""Follow small entries that take off, such as the radicals before an ignition.

`atol` excuses the error of a small entry because that error will stay small. In an entry that grows
exponentially the error grows too, and shifts the time at which the growth shows. So a step has a
second test, with a relative tolerance. It covers the small entries whose size and rate have both
risen in the step, and measures the sum of their errors against the sum of their sizes.

Were each measured against itself, a chain of species that start from zero would be followed at
great cost, as the later ones rise like high powers of t. Such a chain passes the test with ease,
since its first link is the largest. An unstable mode fails it as soon as it is poorly resolved.

Rounding noise or a jump in f can fail the test however short the step. So the test has a credit,
which is used up by the steps that it holds back, unless they show a steady growth.

The watch also adds up how far such entries have grown within a slow step; see `_slow/bounds.py`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from mrijax._fast import step_size
from mrijax._fast.norm import Tolerances
from mrijax._jax.trees import select, when
from mrijax._jax.types import Count, Flag, Time, Vector

# The test allows this many times `rtol`. An embedded estimate overstates the error of an
# exponential, so nearly all the ignitions of the search still end within ten tolerances.
_SLACK = 30.0
# Whoever sets `rtol` to zero wants absolute control, and should not pay for all the digits.
_LEAST_RTOL = 1e-9
# An error below this share of `atol` always passes. Entries that have died out stay far below it.
_NEGLIGIBLE = 1e-12

# The test would add up to a third to the cost of a step. So after one that finds nothing, it is
# skipped until the step is longer by the first factor. It also runs once in so many attempts, which
# must be a power of two.
_QUIET_FACTOR = 2.0
_PERIOD = 16
# The test holds a step back if its error is over this share of the tolerance. At order 5, a step
# that is longer by `_QUIET_FACTOR` would then fail.
_HOLDING_ERROR = 1 / 32
# An entry that has risen by this share of itself may be about to take off.
_ALARMING_RISE = 0.5

# The credit, in steps. Finding the size for a takeoff from a step that is far too long takes up to
# ten, which stays above the low mark. A stiff solver may overdraw the credit by the whole again.
_FULL_CREDIT = 40.0
_LOW_CREDIT = 26.0
# Where the test can never be met, it thus holds back one in eight of the steps that it sees.
_EARNED_BY_ANY_TEST = 1 / 8
# Growth is steady if its rate is within this share of the last one seen. The rate that noise or a
# jump seems to have is inversely proportional to the step.
_STEADY_RATE = 0.15

# The rate of growth of t^(k + 1) falls by a k-th of itself with each factor e by which f grows.
# Growth counts as exponential if it falls by less than this.
_LARGEST_SLOWING = 1 / 8
# An implicit step shows whether the entries drive their own growth. It must amplify them by at
# least this share of what their rate of growth would. The rest allows for a rough estimate.
_LEAST_FEEDBACK = 0.25

# The natural logarithm of the factor by which entries may take off within one slow step. The slow
# method's error in them is then amplified some twentyfold before it is next measured.
MOST_GROWTH = 3.0


class TriedStep(NamedTuple):
    """What the watch sees of a fast step that has passed the usual test."""

    tau: Array
    h: Array
    slow_step: Time
    start: Vector
    end: Vector
    first_rate: Vector
    last_rate: Vector
    error: Vector
    usual_error: Array  # its norm
    tolerance: Array  # the share of `rtol` and `atol` that the step is held to
    is_clipped: Flag | bool  # as in `FastTerm`


class TakeoffWatch(NamedTuple):
    """What is remembered of takeoffs."""

    quiet_step: Array  # A step up to this size need not be tested.
    credit: Array  # how many more steps the test may hold back in vain
    rate: Array  # of the last growth that was seen, per unit of time
    # Since the start of the slow step: the growth, and the tau at which it passed `MOST_GROWTH`.
    growth: Array
    overgrown_at: Array

    @staticmethod
    def first(dtype: DTypeLike) -> "TakeoffWatch":
        """Nothing has taken off yet."""
        zero = jnp.zeros((), dtype)
        return TakeoffWatch(
            quiet_step=zero, credit=zero + _FULL_CREDIT, rate=zero, growth=zero, overgrown_at=zero
        )

    def restarted_if(self, condition: Flag) -> "TakeoffWatch":
        """The watch for a fast solve from the start of a slow step, if the condition holds."""
        return self._replace(
            quiet_step=jnp.where(condition, 0, self.quiet_step),
            growth=jnp.where(condition, 0, self.growth),
        )

    def is_due(self, h: Array, number: Count) -> Flag:
        """Whether to test a step of this size, after this number of attempts in its fast solve."""
        return (h > self.quiet_step) | (number & (_PERIOD - 1) == _PERIOD - 1)

    def has_run_low(self, before: "TakeoffWatch") -> Flag:
        """Whether the credit has just fallen to its low mark, as at the edge of stability."""
        return (self.credit <= _LOW_CREDIT) & (before.credit > _LOW_CREDIT)


class _Takeoff(NamedTuple):
    """What a step shows of the entries that take off in it."""

    error: Array  # in units of the test's tolerance
    rate: Array  # of their growth, per unit of time
    growth: Array  # the logarithm of the factor by which they grew, were that exponential
    is_beyond_noise: Flag  # They rose by far more than the error that they are allowed.
    is_alarming: Flag  # Some small entry, one of these or not, has risen by much.


def second_test(
    watch: TakeoffWatch,
    tolerances: Tolerances,
    step: TriedStep,
    feedback: Callable[[Vector], Vector] | None,
    wanted: Flag,
) -> tuple[Array, TakeoffWatch]:
    """The error of the entries that take off, and the new watch. `feedback` is the `Trial`'s."""
    tolerances, step = lax.stop_gradient((tolerances, step))

    def test() -> tuple[Array, TakeoffWatch]:
        weights, found = _measure(tolerances, step)
        counts = watch.credit > (0 if feedback is None else -_FULL_CREDIT)
        if feedback is not None:
            is_held = counts & _is_held(step, found.error)
            counts = when(is_held, lambda: _feeds_back(step, weights, found, feedback), counts)
        return _conclude(watch, step, found, counts)

    # In lockstep every step makes the test. A branch for the whole batch would make the host wait
    # for the device, and would keep the step from becoming one CUDA graph.
    return when(wanted, test, (jnp.zeros_like(step.h), watch))


# `jit` lets all the solvers of a program share one trace of this function, and of `_conclude`.
@jax.jit
def _measure(tolerances: Tolerances, step: TriedStep) -> tuple[Vector, _Takeoff]:
    """A weight for each entry, which is zero unless it takes off, and what those entries show."""
    rtol = jnp.maximum(tolerances.rtol, _LEAST_RTOL)
    old = jnp.abs(step.start)
    new = jnp.abs(step.end)
    speed_up = jnp.abs(step.last_rate) - jnp.abs(step.first_rate)
    is_small = new < tolerances.atol / rtol
    has_leapt = is_small & (new - old > _ALARMING_RISE * old)
    takes_off = is_small & (new > old) & (speed_up > 0)
    # A seed may first pass into another entry. Clipping changes its amount if that is unresolved.
    weights = jnp.where(takes_off | (step.is_clipped & has_leapt), 1 / tolerances.atol, 0)
    # An entry that was at rest has been set off by something else, and so does not count.
    own_weights = jnp.where(step.first_rate != 0, weights, 0)

    def total(sizes: Vector) -> Array:
        return (own_weights * sizes).sum()

    before = total(old)
    change = total(new - old)
    rate = total(jnp.abs(speed_up)) / change
    rise = change / before
    return weights, _Takeoff(
        error=total(jnp.abs(step.error)) / (_SLACK * rtol * (before + change) + _NEGLIGIBLE),
        rate=rate,
        # Noise in the rate must not pass for more growth than there was.
        growth=jnp.minimum(rate * step.h * jnp.abs(step.slow_step), rise),
        is_beyond_noise=rise * rise > _SLACK * rtol * step.tolerance,
        is_alarming=has_leapt.any(),
    )


def _feeds_back(
    step: TriedStep, weights: Vector, found: _Takeoff, feedback: Callable[[Vector], Vector]
) -> Flag:
    """A stiff entry that only follows another forgets its error, however fast it grows."""
    change = jnp.where(weights > 0, step.end - step.start, 0)
    direction = weights * (weights * change)
    return (direction * (feedback(change) - _LEAST_FEEDBACK * found.growth * change)).sum() > 0


def _is_held(step: TriedStep, error: Array) -> Flag:
    return error > jnp.maximum(_HOLDING_ERROR * step.tolerance, step.usual_error)


@jax.jit
def _conclude(
    watch: TakeoffWatch, step: TriedStep, found: _Takeoff, counts: Flag
) -> tuple[Array, TakeoffWatch]:
    """The error of the step in the test, and the new watch. What was found may not count."""
    # The test must not cut a step so far that the solve fails.
    counts &= (found.rate > 0) & step_size.has_room_to_shrink(step.h, step.tau)
    is_held = counts & _is_held(step, found.error)
    slowing = 1 - found.rate / watch.rate
    is_genuine = (jnp.abs(slowing) < _STEADY_RATE) & found.is_beyond_noise
    is_exponential = counts & (watch.rate > 0) & (slowing <= _LARGEST_SLOWING * found.growth)
    has_grown = is_exponential & (found.error <= step.tolerance)

    one = jnp.ones_like(watch.credit)
    earned = select(is_held, select(is_genuine, one, -one), _EARNED_BY_ANY_TEST * one)
    is_alert = is_held | is_exponential | found.is_alarming
    return jnp.where(is_held, found.error, 0), TakeoffWatch(
        quiet_step=jnp.where(is_alert, 0, _QUIET_FACTOR * step.h),
        credit=jnp.minimum(watch.credit + earned, _FULL_CREDIT),
        rate=jnp.where(counts, found.rate, watch.rate),
        growth=watch.growth + jnp.where(has_grown, found.growth, 0),
        overgrown_at=jnp.where(watch.growth > MOST_GROWTH, watch.overgrown_at, step.tau + step.h),
    )
