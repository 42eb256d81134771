"""What watches the continuous extension of a step: the saves inside it, and the events."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mrijax._batching.member import loop_per_member
from mrijax._fast.arithmetic import Sum
from mrijax._fast.driver import has_many_rows
from mrijax._jax.trees import read_row
from mrijax._loop import events, rows
from mrijax._loop.events import Events, EventSearch
from mrijax._loop.grid import TimeGrid


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Observer:
    """The fast solve's observer for the step between two clock readings."""

    grid: TimeGrid
    start: Array
    end: Array
    beyond: Array  # the first save that does not lie inside the step
    until: Array  # the tau up to which the extension is needed
    budget: Array  # of attempts that it may add on the way there
    events: Events | None
    watches: Array  # False in the legs that come before the extension

    def only_if(self, condition: Array) -> "Observer":
        """An observer that asks for nothing unless the condition holds."""
        return replace(self, watches=condition)

    def with_budget(self, budget: Array) -> "Observer":
        """The same observer with another `budget`."""
        return replace(self, budget=budget)

    @property
    def may_interrupt(self) -> bool:
        """Whether it may end the fast solve before `until`, as it does at an event."""
        return self.events is not None

    def next_time(self, index: Array) -> Array:
        """The tau of a save; infinite if it does not lie inside the step."""
        tau = (read_row(self.grid.saves, index) - self.start) / (self.end - self.start)
        return jnp.where(self.watches & (index < self.beyond), jnp.minimum(tau, 1), jnp.inf)

    def after(self, index: Array) -> Array:
        """The save to visit after this one."""
        return read_row(self.grid.next_save, index)

    def save(self, ys: Any, index: Array, wanted: Array, whole: Any, tau: Array, x: Array) -> Any:
        """Write a save. A loop of one turn spares the other legs the work of a whole state."""

        def once(now: Array, ys: Any) -> tuple[Array, Any]:
            return jnp.array(False), rows.write(ys, index, whole(tau, x), now)

        return (
            None
            if ys is None
            else loop_per_member(once, wanted, ys, large_buffers=has_many_rows(ys))[1]
        )

    def limit(self, search: EventSearch, tau: Array, end: Array) -> Array:
        """Where the next fast step ends, given where it would."""
        limited = events.limit(search, tau, end, self.end - self.start)
        return jnp.where(self.watches, limited, end)

    def review(
        self, search: EventSearch, tau: Array, end: Array, whole: Any, old: Sum, new: Sum
    ) -> tuple[Array, Array, EventSearch]:
        """Whether a fast step may stand, whether the conditions are numbers, and the new search."""
        assert self.events is not None
        whole, old, new = jax.lax.stop_gradient((whole, old, new))
        t, y = self.grid.direction * self.clock(end), whole(end, new.value)
        step = tau, end, self.end - self.start, (whole(tau, old.value), y)
        return events.review(self.events, search, *step, self.events.values(t, y))

    def ends(self, search: EventSearch) -> Array:
        """Whether an event has fired."""
        return self.watches & search.fired.any()

    def clock(self, tau: Array) -> Array:
        """The clock inside the step, which at tau = 1 is exactly that of its end."""
        inside = jnp.minimum(self.start + tau * (self.end - self.start), self.end)
        return jnp.where(tau >= 1, self.end, inside)
