"""The forced Van der Pol oscillator."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mrijax.problems._problem import OUTPUT_TIMES, Problem


def _oscillation(t: Array, y: Array, damping: ArrayLike) -> Array:
    u, v = y
    return jnp.stack([v, -u])


def _damping_and_forcing(t: Array, y: Array, damping: ArrayLike) -> Array:
    u, v = y
    dv = -jnp.asarray(damping, y.dtype) * (u**2 - 1) * v + 1.2 * jnp.sin(math.pi / 5 * t)
    return jnp.stack([jnp.zeros_like(u), dv])


def forced_van_der_pol(damping: float = 8.53) -> Problem:
    """A relaxation oscillator under periodic forcing; 2 equations on [0, 25].

    Args:
        damping: The strength of the nonlinear damping, which is fast; it becomes `args`.
    """
    return Problem(
        "ForcedVanDerPol",
        _oscillation,
        _damping_and_forcing,
        y0=np.array([1.45, 0.0]),
        ts=np.linspace(0.0, 25.0, OUTPUT_TIMES),
        args=float(damping),
        first_step=2.0**-11,
    )
