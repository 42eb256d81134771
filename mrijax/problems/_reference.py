"""Reference solutions from SciPy, which shares no code with the solver under test."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

TOLERANCE = 1e-13
# An explicit method that needs more evaluations than this has most likely met stiffness.
EXPLICIT_BUDGET = 200_000
IMPLICIT_BUDGET = 1_000_000


class _GaveUp(Exception):
    """One of SciPy's methods failed or used up its evaluations."""


@functools.partial(jax.jit, static_argnums=(0, 1))
def _derivative(f_slow: Any, f_fast: Any, like: Any, args: Any, t: Any, flat: Any) -> jax.Array:
    y = ravel_pytree(like)[1](flat)
    return ravel_pytree(jax.tree.map(jnp.add, f_slow(t, y, args), f_fast(t, y, args)))[0]


def _in_double_precision(leaf: Any) -> Any:
    if not hasattr(leaf, "dtype") or not jnp.issubdtype(leaf.dtype, jnp.inexact):
        return leaf
    return jnp.asarray(leaf, complex if jnp.iscomplexobj(leaf) else float)


def integrate_accurately(
    f_slow: Any, f_fast: Any, y0: Any, start: float, times: np.ndarray, args: Any
) -> Any:
    """The solution at `times`, by DOP853 or, if the problem proves stiff, an implicit method."""
    with jax.enable_x64(True):
        y0 = jax.tree.map(lambda leaf: _in_double_precision(np.asarray(leaf) + 0.0), y0)
        args = jax.tree.map(_in_double_precision, args)
        flat, unravel = ravel_pytree(y0)
        derivative = functools.partial(_derivative, f_slow, f_fast, y0, args)
        run = functools.partial(_integrate, derivative, np.asarray(flat), start, times)
        try:
            rows = run("DOP853", EXPLICIT_BUDGET)
        except _GaveUp:
            try:
                # SciPy's Radau does not take a complex state.
                rows = run("BDF" if jnp.iscomplexobj(flat) else "Radau", IMPLICIT_BUDGET)
            except _GaveUp as failure:
                raise RuntimeError(
                    f"No reference solution could be computed: {failure}. Check that the solution "
                    "stays finite, shorten ts, or give the Problem a closed form as exact."
                ) from None
        return jax.tree.map(np.asarray, jax.vmap(unravel)(jnp.asarray(rows)))


def _integrate(
    derivative: Callable[..., jax.Array],
    y0: np.ndarray,
    start: float,
    times: np.ndarray,
    method: str,
    budget: int,
) -> np.ndarray:
    from scipy.integrate import solve_ivp  # Slow to import, and most users never need it.

    calls = iter(range(budget))

    def counted(t: float, y: np.ndarray) -> np.ndarray:
        if next(calls, None) is None:
            raise _GaveUp(f"{method} was still at t = {t:.6g} after {budget} evaluations")
        return np.asarray(derivative(float(t), y))

    if not np.isfinite(counted(start, y0)).all():
        raise _GaveUp("the derivative is not finite at the start")
    rows, t, y = [], start, y0
    # Ending a step on each time keeps the interpolant's larger error out of the result.
    for target in times:
        if target != t:
            with np.errstate(all="ignore"):
                leg = solve_ivp(counted, (t, target), y, method, rtol=TOLERANCE, atol=TOLERANCE)
            if not leg.success:
                raise _GaveUp(f"{method} stopped at t = {leg.t[-1]:.6g} ({leg.message})")
            t, y = target, leg.y[:, -1]
        rows.append(y)
    return np.stack(rows)
