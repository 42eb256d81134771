"""A solve behaves as any JAX function does. What needs several devices is in test_devices.py."""

import gc
import re
import signal
import subprocess
import sys
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import checkify

import mrijax
from mrijax._ensemble import threads
from tests.equations import linear, zero
from tests.on_meshes import decay

RATES = np.array([1.0, 2.0, 3.0])


def final(f_slow, y0=1.0, args=None, **options):
    return mrijax.solve(f_slow, zero, y0, [0, 1], args, **options).y_final


def test_a_solve_can_be_linearized():
    value, tangent = jax.linearize(jax.jit(decay), 2.0)
    np.testing.assert_allclose([value, tangent(1.0)], [np.exp(-3), -np.exp(-3)], rtol=1e-5)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize(
    "members",
    [2_000_000, pytest.param(200, marks=pytest.mark.exhaustive)],
    ids=["short pieces", "long pieces"],
)
def test_ctrl_c_ends_the_process_as_python_does(members):
    program = f"""
import os, signal, threading, jax, numpy as np, mrijax
signal.signal(signal.SIGINT, signal.default_int_handler)
run = mrijax.ensemble(lambda n: jax.lax.fori_loop(0, n, lambda _, x: jax.numpy.cos(x), 1.0))
run(np.zeros({members}, np.int32))
threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
run(np.full({members}, min(4 * 10**9 // {members}, 10**9), np.int32))
"""
    child = subprocess.run([sys.executable, "-c", program], capture_output=True, timeout=100)
    assert child.returncode == -signal.SIGINT, child.stderr
    assert child.stderr.rstrip().endswith(b"KeyboardInterrupt")


@pytest.mark.parametrize(
    "batch", [jax.vmap, pytest.param(mrijax.ensemble, marks=pytest.mark.exhaustive)]
)
def test_an_export_may_leave_the_batch_size_open(batch):
    rates = jax.ShapeDtypeStruct(jax.export.symbolic_shape("members"), float)
    exported = jax.export.export(jax.jit(batch(decay)))(rates)
    np.testing.assert_allclose(exported.call(RATES), np.exp(-1 - RATES), rtol=1e-5)


@pytest.mark.parametrize(
    "call", ["solve", pytest.param("ensemble", marks=pytest.mark.exhaustive), "gradient"]
)
def test_a_program_is_freed_with_its_closure(call):
    def once():
        rate = jnp.asarray(np.array([2.0]))

        def run(y0):
            return final(lambda t, y, _: -rate[0] * y, y0)

        if call == "gradient":
            jax.eval_shape(jax.grad(run), 1.0)
        else:
            found = run(1.0) if call == "solve" else mrijax.ensemble(run)(np.ones(2))
            np.testing.assert_allclose(found, np.exp(-2), rtol=1e-5)
        return weakref.ref(rate)

    rate = once()
    gc.collect()
    assert rate() is None


@pytest.mark.exhaustive
def test_a_closure_over_a_tracer_is_no_leak():
    with jax.checking_leaks():
        found = jax.eval_shape(lambda k: final(lambda t, y, _: -k * y), 1.0)
    assert found.shape == ()


@pytest.mark.parametrize(
    ("chosen", "everywhere", "expected"),
    [(None, None, "HIGHEST"), ("high", None, "HIGH"), (None, "bfloat16", "DEFAULT")],
)
def test_matrix_products_keep_full_precision_unless_one_is_chosen(chosen, everywhere, expected):
    def run(matrix, y0):
        return final(lambda t, y, w: jnp.matmul(w, y, precision=chosen), y0, matrix)

    examples = np.ones((37, 37), np.float32), np.ones(37, np.float32)
    with jax.default_matmul_precision(everywhere):
        text = jax.jit(run).trace(*examples).lower(lowering_platforms=("cuda",)).as_text()
    products = re.findall(r"dot_general.*precision = \[(\w+),.*\(tensor<37x37xf32>", text)
    assert set(products) == {expected}


@pytest.mark.exhaustive
def test_a_callback_in_an_event_needs_no_derivative():
    def condition(t, y, _):
        return jax.pure_callback(lambda y: y - 0.5, y, y, vmap_method="expand_dims")

    np.testing.assert_allclose(linear(event=condition).t_final, np.log(2) / 3, rtol=1e-6)


@pytest.mark.exhaustive
def test_checkify_sees_a_bad_index_in_a_term_and_nothing_in_the_solver():
    def f_slow(t, y, index):  # The start is sound, so the fault is inside the loop.
        return -jnp.asarray(RATES)[jnp.where(t > 0.5, index, 0)] * y

    def run(index):
        return mrijax.solve(f_slow, zero, 1.0, [0, 0.3, 1], index, history=4).y_final

    checked = jax.jit(checkify.checkify(run, checkify.index_checks | checkify.user_checks))
    error, y = checked(jnp.array(0))
    assert error.get() is None
    np.testing.assert_allclose(y, np.exp(-1), rtol=1e-5)
    assert "out-of-bounds indexing" in checked(jnp.array(7))[0].get()


