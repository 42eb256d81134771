"""Entries that grow from far below `atol`, and others that only look as if they did."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import mrijax

exhaustive = pytest.mark.exhaustive
TRACES = 10.0 ** np.array([-12, -9, -6, -4])


def initiation(t, y, trace):
    return trace * (1 - y)


def branching(t, y, trace):
    return y * (1 - y)


def burnt(t, trace):
    """The solution of y' = (trace + y) (1 - y) from zero."""
    growth = np.expm1((1 + trace) * t)
    return trace * growth / (1 + trace + trace * growth)


@pytest.mark.parametrize("method", [None, "ERK45a", pytest.param("Adams", marks=exhaustive)])
def test_an_ignition_comes_on_time(method):
    """The first slow step would hold the whole ignition, with the save inside it."""

    def whole(t, y, trace):
        return initiation(t, y, trace) + branching(t, y, trace)

    def at_ignition(trace):
        ts = jnp.array([0, -jnp.log(trace), 3000])
        terms = (initiation, branching) if method else (None, whole)
        return mrijax.solve(*terms, 0.0, ts, trace, method=method).ys[1]

    found = jax.jit(jax.vmap(at_ignition))(TRACES)
    np.testing.assert_allclose(found, burnt(-np.log(TRACES), TRACES), rtol=2e-4)


def chain_reaction(t, y, conversion):
    fuel, first, second = y
    attacks = fuel * first
    converted = conversion * second
    return jnp.array([-attacks, converted - attacks, 2 * attacks - converted])


def test_clipping_a_stiff_radical_does_not_hasten_an_ignition():
    conversions = np.geomspace(30, 1000, 24)
    y0 = np.array([1, 1e-11, 0])

    def final(conversion):
        start = y0.astype(np.float32)
        return mrijax.integrate(
            chain_reaction, start, [0, 25], conversion, nonnegative=True
        ).y_final

    def in_numpy(t, y, conversion):
        attacks = y[0] * y[1]
        return [-attacks, conversion * y[2] - attacks, 2 * attacks - conversion * y[2]]

    found = jax.jit(jax.vmap(final))(conversions.astype(np.float32))
    for conversion, state in zip(conversions, found, strict=True):
        truth = solve_ivp(in_numpy, (0, 25), y0, "LSODA", args=[conversion], rtol=1e-8, atol=1e-22)
        np.testing.assert_allclose(state, truth.y[:, -1], rtol=1e-2)


def test_noise_and_jumps_in_a_tiny_entry_cost_few_steps():
    def f(t, y, p):
        rounding = jnp.sin(y[0]) ** 2 + jnp.cos(y[0]) ** 2 - 1
        jump = jnp.where(t > 7.3, 1e-9, 1e-20)
        return jnp.array([jnp.cos(t), p[0] * rounding + p[1] * jump])

    def solve(p, tiny):
        return mrijax.integrate(f, jnp.array([0.3, tiny]), [0, 50], p)

    sources = np.array([[0, 0], [1, 0], [1, 0], [1, 0], [0, 1.0]])
    found = jax.jit(jax.vmap(solve))(sources, np.array([0, 0, 1e-15, 1e-13, 1e-18]))
    attempts = np.asarray(found.stats.fast_steps + found.stats.rejected_fast_steps)
    assert found.success.all()
    np.testing.assert_allclose(found.y_final[:, 0], 0.3 + np.sin(50), atol=1e-5)
    assert (attempts < 1.3 * attempts[0] + 100).all()
