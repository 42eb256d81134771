"""Inputs on which a multirate solver can be wrong and still report success."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

import mrijax
from experiments import published
from tests.equations import linear_fast, linear_slow

exhaustive = pytest.mark.exhaustive
KNOTS = np.linspace(0, 10, 31)
NO_SOURCE = {"switch": 0.0, "onset": 10.0, "table": np.zeros(31), "wave": 0.0, "relay": 0.0}


def sources(t, y, p):
    """The sum of all the hard slow terms, so that one program serves them."""
    switch = p["switch"] * (1 + jnp.tanh((t - 9.4) / 0.2)) / 2
    corners = jnp.maximum(t - p["onset"], 0) + jnp.interp(t, KNOTS, p["table"])
    relay = p["relay"] * jnp.where(y < 1, 2, 0.2)
    return switch + corners + p["wave"] * jnp.sin(jnp.pi * t) ** 2 + relay


def leak(t, y, p):
    return -p["leak"] * y


def forced(y0=1.0, end=10.0, rate=0.1, options=None, **chosen):
    args = NO_SOURCE | {"leak": rate} | chosen
    solution = mrijax.solve(sources, leak, y0, [0, end], args, **(options or {}))
    assert solution.success
    return solution


def after_a_ramp(onset):
    lasted = 10 - onset
    return np.exp(-1) + 10 * lasted + 100 * np.expm1(-lasted / 10)


def named(*methods):
    return [None, *(pytest.param(method, marks=exhaustive) for method in methods)]


@pytest.mark.parametrize("method", named("ERK33a", "ERK45a", "MERK43"))
def test_a_switch_late_in_a_step_is_seen(method):
    found = forced(switch=1.0, options={"method": method}).y_final
    assert found == pytest.approx(0.9489348571, rel=1e-4)


@pytest.mark.parametrize("method", named("ERK33a", "ERK45a", "MERK43", "ESDIRK34a"))
def test_a_ramp_is_seen_wherever_it_begins(method):
    assert after_a_ramp(8.1) == pytest.approx(2.0637928355)
    assert after_a_ramp(0.9) == pytest.approx(31.6203018445)
    for onset in np.linspace(0.5, 9.5, 91).tolist():
        found = forced(onset=onset, options={"method": method}).y_final
        assert found == pytest.approx(after_a_ramp(onset), rel=1e-3), onset


@pytest.mark.parametrize("method", ["ERK45a", pytest.param("ESDIRK34a", marks=exhaustive)])
def test_a_steady_drift_under_a_fast_decay_is_seen(method):
    for rate in (3.0, 30.0, 300.0):
        found = forced(0.0, rate=rate, onset=0.0, options={"method": method}).y_final
        assert found == pytest.approx(10 / rate + np.expm1(-10 * rate) / rate**2, rel=1e-4)


@exhaustive
def test_a_steady_drift_is_seen_in_a_large_coupled_state():
    wave = np.cos(2 * np.pi * 100 * np.arange(300) / 300)  # It decays at the rate 30.

    def diffusion(t, y, _):
        return 10 * (jnp.roll(y, 1) - 2 * y + jnp.roll(y, -1))

    solution = mrijax.solve(lambda t, y, _: t * wave, diffusion, np.zeros(300), [0, 10])
    np.testing.assert_allclose(solution.y_final, (10 / 30 - 1 / 900) * wave, rtol=1e-4)


def test_a_state_that_collapses_is_held_to_its_new_size():
    def supplied(t, y, _):
        return jnp.where(t < 0.5, 1e9, 0) - y / 40

    ends = np.array([0, 0.52])
    solution = mrijax.solve(supplied, lambda t, y, _: -1e6 * y, 0.0, ends, stops=[0.5])
    assert solution.success and abs(solution.y_final) < 1e-6


def test_a_table_needs_no_stops():
    for table in np.random.default_rng(0).random((20, 31)):

        def integrand(t, table=table):
            return np.exp((t - 10) / 10) * np.interp(t, KNOTS, table)

        expected = np.exp(-1) + quad(integrand, 0, 10, points=KNOTS[1:-1])[0]
        assert forced(table=table).y_final == pytest.approx(expected, rel=1e-3)


def test_a_start_from_zero_is_not_aliased():
    found = forced(0.0, 50_000.0, rate=0.0, wave=1.0, onset=np.inf).y_final
    assert found == pytest.approx(25_000, rel=0.01)


@exhaustive
def test_an_event_at_a_jump_in_the_state_is_on_time():
    solution = forced(0.0, rate=0.0, relay=1.0, options={"event": lambda t, y, _: y - 1})
    assert solution.status == mrijax.Status.EVENT
    assert solution.t_final == pytest.approx(0.5, abs=1e-4)


def supply(t, y, p):
    return p[0] - y / 2


def relax(t, y, p):
    return -p[1] * (y - 2)


@cache
def sensitivity(mode):
    def final(a, k, y0, end, max_step):
        return mrijax.solve(
            supply, relax, y0, jnp.array([0, end]), (a, k), max_step=max_step
        ).y_final

    return jax.jit(mode(final))


@pytest.mark.parametrize("mode", [jax.grad, pytest.param(jax.jacfwd, marks=exhaustive)])
@pytest.mark.parametrize(
    ("k", "y0", "end", "max_step", "expected"),
    [
        (5.0, 2.0, 10.0, np.inf, 0.181818),
        (50.0, 2 + 1e-9, 1.0, np.inf, 0.019802),
        (1000.0, 2.0, 10.0, 0.1, 0.0009995),
    ],
)
def test_a_state_at_rest_has_the_right_derivative(mode, k, y0, end, max_step, expected):
    assert sensitivity(mode)(1.0, k, y0, end, max_step) == pytest.approx(expected, rel=1e-3)


def infusion(t, y, until):
    return jnp.where(t < until, 2.0, 0.0)


def clearance(t, y, until):
    return -y


def stopped_by_an_event(until):
    options = {"stops": until[None], "event": lambda t, y, until: until - t}
    return mrijax.solve(infusion, clearance, 0.0, [0, 2], until, **options).y_final


def through_a_stop(until):
    return mrijax.solve(infusion, clearance, 0.0, [0, 2], until, stops=until[None]).y_final


def in_two_solves(until):
    def part(y, ts):
        return mrijax.solve(infusion, clearance, y, ts, until).y_final, None

    return jax.lax.scan(part, jnp.zeros(()), jnp.array([[0, until], [until, 2]]))[0]


@exhaustive
@pytest.mark.parametrize(
    ("final", "expected"),
    [(stopped_by_an_event, 0.813139), (through_a_stop, 0.665742), (in_two_solves, 0.665742)],
)
def test_a_derivative_by_the_time_of_a_jump_takes_both_sides(final, expected):
    assert jax.jit(jax.grad(final))(jnp.array(0.9)) == pytest.approx(expected, rel=1e-4)


@exhaustive
def test_the_second_derivative_by_the_end_time_is_not_zero():
    def final(end):
        return mrijax.solve(
            linear_slow, linear_fast, 1.0, jnp.array([0, end]), (-1.0, -2.0)
        ).y_final

    assert jax.jit(jax.jacfwd(jax.jacfwd(final)))(1.0) == pytest.approx(0.448084, rel=1e-4)


@exhaustive
def test_a_derivative_through_gmres_survives_single_precision():
    rates = np.linspace(1e4, 2e4, 600, dtype=np.float32)

    def mean(p):
        options = {"method": "ESDIRK34a", "newton": mrijax.Newton(linear_solver="gmres")}
        terms = (lambda t, y, p: -rates * (y - p * jnp.cos(t))), clearance
        return mrijax.solve(*terms, np.ones(600, np.float32), [0, 1], p, **options).y_final.mean()

    assert jax.jit(jax.grad(mean))(np.float32(1)) == pytest.approx(0.5403, rel=2e-3)


def gravity(t, y, level):
    return jnp.array([0, -9.81])


def motion(t, y, level):
    return jnp.array([y[1], 0])


def at_level(t, y, level):
    return y[0] - level


def throw(y0, start, level):
    ts = np.array([start, 3.0])
    solution = mrijax.solve(gravity, motion, np.array(y0, float), ts, level, event=at_level)
    assert solution.status == mrijax.Status.EVENT
    return solution


def test_two_crossings_in_one_fast_step_are_not_missed():
    assert throw([0, 10], 0, 4.0).t_final == pytest.approx(0.5464867072, abs=1e-6)


def test_a_restart_from_an_event_goes_on_to_the_next():
    t, y = 0, [2, 0]
    for expected in (0.638551, 1.532522, 2.158302):
        solution = throw(y, t, 0.0)
        t, y = float(solution.t_final), np.asarray(solution.y_final) * [1, -0.7]
        assert t == pytest.approx(expected, abs=1e-5)


@exhaustive
def test_stiff_kinetics_do_not_run_away_under_an_implicit_pair():
    problem = published.rober()
    for rtol in (1e-3, 3e-4, 1e-4, 1e-5):
        solution = mrijax.solve(*problem, rtol=rtol, fast_method="ESDIRK43")
        assert solution.success
        np.testing.assert_allclose(solution.y_final, published.REFERENCE["rober"], 0, 1e-5)


@exhaustive
def test_the_step_count_grows_steadily_as_the_tolerance_falls():
    problem, steps = published.hires(), []
    for rtol in (3e-5, 1e-5, 3e-6, 1e-6):
        solution = mrijax.solve(*problem, rtol=rtol, method="MERK43")
        np.testing.assert_allclose(solution.y_final, published.REFERENCE["hires"], 100 * rtol, rtol)
        steps.append(int(solution.stats.steps))
    assert steps[2] < 1500 and (np.diff(np.log(steps)) < np.log(2)).all(), steps
