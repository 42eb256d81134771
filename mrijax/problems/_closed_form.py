"""The three problems whose solutions are known in closed form."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mrijax.problems._problem import OUTPUT_TIMES, Problem

# Bicoupling's constants, each with the paper's name for it.
_U_SHARE = 1.0  # a
_V_SHARE = 20.0  # b
_FREQUENCY = 100.0  # gamma
_DECAY = 5.0  # l
_COUPLING = 0.01  # p
_W_START = _U_SHARE * _DECAY + _V_SHARE * _FREQUENCY


def _bicoupling_slow(t: Array, y: Array, args: None) -> Array:
    u, v, w = y
    decaying = w + _COUPLING * t
    fraction = decaying / _W_START
    radius_squared = (u - _U_SHARE * fraction) ** 2 + (v - _V_SHARE * fraction) ** 2
    dw = -_DECAY * decaying - _COUPLING * radius_squared
    return jnp.stack([-decaying, jnp.zeros_like(v), dw])


def _bicoupling_fast(t: Array, y: Array, args: None) -> Array:
    u, v, w = y
    return jnp.stack([_FREQUENCY * v, -_FREQUENCY * u, jnp.zeros_like(w)])


def _bicoupling_exact(t: np.ndarray) -> np.ndarray:
    decay = np.exp(-_DECAY * t)
    u = np.cos(_FREQUENCY * t) + _U_SHARE * decay
    v = -np.sin(_FREQUENCY * t) + _V_SHARE * decay
    return np.stack([u, v, _W_START * decay - _COUPLING * t], axis=-1)


def bicoupling() -> Problem:
    """A fast rotation and a slow decay that drive each other; 3 equations on [0, 1].

    The rotation is the fast term. The paper prints it as the slow one.
    """
    return Problem(
        "Bicoupling",
        _bicoupling_slow,
        _bicoupling_fast,
        y0=np.array([1 + _U_SHARE, _V_SHARE, _W_START]),
        ts=np.linspace(0.0, 1.0, OUTPUT_TIMES),
        first_step=2.0**-12,
        exact=_bicoupling_exact,
    )


def _kaps_slow(t: Array, y: Array, stiffness: ArrayLike) -> Array:
    u, v = y
    return jnp.stack([jnp.zeros_like(u), u - v - v**2])


def _kaps_fast(t: Array, y: Array, stiffness: ArrayLike) -> Array:
    u, v = y
    stiffness = jnp.asarray(stiffness, y.dtype)
    return jnp.stack([-(stiffness + 2) * u + stiffness * v**2, jnp.zeros_like(v)])


def _kaps_exact(t: np.ndarray) -> np.ndarray:
    return np.stack([np.exp(-2 * t), np.exp(-t)], axis=-1)


def kaps(stiffness: float = 100.0) -> Problem:
    """A stiff component slaved to a slow one; 2 equations on [0, 2].

    Args:
        stiffness: The rate at which the fast component relaxes; it becomes `args`. The
            solution is the same for every value.
    """
    return Problem(
        "Kaps",
        _kaps_slow,
        _kaps_fast,
        y0=np.ones(2),
        ts=np.linspace(0.0, 2.0, OUTPUT_TIMES),
        args=float(stiffness),
        first_step=2.0**-11,
        exact=_kaps_exact,
    )


def _kpr_departures(t: Array, u: Array, v: Array) -> tuple[Array, Array]:
    """How far each component is from the solution, to first order."""
    fast = (u**2 - 3 - jnp.cos(20 * t)) / (2 * u)
    slow = (v**2 - 2 - jnp.cos(t)) / (2 * v)
    return fast, slow


def _kpr_slow(t: Array, y: Array, args: None) -> Array:
    u, v = y
    fast, slow = _kpr_departures(t, u, v)
    return jnp.stack([jnp.zeros_like(u), 0.9 * fast - slow - jnp.sin(t) / (2 * v)])


def _kpr_fast(t: Array, y: Array, args: None) -> Array:
    u, v = y
    fast, slow = _kpr_departures(t, u, v)
    return jnp.stack([-10 * fast - 8.1 * slow - 10 * jnp.sin(20 * t) / u, jnp.zeros_like(v)])


def _kpr_exact(t: np.ndarray) -> np.ndarray:
    return np.stack([np.sqrt(3 + np.cos(20 * t)), np.sqrt(2 + np.cos(t))], axis=-1)


def kpr() -> Problem:
    """Kvaerno-Prothero-Robinson: two coupled oscillations, 20 times apart, on [0, 5 pi / 2]."""
    return Problem(
        "KPR",
        _kpr_slow,
        _kpr_fast,
        y0=np.array([2.0, math.sqrt(3)]),
        ts=np.linspace(0.0, 2.5 * math.pi, OUTPUT_TIMES),
        first_step=math.pi * 2.0**-10,
        exact=_kpr_exact,
    )
