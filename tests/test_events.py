"""Events are found on the fast time scale, for each member on its own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import mrijax
from mrijax import Status
from tests.equations import both_controllers, linear, rotation, zero


def one(t, y, args):
    return jnp.ones_like(y)


def alarms(t, y, times):
    return t - times


def real_part(t, z, args):
    return z.real


def above_half(t, y, args):
    return y - 0.5


@both_controllers
def test_the_earlier_of_two_events_in_a_step_fires(controller):
    def run(times):
        options = {"event": alarms, "first_step": 2, "controller": controller}
        return mrijax.solve(one, zero, 0.0, [0, 0.25, 0.75, 3], times, **options)

    solution = jax.vmap(run)(jnp.array([[1, 0.5], [0.5, 1], [4, 5], [0, 3]]))
    assert solution.status.tolist() == [Status.EVENT, Status.EVENT, Status.SUCCESS, Status.EVENT]
    assert solution.success.all() and solution.event_index.tolist() == [1, 0, -1, 1]
    np.testing.assert_allclose(solution.t_final, [0.5, 0.5, 3, 3], rtol=1e-12)
    np.testing.assert_allclose(solution.y_final, [0.5, 0.5, 3, 3], rtol=1e-12)
    np.testing.assert_allclose(solution.ys[0], [0, 0.25, np.nan, np.nan])
    np.testing.assert_allclose(solution.ys[3], [0, 0.25, 0.75, 3])


@both_controllers
@pytest.mark.parametrize("direction", [1, -1])
def test_event_on_the_fast_scale(controller, direction):
    solution = rotation((0, direction), event=real_part, controller=controller)
    assert solution.status == Status.EVENT
    assert solution.t_final == pytest.approx(direction * np.pi / 100, abs=1e-9)


def test_the_first_of_many_crossings_in_one_slow_step():
    # A slow term that read the oscillation would get shorter steps at first.
    terms = (lambda t, z, _: jnp.zeros_like(z)), (lambda t, z, _: -50j * z)
    solution = mrijax.solve(*terms, 1 + 0j, [0, 1], event=real_part, first_step=1)
    assert solution.stats.steps == 1
    assert solution.t_final == pytest.approx(np.pi / 100, abs=1e-9)


@pytest.mark.parametrize("method", ["ERK45a", "MERK43", "ESDIRK34a", "IMEX-MRI-SR32"])
def test_a_level_that_rounding_blurs_is_found_promptly(method):
    solution = linear(event=above_half, method=method)
    assert solution.t_final == pytest.approx(np.log(2) / 3, abs=1e-7)
    assert solution.y_final == pytest.approx(0.5, abs=1e-13)
    assert solution.stats.fast_steps < 1500


def test_an_event_that_turns_nan_is_a_failure():
    solution = linear(event=lambda t, y, args: 1 + jnp.sqrt(y - 0.5))
    assert not solution.success
    assert solution.t_final == pytest.approx(np.log(2) / 3, abs=1e-6)


def first_crossing(function, end):
    """By a fine grid, and then Brent's method."""
    ts = np.linspace(0, end, 400_001)
    after = np.argmax(function(ts) > 0)
    return brentq(function, ts[after - 1], ts[after])


def growing_turn(t, y, p):
    return p["turn"] * jnp.array([y[1], -y[0]]) + p["growth"] * y


def modulated_level(t, y, p):
    return y[0] * jnp.cos(p["modulation"] * t) - 3


@pytest.mark.parametrize("f_slow", [None, pytest.param(zero, marks=pytest.mark.exhaustive)])
def test_a_growing_oscillation_fires_at_its_first_crossing(f_slow):
    """The fast term is solved exactly. Either the state oscillates, or the condition alone."""

    def run(p):
        y0 = jnp.array([1.0, 0])
        return mrijax.solve(f_slow, growing_turn, y0, [0, 10], p, event=modulated_level)

    rng = np.random.default_rng(0)
    frequency = 10 ** rng.uniform(1, 2.7, 40)
    growth = rng.uniform(0.2, 1.5, 40)
    in_state = np.arange(40) % 2
    solutions = jax.vmap(run)(
        {"turn": frequency * in_state, "modulation": frequency * (1 - in_state), "growth": growth}
    )
    expected = [
        first_crossing(lambda t, w=w, g=g: np.exp(g * t) * np.cos(w * t) - 3, end=7)
        for w, g in zip(frequency, growth, strict=True)
    ]
    np.testing.assert_allclose(solutions.t_final, expected, atol=1e-4)


