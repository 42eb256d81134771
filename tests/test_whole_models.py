"""Resets, impulses and signs, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mrijax
from mrijax import Event, Impulses, Status
from tests.equations import TIGHT, zero

G = 9.81
exhaustive = pytest.mark.exhaustive


def gravity(t, y, args):
    return jnp.array([0, -G], y.dtype)


def motion(t, y, args):
    return jnp.stack([y[1], 0 * y[0]])


def height(t, y, args):
    return y[0] - args["floor"]


def bounce(t, y, args):
    return jnp.stack([y[0], -args["restitution"] * y[1]])


def ball(drop, restitution, end, floor=0.0, **options):
    event = Event(height, direction=-1, reset=bounce)
    y0, ts = jnp.stack([drop + floor, 0 * drop]), jnp.stack([0 * end, end / 2, end])
    args = {"restitution": restitution, "floor": floor}
    return mrijax.solve(gravity, motion, y0, ts, args, event=event, event_history=4, **options)


def bounce_times(drop, restitution, count=4):
    flights = 2 * restitution ** jnp.arange(1.0, count)
    return jnp.sqrt(2 * drop / G) * jnp.cumsum(jnp.append(1.0, flights))


def height_after_third_bounce(drop, restitution, t):
    since = t - bounce_times(drop, restitution)[2]
    return restitution**3 * jnp.sqrt(2 * G * drop) * since - G * since**2 / 2


def test_a_ball_bounces_and_its_later_saves_are_filled():
    solution = ball(2.0, 0.7, 2.5)
    assert solution.status == Status.SUCCESS and solution.event_index == -1
    assert solution.stats.events == 3 and "events: 3" in str(solution)
    np.testing.assert_allclose(solution.event_history.t[:3], [0.638551, 1.532522, 2.158302], 1e-6)
    assert np.isnan(solution.event_history.t[3])
    assert solution.event_history.index.tolist() == [0, 0, 0, -1]
    expected = height_after_third_bounce(2.0, 0.7, 2.5)
    np.testing.assert_allclose(solution.ys[-1, 0], expected, atol=1e-9)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_ball_beyond_its_last_bounce_says_so(dtype):
    restitution, floor = (x.ravel().astype(dtype) for x in np.meshgrid([0.3, 0.7, 0.9], [0, 1]))
    solutions = jax.vmap(lambda e, floor: ball(dtype(2), e, dtype(20), floor))(restitution, floor)
    assert solutions.status.tolist() == [Status.EVENTS_PILED_UP] * 6
    at_rest = np.sqrt(4 / G) * (1 + restitution) / (1 - restitution)
    np.testing.assert_allclose(
        solutions.t_final, at_rest, rtol=1e-4 if dtype is np.float64 else 2e-2
    )
    assert np.isnan(solutions.ys[:, -1]).all()
    with pytest.raises(mrijax.SolveError, match="closer together"):
        solutions.raise_for_status()


def test_the_bound_on_events():
    solution = ball(2.0, 0.7, 2.5, max_events=2)
    assert solution.status == Status.MAX_EVENTS
    assert solution.t_final == pytest.approx(2.158302, abs=1e-6)


@pytest.mark.parametrize(
    "derivative",
    [
        jax.jacfwd,
        jax.jacrev,
        pytest.param(jax.hessian, marks=exhaustive),
        pytest.param(lambda f: jax.jacfwd(jax.jacfwd(f)), marks=exhaustive),
    ],
    ids=["forward", "reverse", "hessian", "forward-twice"],
)
@pytest.mark.quick("reverse")
def test_derivatives_of_a_ball(derivative):
    def found(point):
        solution = ball(*point)
        return jnp.stack([solution.event_history.t[2], solution.ys[-1, 0]])

    def exact(point):
        return jnp.stack([bounce_times(*point[:2])[2], height_after_third_bounce(*point)])

    point = jnp.array([2.0, 0.7, 2.5])
    np.testing.assert_allclose(derivative(found)(point), derivative(exact)(point), atol=1e-6)


def drive(t, v, current):
    return jnp.zeros_like(v) + current


def leak(t, v, current):
    return -v


def above_threshold(t, v, current):
    return v - 1


def to_rest(t, v, current):
    return jnp.where(v >= 1, 0, v)


SPIKE = Event(above_threshold, direction=+1, reset=to_rest)


def neuron(current):
    return mrijax.solve(drive, leak, 0 * current, [0, 3], current, event=SPIKE)


def exact_neuron(current):
    period = -jnp.log1p(-1 / jnp.maximum(current, 1 + 1e-6))
    spikes = jnp.floor(3 / period)
    return spikes, -current * jnp.expm1(spikes * period - 3)


@pytest.mark.parametrize(
    ("schedule", "dtype"),
    [("auto", np.float64), ("auto", np.float32), ("lockstep", np.float64)],
)
@pytest.mark.quick("auto-float32", "lockstep-float64")
def test_neurons_spike_at_their_own_rates(schedule, dtype):
    currents = np.array([0.5, 1.2, 2, 7, 30], dtype)
    solutions = mrijax.ensemble(neuron, schedule=schedule)(currents)
    spikes, potentials = exact_neuron(currents.astype(float))
    assert solutions.stats.events.tolist() == spikes.tolist() == [0, 1, 4, 19, 88]
    np.testing.assert_allclose(solutions.y_final, potentials, atol=1e3 * np.finfo(dtype).eps ** 0.9)


@pytest.mark.parametrize("schedule", ["auto", pytest.param("lockstep", marks=exhaustive)])
@pytest.mark.exhaustive
def test_gradients_of_neurons(schedule):
    currents = jnp.array([0.5, 1.2, 2, 7])
    found = mrijax.ensemble(jax.grad(lambda i: neuron(i).y_final), schedule=schedule)(currents)
    np.testing.assert_allclose(
        found, jax.vmap(jax.grad(lambda i: exact_neuron(i)[1]))(currents), 1e-6
    )


def test_a_population_with_one_vector_condition():
    currents = jnp.array([1.2, 2, 2, 7])
    solution = mrijax.solve(
        drive, leak, 0 * currents, [0, 3], currents, event=SPIKE, event_history=40
    )
    assert np.bincount(solution.event_history.index[:28]).tolist() == [1, 4, 4, 19]
    np.testing.assert_allclose(solution.y_final, exact_neuron(currents)[1], atol=1e-9)


def test_events_that_fire_together_are_applied_in_the_order_given():
    def at_one(reset):
        return Event(lambda t, y, _: t - 1, reset=lambda t, y, _: reset(y))

    events = at_one(lambda y: y + 1), at_one(lambda y: 3 * y), lambda t, y, _: t - 2
    solution = mrijax.solve(zero, zero, 1.0, [0, 0.5, 1, 1.5, 3], event=events, event_history=3)
    np.testing.assert_array_equal(solution.ys, [1, 1, 6, 6, np.nan])
    assert solution.status == Status.EVENT and solution.event_index == 2
    assert solution.event_history.index.tolist() == [0, 1, 2]


def test_resets_that_set_each_other_off_for_ever_end_the_solve():
    flip = Event(
        lambda t, y, _: jnp.stack([y - 1, -y - 1]),
        direction=1,
        reset=lambda t, y, _: -2 * jnp.sign(y),
    )
    solution = mrijax.solve(drive, zero, 0.0, [0, 2], 1.0, event=flip)
    assert solution.status == Status.EVENTS_PILED_UP and solution.t_final == pytest.approx(1)


def test_a_steady_state_event_from_rest():
    steady = Event(lambda t, v, i: jnp.abs(i - v) - 1e-3, direction=-1, at_start=True)

    def settling_time(v0):
        solution = mrijax.solve(drive, leak, v0, [0, 20], 2.0, event=steady, **TIGHT)
        return solution.t_final, solution

    slopes, solutions = jax.vmap(jax.grad(settling_time, has_aux=True))(jnp.array([2.0, 0.0]))
    assert solutions.status.tolist() == [Status.EVENT] * 2 and solutions.ys[0, 0] == 2
    np.testing.assert_allclose(solutions.t_final, [0, np.log(2000)], atol=1e-6)
    np.testing.assert_allclose(slopes, [0, -0.5], atol=1e-5)


def test_a_direction_ignores_the_other_crossings():
    def first(direction):
        event = Event(lambda t, y, _: jnp.cos(40 * t), direction=direction)
        return mrijax.solve(zero, leak, 1.0, [0, 1], event=event).t_final

    np.testing.assert_allclose([first(-1), first(+1)], np.array([1, 3]) * np.pi / 80, rtol=1e-12)


def elimination(t, y, args):
    return jnp.stack([0 * y[0], -args["k"] * y[1]])


def absorption(t, y, args):
    return jnp.array([-20, 20], y.dtype) * y[0]


def swallow(i, t, y, args):
    return y.at[0].add(args["amounts"][i])


SAVES = np.array([0, 0.5, 1, 2.0])


def dosed(times, amounts):
    args, doses = {"k": 0.7, "amounts": amounts}, Impulses(times, swallow)
    y0 = jnp.zeros(2, amounts.dtype)
    return mrijax.solve(elimination, absorption, y0, SAVES, args, impulses=doses).ys


def bateman(times, amounts):
    since = SAVES[:, None] - times[None]
    given = jnp.where((since >= 0) & (times >= 0)[None], amounts[None], 0)
    gut, blood = jnp.exp(-20 * since), 20 / 19.3 * (jnp.exp(-0.7 * since) - jnp.exp(-20 * since))
    return jnp.stack([(given * gut).sum(axis=1), (given * blood).sum(axis=1)], axis=1)


@pytest.mark.parametrize(
    ("schedule", "dtype"),
    [("auto", np.float64), ("auto", np.float32), pytest.param("lockstep", float, marks=exhaustive)],
)
def test_doses_may_repeat_or_fall_on_the_ends_or_outside(schedule, dtype):
    times = np.array([[0, 1, 2, 0.3], [0.7, 0.7, 0.7, 0.2], [-1, 0, 0, 2.1], [2, 2, 0.5, 0.5]])
    amounts = np.tile([1.0, 2, 3, 4], (4, 1))
    found = mrijax.ensemble(dosed, schedule=schedule)(times.astype(dtype), amounts.astype(dtype))
    expected = jax.vmap(bateman)(times, amounts)
    np.testing.assert_allclose(found, expected, atol=2e-3 if dtype is np.float32 else 2e-5)


@pytest.mark.parametrize(
    "derivative", [jax.jacfwd, jax.grad, pytest.param(jax.hessian, marks=exhaustive)]
)
@pytest.mark.exhaustive
def test_derivatives_by_the_times_and_amounts_of_doses(derivative):
    point = jnp.array([[0.1, 0.9, 0.9, 1.8], [1, 2, 3, 4]])
    found, exact = (derivative(lambda p, f=f: (f(*p) ** 2).sum())(point) for f in (dosed, bateman))
    np.testing.assert_allclose(found, exact, rtol=2e-4, atol=2e-4)


def test_an_impulse_across_a_threshold_fires_the_event():
    def potential(when):
        kick = Impulses(when[None], lambda i, t, v, _: v + 0.9)
        return mrijax.solve(drive, leak, 0.5, [0, 2], 0.5, event=SPIKE, impulses=kick).y_final

    value, slope = jax.value_and_grad(potential)(jnp.array(1.0))
    np.testing.assert_allclose([value, slope], [0.5 - 0.5 / np.e, -0.5 / np.e], atol=1e-6)


def hill(t, y, rate):
    """The drug runs out at t = 2 / rate. Its effect is a Hill term with a root."""
    return jnp.stack([-rate * jnp.sqrt(y[0]), jnp.sqrt(y[0]) / (1 + jnp.sqrt(y[0]))])


@pytest.mark.parametrize("terms", [(hill, zero), (zero, hill)], ids=["slow", "fast"])
@pytest.mark.quick("slow")
def test_a_hill_term_as_the_drug_runs_out(terms):
    def effect(rate):
        y0, ts = jnp.array([1.0, 0]), jnp.linspace(0, 3, 7)
        solution = mrijax.solve(*terms, y0, ts, rate, nonnegative=jnp.array([True, False]), **TIGHT)
        return solution.y_final[1], solution

    (found, solution), slope = jax.value_and_grad(effect, has_aux=True)(1.0)
    assert solution.success and (solution.ys >= 0).all()
    np.testing.assert_allclose(
        solution.ys[:, 0], np.maximum(1 - solution.ts / 2, 0) ** 2, atol=1e-6
    )
    np.testing.assert_allclose([found, -slope], 2 * (1 - np.log(2)), atol=2e-3)


def test_an_entry_that_is_driven_down_stays_at_zero_until_it_is_released():
    def falls_then_rises(t, y, args):
        return 2 * (t - 2) + 0 * jnp.log(y + 1e-300)

    solution = mrijax.solve(falls_then_rises, zero, 1.0, [0, 1, 3], nonnegative=True)
    np.testing.assert_allclose(solution.ys, [1, 0, 1], atol=1e-5)


@pytest.mark.exhaustive
def test_a_start_at_zero_keeps_its_derivative():
    slope = jax.grad(lambda y0: mrijax.solve(leak, leak, y0, [0, 1], nonnegative=True).y_final)(0.0)
    assert slope == pytest.approx(np.exp(-2), rel=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"event": (SPIKE, 3)}, "`event` must be a function"),
        ({"event": Event(leak, reset=lambda t, y, _: jnp.ones(2))}, "`reset` returned shape"),
        ({"impulses": [1.0]}, "mrijax.Impulses"),
        ({"impulses": Impulses([1.0], leak)}, r"\(i, t, y, args\)"),
        ({"impulses": Impulses([np.nan], swallow)}, "`impulses.times` must be finite"),
        ({"nonnegative": [True, False]}, "booleans shaped like `y0`"),
        ({"nonnegative": True, "y0": -1.0}, "Start at zero or above"),
        ({"event_history": 2.5}, "`event_history` must be a Python int"),
        ({"max_events": 0}, "`max_events`"),
    ],
)
def test_bad_arguments_name_their_cause(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mrijax.solve(leak, leak, **{"y0": 1.0, "ts": [0, 1]} | options)
    with pytest.raises(ValueError, match="rising crossings"):
        Event(leak, direction=2)
