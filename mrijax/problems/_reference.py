"""Reference solutions from SciPy, which shares no code with the solver under test."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from mrijax.problems._types import Field, PyTree

# A few times the least relative tolerance that SciPy accepts, which is 100 machine epsilons.
TOLERANCE = 1e-13
# An explicit method that needs more evaluations than this has most likely met stiffness.
EXPLICIT_BUDGET = 200_000
# The implicit method is the last resort, so its budget only keeps a hopeless solve from hanging.
IMPLICIT_BUDGET = 1_000_000


class _GaveUp(Exception):
    """One of SciPy's methods failed or used up its evaluations."""


@functools.partial(jax.jit, static_argnums=(0, 1))
def _derivative(
    f_slow: Field, f_fast: Field, like: PyTree, args: PyTree, t: jax.Array, flat: jax.Array
) -> jax.Array:
    _, unravel = ravel_pytree(like)
    y = unravel(flat)
    slope = jax.tree.map(jnp.add, f_slow(t, y, args), f_fast(t, y, args))
    flat_slope, _ = ravel_pytree(slope)
    return flat_slope


def _in_double_precision(leaf: PyTree) -> PyTree:
    if not hasattr(leaf, "dtype") or not jnp.issubdtype(leaf.dtype, jnp.inexact):
        return leaf
    return jnp.asarray(leaf, complex if jnp.iscomplexobj(leaf) else float)


def integrate_accurately(
    f_slow: Field, f_fast: Field, *, y0: PyTree, start: float, times: np.ndarray, args: PyTree
) -> PyTree:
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
    derivative: Callable[[float, np.ndarray], jax.Array],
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
    rows = []
    t = start
    y = y0
    # Ending a step on each time keeps the interpolant's larger error out of the result.
    for target in times:
        if target != t:
            with np.errstate(all="ignore"):
                piece = solve_ivp(counted, (t, target), y, method, rtol=TOLERANCE, atol=TOLERANCE)
            if not piece.success:
                raise _GaveUp(f"{method} stopped at t = {piece.t[-1]:.6g} ({piece.message})")
            t = target
            y = piece.y[:, -1]
        rows.append(y)
    return np.stack(rows)
