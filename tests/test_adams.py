"""Multirate Adams, on a costly part inside f and on a sum."""

from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import mrijax
from mrijax._slow.adams.differences import Basis, Nodes, first_table, next_table
from mrijax.problems import kpr
from tests.equations import TIGHT

TS = np.linspace(0, 3, 14)


def test_equal_steps_give_the_coefficients_of_adams_and_bashforth():
    """Hairer, Norsett and Wanner, Table III.1.1."""
    basis = Basis.of(Nodes(jnp.arange(5.0), jnp.int32(5)), jnp.array(1.0))
    np.testing.assert_allclose(basis.beta, 1)
    np.testing.assert_allclose(basis.integrals, [1, 1 / 2, 5 / 12, 3 / 8, 251 / 720, 95 / 288])


def test_uneven_steps_reproduce_a_polynomial():
    g = np.polynomial.Polynomial([0.3, -1, 2, 0.5, -0.7])
    times = np.array([0, 0.1, 0.4, 0.45, 0.9])
    nodes = Nodes.first(6, np.dtype(float))
    table = first_table(jnp.array(g(0)), 6)
    for step, t in zip(np.diff(times), times[1:], strict=True):
        table = next_table(table, Basis.of(nodes, jnp.array(step)), jnp.array(g(t)))
        nodes = nodes.after(jnp.array(step))
    basis = Basis.of(nodes, jnp.array(0.6))
    tau = np.linspace(0, 1, 7)
    # Five past values predict a quartic. Four do not, but do with the correction.
    for order in (5, 4):
        correction = g(1.5) - basis.predictor(jnp.int32(order)) @ table
        assert (abs(correction) < 1e-12) == (order == 5)
        coefficients = basis.weights(jnp.int32(order)) @ jnp.append(table, correction)
        found = np.polynomial.polynomial.polyval(tau, coefficients)
        np.testing.assert_allclose(found, g(0.9 + 0.6 * tau), atol=1e-12)


def chirp(mark):
    """An oscillator whose rate is set by a slow state x, through the marked part."""
    rate_of = mark(lambda x, base: {"rate": base * (1 + x * x)})

    def f(t, y, base):
        q, p, x = y
        rate = rate_of(x, base)["rate"]
        return jnp.stack([rate * p, -rate * q, -x])

    return f


def chirp_exact(t, base):
    phase = base * (t - jnp.expm1(-2 * t) / 2)
    return jnp.stack([jnp.sin(phase), jnp.cos(phase), jnp.exp(-t)], axis=-1)


marked_chirp = chirp(mrijax.slow)
START = jnp.array([0, 1.0, 1])


def test_a_marked_part_is_evaluated_seldom_whatever_the_frequency():
    bases = jnp.array([30.0, 300, 3000])
    found = jax.vmap(lambda base: mrijax.integrate(marked_chirp, START, TS, base))(bases)
    expected = jax.vmap(chirp_exact, (None, 0))(TS, bases)
    assert found.success.all()
    np.testing.assert_allclose(found.ys, expected, atol=2e-4)
    assert found.stats.slow_evals.max() < 250
    assert found.stats.slow_evals[2] < 2 * found.stats.slow_evals[0]
    assert found.stats.fast_evals[2] > 100 * found.stats.slow_evals[2]


@pytest.mark.parametrize("mode", [jax.jacrev, jax.jacfwd])
@pytest.mark.quick("jacrev")
def test_derivatives_pass_through_the_past_values(mode):
    def loss(base):
        return mrijax.integrate(marked_chirp, START, TS, base, **TIGHT).ys.sum()

    expected = jax.grad(lambda base: chirp_exact(TS, base).sum())(30.0)
    assert mode(loss)(30.0) == pytest.approx(float(expected), rel=1e-4)


def test_slow_evals_counts_the_calls_of_a_marked_part():
    calls = Counter()

    def counted(x):
        calls["part"] += 1
        return np.asarray(1 + x * x)

    @mrijax.slow
    def part(x):
        return jax.pure_callback(counted, jax.ShapeDtypeStruct((), x.dtype), x)

    def f(t, y, base):
        q, p, x = y
        rate = base * part(x)
        return jnp.stack([rate * p, -rate * q, -x])

    solution = mrijax.integrate(f, START, TS, 100.0, method="Adams")
    np.testing.assert_allclose(solution.ys, chirp_exact(TS, 100.0), atol=1e-4)
    assert solution.stats.slow_evals == calls["part"]


@pytest.mark.exhaustive
def test_a_costly_part_is_found_with_no_mark():
    rng = np.random.default_rng(0)
    first, second = rng.normal(size=(2, 96)), rng.normal(size=(96, 96)) / 10

    def f(t, y, base, xp=jnp):
        q, p, x = y
        hidden = xp.tanh(xp.tanh(xp.stack([x, q * q + p * p]) @ first) @ second)
        rate = base * (1 + hidden.mean())
        return xp.stack([rate * p - 0.1 * q, -rate * q - 0.1 * p, hidden[0] - x])

    solution = mrijax.integrate(f, START, TS, 100.0, rtol=1e-7)
    peer = solve_ivp(f, (0, 3), START, "DOP853", TS, args=(100.0, np), rtol=1e-10, atol=1e-12)
    np.testing.assert_allclose(solution.ys, peer.y.T, atol=2e-5)
    assert 30 * solution.stats.slow_evals < peer.nfev


