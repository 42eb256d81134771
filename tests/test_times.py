"""Time in any form: saves, stops, directions and scales."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mrijax
from mrijax.problems import kpr
from tests.equations import TIGHT, both_controllers, linear, rotation, zero


@both_controllers
@pytest.mark.parametrize("scale", [2.0**-300, 1e-20, 1e20, 2.0**300])
def test_the_time_scale_changes_nothing(controller, scale):
    plain = linear(controller=controller)
    scaled = linear((-1 / scale, -2 / scale), ts=(0, scale), controller=controller)
    assert scaled.ys[-1] == pytest.approx(np.exp(-3), abs=1e-7)
    assert scaled.stats.steps == plain.stats.steps


@both_controllers
def test_empty_interval(controller):
    solution = linear(ts=(0, 0), controller=controller)
    assert solution.success and solution.ys.tolist() == [1, 1] and solution.stats.steps == 0


def test_a_single_time():
    solution = linear(ts=[3])
    assert solution.success and solution.ys.tolist() == [1] and solution.t_final == 3


def cosine_inside(t, y, ts):
    return jnp.where((t < ts.min()) | (t > ts.max()), jnp.nan, jnp.cos(t) * y)


@both_controllers
def test_members_differ_in_span_and_direction_and_stay_inside_it(controller):
    def run(ts):
        terms = cosine_inside, cosine_inside
        return mrijax.solve(*terms, 1.0, ts, ts, controller=controller, **TIGHT)

    ts = np.array([[0.1, 0.7, 3], [3, 0.7, 0.1], [2, 2, 2], [-1, -1, -1.001], [0, 1e-9, 1e-9]])
    solution = jax.vmap(run)(ts)
    assert solution.success.all() and solution.stats.steps[2] == 0
    np.testing.assert_allclose(solution.ys, np.exp(2 * (np.sin(ts) - np.sin(ts[:, :1]))), 1e-6)
    np.testing.assert_array_equal(solution.t_final, ts[:, -1])


@both_controllers
def test_repeated_saves(controller):
    ts = np.array([0, 0.5, 0.5, 1, 1])
    ys = linear(ts=ts, controller=controller).ys
    assert ys[1] == ys[2] and ys[3] == ys[4]
    np.testing.assert_allclose(ys, np.exp(-3 * ts), atol=1e-7)


@pytest.mark.parametrize(
    "options",
    [{}, {"controller": mrijax.ConstantConstant()}, {"method": "MERK43"}, {"method": "ESDIRK34a"}],
    ids=["default", "H-M", "MERK", "implicit"],
)
def test_saves_inside_a_step_are_as_accurate_as_its_end(options):
    ts = np.linspace(0, 1, 101)
    errors = abs(np.asarray(rotation(ts, **options).ys) - np.exp((-1 - 50j) * ts))
    assert errors.max() < max(3 * errors[-1], 2e-8)


@pytest.mark.exhaustive
def test_many_saves_cost_no_slow_evaluations():
    problem = kpr()

    def run(ts, **options):
        terms = problem.f_slow, problem.f_fast, problem.y0
        return mrijax.solve(*terms, ts, rtol=1e-6, atol=1e-6, **options)

    dense = run(np.linspace(0, problem.ts[-1], 1001), history=400)
    assert int(dense.stats.slow_evals) <= 1.1 * int(run(problem.ts[::10]).stats.slow_evals)
    ends = np.where(np.isnan(dense.history.t), problem.ts[-1], dense.history.t)
    at_ends = run(np.append(0, ends))
    errors = [abs(one.ys - problem.reference(one.ts)).max() for one in (dense, at_ends)]
    assert errors[0] < 3 * errors[1]


def pulse(t, y, args):
    return 20 * ((t > 1) & (t < 1.05)).astype(y.dtype)


def closed_pulse(t, y, args):
    return 20 * ((t >= 1) & (t <= 1.05)).astype(y.dtype)


def decay(t, y, args):
    return -y


@both_controllers
@pytest.mark.parametrize("terms", [(pulse, decay), (decay, closed_pulse)], ids=["slow", "fast"])
def test_short_pulse_between_stops(controller, terms):
    def run(y0, ts):
        stops = [1.05, 1, 1, 7]
        return mrijax.solve(*terms, y0, ts, stops=stops, controller=controller, **TIGHT)

    inside = np.exp(-1.04) + 20 * (1 - np.exp(-0.04))
    forwards = run(1.0, [0, 1.04, 2])
    np.testing.assert_allclose(forwards.ys, [1, inside, 0.5125669289], atol=3e-7)
    assert forwards.stats.rejected_steps < 10
    np.testing.assert_allclose(run(0.5125669289, [2, 1.04, 0]).ys[1:], [inside, 1], atol=3e-6)


def test_history_records_the_first_accepted_steps():
    options = {"controller": mrijax.FixedStep(0.4, 5), "history": 4}
    history = mrijax.solve(zero, zero, 1.0, [1, 0], **options).history
    np.testing.assert_allclose(history.t, [0.6, 0.2, 0, np.nan], atol=1e-15)
    np.testing.assert_allclose(history.H, [0.4, 0.4, 0.2, np.nan])
    np.testing.assert_allclose(history.h, [0.08, 0.08, 0.04, np.nan])
