"""The times of a solve: where steps must end, and which saves a step holds.

The loop always steps towards larger numbers. It counts in forward time, which is t itself if `ts`
rises, and -t if `ts` falls. A name such as `t` or `time` stands for the t that f sees.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mrijax._fast.contract import Interval
from mrijax._jax.trees import count, read_row, while_loop
from mrijax._jax.types import Count, Time

# Up to this many times, comparing all pairs compiles faster than the loop of a binary search.
_FEW_TIMES = 32


class TimeGrid(NamedTuple):
    """The saves and the stops, in forward time. A stop is where a step must end.

    The first and the last time are among both. Only `first_time` and `stop_times` have
    derivatives: the steps treat all times as constants.
    """

    direction: Array  # 1 if `ts` rises, and -1 if it falls.
    first_time: Time  # As given.
    saves: Array  # With one more at the end, which is infinite.
    next_save: Array  # For each save, the index of the one to visit after it.
    stops: Array
    stop_times: Array  # As given, in the order of `stops`.
    next_stop: Array  # For each stop, the index of the next that is not a repeat of it.
    # f may jump at a stop, so it is evaluated this far to either side and never on it.
    margins: Array

    @staticmethod
    def of(ts: Array, jumps: Array | None, stops_at_saves: bool, sub_cycles: bool) -> "TimeGrid":
        """Sort out the times. Jumps outside the span are ignored.

        With `sub_cycles` the solve is run as the paper ran its own: f is evaluated on the two ends
        of the span themselves, and a repeated save takes a fast step.
        """
        fixed = lax.stop_gradient(ts)
        direction = jnp.where(fixed[-1] < fixed[0], -1, 1).astype(ts.dtype)
        saves = direction * fixed
        stop_times = fixed if stops_at_saves else jnp.stack([fixed[0], fixed[-1]])
        stops = direction * stop_times
        may_jump = jnp.zeros(len(stops), bool)
        if jumps is not None:
            forward_jumps = direction * lax.stop_gradient(jumps)
            stops = jnp.concatenate([jnp.clip(forward_jumps, saves[0], saves[-1]), stops])
            order = jnp.argsort(stops, stable=True)
            stops = stops[order]
            stop_times = jnp.concatenate([jumps, stop_times])[order]
            may_jump = _is_among(stops, forward_jumps.sort())
        if not sub_cycles:
            may_jump |= (stops == saves[0]) | (stops == saves[-1])
        next_save = jnp.arange(1, len(ts) + 1) if sub_cycles else _after_repeats(saves)
        return TimeGrid(
            direction=direction,
            first_time=ts[0],
            saves=jnp.append(saves, jnp.full(1, jnp.inf, ts.dtype)),
            next_save=count(next_save),
            stops=stops,
            stop_times=stop_times,
            next_stop=count(_after_repeats(stops)),
            margins=jnp.where(may_jump, spacing(stops), 0),
        )

    @property
    def first(self) -> Time:
        """The forward time at the start."""
        return self.saves[0]

    @property
    def last(self) -> Time:
        """The forward time at the end."""
        return self.saves[-2]

    @property
    def save_count(self) -> int:
        """The length of `ts`."""
        return len(self.saves) - 1

    def time_of_save(self, index: Count) -> Time:
        """The time of a save, with no derivative. An index past the last gives the last."""
        return self.direction * jnp.minimum(read_row(self.saves, index), self.last)

    def interval(self, stop: Count, start: Time, end: Time, overshoots: bool) -> Interval:
        """The step between two forward times on the way to a stop."""
        earliest = read_row(self.stops, stop - 1) + read_row(self.margins, stop - 1)
        latest = read_row(self.stops, stop) - read_row(self.margins, stop)
        # The margins of two stops overlap if they differ only by rounding. f then sees one time all
        # the way between them, so that each jump in f is counted at exactly one of the two.
        middle = earliest + (latest - earliest) / 2
        earliest = jnp.minimum(earliest, middle)
        latest = jnp.maximum(latest, middle)
        bounds = (self.direction * earliest, self.direction * latest)
        return Interval(
            start=self.direction * start,
            step=self.direction * (end - start),
            lowest=jnp.minimum(*bounds),
            highest=jnp.maximum(*bounds),
            overshoots=overshoots,
        )

    def time(self, stop: Count, forward_time: Time) -> Time:
        """When to evaluate f on the way to a stop: on the near side of a jump there."""
        return self.interval(stop, forward_time, forward_time, overshoots=False).time(0)

    def just_after(self, times: Array) -> Array:
        """When to evaluate f at these times: past any jump there, but never outside the span."""
        forward = self.direction * lax.stop_gradient(times)
        inside = jnp.minimum(forward + spacing(forward), self.last - spacing(self.last))
        return self.direction * jnp.maximum(inside, self.first)

    def stop_after(self, stop: Count, forward_time: Time) -> Count:
        """The index of the next stop, once a step towards `stop` has come this far."""
        has_arrived = (forward_time == read_row(self.stops, stop)) & (forward_time < self.last)
        return jnp.where(has_arrived, read_row(self.next_stop, stop), stop)

    def skip_saves(self, index: Count, forward_time: Time, inclusive: bool) -> Count:
        """The first save from `index` on that is not before this time, or not at it either."""
        is_passed = jnp.less_equal if inclusive else jnp.less
        return while_loop(
            lambda i: is_passed(read_row(self.saves, i), forward_time) & (i < self.save_count),
            lambda i: i + 1,
            index,
        )

    def first_of_repeats(self) -> Array:
        """For each save, the index of the first at the same time. Only that one is written."""
        saves = self.saves[:-1]
        if len(saves) <= _FEW_TIMES:
            return count(saves[None] < saves[:, None]).sum(axis=1)
        return jnp.searchsorted(saves, saves)


def _after_repeats(times: Array) -> Array:
    """For each of the sorted times, the index of the first that is later."""
    if len(times) <= _FEW_TIMES:
        return count(times[None] <= times[:, None]).sum(axis=1)
    return jnp.searchsorted(times, times, "right")


def _is_among(times: Array, sorted_times: Array) -> Array:
    return jnp.searchsorted(sorted_times, times, "right") > jnp.searchsorted(sorted_times, times)


def time_within(start: Time, end: Time, tau: Time) -> Time:
    """The forward time at tau within a step. At tau = 1 it is exactly the step's end."""
    inside = jnp.minimum(start + tau * (end - start), end)
    return jnp.where(tau >= 1, end, inside)


def spacing(time: Time) -> Time:
    """At least the gap to the next float."""
    precision = jnp.finfo(time.dtype)
    return jnp.maximum(precision.eps * jnp.abs(time), precision.tiny)


def smallest_step(time: Time) -> Time:
    """Below this the stage times could not be told apart."""
    return 4 * spacing(time)
