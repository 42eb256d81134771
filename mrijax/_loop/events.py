"""The search for the first change of sign in the event conditions.

The conditions are sampled after each fast step of a slow step's extension, and they bound those
steps in two ways. A parabola through the last three samples must stay clear of zero inside the
step, with a margin. And a step covers only most of the way to where the last two samples point to
a zero, so that steps close in on a crossing from one side, however narrow it is.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mrijax._fast.arithmetic import irregular
from mrijax._fast.contract import static
from mrijax._fast.norm import Norm
from mrijax._fast.step_size import is_below_spacing
from mrijax._jax.trees import count, select
from mrijax._loop.grid import spacing

_FIRST_STEP = 1e-6  # of the slow step. Nothing is known of a condition yet, so growth is earned.
_GROW, _SHRINK, _SAFETY = 3.0, 0.2, 0.7
_CURVATURE_MARGIN = 4.0
_APPROACH = 0.9
_NEGLIGIBLE = 1e-4  # of the tolerance: a start this near a zero counts as on it


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Events:
    """The conditions as one vector, and the reset of each event or None."""

    condition: Any  # of (t, y)
    resets: tuple[Any, ...]
    # For each entry of the vector:
    owners: tuple[int, ...] = static()  # the index of its event
    directions: tuple[int, ...] = static()
    at_start: tuple[bool, ...] = static()

    def values(self, t: Array, y: Array) -> Array:
        """The conditions, which only steer and so have no derivative."""
        condition, t, y = lax.stop_gradient((self.condition, t, y))
        return condition(t, y)

    @property
    def terminal(self) -> np.ndarray:
        """Which entries end the solve."""
        return np.array([self.resets[owner] is None for owner in self.owners])

    def armed(self, signs: Array) -> Array:
        """Which entries would fire if they left the side that they are on."""
        directions = np.array(self.directions, signs.dtype)
        return (signs != 0) & (signs * directions <= 0)


class EventSearch(NamedTuple):
    """What is known of the conditions. Lengths of steps are in units of time."""

    signs: Array  # zero for an entry that has not yet left zero by more than its slack
    slack: Array
    values: Array
    slopes: Array  # over the last step
    last_step: Array
    bound: Array  # on the next step
    bracket: Array  # A crossing lies before this tau; infinite if none has been seen.
    suspects: Array  # the entries that were seen to cross there
    beyond: Array  # the state there
    before: Array  # once they fire, the state just before
    tau: Array  # and its tau
    fired: Array  # the entries that wait to be applied
    # To see events pile up:
    peak: Array  # the largest size of each entry since it last fired
    resolution: Array  # by how much it changed across its last crossing
    repeats: Array  # of events at one time
    last_clock: Array
    events: Array  # how many have fired
    ended_by: Array  # the entry that ended the solve, or -1


def first_search(
    events: Events, norm: Norm, t: Array, y: Array, drift: Array, clock: Array, step: Array
) -> EventSearch:
    """The search at the start, where rounding in t stands for a change `drift` in y.

    A restart from an event begins a rounding error to one side of it, and must not fire again.
    """
    eps, pattern = jnp.finfo(y.dtype).eps, irregular(y)
    y, drift = lax.stop_gradient((y, drift))
    nudge = pattern * (16 * eps * jnp.abs(y) + _NEGLIGIBLE / norm.of_values(pattern, 0 * y))
    points = jnp.stack([t, t, t * (1 + 32 * eps)]), jnp.stack([y, y + nudge, y + drift])
    values, *nearby = lax.map(lambda point: events.values(*point), points)
    changes = jnp.abs(jnp.stack(nearby) - values[None])
    slack = jnp.where(jnp.isfinite(changes), changes, 0).sum(axis=0)
    directions = np.array(events.directions, y.dtype)
    past = jnp.where(directions == 0, jnp.abs(values) <= slack, directions * values >= 0)
    zero, fired = jnp.zeros_like(values), past & np.array(events.at_start)
    far = jnp.full_like(t, jnp.inf)
    return EventSearch(
        signs=_signs(zero, values, slack),
        slack=slack,
        values=values,
        slopes=zero,
        last_step=far,
        bound=_FIRST_STEP * step,
        bracket=far,
        suspects=fired,
        beyond=y,
        before=y,
        tau=jnp.zeros_like(t),
        fired=fired,
        peak=jnp.abs(values),
        resolution=zero,
        repeats=count(0),
        last_clock=clock,
        events=count(0),
        ended_by=count(-1),
    )


def _signs(signs: Array, values: Array, slack: Array) -> Array:
    return jnp.where((signs == 0) & (jnp.abs(values) <= slack), 0, jnp.sign(values))


def limit(search: EventSearch, tau: Array, end: Array, slow_step: Array) -> Array:
    """Where the next fast step ends, given where it would."""
    eps = jnp.finfo(tau.dtype).eps
    longest = jnp.maximum(search.bound / slow_step, 2 * eps * jnp.maximum(tau, eps))
    return jnp.minimum(jnp.minimum(end, search.bracket), tau + longest)


def review(
    events: Events,
    search: EventSearch,
    tau: Array,
    end: Array,
    slow_step: Array,
    states: tuple[Array, Array],
    values: Array,
) -> tuple[Array, Array, EventSearch]:
    """Whether a step that ends with these values stands, if they are numbers, and what is learned.

    The step in which an event fires does not stand, so the fast solve ends just before the event.
    """
    h, armed = (end - tau) * slow_step, events.armed(search.signs)
    old, new, resolved = jnp.abs(search.values), jnp.abs(values), is_below_spacing(end - tau, tau)
    crossed = armed & (search.signs * values <= 0)
    slopes = (values - search.values) / h
    # a (1 - s) + b s - D s (1 - s) reaches zero inside the step if D > (sqrt(a) + sqrt(b))^2.
    sag = _CURVATURE_MARGIN * jnp.abs(slopes - search.slopes) * h * (h / (h + search.last_step))
    risks = sag / (jnp.sqrt(old) + jnp.sqrt(new)) ** 2
    risk = jnp.where((search.signs != 0) & (risks > 0), risks, 0).max()
    # The last steps may be too short to move y, so reaching the bracket counts as crossing.
    fires = jnp.where(crossed.any(), resolved, end >= search.bracket)
    stands = ~fires & ~crossed.any() & ((risk <= 1) | resolved)

    bound = jnp.clip(
        _SAFETY * h / jnp.sqrt(risk), _SHRINK * h, jnp.maximum(_GROW * h, search.bound)
    )
    ahead = jnp.where(armed & (new < old), new / (old - new), jnp.inf).min()
    behind = jnp.where(crossed, jnp.nan_to_num(old / (old + new)), 1).min()
    bound = jnp.where(stands, jnp.fmin(bound, _APPROACH * ahead * h), bound)
    bound = jnp.where(crossed.any(), h * jnp.clip(_APPROACH * behind, 0.01, 0.5), bound)
    # Over a sliver, as on the way to a save, a slope would be all rounding.
    informs = ~stands | (h > 1e-3 * search.bound)
    sampled = search._replace(
        signs=_signs(search.signs, values, search.slack),
        values=values,
        slopes=jnp.where(informs, slopes, search.slopes),
        last_step=jnp.where(informs, h, search.last_step),
        peak=jnp.maximum(search.peak, new),
    )
    seen = end, crossed, states[1]
    bracket, suspects, beyond = select(
        crossed.any(), seen, (search.bracket, search.suspects, search.beyond)
    )
    search = select(stands, sampled, search)._replace(
        bound=jnp.where(informs & ~fires, bound, search.bound),
        bracket=bracket,
        suspects=suspects,
        beyond=beyond,
        before=states[0],
        tau=tau,
        fired=fires & suspects,
    )
    return stands, ~jnp.isnan(values).any(), search


def after_jump(
    events: Events,
    search: EventSearch,
    applied: Array,
    old: Array,
    new: Array,
    clock: Array,
    step: Array,
) -> EventSearch:
    """The search after the resets of the `applied` entries, or after an impulse.

    `old` and `new` are the conditions on either side. An entry that the jump itself has carried
    across zero fires next, at the same time.
    """
    # A condition that jumps across zero is resolved as well as can be.
    change = jnp.fmax(jnp.abs(old - search.values), jnp.abs(search.slopes) * spacing(clock))
    resolution = jnp.where(
        applied, jnp.where(change < search.peak / 2, change, 0), search.resolution
    )
    slack = jnp.where(applied, 4 * resolution, search.slack)
    fired = ~applied & events.armed(search.signs) & (search.signs * new <= 0)
    signs = _signs(jnp.where(applied, 0, search.signs), new, slack)
    return search._replace(
        signs=jnp.where(fired, search.signs, signs),
        slack=slack,
        values=new,
        last_step=jnp.full_like(search.last_step, jnp.inf),
        bound=_FIRST_STEP * step,
        fired=fired,
        peak=jnp.maximum(jnp.where(applied, 0, search.peak), jnp.abs(new)),
        resolution=resolution,
    )


def piles_up(search: EventSearch) -> Array:
    """Whether these events follow the last ones so closely that the next may be lost."""
    margin = float(jnp.finfo(search.peak.dtype).eps) ** (-1 / 3)
    fades = search.fired & (search.peak < margin * search.resolution)
    return fades.any() | (search.repeats > 16 + 2 * len(search.fired))
