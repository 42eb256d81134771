"""Several devices, several hosts, and accelerators that are not here."""

import json
import os
import re
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest

import mrijax
from mrijax.problems import kpr
from tests.on_devices import RATES, run

exhaustive = pytest.mark.exhaustive


def start(*arguments):
    command = [sys.executable, "-m", "tests.on_devices", *map(str, arguments)]
    # gRPC would send even loopback traffic through a proxy.
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment["JAX_PLATFORMS"] = "cpu"
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment)


def results_of(*processes):
    try:
        printed = [process.communicate(timeout=500)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0] * len(processes)
    return [json.loads(text[text.index("{") :].splitlines()[0]) for text in printed]


@exhaustive
def test_four_devices_match_one():
    (found,) = results_of(start())
    alone = jax.vmap(run)(RATES).ys
    np.testing.assert_allclose(found["ys"], alone, rtol=1e-10)
    np.testing.assert_allclose(found["sharded ys"], alone[:6], rtol=1e-10)
    assert found["gradient"] == pytest.approx(np.exp(RATES - 1).sum(), rel=1e-6)
    assert found["sharded gradient"] == pytest.approx(np.exp(RATES[:6] - 1).sum(), rel=1e-6)
    assert found["plain gradient"] == pytest.approx(np.where(RATES < -3, RATES, 1).sum())
    assert found["collectives"] == []


@exhaustive
def test_two_hosts_match_one_device():
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    for found in results_of(start(port, 0), start(port, 1)):
        assert found["devices"] == 2 and "7 SUCCESS" in found["text"]
        np.testing.assert_allclose(found["ys"], jax.vmap(run)(RATES).ys, rtol=1e-10)


@exhaustive
@pytest.mark.parametrize(
    ("options", "gradient"),
    [
        ({}, True),
        ({"controller": mrijax.PIDMR(), "method": "ESDIRK34a"}, False),
        ({"method": "IMEX-MRI-SR32", "fast_method": "ESDIRK43", "event": kpr().f_slow}, True),
        ({"method": "IRK21a", "newton": mrijax.Newton(linear_solver="gmres")}, False),
    ],
    ids=["default", "H-M", "implicit", "GMRES"],
)
def test_the_batched_solve_lowers_for_accelerators(options, gradient):
    problem = kpr()

    def member(y0):
        return mrijax.solve(problem.f_slow, problem.f_fast, y0, problem.ts, **options).ys.sum()

    batched = jax.jit(jax.vmap(jax.value_and_grad(member) if gradient else member))
    starts = jax.ShapeDtypeStruct((1000, 2), np.float32)
    text = jax.export.export(batched, platforms=["cuda", "tpu"])(starts).mlir_module()
    assert "stablehlo.while" in text and "tensor<1000x2xf32>" in text
    assert not re.search(r"@\w*callback|xla_cpu|stablehlo\.(all_|collective|send|recv)", text)


@pytest.mark.parametrize(
    "checks",
    [
        "explicit_axes export",
        pytest.param("automatic_axes ensembles_on_explicit_axes committed_input", marks=exhaustive),
        pytest.param("gradient_on_explicit_axes gradient_of_a_closure", marks=exhaustive),
        pytest.param("two_mesh_axes gmres verified every_feature_traces", marks=exhaustive),
    ],
)
def test_meshes_of_the_callers(checks):
    command = [sys.executable, "-m", "tests.on_meshes", *checks.split()]
    environment = os.environ | {"JAX_PLATFORMS": "cpu"}
    child = subprocess.run(command, capture_output=True, text=True, timeout=500, env=environment)
    assert (child.returncode, child.stdout.split()) == (0, checks.split()), child.stderr
