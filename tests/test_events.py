"""Events are found on the fast time scale, for each member on its own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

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
    solution = linear((0j, -50j), 1 + 0j, event=real_part, first_step=1)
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
