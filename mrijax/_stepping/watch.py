"""What a fast solve across an accepted step looks out for: save times and events."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mrijax._backend.trees import count, read_row
from mrijax._stepping.equation import Frame


class Saves(NamedTuple):
    """The save times that a step may hold."""

    ts: Array
    stop: Array  # Those from this index on lie beyond the step's inside.

    def tau(self, frame: Frame, index: Array) -> Array:
        """Where save `index` falls in the step; infinite if it does not."""
        tau = (read_row(self.ts, index) - frame.start) / frame.step
        return jnp.where(index < self.stop, jnp.minimum(tau, 1), jnp.inf)


class Lookout(NamedTuple):
    """The search for a change of sign.

    A fast step that crosses is taken again at half its size, until it is too short to halve. That
    is bisection, and it finds the earliest crossing of any entry.
    """

    signs: Array  # of each entry; zero until it has one
    bracket: Array  # The crossing lies before this tau; infinite if none has been seen.
    suspect: Array  # the entry that was seen to cross
    fired: Array  # the entry's index, or -1

    @staticmethod
    def of(signs: Array) -> "Lookout":
        """Start with these signs."""
        return Lookout(signs, jnp.full((), jnp.inf, signs.dtype), count(-1), count(-1))

    def limit(self, tau: Array, end: Array) -> Array:
        """Where the next step ends, given where it would."""
        middle = tau + (self.bracket - tau) / 2
        return jnp.minimum(end, jnp.where(_resolved(tau, self.bracket), self.bracket, middle))

    def review(self, values: Array, tau: Array, end: Array) -> tuple[Array, "Lookout"]:
        """Whether a step that ends with these values may stand, and what has been learned."""
        values = lax.stop_gradient(values)
        crossed = (self.signs != 0) & (self.signs * values <= 0)
        suspect = jnp.where(crossed.any(), count(jnp.argmax(crossed)), self.suspect)
        # The last steps may be too short to move y, so reaching the bracket counts as crossing.
        fires = (crossed.any() & _resolved(tau, end)) | (~crossed.any() & (end >= self.bracket))
        too_far = crossed.any() & ~fires
        return ~too_far, Lookout(
            jnp.where((self.signs == 0) & ~too_far, jnp.sign(values), self.signs),
            jnp.where(too_far, end, self.bracket),
            suspect,
            jnp.where(fires, suspect, -1),
        )


def _resolved(start: Array, end: Array) -> Array:
    eps = jnp.finfo(start.dtype).eps
    return end - start <= 4 * eps * jnp.maximum(start, eps)