@pytest.mark.exhaustive
def test_checkify_carries_a_check_of_the_users_through_a_batch():
    def f_slow(t, y, k):
        checkify.check(y > 0.2, "too low")
        return -k * y

    checked = jax.jit(checkify.checkify(jax.vmap(lambda k: final(f_slow, args=k))))
    assert checked(np.array([0.1, 0.2]))[0].get() is None
    assert "too low" in checked(np.array([0.1, 3.0]))[0].get()


def test_debug_nans_reports_a_failed_member_and_no_padding():
    def run(y0):
        return linear(y0=y0, history=100)

    with jax.debug_nans(True):
        assert np.isnan(run(1.0).history.t).any()
        assert mrijax.ensemble(run)(np.ones(2)).success.all()
        with pytest.raises(FloatingPointError, match="member 1"):
            mrijax.ensemble(run)(np.array([1.0, np.inf]))
        with pytest.raises(FloatingPointError, match="member 2"):
            mrijax.ensemble(jnp.log)(np.array([1.0, 2.0, -1.0]))


def test_a_term_may_read_a_named_axis():
    def f_slow(t, y, k):
        return -(lax.pmean(k, "members") + lax.axis_index("members").astype(float)) * y

    found = jax.vmap(lambda k: final(f_slow, args=k), axis_name="members")(RATES)
    np.testing.assert_allclose(found, np.exp(-2 - np.arange(3)), rtol=1e-5)


def test_members_cannot_be_coupled_through_a_named_axis():
    def run(y0):
        return final(lambda t, y, _: lax.pmean(y, "members") - y, y0)

    with pytest.raises(TypeError, match="'members'.*one state"):
        jax.eval_shape(jax.vmap(run, axis_name="members"), RATES)


@pytest.mark.exhaustive
def test_a_numpy_array_that_changes_later_is_seen_by_no_call():
    rates = np.ones(2)

    def f_slow(t, y, _):
        return -rates * y

    first = final(f_slow, np.ones(2))
    rates[:] = 5
    np.testing.assert_allclose(first, np.exp(-1), rtol=1e-5)
    np.testing.assert_allclose(final(f_slow, np.ones(2)), first)
    np.testing.assert_allclose(jax.jit(lambda y0: final(f_slow, y0))(np.ones(2)), first)


@pytest.mark.exhaustive
def test_a_large_state_compiles_on_several_cores():
    def f_slow(t, y, _):
        return {"x": jnp.zeros(2), "b": jnp.roll(y["b"], 1) - 2 * y["b"] + (y["x"] ** 2).sum()}

    def f_fast(t, y, _):
        turned = jnp.array([y["x"][1], -y["x"][0]])
        return {"x": 30 * (1 + 0.1 * y["b"][7]) * turned, "b": jnp.zeros_like(y["b"])}

    y0 = {"x": jnp.array([1.0, 0]), "b": jnp.zeros(20_000)}
    phase = 60 + 3 * (1 + np.exp(-2))  # b = 1 - exp(-t) everywhere.
    x = mrijax.solve(f_slow, f_fast, y0, [0, 1, 2]).y_final["x"]
    np.testing.assert_allclose(x, [np.cos(phase), -np.sin(phase)], atol=1e-3)


@jax.enable_x64(False)
def test_python_ints_stay_pythons():
    def f_slow(t, y, ints):
        large, negative, huge = ints
        return -(1e10 / large**2) * (1000 * 10**negative) * (huge / 6e23) * y

    def run(y0, ints):
        return final(f_slow, y0, ints)

    ints = 100_000, -3, 6 * 10**23
    np.testing.assert_allclose(run(1.0, ints), np.exp(-1), rtol=1e-3)
    batched = mrijax.ensemble(run, in_axes=(0, None))
    np.testing.assert_allclose(batched(np.ones(2, np.float32), ints), np.exp(-1), rtol=1e-3)


@pytest.mark.exhaustive
def test_an_int_may_still_be_used_as_an_array():
    def f_slow(t, y, n):
        return -n.astype(float) * jnp.asarray(RATES)[n] * y

    found = [final(f_slow, args=n) for n in (1, 2)]
    np.testing.assert_allclose(found, np.exp([-2, -6]), rtol=1e-4)


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({}, 64),
        ({"cpu.max": "max 100000"}, 64),
        ({"cpu.max": "250000 100000"}, 3),
        ({"jobs/cpu.max": "200000 100000", "jobs/one/cpu.max": "max 100000"}, 2),
        ({"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 1),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_a_containers_quota_bounds_the_cores(files, cores, tmp_path, monkeypatch):
    for name, text in (files | {"membership": "0::/jobs/one"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(threads, "_CONTROL_GROUPS", tmp_path)
    monkeypatch.setattr(threads, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(threads.os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert threads.available_cores() == cores
