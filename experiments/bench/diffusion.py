"""A reaction-diffusion problem of any size, on a periodic line, with an implicit slow term."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from experiments.bench.reference import integrate
from experiments.workloads import Workload

DIFFUSIVITY = 0.01
# The solution is smooth, so a spectral method on this many points resolves it to rounding.
REFERENCE_POINTS = 100


def diffusion(t: jax.Array, u: jax.Array, args: Any) -> jax.Array:
    """Second differences: stiff, more so with every point."""
    return DIFFUSIVITY * (jnp.roll(u, 1) - 2 * u + jnp.roll(u, -1)) / (2 * np.pi / u.size) ** 2


def reaction(t: jax.Array, u: jax.Array, args: Any) -> jax.Array:
    """Logistic growth at a rate that oscillates fast."""
    return (1 + 10 * jnp.cos(100 * t)) * u * (1 - u)


def preconditioner(t: jax.Array, u: jax.Array, args: Any, gamma: Any, r: jax.Array) -> jax.Array:
    """Solve (I - gamma J) x = r in Fourier space, where the Jacobian J is diagonal."""
    spacing, waves = 2 * np.pi / u.size, np.arange(u.size // 2 + 1)
    decay_rates = DIFFUSIVITY * (2 * np.sin(waves * spacing / 2) / spacing) ** 2
    return jnp.fft.irfft(jnp.fft.rfft(r) / (1 + gamma * decay_rates), u.size)


def initial_state(points: int) -> jax.Array:
    """A smooth profile on [0, 2 pi)."""
    x = jnp.linspace(0, 2 * np.pi, points, endpoint=False)
    return 0.4 + 0.2 * jnp.sin(x) + 0.1 * jnp.cos(3 * x)


def reference(ts: jax.Array) -> np.ndarray:
    """The solution on REFERENCE_POINTS points, with shape (1, times, points)."""
    decay_rates = DIFFUSIVITY * np.arange(REFERENCE_POINTS // 2 + 1) ** 2

    def spectral(t: jax.Array, u: jax.Array, args: Any) -> jax.Array:
        return jnp.fft.irfft(-decay_rates * jnp.fft.rfft(u))

    y0 = initial_state(REFERENCE_POINTS)[None]
    return integrate(Workload(spectral, reaction, y0, jnp.zeros(1), ts), 1e-11)
