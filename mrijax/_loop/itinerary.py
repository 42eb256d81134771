"""The times of a solve: where steps must end, and which saves a step holds.

The loop runs on a clock that always rises: time, negated if `ts` falls.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mrijax._backend.trees import count, read_row, while_loop
from mrijax._stepping.equation import Frame

_STRETCH = 0.05  # A step may be this much longer than asked, if that saves one.


class Goal(NamedTuple):
    """A clock reading at which a step must end."""

    clock: Array
    # Where f is evaluated in its place, from either side. At a stop they are just off it.
    before: Array
    after: Array
    following: Array  # the index of the next goal that is not a repeat


class Itinerary(NamedTuple):
    """The saves and the goals, the first and last time among both."""

    direction: Array
    ts: Array
    saves: Array  # their clock readings, and one that is infinite
    goals: Goal

    @staticmethod
    def of(ts: Array, stops: Array | None, lands_on_saves: bool) -> "Itinerary":
        """Sort out the times. Stops outside the interval are ignored."""
        direction = jnp.where(ts[-1] < ts[0], -1, 1).astype(ts.dtype)
        saves = direction * ts
        clocks = saves if lands_on_saves else jnp.stack([saves[0], saves[-1]])
        nudge = jnp.zeros_like(clocks)
        if stops is not None:
            stops = jnp.sort(direction * stops)
            clocks = jnp.sort(jnp.concatenate([clocks, jnp.clip(stops, saves[0], saves[-1])]))
            jumps = jnp.searchsorted(stops, clocks, "right") > jnp.searchsorted(stops, clocks)
            nudge = jnp.where(jumps, spacing(clocks), 0)
        following = count(jnp.searchsorted(clocks, clocks, "right"))
        goals = Goal(clocks, clocks - nudge, clocks + nudge, following)
        return Itinerary(direction, ts, jnp.append(saves, jnp.full(1, jnp.inf, ts.dtype)), goals)

    @property
    def last(self) -> Array:
        """The clock at the end."""
        return self.saves[-2]

    def frame(self, goal: Array, start: Array, end: Array, overshoots: bool) -> Frame:
        """The step between two clock readings on the way to a goal."""
        sign = self.direction
        early = sign * read_row(self.goals.after, goal - 1)
        late = sign * read_row(self.goals.before, goal)
        bounds = jnp.minimum(early, late), jnp.maximum(early, late)
        return Frame(sign * start, sign * (end - start), *bounds, overshoots)

    def skip_saves(self, index: Array, clock: Array, inclusive: bool) -> Array:
        """The first save from `index` on that is not before the clock, or not at it either."""
        passed = jnp.less_equal if inclusive else jnp.less
        return while_loop(
            lambda i: passed(read_row(self.saves, i), clock) & (i < len(self.ts)),
            lambda i: i + 1,
            index,
        )


def spacing(clock: Array) -> Array:
    """At least the gap to the next float."""
    precision = jnp.finfo(clock.dtype)
    return jnp.maximum(precision.eps * jnp.abs(clock), precision.tiny)


def smallest_step(clock: Array) -> Array:
    """Below this the stage times could not be told apart."""
    return 4 * spacing(clock)


def even_step(step: Array, distance: Array, max_step: Array) -> Array:
    """A step near this one that divides the distance."""
    fewest = distance / max_step * (1 - 4 * jnp.finfo(step.dtype).eps)
    steps = jnp.maximum(jnp.ceil(jnp.maximum(distance / step - _STRETCH, fewest)), 1)
    return jnp.where(steps < 1000, distance / steps, step)