def flight(t, y, p):
    return jnp.stack([y[1], jnp.full_like(y[0], -9.81)])


BOUNCE = mrijax.Event(
    lambda t, y, p: y[0] - p["floor"],
    direction=-1,
    reset=lambda t, y, p: y.at[1].multiply(-p["kept"]),
)


@pytest.mark.parametrize(
    "dtype", [np.float32, pytest.param(np.float64, marks=pytest.mark.exhaustive)]
)
def test_a_ball_piles_up_on_its_floor_however_dull_it_is(dtype):
    def run(p):
        y0 = jnp.stack([p["floor"] + 1, 0 * p["floor"]])
        return mrijax.integrate(flight, y0, [0, 5], p, event=BOUNCE)

    floors, kept = np.meshgrid([0, 0.1, -3, 100], [0, 1e-9, 1e-3, 0.05, 0.5, 1])
    floors = floors.ravel().astype(dtype)
    kept = kept.ravel().astype(dtype)
    solutions = jax.vmap(run)({"floor": floors, "kept": kept})
    dull = kept < 1
    assert (solutions.status[dull] == Status.EVENTS_PILED_UP).all()
    rest = np.sqrt(2 / 9.81) * (1 + kept[dull]) / (1 - kept[dull])
    np.testing.assert_allclose(solutions.t_final[dull], rest, rtol=0.04)
    np.testing.assert_allclose(solutions.y_final[dull, 0], floors[dull], atol=2e-3)
    assert solutions.success[~dull].all() and (solutions.stats.events[~dull] == 6).all()


def quadratic_neuron(t, v, peak):
    return 1 + v * v


@pytest.mark.parametrize(
    ("dtype", "peak"),
    [(np.float32, 30), pytest.param(np.float64, 1e9, marks=pytest.mark.exhaustive)],
)
def test_steep_spikes_far_apart_do_not_pile_up(dtype, peak):
    """v = tan t, which reaches the peak in every arctan(peak)."""
    spike = mrijax.Event(lambda t, v, peak: v - peak, direction=1, reset=lambda t, v, _: 0 * v)
    end = 2000.5 * np.arctan(peak)
    solution = mrijax.integrate(quadratic_neuron, dtype(0), [0, end], dtype(peak), event=spike)
    assert solution.success and solution.stats.events == 2000


@pytest.mark.exhaustive
def test_an_event_that_only_counts_goes_on_while_its_swings_fade():
    def ringing(t, y, _):
        return jnp.stack([y[1], -400 * (y[0] - 5) - y[1], 0 * y[2]])

    counter = mrijax.Event(lambda t, y, _: y[0] - 5, reset=lambda t, y, _: y.at[2].add(1))
    y0 = np.array([6, -0.5, 0], np.float32)
    solution = mrijax.integrate(ringing, y0, [0, 17], event=counter, rtol=1e-6)
    assert solution.success
    assert int(solution.y_final[2]) == int(17 * np.sqrt(399.75) / np.pi + 0.5)


@pytest.mark.parametrize(
    "options",
    [
        {"event": mrijax.Event(above_half, reset=lambda t, y, args: jnp.ones(2))},
        {"impulses": mrijax.Impulses([0.5], lambda i, t, y, args: jnp.ones(2))},
    ],
)
def test_a_jump_of_the_wrong_shape_is_asked_for_the_whole_state(options):
    with pytest.raises(ValueError, match="Return the whole new state"):
        linear(**options)


def test_an_event_fires_in_a_transient_that_the_floats_of_the_time_cannot_resolve():
    def relax(t, y, _):
        return 1e5 * (1 - y)

    def is_half_way(t, y, _):
        return y - 0.5

    ts = np.array([100, 110], np.float32)
    solution = mrijax.integrate(relax, np.float32(0.1), ts, event=is_half_way)
    assert solution.status == mrijax.Status.EVENT
    assert solution.y_final == pytest.approx(0.5, rel=1e-3)
    assert solution.t_final == pytest.approx(100, abs=1e-4)
