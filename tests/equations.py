"""Equations with closed forms. Tests share these functions, and so their compiled programs."""

import jax.numpy as jnp
import pytest

import mrijax

TIGHT = {"rtol": 1e-8, "atol": 1e-8}
DECAY = (-1.0, -2.0)
ROTATION = (-1 + 0j, -50j)

both_controllers = pytest.mark.parametrize(
    "controller", [None, mrijax.ConstantConstant()], ids=["default", "H-M"]
)


def linear_slow(t, y, rates):
    return jnp.asarray(rates[0], y.dtype) * y


def linear_fast(t, y, rates):
    return jnp.asarray(rates[1], y.dtype) * y


def half_square(t, y, p):
    return p * y**2 / 2


def zero(t, y, args):
    return jnp.zeros_like(y)


def linear(rates=DECAY, y0=1.0, ts=(0, 1), **options):
    """y = y0 exp((rates[0] + rates[1]) t)."""
    return mrijax.solve(linear_slow, linear_fast, y0, ts, rates, **(TIGHT | options))


def rotation(ts=(0, 1), y0=1 + 0j, **options):
    """z = exp(-t - 50 i t)."""
    return linear(ROTATION, y0, ts, **options)


def blow_up(y0, p=1.0, **options):
    """y = y0 / (1 - p y0 t)."""
    return mrijax.solve(half_square, half_square, y0, [0, 1], p, **(TIGHT | options))
