"""States of any structure and precision."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mrijax
from mrijax import Status
from tests.equations import TIGHT, both_controllers, linear, rotation, zero


def tree_slow(t, y, args):
    return jax.tree.map(lambda leaf: -leaf, y)


def tree_fast(t, y, args):
    return jax.tree.map(lambda leaf: -2 * leaf, y)


@both_controllers
def test_integer_and_nested_state(controller):
    y0 = {"a": 1, "b": [2, 3]}
    ys = mrijax.solve(tree_slow, tree_fast, y0, [0, 1], controller=controller, **TIGHT).ys
    assert jax.tree.structure(ys) == jax.tree.structure(y0)
    assert ys["a"].dtype == jnp.float64
    np.testing.assert_allclose(jax.tree.leaves(ys), np.outer([1, 2, 3], [1, np.exp(-3)]), 1e-6)


def test_float32_stays_float32_with_real_and_complex_leaves():
    y0 = (np.ones((2, 2), np.float32), np.complex64(1j))
    solution = mrijax.solve(tree_slow, tree_fast, y0, np.array([0, 0.5, 1]), atol=(1e-6, 1e-7))
    assert [leaf.dtype for leaf in solution.ys] == [jnp.float32, jnp.complex64]
    assert solution.ts.dtype == solution.t_final.dtype == jnp.float32
    np.testing.assert_allclose(solution.y_final[0], np.exp(-3), rtol=3e-4)
    np.testing.assert_allclose(solution.y_final[1], 1j * np.exp(-3), rtol=3e-4)


@both_controllers
def test_tolerance_below_precision_names_the_x64_switch(controller):
    solution = linear(y0=np.float32(1), rtol=1e-12, atol=1e-12, controller=controller)
    assert solution.status == Status.TOLERANCE_TOO_SMALL
    assert solution.stats.steps + solution.stats.rejected_steps < 5
    with pytest.raises(mrijax.SolveError, match="jax_enable_x64"):
        solution.raise_for_status()


@both_controllers
def test_large_start_time_in_float32(controller):
    options = {"rtol": 1e-4, "atol": 1e-4, "controller": controller}
    solution = rotation((1e6, 1e6 + 1), np.complex64(1), **options)
    assert solution.status == Status.STEP_TOO_SMALL and solution.stats.rejected_steps < 20
    with pytest.raises(mrijax.SolveError, match="measure time from the start"):
        solution.raise_for_status()


def test_float32_does_not_drift_over_many_small_steps():
    solution = linear(y0=np.float32(1), rtol=1e-4, atol=1e-4, max_step=1e-5)
    assert solution.ys[-1] == pytest.approx(np.exp(-3), rel=2e-6)
    assert solution.stats.steps == pytest.approx(1e5, rel=1e-3)


@both_controllers
def test_zero_error(controller):
    assert linear(y0=0.0, controller=controller).ys[-1] == 0
    solution = mrijax.solve(lambda t, y, _: y**0, zero, 0.0, [0, 1], controller=controller)
    assert solution.ys[-1] == pytest.approx(1, rel=1e-13)


def test_a_newcomer_with_no_settings_gets_float32_and_an_untouched_jax():
    program = """
import jax, mrijax
from jax._src import xla_bridge
assert not xla_bridge.backends_are_initialized() and not jax.config.jax_enable_x64
def run(k):
    return mrijax.solve(lambda t, y, k: -y, lambda t, y, k: -k * y, 1, [0, 0.5, 1], k)
ys = mrijax.ensemble(run)(jax.numpy.array([1.0, 2.0])).ys
print(ys.dtype, ys[1, -1])
"""
    command = [sys.executable, "-W", "error", "-c", program]
    environment = os.environ | {"JAX_ENABLE_X64": "0"}
    dtype, value = subprocess.check_output(command, text=True, env=environment, timeout=300).split()
    assert dtype == "float32" and float(value) == pytest.approx(np.exp(-3), rel=3e-4)
