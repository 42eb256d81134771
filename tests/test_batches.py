"""A member gives the same result alone or in any batch, under any schedule."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mrijax
from mrijax.problems import kpr
from tests.equations import both_controllers, linear

KPR = kpr()
SWEEP = (
    KPR.y0 * np.linspace(0.9, 1.1, 7)[:, None],
    np.geomspace(1e-3, 1e-7, 7),
    np.linspace(0.3, 0.7, 7),
)


def with_gain(y0, tol, gain):
    options = {"rtol": tol, "atol": tol, "controller": mrijax.ConstantConstant(k1=gain)}
    return mrijax.solve(KPR.f_slow, KPR.f_fast, y0, KPR.ts[:3], **options)


def with_defaults(y0, tol, gain):
    return mrijax.solve(KPR.f_slow, KPR.f_fast, y0, KPR.ts[:3], rtol=tol, atol=tol)


def lockstep(fn, **options):
    return mrijax.ensemble(fn, schedule="lockstep", **options)


def assert_matches_solo_runs(solutions, run, arguments):
    for index, own in enumerate(zip(*arguments, strict=True)):
        solo, member = run(*own), jax.tree.map(lambda x, index=index: x[index], solutions)
        np.testing.assert_allclose(member.ys, solo.ys, rtol=1e-9, atol=1e-15)
        assert member.code == solo.code
        assert list(map(int, member.stats)) == list(map(int, solo.stats))


@pytest.mark.parametrize(
    ("batch", "run"),
    [
        pytest.param(jax.vmap, with_gain, marks=pytest.mark.exhaustive),
        (mrijax.ensemble, with_gain),
        (lambda fn: jax.jit(mrijax.ensemble(fn, chunk_size=3)), with_gain),
        pytest.param(lockstep, with_gain, marks=pytest.mark.exhaustive),
        (lambda fn: mrijax.ensemble(fn, schedule="sequential"), with_defaults),
        (lambda fn: lockstep(fn, lanes=2), with_defaults),
    ],
    ids=["vmap", "ensemble", "jit-chunks", "lockstep", "sequential", "refilled-lanes"],
)
@pytest.mark.quick("ensemble", "jit-chunks")
def test_a_sweep_matches_its_solo_runs(batch, run):
    batched = batch(run)
    solutions = batched(*SWEEP)
    assert_matches_solo_runs(solutions, run, SWEEP)
    np.testing.assert_array_equal(batched(*SWEEP).ys, solutions.ys)


@both_controllers
@pytest.mark.parametrize("batch", [jax.vmap, pytest.param(lockstep, marks=pytest.mark.exhaustive)])
@pytest.mark.quick("vmap-default")
def test_uneven_and_failing_members_keep_their_own_counts(controller, batch):
    def run(k, y0):
        return linear((-1.0, -k), y0, controller=controller)

    members = np.array([2, 200, 20000, 2, -1e4]), np.array([1, 1, 1, np.nan, 1e300])
    solutions = batch(run)(*members)
    assert solutions.success.tolist() == [True] * 3 + [False] * 2
    assert_matches_solo_runs(
        jax.tree.map(lambda x: x[:4], solutions), run, [x[:4] for x in members]
    )


@pytest.mark.exhaustive
def test_members_that_share_a_matrix_run_in_groups():
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.normal(size=(70, 70)))[0]
    rates, y0s = np.linspace(0, 2, 70), rng.normal(size=(67, 70))
    matrix = jnp.asarray(basis * rates @ basis.T)

    def run(y0, k):
        terms = lambda t, y, k: -matrix @ y, lambda t, y, k: -k * y  # noqa: E731
        return mrijax.solve(*terms, y0, [0, 0.5, 1], k, rtol=1e-8).y_final

    ks = np.linspace(0, 5, 67)
    expected = np.exp(-ks)[:, None] * (y0s @ basis * np.exp(-rates) @ basis.T)
    np.testing.assert_allclose(jax.vmap(run)(y0s, ks), expected, atol=1e-7)


def test_nested_batches_and_closed_over_values():
    def run(y0, k):
        return mrijax.solve(lambda t, y, _: -k * y, lambda t, y, _: -y, y0, [0, 1]).y_final

    y0s, ks = np.array([1.0, 2.0, 3.0]), np.array([0.5, 1.5])
    found = jax.vmap(lambda k: mrijax.ensemble(run, in_axes=(0, None))(y0s, k))(ks)
    np.testing.assert_allclose(found, np.outer(np.exp(-ks - 1), y0s), rtol=1e-5)


@pytest.mark.parametrize("members", [0, 1, 2, 17, 1031])
def test_any_batch_size_and_axis(members):
    values = np.arange(2.0 * members).reshape(2, members)
    found = mrijax.ensemble(lambda x, y: {"sum": x + y}, in_axes=(1, None))(values, 1.0)
    np.testing.assert_array_equal(found["sum"], values.T + 1)


def test_progress_counts_the_members(capsys):
    mrijax.ensemble(jnp.sin, progress=True)(np.zeros(50))
    assert "50/50" in capsys.readouterr().err


@pytest.mark.exhaustive
def test_a_schedule_repeats_bit_for_bit_in_a_new_process():
    program = """
import tests.conftest
from tests.test_batches import *
print(np.asarray(lockstep(with_gain)(*SWEEP).ys).tobytes().hex())
"""
    printed = subprocess.check_output([sys.executable, "-c", program], text=True, timeout=300)
    assert printed.strip() == np.asarray(lockstep(with_gain)(*SWEEP).ys).tobytes().hex()


@pytest.mark.exhaustive
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_stops_an_ensemble_that_would_take_hours():
    program = """
import os, signal, threading, numpy as np, mrijax
from tests.equations import linear
signal.signal(signal.SIGINT, signal.default_int_handler)
run = mrijax.ensemble(lambda step: linear(rtol=1e-3, atol=1e-3, max_step=step).y_final)
run(np.ones(20_000))
threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
try:
    run(np.full(20_000, 2e-6))
except KeyboardInterrupt:
    print("stopped")
"""
    printed = subprocess.check_output([sys.executable, "-c", program], text=True, timeout=200)
    assert printed.strip() == "stopped"


@pytest.mark.skipif(jax.default_backend() == "cpu", reason="needs an accelerator")
def test_an_accelerator_agrees_with_the_cpu():
    with jax.default_device(jax.devices("cpu")[0]):
        on_cpu = jax.device_get(mrijax.ensemble(with_defaults)(*SWEEP).ys)
    np.testing.assert_allclose(mrijax.ensemble(with_defaults)(*SWEEP).ys, on_cpu, rtol=1e-7)
