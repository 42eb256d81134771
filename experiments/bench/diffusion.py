"""Two reaction-diffusion problems of any size, on a periodic line."""

import jax
import jax.numpy as jnp
import numpy as np

from experiments.bench.equations import Ensemble
from experiments.bench.reference import integrate
from experiments.workloads import Workload

DIFFUSIVITY = 0.01
# The solution is smooth, so a spectral method on this many points resolves it to rounding.
REFERENCE_POINTS = 100


def travelling_wave(cells: int) -> tuple[Ensemble, np.ndarray]:
    """Stiff diffusion with a cubic sink, as one function, and its exact saves.

    A source makes 1 + sin(x - t) / 2 solve the discrete equation, at any number of cells.
    """
    x = 2 * np.pi * np.arange(cells) / cells
    sines = np.sin(x)
    cosines = np.cos(x)
    decay_rate = (2 * cells * np.sin(np.pi / cells)) ** 2

    def f(t: jax.Array, u: jax.Array, sink: jax.Array) -> jax.Array:
        wave = (sines * jnp.cos(t) - cosines * jnp.sin(t)) / 2
        motion = -(cosines * jnp.cos(t) + sines * jnp.sin(t)) / 2
        source = motion + decay_rate * wave + sink * (1 + wave) ** 3
        return cells**2 * (jnp.roll(u, 1) - 2 * u + jnp.roll(u, -1)) - sink * u**3 + source

    ts = np.linspace(0, 10, 11)
    exact = 1 + np.sin(x[None] - ts[:, None]) / 2
    return Ensemble(f=f, y0=exact[:1], args=np.ones(1), ts=ts), exact[None]


def diffusion(t: jax.Array, u: jax.Array, args: None) -> jax.Array:
    """Second differences: stiff, more so with every point."""
    return DIFFUSIVITY * (jnp.roll(u, 1) - 2 * u + jnp.roll(u, -1)) / (2 * np.pi / u.size) ** 2


def reaction(t: jax.Array, u: jax.Array, args: jax.Array | None) -> jax.Array:
    """Logistic growth at a rate that oscillates fast."""
    return (1 + 10 * jnp.cos(100 * t)) * u * (1 - u)


def preconditioner(
    t: jax.Array, u: jax.Array, args: None, gamma: jax.Array, r: jax.Array
) -> jax.Array:
    """Solve (I - gamma J) x = r in Fourier space, where the Jacobian J is diagonal."""
    spacing = 2 * np.pi / u.size
    waves = np.arange(u.size // 2 + 1)
    decay_rates = DIFFUSIVITY * (2 * np.sin(waves * spacing / 2) / spacing) ** 2
    return jnp.fft.irfft(jnp.fft.rfft(r) / (1 + gamma * decay_rates), u.size)


def initial_state(points: int) -> jax.Array:
    """A smooth profile on [0, 2 pi)."""
    x = jnp.linspace(0, 2 * np.pi, points, endpoint=False)
    return 0.4 + 0.2 * jnp.sin(x) + 0.1 * jnp.cos(3 * x)


def reference(ts: jax.Array) -> np.ndarray:
    """The solution of `diffusion` plus `reaction`, with shape (1, times, REFERENCE_POINTS)."""
    decay_rates = DIFFUSIVITY * np.arange(REFERENCE_POINTS // 2 + 1) ** 2

    def spectral(t: jax.Array, u: jax.Array, args: jax.Array) -> jax.Array:
        return jnp.fft.irfft(-decay_rates * jnp.fft.rfft(u))

    y0 = initial_state(REFERENCE_POINTS)[None]
    return integrate(Workload(spectral, reaction, y0, jnp.zeros(1), ts), 1e-11)
