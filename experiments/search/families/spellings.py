"""Fast terms in everyday spellings, whose traces the solver reads for structure and translates.

Each spelling acts on three entries of its own, so that many share one compiled program. The answers
come from DOP853 at a tight tolerance, on the same function as XLA compiles it.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from experiments.search import peer
from experiments.search.family import (
    Family,
    Model,
    Outcome,
    Wrapper,
    decades,
    save_fractions,
    unwrapped,
)

# From three entries and two different positions among them, to three slopes.
Spelling: TypeAlias = Callable[[Array, int, int], Array]

# These are linear, and couple entries at most in pairs, so together they can be solved exactly.
LINEAR: dict[str, Spelling] = {
    "set": lambda u, i, j: (-u).at[i].set(0),
    "set from another": lambda u, i, j: jnp.zeros_like(u).at[i].set(u[j]).at[j].set(-u[i]),
    "add twice": lambda u, i, j: jnp.zeros_like(u).at[np.array([i, i])].add(-u[j]),
    "multiply": lambda u, i, j: (-u).at[i].multiply(0.5),
    "apply a negation": lambda u, i, j: u.at[i].apply(jnp.negative) / 4,
    "apply the identity": lambda u, i, j: (-u).at[i].apply(lambda x: x),
    "dropped index": lambda u, i, j: (-u).at[np.array([i, 7])].set(0, mode="drop"),
    "mask": lambda u, i, j: jnp.where(np.arange(3) == i, 1 - u, 0),
    "flip": lambda u, i, j: jnp.flip(u) - u,
    "pad": lambda u, i, j: jnp.pad(-u[1:2], 1, constant_values=0.5),
    "update slice": lambda u, i, j: lax.dynamic_update_slice(-u, jnp.zeros(2, u.dtype), (2,)),
}
# Several of these look linear, or look as if they left an entry alone.
NONLINEAR: dict[str, Spelling] = {
    "apply": lambda u, i, j: (-u).at[i].apply(jnp.tanh),
    "apply to zero": lambda u, i, j: jnp.zeros_like(u).at[i].apply(jnp.cos).at[j].add(-u[j]),
    "at max": lambda u, i, j: jnp.zeros_like(u).at[i].max(1 - u[i]),
    "at min": lambda u, i, j: (-u).at[i].min(-0.2),
    "at power": lambda u, i, j: -jnp.tanh(u).at[i].power(3),
    "multiply by an entry": lambda u, i, j: (-u).at[i].multiply(u[j] ** 2),
    "where": lambda u, i, j: jnp.where(u > 0.5, 0.5 - u, 0),
    "clip": lambda u, i, j: -jnp.clip(u, -0.3, 0.6),
    "relu": lambda u, i, j: -jax.nn.relu(u - u[i]),
    "power of zero": lambda u, i, j: jnp.zeros_like(u) ** 0 - u * jnp.abs(u),
    "largest entry": lambda u, i, j: -u[jnp.argmax(u)] * (np.arange(3) == i).astype(u.dtype),
    "cumulative product": lambda u, i, j: -jnp.cumprod(jnp.tanh(u)),
    "cond": lambda u, i, j: lax.cond(u[i] > 0.5, lambda: (0.5 - u[i]) * u**2, lambda: 0 * u) / 4,
    "interp": lambda u, i, j: jnp.interp(u, np.array([-1, 0.3, 1]), np.array([1, 0.1, -1])),
}


class Rates(NamedTuple):
    """The numbers of one problem."""

    ts: np.ndarray
    start: np.ndarray
    rates: np.ndarray  # One for each spelling.
    decay: float


class Spelled(Family[Rates]):
    """Some spellings side by side. `rng` draws the positions that each acts on."""

    def __init__(self, name: str, spellings: list[Spelling], rng: np.random.Generator) -> None:
        self.name = name
        self._spellings = spellings
        self._positions = [rng.permutation(3)[:2].tolist() for _ in spellings]
        self._compiled_fast = jax.jit(self._fast)

    def draw(self, rng: np.random.Generator) -> Rates:
        return Rates(
            ts=save_fractions(rng),
            start=rng.uniform(-1, 1.5, 3 * len(self._spellings)),
            rates=rng.uniform(0.3, 3, len(self._spellings)),
            decay=decades(rng, -2, 0),
        )

    def model(self, xp: ModuleType, numbers: Rates, costly: Wrapper = unwrapped) -> Model:
        def f_slow(t: float, y: np.ndarray, p: Rates) -> np.ndarray:
            return -p.decay * y

        return Model(
            f_slow=costly(f_slow),
            f_fast=self._compiled_fast,
            y0=numbers.start,
            ts=numbers.ts,
            args=numbers,
        )

    def truth(self, numbers: Rates) -> Outcome:
        outcome = peer.outcome(self.model(np, numbers), "DOP853", rtol=1e-9, atol=1e-11)
        if outcome is None:
            raise RuntimeError(f"DOP853 found no answer for {numbers}.")
        return outcome

    def _fast(self, t: Array, y: Array, p: Rates) -> Array:
        slopes = []
        for index, spelling in enumerate(self._spellings):
            i, j = self._positions[index]
            slopes.append(p.rates[index] * spelling(y[3 * index : 3 * index + 3], i, j))
        return jnp.concatenate(slopes)