def test_a_sum_needs_far_fewer_slow_evaluations_than_with_a_table():
    problem = kpr()
    terms = problem.f_slow, problem.f_fast
    adams = mrijax.solve(*terms, problem.y0, TS, method="Adams", **TIGHT)
    exact = np.stack([np.sqrt(3 + np.cos(20 * TS)), np.sqrt(2 + np.cos(TS))], axis=1)
    np.testing.assert_allclose(adams.ys, exact, atol=3e-7)
    assert adams.stats.slow_evals <= 2 * (adams.stats.steps + adams.stats.rejected_steps) + 2
    table = mrijax.solve(*terms, problem.y0, TS, method="ERK45a", **TIGHT)
    assert 2 * adams.stats.slow_evals < table.stats.slow_evals


def test_it_restarts_at_stops_impulses_and_resets():
    """x is fed between two stops, kicked once, and halved whenever y has risen to 1."""
    square = mrijax.slow(lambda t, x: jnp.stack([x * x, jnp.where((t > 1) & (t < 1.05), 20.0, 0)]))

    def f(t, state, _):
        x, y = state
        squared, feed = square(t, x)
        return jnp.stack([feed - squared * x, squared * (1 + y)])

    def halve(t, state, _):
        return jnp.stack([state[0] / 2, 0])

    solution = mrijax.integrate(
        f,
        jnp.array([1.0, 0]),
        [0, 3],
        stops=[1, 1.05],
        impulses=mrijax.Impulses([2.0], lambda i, t, state, _: state + jnp.array([1.0, 0])),
        event=mrijax.Event(lambda t, state, _: state[1] - 1, direction=1, reset=halve),
        method="Adams",
        **TIGHT,
    )

    def full(t, state, feed):
        return state[1] - 1

    def plain(t, state, feed):
        return [feed - state[0] ** 3, state[0] ** 2 * (1 + state[1])]

    full.terminal = True
    t, state, events = 0, np.array([1.0, 0]), 0
    for end, feed, kick in ((1, 0, 0), (1.05, 20, 0), (2, 0, 1), (3, 0, 0)):
        while t < end:
            run = solve_ivp(
                plain, (t, end), state, events=full, args=(feed,), rtol=1e-12, atol=1e-13
            )
            t, state = run.t[-1], run.y[:, -1]
            if run.status == 1:
                state, events = np.array([state[0] / 2, 0]), events + 1
        state = state + [kick, 0]
    assert solution.stats.events == events > 0
    np.testing.assert_allclose(solution.y_final, state, atol=1e-6)


@pytest.mark.parametrize("dtype", [jnp.float64, jnp.float32])
@pytest.mark.quick("float64")
def test_a_jump_or_a_kink_that_is_not_listed_is_found_by_the_error(dtype):
    def slow(t, y, at):
        return jnp.stack([jnp.where(t > at, 1, 0).astype(t.dtype), jnp.abs(t - at), jnp.cos(t)])

    def run(at):
        y0 = jnp.ones(3, dtype)
        return mrijax.solve(slow, lambda t, y, _: 0 * y, y0, [0, 2], at, method="Adams").y_final

    at = np.linspace(0.3, 1.7, 32)
    expected = 1 + np.stack([2 - at, (at**2 + (2 - at) ** 2) / 2, np.sin(2) + 0 * at], axis=1)
    tolerance = 1e-6 if dtype == jnp.float64 else 1e-4
    np.testing.assert_allclose(jax.vmap(run)(at.astype(dtype)), expected, rtol=20 * tolerance)


def test_a_controller_with_sub_cycles_is_refused():
    with pytest.raises(ValueError, match="Adams.*controller"):
        mrijax.integrate(marked_chirp, START, TS, 1.0, method="Adams", controller=mrijax.PIMR())


@pytest.mark.exhaustive
def test_a_network_that_is_all_of_f_is_not_evaluated_for_each_save():
    rng = np.random.default_rng(1)
    layers = [rng.normal(size=(m, n)) / m**0.5 for m, n in ((3, 64), (64, 64), (64, 3))]

    def f(t, y, xp):
        return xp.tanh(xp.tanh(y @ layers[0]) @ layers[1]) @ layers[2]

    ts = np.linspace(0, 3, 500)
    solution = mrijax.integrate(lambda t, y, _: f(t, y, jnp), START, ts)
    peer = solve_ivp(f, (0, 3), START, "DOP853", ts, args=(np,), rtol=1e-11, atol=1e-12)
    np.testing.assert_allclose(solution.ys, peer.y.T, atol=1e-5)
    assert 0 < solution.stats.slow_evals < 150


def test_a_polynomial_that_leaves_the_domain_of_f_gives_way_to_a_line():
    def f(t, y, _):
        return jnp.sqrt(mrijax.slow(lambda t: jnp.maximum(1 - t, 0) ** 4)(t)) + 0 * y

    solution = mrijax.integrate(f, 0.0, [0, 2], method="Adams")
    assert solution.success
    assert solution.y_final == pytest.approx(1 / 3, abs=1e-5)


def test_a_mark_costs_no_accuracy_at_a_loose_tolerance():
    """The rate reads the energy, so the fast steps' errors in that turn into errors of phase."""

    def f(t, y, rate):
        detuning = mrijax.slow(jnp.tanh)(y[0] ** 2 + y[1] ** 2 + y[2])
        turning = rate * (1 + 0.2 * detuning)
        return jnp.array([turning * y[1], -turning * y[0], 0.1])

    def run(rate):
        return mrijax.integrate(f, jnp.array([0, 1.0, 0]), [0, 5], rate, rtol=1e-4, atol=1e-4)

    rates = np.linspace(60, 160, 8)
    phase = rates * (5 + 2 * np.log(np.cosh(1.5) / np.cosh(1)))
    expected = np.stack([np.sin(phase), np.cos(phase)], axis=1)
    np.testing.assert_allclose(jax.vmap(run)(rates).y_final[:, :2], expected, atol=30 * 1e-4)
