"""A slow term that follows a fast oscillation is resolved, and one that does not stays cheap.

The third entry gathers some function of an oscillation. The answers come from quadrature, or from
SciPy at a tight tolerance.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import mrijax
from mrijax._jax.hoisting import hoist
from mrijax._slow.aliasing.caution import Caution
from mrijax._structure.periods import periods_in_time

EXHAUSTIVE = pytest.mark.exhaustive
RESPONSES = (
    lambda xp, u: xp.maximum(u, 0) ** 2,
    lambda xp, u: xp.maximum(u - 0.85, 0),
    lambda xp, u: (1 + xp.tanh(30 * (u - 0.7))) / 2,
    lambda xp, u: xp.where(u > 0.5, 1.0, 0.0),
    lambda xp, u: 1 + 1e-3 * u,
)


def linear_rotation(t, y, p):
    return p["rate"] * jnp.array([y[1], -y[0], 0])


def nonlinear_rotation(t, y, p):
    """It is the same on the unit circle, but has no exact solver."""
    return (0.99 + 0.01 * (y[0] ** 2 + y[1] ** 2)) * linear_rotation(t, y, p)


def gathering(u, p):
    response = sum(jnp.where(p["kind"] == k, f(jnp, u), 0) for k, f in enumerate(RESPONSES))
    return jnp.array([0, 0, response])


def of_state(t, y, p):
    return gathering(y[0], p)


def of_time(t, y, p):
    return gathering(jnp.sin(p["rate"] * t + p["phase"]), p)


def background(t, y, p):
    return jnp.array([0, 0, p["background"] * jnp.cos(3 * t)])


def with_background(term):
    return lambda t, y, p: term(t, y, p) + background(t, y, p)


@pytest.mark.parametrize(
    ("f_slow", "f_fast", "method"),
    [
        pytest.param(with_background(of_state), linear_rotation, "MERK43", id="exact"),
        pytest.param(with_background(of_state), nonlinear_rotation, "Adams", id="Adams"),
        pytest.param(with_background(of_time), linear_rotation, "ERK45a", id="time"),
        pytest.param(with_background(of_state), nonlinear_rotation, None, id="default"),
        pytest.param(with_background(of_state), linear_rotation, "Adams", id="exact-Adams"),
        pytest.param(with_background(of_time), linear_rotation, "Adams", id="time-Adams"),
        pytest.param(background, mrijax.Multirate(of_state, linear_rotation), None, id="nested"),
    ],
)
@pytest.mark.quick("exact", "Adams", "time")
def test_every_pulse_of_a_steady_oscillation_is_gathered(f_slow, f_fast, method):
    rng, members = np.random.default_rng(7), 4 * len(RESPONSES)
    draws = {
        "kind": np.arange(members) % len(RESPONSES),
        "rate": rng.uniform(60, 400, members),
        "phase": rng.uniform(0, 2 * np.pi, members),
        "background": 0.1 * (np.arange(members) % 2),
    }

    def run(p):
        y0 = jnp.array([jnp.sin(p["phase"]), jnp.cos(p["phase"]), 0])
        return mrijax.solve(f_slow, f_fast, y0, [0, 1], p, method=method)

    solutions, t = jax.vmap(run)(draws), (np.arange(400_000) + 0.5) / 400_000
    expected = [
        RESPONSES[kind](np, np.sin(rate * t + phase)).mean() + weight * np.sin(3) / 3
        for kind, rate, phase, weight in zip(*draws.values(), strict=True)
    ]
    assert solutions.success.all()
    # One pulse that was missed would be an error of over 1%.
    np.testing.assert_allclose(solutions.y_final[:, 2], expected, rtol=5e-4)


@pytest.mark.parametrize("method", [pytest.param("ERK45a", marks=EXHAUSTIVE), "Adams"])
def test_a_synapse_sees_spikes_that_begin_late(method):
    """A slowly rising current makes a Hindmarsh-Rose neuron fire, after a long quiet time."""

    def synapse(xp, t, y, slope):
        return xp.array([0, 0, slope, (1 + xp.tanh(10 * (y[0] - 1.2))) / 2 - 0.01 * y[3]])

    def neuron(xp, t, y, slope):
        v, w, current, _ = y
        return xp.array([w - v**3 + 3 * v**2 + current, 1 - 5 * v**2 - w, 0, 0])

    def run(slope):
        f_slow, f_fast = (lambda *given, f=f: f(jnp, *given) for f in (synapse, neuron))
        return mrijax.solve(f_slow, f_fast, y0, [0, 200], slope, method=method)

    def truth(slope):
        def whole(t, y):
            return synapse(np, t, y, slope) + neuron(np, t, y, slope)

        return solve_ivp(whole, [0, 200], y0, "DOP853", rtol=1e-9, atol=1e-10).y[3, -1]

    y0, slopes = np.array([-1.8, -15.2, -0.4, 0.1]), np.array([0.006, 0.009])
    expected = [truth(slope) for slope in slopes]
    assert min(expected) > 1
    np.testing.assert_allclose(jax.vmap(run)(slopes).y_final[:, 3], expected, rtol=1e-3)


@pytest.mark.parametrize("method", ["MERK43", pytest.param("Adams", marks=EXHAUSTIVE)])
def test_a_term_of_the_energy_costs_about_the_same_at_any_frequency(method):
    def f_slow(t, y, p):
        return jnp.array([0, 0, y[0] ** 2 + y[1] ** 2 - y[2]])

    def run(rate):
        y0 = jnp.array([0.6, 0.8, 0])
        return mrijax.solve(f_slow, linear_rotation, y0, [0, 5], {"rate": rate}, method=method)

    solutions = jax.vmap(run)(np.geomspace(1e2, 1e5, 12))
    np.testing.assert_allclose(solutions.y_final[:, 2], 1 - np.exp(-5), rtol=1e-5)
    evaluations = np.asarray(solutions.stats.slow_evals)
    # Following the slowest of these would take some thousands.
    assert evaluations.max() < 500 and evaluations[-4:].mean() < 1.5 * evaluations[:4].mean()


@EXHAUSTIVE
def test_a_first_step_cannot_be_a_whole_period_of_a_wave_that_starts_flat():
    def run(rate):
        def f_slow(t, y, p):
            return jnp.array([0, 0, jnp.sin(rate * t) ** 2])

        y0 = jnp.array([0, 0, 1.0])
        return mrijax.solve(f_slow, linear_rotation, y0, [0, 1], {"rate": 1.0}, method="Adams")

    rates = np.pi * np.geomspace(10, 1000, 200)
    expected = 1.5 - np.sin(2 * rates) / (4 * rates)
    np.testing.assert_allclose(jax.vmap(run)(rates).y_final[:, 2], expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("term", "period"),
    [
        (lambda t, y: jnp.maximum(jnp.sin(50 * t), 0) * y, 2 * np.pi / 50),
        (lambda t, y: jax.nn.relu(jnp.cos(5 * t) + jnp.cos(50 * t)) - y, 2 * np.pi / 50),
        (lambda t, y: jnp.where(t % 0.25 < 0.01, 1, 0) - y, 0.25),
        (lambda t, y: y / (1.01 + jnp.sin(4 * np.pi * t)), 0.5),
        (lambda t, y: jnp.cos(50 * t) * jnp.sin(3 * t) / y + jnp.exp(-t), None),
        (lambda t, y: jnp.maximum(jnp.sin(y), t), None),
    ],
)
def test_the_trace_gives_the_period_of_pulses_in_time(term, period):
    t, y = jnp.array(0.3), jnp.array(1.0)
    found = periods_in_time(hoist(term, t, y), t, y).of_pulses
    assert found is None if period is None else found == pytest.approx(period)


def test_steps_regrow_slowly_after_a_surprise_and_then_go_free():
    yes, no = jnp.array(True), jnp.array(False)
    caution = Caution.first(jnp.array(np.inf)).after(jnp.array(1.0), yes, no)
    assert caution.longest_step == np.inf
    caution, steps = caution.after(jnp.array(5.0), no, yes), []
    while np.isfinite(caution.longest_step) and len(steps) < 200:
        steps.append(float(caution.longest_step))
        caution = caution.after(caution.longest_step, yes, no)
    assert steps[0] < 5 and 20 < len(steps) < 200
    assert (np.diff(np.log(steps)) > 0).all() and (np.diff(np.log(steps)) < 0.1).all()
