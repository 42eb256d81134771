"""`explain` tells the truth about each solve in a function, and compiles nothing."""

import inspect
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mrijax
from mrijax._kernel.targets import loading

Y0 = np.array([1.0, 2, 3, 4])
BATCH = np.stack([Y0, 2 * Y0, 3 * Y0])


def said(fn, *arguments):
    """For each solve, the text of each topic."""
    reports = mrijax.explain(fn, *arguments).solves
    return [
        {
            topic: " ".join(r.text for r in one.remarks if r.topic == topic)
            for topic, _ in one.remarks
        }
        for one in reports
    ]


def line_of(function, offset=1):
    return f"{__file__}:{inspect.getsourcelines(function)[1] + offset}"


def decay(y0):
    return mrijax.integrate(lambda t, y, _: -y, y0, [0, 1]).y_final.sum()


def cached(y0):
    return mrijax.integrate(pairs, y0, [0, 1]).y_final.sum()


def pairs(t, y, _):
    return -y * y.reshape(2, 2)[:, ::-1].ravel()


def spectrum(t, y, _):
    return -jnp.linalg.eigvalsh(jnp.outer(y, y))


def rate(x):
    return 50 + jnp.tanh(x)


def test_a_plain_solve_prints_its_line_its_structure_and_its_backend(monkeypatch):
    pytest.importorskip("llvmlite")
    monkeypatch.setattr(loading, "load", None)  # Compiling a kernel would now raise.
    heading, *lines = str(mrijax.explain(decay, Y0)).splitlines()
    assert heading == f"The solve at {line_of(decay)}"
    found = {topic.strip(): text.strip() for topic, text in (x.split(":", 1) for x in lines)}
    assert found["slow part"].startswith("none")
    assert found["equation"] == "moves 4 of 4 entries; linear; a diagonal Jacobian"
    assert found["backend"] == "kernel"
    assert "why not faster" not in found


TRANSFORMED = {
    "again": (cached, Y0, "kernel"),
    "shapes only": (cached, jax.ShapeDtypeStruct(Y0.shape, Y0.dtype), "kernel"),
    "jit": (jax.jit(jax.jit(cached)), Y0, "kernel"),
    "grad": (jax.grad(cached), Y0, "kernel"),
    "jacfwd": (jax.jacfwd(cached), Y0, "kernel"),
    "scan": (lambda ys: jax.lax.map(cached, ys), BATCH, "kernel"),
    "vmap of grad": (jax.vmap(jax.grad(cached)), BATCH, "kernel, for 3 members"),
    "ensemble": (mrijax.ensemble(cached), BATCH, "kernel, for 3 members"),
    "by name": (mrijax.ensemble(cached, schedule="kernel"), BATCH, "kernel, for 3 members"),
    "lockstep": (mrijax.ensemble(cached, schedule="lockstep"), BATCH, "XLA, in lockstep"),
    "sequential": (mrijax.ensemble(cached, schedule="sequential"), BATCH, "XLA"),
}


@pytest.mark.parametrize("name", TRANSFORMED)
def test_a_solve_is_found_under_each_transformation(name):
    pytest.importorskip("llvmlite")
    function, argument, backend = TRANSFORMED[name]
    (report,) = mrijax.explain(function, argument).solves
    found = dict(report.remarks)
    assert report.source == line_of(cached)
    assert found["equation"].endswith("2 independent blocks of up to 2")
    assert found["backend"].startswith(backend)


def test_each_solve_has_a_report_and_a_function_with_none_says_so():
    reports = mrijax.explain(lambda y0: decay(y0) + cached(y0), Y0).solves
    assert [report.source for report in reports] == [line_of(decay), line_of(cached)]
    assert str(mrijax.explain(jnp.sin, 1.0)) == "The function holds no solve."
    with pytest.raises(TypeError, match=r"explain\(run, y0\)"):
        mrijax.explain(Y0)


def test_a_mark_and_the_solvers_that_were_named_are_reported():
    def f(t, y, _):
        return -mrijax.slow(rate)(y[3]) * y

    (found,) = said(lambda y0: mrijax.integrate(f, y0, [0, 1], fast_method="Rodas4"), Y0)
    assert found["slow part"] == f"the part marked at {line_of(rate)}"
    assert "Adams" in found["slow method"]
    assert found["solvers"] == "Rodas4"
    assert "LU" in found["linear algebra"]


def test_an_operation_that_blocks_the_kernel_is_named_with_the_users_line():
    pytest.importorskip("llvmlite")

    def run(y0):
        return mrijax.integrate(spectrum, y0, [0, 1], fast_method="Tsitouras").y_final

    (found,) = said(run, Y0)
    assert found["backend"].startswith("XLA")
    assert f"does not take the operation `eigh` at {line_of(spectrum)}" in found["why not faster"]
    assert f"`eigh` at {line_of(spectrum)} cannot be followed" in found["why not faster"]
    (found,) = said(mrijax.ensemble(run, schedule="kernel"), BATCH)
    assert "will raise an error" in found["backend"]


@pytest.mark.exhaustive
@pytest.mark.parametrize("f", [pairs, spectrum])
@pytest.mark.parametrize("schedule", ["auto", "sequential"])
def test_the_backend_that_is_reported_is_the_one_that_is_lowered(f, schedule):
    def run(y0):
        return mrijax.integrate(f, y0, [0, 1], fast_method="Tsitouras").y_final

    batched = mrijax.ensemble(run, schedule=schedule)
    (found,) = said(batched, BATCH)
    text = jax.jit(batched).lower(BATCH).as_text()
    assert ("kernel" in found["backend"]) == ("custom_call @mrijax" in text)
    assert ("as a whole" in found["backend"]) == ("xla_cpu_small_call" in text)


@pytest.mark.exhaustive
def test_without_llvmlite_it_says_so():
    program = """
import sys
sys.modules["llvmlite"] = None
import mrijax
print(mrijax.explain(mrijax.integrate, lambda t, y, _: -y, 1.0, [0, 1]))
"""
    child = subprocess.run([sys.executable, "-c", program], capture_output=True, timeout=200)
    assert b"XLA" in child.stdout, child.stderr
    assert b"without llvmlite" in child.stdout
