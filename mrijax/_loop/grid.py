"""The times of a solve: where steps must end, and which saves a step holds.

The loop runs on a clock that always rises: time, negated if `ts` falls.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mrijax._fast.contract import Interval
from mrijax._jax.trees import count, read_row, while_loop


class TimeGrid(NamedTuple):
    """The saves, and the stops: the clock readings at which a step must end.

    The first and the last time are among both. Only the fields named for times have derivatives.
    """

    direction: Array
    first_time: Array
    saves: Array  # clock readings, and one more that is infinite
    next_save: Array  # the index of the save to visit after each
    stops: Array
    stop_times: Array
    next_stop: Array  # the index of the next stop that is not a repeat
    # How far to either side of a stop f is evaluated in its place, since f may jump there.
    margins: Array

    @staticmethod
    def of(ts: Array, jumps: Array | None, stops_at_saves: bool, sub_cycles: bool) -> "TimeGrid":
        """Sort out the times. Jumps outside the interval are ignored."""
        fixed = lax.stop_gradient(ts)
        direction = jnp.where(fixed[-1] < fixed[0], -1, 1).astype(ts.dtype)
        saves = direction * fixed
        times = fixed if stops_at_saves else jnp.stack([fixed[0], fixed[-1]])
        stops = direction * times
        # The paper's runs evaluate f at the ends themselves, and take a step for a repeated save.
        is_jump = ((stops == saves[0]) | (stops == saves[-1])) & (not sub_cycles)
        if jumps is not None:
            clocks = direction * lax.stop_gradient(jumps)
            stops = jnp.concatenate([jnp.clip(clocks, saves[0], saves[-1]), stops])
            order = jnp.argsort(stops, stable=True)
            stops, times, clocks = (
                stops[order],
                jnp.concatenate([jumps, times])[order],
                clocks.sort(),
            )
            is_jump = jnp.searchsorted(clocks, stops, "right") > jnp.searchsorted(clocks, stops)
            is_jump |= ((stops == saves[0]) | (stops == saves[-1])) & (not sub_cycles)
        following = jnp.arange(1, len(ts) + 1) if sub_cycles else _following(saves)
        return TimeGrid(
            direction=direction,
            first_time=ts[0],
            saves=jnp.append(saves, jnp.full(1, jnp.inf, ts.dtype)),
            next_save=count(following),
            stops=stops,
            stop_times=times,
            next_stop=count(_following(stops)),
            margins=jnp.where(is_jump, spacing(stops), 0),
        )

    @property
    def first(self) -> Array:
        """The clock at the start."""
        return self.saves[0]

    @property
    def last(self) -> Array:
        """The clock at the end."""
        return self.saves[-2]

    @property
    def spare_row(self) -> int:
        """The row of the saves that takes the writes which are not meant."""
        return len(self.saves) - 1

    def interval(self, stop: Array, start: Array, end: Array, overshoots: bool) -> Interval:
        """The step between two clock readings on the way to a stop."""
        sign = self.direction
        behind, ahead = (read_row((self.stops, self.margins), i) for i in (stop - 1, stop))
        early, late = sign * (behind[0] + behind[1]), sign * (ahead[0] - ahead[1])
        bounds = jnp.minimum(early, late), jnp.maximum(early, late)
        return Interval(sign * start, sign * (end - start), *bounds, overshoots)

    def time(self, stop: Array, clock: Array) -> Array:
        """When to evaluate f on the way to a stop: on the near side of a jump there."""
        return self.interval(stop, clock, clock, overshoots=False).time(0)

    def skip_saves(self, index: Array, clock: Array, inclusive: bool) -> Array:
        """The first save from `index` on that is not before the clock, or not at it either."""
        passed = jnp.less_equal if inclusive else jnp.less
        return while_loop(
            lambda i: passed(read_row(self.saves, i), clock) & (i < self.spare_row),
            lambda i: i + 1,
            index,
        )


def _following(clocks: Array) -> Array:
    if len(clocks) <= 32:  # A search would be a loop, which is slower to compile.
        return count(clocks[None] <= clocks[:, None]).sum(axis=1)
    return jnp.searchsorted(clocks, clocks, "right")


def spacing(clock: Array) -> Array:
    """At least the gap to the next float."""
    precision = jnp.finfo(clock.dtype)
    return jnp.maximum(precision.eps * jnp.abs(clock), precision.tiny)


def smallest_step(clock: Array) -> Array:
    """Below this the stage times could not be told apart."""
    return 4 * spacing(clock)
