"""`save`, `dense` and the states in the event history, on a damped rotation that is reset."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mrijax
from experiments.models import brusselator_plane

exhaustive = pytest.mark.exhaustive
Y0 = np.array([1.0, 0.0])
# The rate of damping, the frequency, and a gain that only `save` reads.
PARAMETERS = np.array([0.7, 60.0, 1.5])
TS = np.array([0, 0.3, 0.3, 0.8, 1.3, 2.0])
TOLERANCES = {"rtol": 1e-8, "atol": 1e-10}


def damping(t, y, p):
    return -p[0] * y


def turning(t, y, p):
    return p[1] * jnp.array([-y[1], y[0]])


def whole(t, y, p):
    return damping(t, y, p) + turning(t, y, p)


def reading(t, y, p):
    return {"signal": p[2] * y[0] ** 2 + t, "phasor": jax.lax.complex(y[0], y[1])}


REFILL = mrijax.Event(lambda t, y, p: y @ y - 0.25, direction=-1, reset=lambda t, y, p: 2 * y)
WAYS = {
    "one function": ((None, whole), {"fast_method": "Dormand-Prince"}),
    "table": ((damping, turning), {"method": "ERK45a"}),
    "Adams": ((damping, turning), {"method": "Adams"}),
    "default": ((damping, turning), {}),
}


def run(way, p=PARAMETERS, ts=TS, **options):
    terms, method = WAYS[way]
    options = {"event": REFILL, "event_history": 3, "save": reading, "dense": 4000} | options
    return mrijax.solve(*terms, Y0, ts, p, **TOLERANCES, **method, **options)


def exact(t, p, before_reset=False):
    """The size falls to a half and is doubled, once in every ln 2 / p[0]."""
    resets = jnp.floor(t * p[0] / np.log(2) - (0.5 if before_reset else 0))
    return jnp.exp(-p[0] * t) * 2**resets * jnp.array([jnp.cos(p[1] * t), jnp.sin(p[1] * t)])


def exact_reading(t, p, before_reset=False):
    return reading(t, exact(t, p, before_reset), p)


def exact_states(times, p=PARAMETERS):
    return jax.vmap(exact, (0, None))(jnp.asarray(times), p)


@cache
def solved(way):
    return run(way)


every_way = pytest.mark.parametrize(
    "way", [way if way == "table" else pytest.param(way, marks=exhaustive) for way in WAYS]
)


@every_way
def test_saves_and_events_hold_what_save_gives(way):
    solution = solved(way)
    assert solution.success
    expected = jax.vmap(exact_reading, (0, None))(TS, PARAMETERS)
    times, indices = solution.event_history
    np.testing.assert_allclose(times, np.log(2) / 0.7 * np.array([1, 2, np.nan]), rtol=1e-6)
    assert indices.tolist() == [0, 0, -1]
    at_events = jax.vmap(lambda t: exact_reading(t, PARAMETERS, before_reset=True))(times)
    for name in expected:
        np.testing.assert_allclose(solution.ys[name], expected[name], atol=2e-6)
        np.testing.assert_allclose(solution.event_history.y[name], at_events[name], atol=2e-6)
    np.testing.assert_allclose(solution.y_final, exact(2.0, PARAMETERS), atol=2e-6)


@every_way
def test_evaluate_is_as_accurate_as_a_save_also_beside_a_reset(way):
    solution = solved(way)
    event = float(solution.event_history.t[0])
    beside = [np.log(2) / 0.7 - 1e-5, np.log(2) / 0.7 + 1e-5]
    times = np.r_[np.random.default_rng(0).uniform(0, 2, 50), beside, 0, 2]
    edges = [np.nextafter(event, 0), event, -1e-9, 2 + 1e-9, np.nan, np.inf]
    found = solution.evaluate(np.r_[times, edges].reshape(2, 30)).reshape(60, 2)
    error_at_end = abs(solution.y_final - exact(2.0, PARAMETERS)).max()
    assert abs(found[:54] - exact_states(times)).max() < max(3 * error_at_end, 2e-7)
    np.testing.assert_allclose(np.hypot(*found[54:56].T), [0.5, 1], rtol=1e-7)
    assert np.isnan(found[56:]).all()


@exhaustive
@pytest.mark.parametrize("schedule", ["kernel", "lockstep", "sequential"])
def test_a_batch_is_evaluated_as_far_as_each_member_kept_its_steps(schedule):
    def member(p, ts):
        return run("table", p, ts, event=None, dense=12, history=12)

    ps = np.array([[0.1, 300.0, 1.0], [3.0, 20.0, 1.0], [0.1, 50.0, 1.0]])
    spans = np.array([[0, 0.02, 0.05], [0, 1, 2], [0, -0.02, -0.05]])
    solutions = mrijax.ensemble(member, schedule=schedule)(ps, spans)
    last_kept = float(solutions.history.t[1, -1])
    assert last_kept < 2
    times = np.array([0.004, last_kept, np.nextafter(last_kept, 2), -0.004])
    found = jax.jit(mrijax.Solution.evaluate)(solutions, times)
    assert np.isnan(found[1, 2:]).all() and np.isnan(found[2, :3]).all()
    for index, column in ((0, 0), (1, 0), (1, 1), (2, 3)):
        rate, frequency, _ = ps[index]
        phasor = np.exp(complex(-rate, frequency) * times[column])
        np.testing.assert_allclose(found[index, column], [phasor.real, phasor.imag], atol=1e-7)


@exhaustive
@pytest.mark.parametrize(("way", "mode"), [("one function", jax.jacrev), ("table", jax.jacfwd)])
def test_derivatives_by_parameters_and_times(way, mode):
    def found(p, ts, times):
        solution = run(way, p, ts)
        at_events = solution.event_history.y["signal"][:2]
        return solution.ys["signal"], at_events, solution.evaluate(times)

    def expected(p, ts, times):
        def signal(t, before_reset=False):
            return exact_reading(t - ts[0], p, before_reset)["signal"] + ts[0]

        events = ts[0] + np.log(2) / p[0] * np.array([1.0, 2.0])
        at_events = jax.vmap(lambda t: signal(t, before_reset=True))(events)
        return jax.vmap(signal)(ts), at_events, exact_states(times - ts[0], p)

    point = PARAMETERS, TS, np.array([1.7, 0.2])
    ours, theirs = (jax.jit(mode(f, (0, 1, 2)))(*point) for f in (found, expected))
    for one, other in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-4, atol=2e-4)


@exhaustive
def test_one_number_at_many_times_takes_no_memory_for_the_states():
    model = brusselator_plane()

    def mean(t, y, p):
        return y.mean()

    def loss(p, saves):
        ts = np.linspace(0, 1, saves)
        options = {"save": mean, "fast_method": "Dormand-Prince"}
        return mrijax.integrate(model.f, model.y0[0], ts, p, **options).ys.sum()

    def memory(function, saves):
        compiled = jax.jit(function, static_argnums=1).lower(model.args[0], saves).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    states = 10_000 * model.y0.nbytes
    assert memory(loss, 10_000) < states / 50
    assert memory(jax.grad(loss), 10_000) - memory(jax.grad(loss), 40) < states / 50


def test_a_batch_holds_one_copy_of_weights_that_are_known():
    weights = np.random.default_rng(0).normal(size=(40, 40)) / 40

    def network(t, y, weights):
        return jnp.tanh(weights @ y)

    def given(y0):
        return mrijax.integrate(network, y0, [0, 1], weights, dense=4, fast_method="Dormand-Prince")

    def closed_over(y0):
        options = {"dense": 4, "fast_method": "Dormand-Prince"}
        return mrijax.integrate(lambda t, y, _: network(t, y, weights), y0, [0, 1], **options)

    for member in (given, closed_over):
        solutions = jax.eval_shape(jax.vmap(member), np.ones((7, 40)))
        assert max(leaf.size for leaf in jax.tree.leaves(solutions)) < 7 * weights.size
        assert jax.eval_shape(lambda batch: batch.evaluate(0.5), solutions).shape == (7, 40)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"save": 3}, "`save` must be a function"),
        ({"save": lambda t, y, p: None}, "`save` must return an array"),
        ({"save": lambda t, y, p: "y"}, "`save` must return an array"),
        ({"dense": True}, "`dense` must be a Python int"),
        ({"dense": 10**12}, "Keep fewer steps"),
    ],
)
def test_a_wrong_option_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run("table", **options)


@pytest.mark.parametrize("options", [{"save": reading}, {"dense": 10}])
def test_solve_verified_says_what_it_does_not_take(options):
    with pytest.raises(ValueError, match=f"takes no `{next(iter(options))}`"):
        mrijax.solve_verified(damping, turning, Y0, TS, PARAMETERS, **options)


def test_evaluate_says_that_it_needs_dense():
    solution = jax.eval_shape(lambda: run("one function", event=None, dense=0))
    with pytest.raises(ValueError, match="Solve with `dense=n`"):
        solution.evaluate(0.5)
