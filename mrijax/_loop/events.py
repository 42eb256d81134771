"""The search for the first change of sign in the event conditions.

The conditions are sampled after each fast step of a slow step's continuous extension. The fast
solver's error control does not make those samples close enough: an exact solver has no error, and
a condition may vary faster than the state does. So the samples bound the steps in three ways.

1. They must resolve the condition. The parabola through three samples has to predict the next to
   within a share of its distance from zero. This keeps steps from outgrowing an oscillation.
2. The parabola through the last three must stay clear of zero inside the step, with a margin.
3. A step covers only most of the way to where the last two samples point to a zero. So steps close
   in on a crossing from one side, however narrow it is.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mrijax._fast.arithmetic import irregular
from mrijax._fast.norm import Norm
from mrijax._fast.step_size import is_below_spacing
from mrijax._jax.fields import static
from mrijax._jax.hoisting import Hoisted
from mrijax._jax.trees import count, select
from mrijax._jax.types import Count, Flag, Term, Time, Vector
from mrijax._loop.pile_up import PileUp
from mrijax._loop.samples import FIRST_STEP, SLIVER, RecentSamples, next_step

# Rule 1: the share. An oscillation that just reaches zero then gets about ten samples a period.
_LARGEST_SURPRISE = 0.2
# Rule 2: the condition may curve this many times as much as its samples show.
_CURVATURE_MARGIN = 4.0
# Rule 3: the share of the way. Each step then gains a digit of the event's time.
_APPROACH = 0.9
# A start that is this share of the tolerance from a zero counts as on it.
_NEGLIGIBLE = 1e-4
# The rounding errors, in units of the float spacing, that a state or a time is taken to have.
_ROUNDING_AT_EVENT = 4
_ROUNDING_AT_START = 32
# In float32, a stiff transient can be over within such a rounding of the time. Events are located
# more finely than that. So the motion that counts as rounding is at most this share of the state,
# plus so many times `atol`. Both are well above what locating an event leaves in float32.
_MOST_MOTION = 1e-3
_MOST_MOTION_AT_ZERO = 100


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Events:
    """The conditions of all events as one vector, and the reset of each event or None."""

    condition: Hoisted
    resets: tuple[Term | None, ...]
    # For each entry of the vector: the index of its event, and that event's options.
    owners: tuple[int, ...] = static()
    directions: tuple[int, ...] = static()
    at_start: tuple[bool, ...] = static()

    def values(self, t: Time, y: Vector) -> Array:
        """The conditions, which only steer and so have no derivative."""
        condition, t, y = lax.stop_gradient((self.condition, t, y))
        return condition(t, y)

    def values_and_blur(self, t: Time, y: Vector, dt: Time, dy: Vector) -> tuple[Array, Array]:
        """The conditions, and by how much errors of the sizes dt and dy can change them."""
        times = jnp.stack([t, t + dt, t])
        states = jnp.stack([y, y, y + dy])
        values, at_other_time, at_other_state = lax.map(
            lambda point: self.values(*point), (times, states)
        )
        changes = jnp.abs(jnp.stack([at_other_time - values, at_other_state - values]))
        return values, jnp.where(jnp.isfinite(changes), changes, 0).sum(axis=0)

    @property
    def terminal(self) -> np.ndarray:
        """Which entries end the solve."""
        return np.array([self.resets[owner] is None for owner in self.owners])

    def armed(self, signs: Array) -> Array:
        """Which entries would fire if they left the side that they are on."""
        directions = np.array(self.directions, signs.dtype)
        return (signs != 0) & (signs * directions <= 0)


class EventSearch(NamedTuple):
    """What is known of the conditions."""

    samples: RecentSamples
    longest_step: Time  # The bound on the next fast step, in units of time.
    # The side of zero that each entry is on. One that starts at zero, or that a reset leaves
    # there, has the sign 0 until it is further away than its slack.
    signs: Array
    slack: Array
    noise: Array  # Changes below this are within the solve's own error, and need not be resolved.
    # The earliest sample of this slow step that lay beyond a crossing:
    bracket: Time  # Its tau, which is infinite if there has been none.
    crossed: Array  # The entries that had crossed.
    beyond: Vector  # The state there.
    # Once the steps have closed in on the crossing:
    before: Vector  # The state just before it.
    fired: Array  # The entries whose resets are still to be applied.
    pile_up: PileUp
    events: Count  # How many entries have fired so far.
    ended_by: Count  # The entry that ended the solve, or -1.

    @property
    def values(self) -> Array:
        """The conditions at the last sample."""
        return self.samples.values


def first_search(
    events: Events, norm: Norm, t: Time, y: Vector, slope: Vector, start: Time, slow_step: Time
) -> EventSearch:
    """The search at the start, where y' is `slope`.

    A restart from an event begins a rounding error to one side of it, and must not fire again.
    """
    y, slope = lax.stop_gradient((y, slope))
    rounding = _ROUNDING_AT_START * jnp.finfo(y.dtype).eps
    pattern = irregular(y)
    absolute_tolerance = 1 / norm.of_values(pattern, jnp.zeros_like(y))
    most_motion = _MOST_MOTION * jnp.abs(y).max() + _MOST_MOTION_AT_ZERO * absolute_tolerance
    motion = jnp.minimum(rounding * jnp.abs(t * slope), most_motion)
    dy = pattern * (rounding * jnp.abs(y) + motion + _NEGLIGIBLE * absolute_tolerance)
    values, slack = events.values_and_blur(t, y, rounding * t, dy)
    directions = np.array(events.directions, y.dtype)
    is_past = jnp.where(directions == 0, jnp.abs(values) <= slack, directions * values >= 0)
    fired = is_past & np.array(events.at_start)
    return EventSearch(
        samples=RecentSamples.first(values),
        longest_step=FIRST_STEP * slow_step,
        signs=_signs(jnp.zeros_like(values), values, slack),
        slack=slack,
        noise=slack,
        bracket=jnp.full_like(t, jnp.inf),
        crossed=fired,
        beyond=y,
        before=y,
        fired=fired,
        pile_up=PileUp.first(values, start),
        events=count(0),
        ended_by=count(-1),
    )


def _signs(old_signs: Array, values: Array, slack: Array) -> Array:
    return jnp.where((old_signs == 0) & (jnp.abs(values) <= slack), 0, jnp.sign(values))


def begin_step(events: Events, search: EventSearch, norm: Norm, t: Time, y: Vector) -> EventSearch:
    """The search at the start of a slow step from (t, y)."""
    y = lax.stop_gradient(y)
    pattern = irregular(y)
    absolute = pattern / norm.of_values(pattern, jnp.zeros_like(y))
    relative = jnp.nan_to_num(pattern * jnp.abs(y) / norm.of_values(pattern * y, y))
    dt = _ROUNDING_AT_START * jnp.finfo(y.dtype).eps * t
    _, noise = events.values_and_blur(t, y, dt, absolute + relative)
    return search._replace(noise=noise, bracket=jnp.full_like(search.bracket, jnp.inf))


def review(
    events: Events,
    search: EventSearch,
    tau: Time,
    end: Time,
    slow_step: Time,
    old_state: Vector,
    new_state: Vector,
    values: Array,
) -> tuple[Flag, Flag, EventSearch]:
    """Judge a fast step from tau to `end` by the states at its ends and the new conditions.

    Returns whether the step stands, whether the conditions are numbers, and the new search. The
    step in which an event fires does not stand, so the fast solve ends just before the event.
    """
    step = (end - tau) * slow_step
    samples = search.samples.followed_by(values, step)
    is_shortest = is_below_spacing(end - tau, tau)

    fell_through = search.pile_up.fell_through(values, search.slack)
    crossed = fell_through | (events.armed(search.signs) & (search.signs * values <= 0))
    # The last steps may be too short to move y, so reaching the bracket counts as crossing.
    fires = jnp.where(crossed.any(), is_shortest | fell_through.any(), end >= search.bracket)
    excess = _excess(search, samples)
    is_number = ~jnp.isnan(values).any()
    stands = is_number & ~fires & ~crossed.any() & ((excess <= 1) | is_shortest)

    is_telling = ~stands | (step > SLIVER * search.longest_step)
    longest_step = _bound(events, search, samples, excess, stands, crossed)
    signs = _signs(search.signs, values, search.slack)
    sampled = search._replace(
        samples=select(is_telling, samples, search.samples._replace(values=values)),
        signs=signs,
        pile_up=search.pile_up.after_sample(values, signs),
    )
    bracketed = search._replace(bracket=end, crossed=crossed, beyond=new_state)
    new = select(stands, sampled, select(crossed.any(), bracketed, search))
    new = new._replace(
        longest_step=jnp.where(is_telling & ~fires, longest_step, search.longest_step),
        before=old_state,
        fired=fires & new.crossed,
    )
    return stands, is_number, new


def _excess(search: EventSearch, samples: RecentSamples) -> Array:
    """The last step over the longest that rules 1 and 2 allow."""
    old = jnp.abs(search.values)
    new = jnp.abs(samples.values)
    rounding = _ROUNDING_AT_START * jnp.finfo(new.dtype).eps * search.pile_up.swing
    distance = jnp.maximum(old, new)
    allowed = _LARGEST_SURPRISE * distance + search.noise + rounding
    # The surprise grows as the cube of the step. It is treated as a square, like the sag, which
    # errs towards shorter steps after a failure and spares a cube root in every fast step.
    unresolved = samples.surprise(search.samples) / allowed
    # a (1 - s) + b s - D s (1 - s) reaches zero inside the step if D > (sqrt(a) + sqrt(b))^2.
    near_zero = _CURVATURE_MARGIN * jnp.abs(samples.sag) / (jnp.sqrt(old) + jnp.sqrt(new)) ** 2
    squares = jnp.fmax(unresolved, near_zero)
    return jnp.sqrt(jnp.where((search.signs != 0) & (squares > 0), squares, 0).max())


def _bound(
    events: Events,
    search: EventSearch,
    samples: RecentSamples,
    excess: Array,
    stands: Flag,
    crossed: Array,
) -> Time:
    """The bound on the fast step that follows the last of the samples, or that replaces it."""
    step = samples.last_step
    old = jnp.abs(search.values)
    new = jnp.abs(samples.values)
    resolving = next_step(step, excess, search.longest_step)

    approaches = events.armed(search.signs) & (new < old)
    steps_to_zero = jnp.where(approaches, new / (old - new), jnp.inf).min()
    approaching = jnp.fmin(resolving, _APPROACH * steps_to_zero * step)

    # After a crossing the secant says where it lies. Halving at least, the steps must close in.
    share_to_zero = jnp.where(crossed, jnp.nan_to_num(old / (old + new)), 1).min()
    retreating = step * jnp.clip(_APPROACH * share_to_zero, 0.01, 0.5)
    return jnp.where(crossed.any(), retreating, jnp.where(stands, approaching, resolving))


def resolution_at(events: Events, search: EventSearch, t: Time, y: Vector) -> Array:
    """How sharply each entry has been located, where (t, y) lies just beyond its crossing."""
    y = lax.stop_gradient(y)
    rounding = _ROUNDING_AT_EVENT * jnp.finfo(y.dtype).eps
    values, blur = events.values_and_blur(t, y, rounding * t, rounding * irregular(y) * y)
    resolution = jnp.maximum(jnp.abs(values - search.values), jnp.abs(values)) + blur
    # A condition that jumps across zero, by much of its whole swing, is located as well as can be.
    return jnp.where(4 * resolution < search.pile_up.swing, resolution, 0)


def after_jump(
    events: Events, search: EventSearch, applied: Array, slack: Array, values: Array, step: Time
) -> EventSearch:
    """The search after the resets of the `applied` entries, or after an impulse.

    An applied entry has no sign until it is further from zero than its new `slack`. Any other that
    the jump itself has carried across zero fires next, at the same time.
    """
    slack = jnp.where(applied, slack, search.slack)
    fired = ~applied & events.armed(search.signs) & (search.signs * values <= 0)
    signs = _signs(jnp.where(applied, 0, search.signs), values, slack)
    signs = jnp.where(fired, search.signs, signs)
    return search._replace(
        samples=RecentSamples.first(values),
        longest_step=FIRST_STEP * step,
        signs=signs,
        slack=slack,
        fired=fired,
        pile_up=search.pile_up.after_sample(values, signs),
    )
