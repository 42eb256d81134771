"""The accelerator's program, run on the CPU: the same results, in few turns of its loops."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mrijax
from experiments.gpu_report.trips import count_trips, marked
from experiments.workloads import kpr
from mrijax._batching import layouts
from mrijax._batching.member import loop_per_member


def halvings(x):
    def halve(state, _):
        x = state[2] / 2
        return (x > 1, x, x, state[3] + 1), None

    return loop_per_member(halve, (x > 1, x, x, jnp.int32(0)), None, refill=True)[0][3]


def test_several_steps_to_a_turn_leave_finished_members_alone():
    powers = np.array([0, 1, 2, 3, 5, 12])
    (found,), trips = count_trips(jax.vmap(halvings), (2.0**powers,))
    np.testing.assert_array_equal(found, powers)
    assert trips["label0"] == 3


@pytest.mark.parametrize(
    ("members", "lanes", "refills"), [(4096, None, False), (4096, 64, True), (2**21, None, True)]
)
def test_lanes_are_refilled_only_on_request_or_beyond_what_a_device_holds(members, lanes, refills):
    run = jax.jit(jax.vmap(halvings, axis_name=layouts.Lockstep(lanes)))
    assert ("top_k" in run.lower(np.ones(members)).as_text()) == refills


@pytest.mark.exhaustive
def test_a_batch_calls_the_fast_term_little_more_than_its_costliest_member():
    f_slow, f_fast, y0s, betas, ts = kpr(64)

    def run(y0, beta):
        solution = mrijax.solve(f_slow, marked(f_fast), y0, ts, beta)
        return solution.ys, solution.stats.fast_evals

    (ys, evaluations), trips = count_trips(jax.vmap(run), (y0s, betas))
    np.testing.assert_allclose(ys, jax.vmap(run)(y0s, betas)[0], rtol=1e-9)
    assert evaluations.max() <= trips["marks"] <= 3 * evaluations.max()
