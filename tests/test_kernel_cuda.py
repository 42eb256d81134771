"""The GPU's kernel: run on the CPU thread by thread, and compiled where CUDA is installed."""

import re
from collections import Counter

import jax
import numpy as np
import pytest

import mrijax
from experiments.gpu_report import compiler, thunks
from experiments.gpu_report.trips import Labeller, count_trips
from mrijax._kernel.targets import cpu, cuda, ffi, loading
from mrijax._solve import slow_choice
from mrijax.problems import kpr

pytest.importorskip("llvmlite")

needs_cuda = pytest.mark.skipif(compiler.ptxas() is None, reason="needs the CUDA compiler")


def grid(launch):
    """A stand-in for the device, which runs each thread of each block, last first."""
    buffers = ffi.pointers(launch.signature.buffers)
    return f"""
@thread = internal global i32 0
define internal i32 @ctaid.x() {{
  %thread = load i32, ptr @thread
  %block = udiv i32 %thread, {cuda.THREADS}
  ret i32 %block
}}
define internal i32 @tid.x() {{
  %thread = load i32, ptr @thread
  %lane = urem i32 %thread, {cuda.THREADS}
  ret i32 %lane
}}
define internal i1 @batch({buffers}) {{
entry:
  br label %launch
launch:
  %left = phi i32 [{launch.blocks * cuda.THREADS}, %entry], [%thread, %launch]
  %thread = sub i32 %left, 1
  store i32 %thread, ptr @thread
  call void @kernel({buffers})
  %more = icmp ne i32 %thread, 0
  br i1 %more, label %launch, label %done
done:
  ret i1 true
}}"""


@pytest.fixture
def launches(monkeypatch):
    """Send the CPU's kernels through the GPU's code generator, and record them."""
    seen = []

    def lower(context, operands, program, loop, axes):
        seen.append(launch := cuda.prepare(program, loop, axes))
        text = re.sub(r"ptx_kernel|llvm\.nvvm\.read\.ptx\.sreg\.|__nv_", "", launch.text)
        name = loading.load(text + grid(launch) + ffi.handler(launch.signature))
        return ffi.call(context, operands, launch.signature, name)

    monkeypatch.setattr(cpu, "lower", lower)
    return seen


def test_the_threads_of_a_launch_give_what_the_cpu_gives(request):
    problem = kpr()

    def run(scale):
        return mrijax.solve(problem.f_slow, problem.f_fast, scale * problem.y0, problem.ts)

    scales = np.append(np.linspace(0.9, 1.1, 69), np.nan)
    expected = jax.jit(mrijax.ensemble(run, schedule="kernel"))(scales)
    launches = request.getfixturevalue("launches")
    found = jax.jit(mrijax.ensemble(lambda scale: run(scale), schedule="kernel"))(scales)
    assert [launch.blocks for launch in launches] == [3]
    assert found.success.tolist() == [True] * 69 + [False]
    np.testing.assert_allclose(found.ys, expected.ys, rtol=1e-9)
    np.testing.assert_array_equal(found.stats, expected.stats)


@needs_cuda
@pytest.mark.parametrize("architecture", compiler.DEVICES)
@pytest.mark.parametrize(
    ("name", "bits", "spills"),
    [("kpr", 32, 96), ("kpr", 64, 1408), ("brusselator", 32, 0), ("brusselator", 64, 1280)],
)
@pytest.mark.quick("brusselator-32-0-sm_90")
def test_the_kernels_compile_to_one_launch(name, bits, spills, architecture, monkeypatch):
    """These limits are for one multirate method, without the fallback's solvers beside it."""
    from experiments.gpu_report.__main__ import kernel_row

    monkeypatch.setattr(slow_choice, "_with_fallback", lambda assembly, choice, whole: choice)
    jax.clear_caches()
    row = kernel_row(name, bits, architecture)
    jax.clear_caches()
    assert row["Waits"] == 0 and row["Launches"] <= 8  # The others check and arrange the arguments.
    assert row["Spilled bytes"] <= spills  # In float64 the state outgrows the 255 registers.


@needs_cuda
@pytest.mark.exhaustive
@pytest.mark.parametrize(("bits", "spills"), [(32, 512), (64, 2560)])
def test_a_default_solve_compiles_to_one_launch(bits, spills):
    """It also holds the two solvers and the state of the fallback, and so spills more."""
    from experiments.gpu_report.__main__ import kernel_row

    row = kernel_row("kpr", bits, "sm_90")
    assert row["Waits"] == 0 and row["Launches"] <= 8
    assert row["Spilled bytes"] <= spills


@needs_cuda
def test_the_report_counts_a_wait_for_each_test_of_a_loop():
    def halve(x):
        return jax.lax.while_loop(lambda x: x.max() > 1, lambda x: x / 2, x)

    arguments = (np.full(1000, 2.0**10),)
    trips = count_trips(halve, arguments)[1]
    dumps = compiler.compile_to_text(compiler.lower(Labeller()(halve), arguments, "sm_90"))
    total = thunks.tally(thunks.read(dumps), trips)
    assert trips == Counter(label0=10)
    assert total["Waits"] == 11 and 21 <= total["Launches"] <= 34
