"""What watches the inside of a slow step, for saves, events and entries that leave zero."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mrijax._batching.member import loop_per_member
from mrijax._fast.arithmetic import Sum
from mrijax._fast.driver import has_many_rows
from mrijax._fast.norm import Norm
from mrijax._fast.observer import WholeState
from mrijax._fast.step_size import is_below_spacing
from mrijax._jax.trees import read_row, select
from mrijax._jax.types import Count, Flag, Term, Time, Vector
from mrijax._loop import events, rows
from mrijax._loop.events import Events, EventSearch
from mrijax._loop.grid import TimeGrid, time_within
from mrijax._loop.nonnegative import ReleaseSearch
from mrijax._loop.rows import Rows


class Searches(NamedTuple):
    """The observer's state, which the fast solve carries. Either search can end the step early."""

    events: EventSearch | None
    releases: ReleaseSearch | None
    tau: Time  # The start of the last fast step, which is where a search ends the solve.

    @property
    def interrupt(self) -> Flag:
        """Whether either has found what it looks for."""
        fired = jnp.array(False) if self.events is None else self.events.fired.any()
        return fired if self.releases is None else fired | self.releases.found


class Sought(NamedTuple):
    """What the searches look for. Each part is None if the solve has no such search."""

    events: Events | None
    nonnegative: Array | None
    norm: Norm | None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Observer:
    """The fast solve's observer for one slow step. `FastObserver` says how it is called."""

    grid: TimeGrid
    start: Time
    end: Time
    first_save_beyond: Count  # The first save that does not lie inside the step.
    until: Time  # The tau up to which it needs to see the solution.
    budget: Count  # The attempts that it may add on the way there.
    save_function: Term | None
    sought: Sought | None  # None if no step needs a review, as when a step is taken again.
    watches: Flag  # False in the fast solves that do not follow the solution.

    def only_if(self, condition: Flag) -> "Observer":
        """An observer that asks for nothing unless the condition holds."""
        return replace(self, watches=condition)

    def with_budget(self, budget: Count) -> "Observer":
        """The same observer with another `budget`."""
        return replace(self, budget=budget)

    def next_time(self, index: Count) -> Time:
        """The tau of a save; infinite if it does not lie inside the step."""
        tau = (read_row(self.grid.saves, index) - self.start) / (self.end - self.start)
        is_inside = self.watches & (index < self.first_save_beyond)
        return jnp.where(is_inside, jnp.minimum(tau, 1), jnp.inf)

    def after(self, index: Count) -> Count:
        """The save to visit after this one."""
        return read_row(self.grid.next_save, index)

    def row(self, index: Count, y: Vector) -> Array:
        """What the save with this index holds, if the state there is y."""
        if self.save_function is None:
            return y
        return self.save_function(self.grid.time_of_save(index), y)

    def save(
        self, ys: Rows, index: Count, active: Flag, whole: WholeState, tau: Time, x: Vector
    ) -> Rows:
        """Write a save, if the flag is set."""
        if ys is None:
            return None

        def write(active: Flag, ys: Rows) -> tuple[Flag, Rows]:
            return jnp.array(False), rows.write(ys, index, self.row(index, whole(tau, x)), active)

        if not isinstance(ys, Array):
            _, sink = write(active, ys)
            return sink
        # This loop runs once or not at all. Unlike a branch, it does not copy the buffer.
        buffer: Rows = ys
        _, buffer = loop_per_member(write, active, buffer, large_buffers=has_many_rows(ys))
        return buffer

    def limit(self, searches: Searches, tau: Time, end: Time) -> Time:
        """Where the next fast step ends, given where the fast solver would end it."""
        eps = jnp.finfo(tau.dtype).eps
        shortest = 2 * eps * jnp.maximum(tau, eps)
        limited = end
        for search in (searches.events, searches.releases):
            if search is not None:
                longest = search.longest_step / (self.end - self.start)
                limited = jnp.minimum(limited, tau + jnp.maximum(longest, shortest))
        if searches.events is not None:
            limited = jnp.minimum(limited, searches.events.bracket)
        return jnp.where(self.watches, limited, end)

    def review(
        self, searches: Searches, tau: Time, end: Time, whole: WholeState, old: Sum, new: Sum
    ) -> tuple[Flag, Flag, Searches]:
        """Whether a fast step may stand, whether the conditions are numbers, and what is known."""
        sought = self.sought
        assert sought is not None
        whole, old, new = lax.stop_gradient((whole, old, new))
        y = whole(end, new.value)
        slow_step = self.end - self.start
        stands = jnp.array(True)
        is_finite = jnp.array(True)
        event_search = searches.events
        release_search = searches.releases

        if release_search is not None:
            assert sought.nonnegative is not None and sought.norm is not None
            stands, release_search = release_search.review(
                sought.nonnegative,
                sought.norm,
                y,
                step=(end - tau) * slow_step,
                is_shortest=is_below_spacing(end - tau, tau),
            )
        if event_search is not None:
            assert sought.events is not None
            t = self.grid.direction * time_within(self.start, self.end, end)
            also_stands, is_finite, reviewed = events.review(
                sought.events,
                event_search,
                tau=tau,
                end=end,
                slow_step=slow_step,
                old_state=whole(tau, old.value),
                new_state=y,
                values=sought.events.values(t, y),
            )
            if release_search is None:
                event_search = reviewed
            else:
                # Neither search may take in a step that the other turns down.
                event_search = select(stands, reviewed, event_search)
                release_search = select(stands & ~also_stands, searches.releases, release_search)
            stands &= also_stands
        return stands, is_finite, Searches(event_search, release_search, tau)

    def ends(self, searches: Searches) -> Flag:
        """Whether the fast solve stops here."""
        return self.watches & searches.interrupt
