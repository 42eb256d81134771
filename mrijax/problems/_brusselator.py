"""The stiff Brusselator, in a stirred tank and along a line."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mrijax.problems._problem import OUTPUT_TIMES, Problem

_FEED = 1.0  # The paper's a.
_W_LEVEL = 3.5  # The paper's b.
_START = (1.2, 3.1, 3.0)


def _slow_reactions(t: Array, y: Array, epsilon: ArrayLike) -> Array:
    u, v, w = y
    supply = _W_LEVEL / jnp.asarray(epsilon, y.dtype)
    return jnp.stack([_FEED - (w + 1) * u + u**2 * v, u * w - u**2 * v, supply - u * w])


def _fast_decay(t: Array, y: Array, epsilon: ArrayLike) -> Array:
    u, v, w = y
    return jnp.stack([jnp.zeros_like(u), jnp.zeros_like(v), -w / jnp.asarray(epsilon, y.dtype)])


def brusselator(epsilon: float = 0.01) -> Problem:
    """Three reacting species, one of which relaxes quickly, on [0, 2].

    The first slow equation has -(w + 1) u, where the paper prints a plus sign.

    Args:
        epsilon: The time scale of the fast species; it becomes `args`. Smaller is stiffer.
    """
    return Problem(
        "Brusselator",
        _slow_reactions,
        _fast_decay,
        y0=np.array(_START),
        ts=np.linspace(0.0, 2.0, OUTPUT_TIMES),
        args=float(epsilon),
        first_step=2.0**-11,
    )


def _hold_ends(interior: Array) -> Array:
    return jnp.pad(interior, ((0, 0), (1, 1))).ravel()


def _diffusion(t: Array, y: Array, epsilon: ArrayLike) -> Array:
    species = y.reshape(3, -1)
    intervals = species.shape[1] - 1
    curvature = (species[:, :-2] - 2 * species[:, 1:-1] + species[:, 2:]) * intervals**2
    return _hold_ends((0.006 + 0.005 * jnp.cos(math.pi * t)) * curvature)


def _reaction(t: Array, y: Array, epsilon: ArrayLike) -> Array:
    interior = y.reshape(3, -1)[:, 1:-1]
    rates = _slow_reactions(t, interior, epsilon) + _fast_decay(t, interior, epsilon)
    return _hold_ends((0.6 + 0.5 * jnp.cos(4 * math.pi * t)) * rates)


def brusselator_1d(epsilon: float = 0.001, points: int = 100) -> Problem:
    """Slow diffusion and fast reaction, both at rates that vary in time, on [0, 2].

    The state is all of u, then v, then w, and the two ends are held fixed. The paper saves
    only the final state, and starts with a ratio M of 7.

    Args:
        epsilon: The time scale of the fast species; it becomes `args`. Smaller is stiffer.
        points: Grid points on [0, 1], both ends included.
    """
    if points < 3:
        raise ValueError(f"points={points} leaves no interior point; use 3 or more.")
    bump = 0.1 * np.sin(np.pi * np.linspace(0.0, 1.0, points))
    return Problem(
        "Brusselator1D",
        _diffusion,
        _reaction,
        y0=np.concatenate([level + bump for level in _START]),
        ts=np.array([0.0, 2.0]),
        args=float(epsilon),
        first_step=1e-3,
    )
