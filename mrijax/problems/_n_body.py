"""Two gravitational problems. The state is every position, body by body, then every velocity."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mrijax.problems._problem import OUTPUT_TIMES, Problem


def _drift(t: Array, y: Array, masses: ArrayLike) -> Array:
    velocities = y[y.size // 2 :]
    return jnp.concatenate([velocities, jnp.zeros_like(velocities)])


def _gravity(t: Array, y: Array, masses: ArrayLike) -> Array:
    masses = jnp.asarray(masses, y.dtype)
    positions = y[: y.size // 2].reshape(masses.size, -1)
    offsets = positions[None, :, :] - positions[:, None, :]
    # A body's offset from itself is zero, so any distance but zero will do on the diagonal.
    squared = jnp.sum(offsets**2, axis=-1) + jnp.eye(masses.size, dtype=y.dtype)
    pull = masses[None, :] / (squared * jnp.sqrt(squared))
    accelerations = jnp.sum(pull[:, :, None] * offsets, axis=1).ravel()
    return jnp.concatenate([jnp.zeros_like(accelerations), accelerations])


def _n_body(
    name: str,
    masses: Sequence[float],
    positions: Sequence[Sequence[float]],
    velocities: Sequence[Sequence[float]],
    end: float,
) -> Problem:
    return Problem(
        name,
        _drift,
        _gravity,
        y0=np.array([positions, velocities], dtype=float).ravel(),
        ts=np.linspace(0.0, end, OUTPUT_TIMES),
        args=np.array(masses, dtype=float),
        first_step=2.0**-14,
    )


def pleiades() -> Problem:
    """Seven stars in a plane, with close encounters; 28 equations on [0, 3].

    `args` holds the masses, 1 to 7. The sixth star starts at (-2, -4); the paper prints (-2, 4).
    """
    positions = [(3, 3), (3, -3), (-1, 2), (-3, 0), (2, 0), (-2, -4), (2, 4)]
    velocities = [(0, 0), (0, 0), (0, 0), (0, -1.25), (0, 1), (1.75, 0), (-1.5, 0)]
    masses = range(1, 8)
    return _n_body("Pleiades", masses, positions, velocities, end=3.0)


def four_body_3d() -> Problem:
    """Four bodies that fall from rest; 24 equations on [0, 15].

    `args` holds the masses. The fourth body starts at (-3, 4, 5); the paper prints (3, 4, 5).
    """
    positions = [(0, 0, 0), (4, 3, 1), (3, -4, -2), (-3, 4, 5)]
    velocities = [(0, 0, 0)] * 4
    masses = (8, 10, 12, 14)
    return _n_body("FourBody3D", masses, positions, velocities, end=15.0)
