"""The benchmark's search, references, peers and verdicts. Nothing here asserts a time."""

import ctypes
import math
import shutil
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from experiments import gpu_check, models
from experiments.bench import diffusion, equations, measure, peers, solvers, speed
from experiments.bench.benchmark import Benchmark
from experiments.bench.case import DEFINITIONS, POOR_SPLITS, Case
from experiments.bench.measure import Runner, contenders, measure_ours, measure_peers
from experiments.bench.peers import PEERS, compiled, grids, to_c
from experiments.bench.reference import (
    Reference,
    direction,
    gradient_by_weights,
    integrate,
    integrate_each,
    load_sensitivity,
    ring_pattern,
)
from experiments.bench.report import markdown_table
from experiments.bench.search import LOOSEST, TIGHTEST, index_of, search, tolerance_at
from experiments.bench.solvers import SPLIT, Candidate, Unavailable
from experiments.structured import reactor
from experiments.workloads import Workload, error

TARGET = 1e-6
DECAY = equations.of_workload(
    Workload(
        f_slow=lambda t, y, rate: -y,
        f_fast=lambda t, y, rate: -rate * y,
        y0=np.array([[1.0], [2.0]]),
        args=np.array([2.0, 5.0]),
        ts=np.array([0.0, 0.5, 1.0]),
    )
)
TRUTH = DECAY.y0[:, None] * np.exp(-np.outer(1 + DECAY.args, DECAY.ts))[..., None]

needs_gcc = pytest.mark.skipif(shutil.which("gcc") is None, reason="needs a C compiler")


@pytest.fixture
def scripted(monkeypatch, tmp_path):
    """A run on DECAY, whose solvers miss the truth by `error_of(candidate, grid point)`."""
    monkeypatch.setattr(Case, "build", lambda self: DECAY)
    monkeypatch.setattr(Benchmark, "alone", lambda self, function, *args, **_: function(*args))
    monkeypatch.setattr(measure, "REPEATS", 2)

    def with_error(error_of):
        def build(candidate, case, ensemble):
            error_of(candidate, TIGHTEST)  # A peer that is not to be had raises here.
            return lambda y0, args, ts, rtol: (
                TRUTH * (1 + error_of(candidate, index_of(rtol))),
                {},
            )

        monkeypatch.setattr(peers, "build", build)
        benchmark = Benchmark(("brusselator",), cache=tmp_path)
        return benchmark, *benchmark.cases(DEFINITIONS)

    return with_error


@pytest.mark.parametrize("start", [LOOSEST, 48, TIGHTEST])
@pytest.mark.parametrize(("factor", "power"), [(0.03, 1.0), (700.0, 1.0), (2.0, 0.7), (5.0, 1.4)])
def test_search_finds_the_loosest_tolerance_in_few_runs(start, factor, power):
    def error(index):
        return factor * tolerance_at(index) ** power

    tried = []
    found = search(lambda index: tried.append(index) or error(index), start, TARGET)
    assert found == min(i for i in range(LOOSEST, TIGHTEST + 1) if error(i) <= TARGET)
    assert len(tried) <= 10


@pytest.mark.parametrize(("error", "found"), [(math.nan, None), (1.0, None), (0.0, LOOSEST)])
def test_search_ends_when_the_tolerance_changes_nothing(error, found):
    assert search(lambda index: error, 48, TARGET) == found


def test_a_stored_tolerance_that_no_longer_serves_is_not_believed(scripted):
    peer = [Candidate("LSODA")]
    for factor, tolerance in (0.9, 1e-6), (9, 1e-7):
        _, case = scripted(lambda _, point, factor=factor: factor * tolerance_at(point))
        for found in measure_ours(case, SPLIT), *measure_peers(case, peer):
            assert found.runs[TARGET].tolerance == pytest.approx(tolerance)


def test_a_failed_member_spoils_the_error_even_outside_the_sample():
    def solver(*inputs):
        return TRUTH * np.array([1, np.nan])[:, None, None], {}

    assert math.isnan(Runner(solver, DECAY, judge=lambda values: 0.0).run(48).error)


@pytest.mark.parametrize("library", ["mrijax", "a peer", "neither"])
@pytest.mark.parametrize("achieved", [2e-6, math.nan])
def test_a_solver_that_missed_the_error_is_in_no_ratio(scripted, library, achieved):
    def error_of(candidate, point):
        side = "mrijax" if candidate.library == "mrijax" else "a peer"
        return achieved if side == library else 1e-7

    benchmark, _ = scripted(error_of)
    (row,) = speed.workloads(benchmark)
    assert math.isnan(row["Ratio"]) == (library != "neither")


def test_a_peer_that_cannot_be_built_is_skipped_with_its_reason(scripted, capsys):
    def error_of(candidate, point):
        if candidate.library == "CVODE":
            raise Unavailable("cmake is not installed")
        return tolerance_at(point)

    _, case = scripted(error_of)
    assert [one.candidate.library for one in contenders(case, TARGET, peers.COMPILED)] == ["LSODA"]
    assert "CVODE is skipped, since cmake is not installed" in capsys.readouterr().out


def test_a_peer_that_is_lost_after_its_search_leaves_the_others(scripted, capsys):
    missing = set()

    def error_of(candidate, point):
        if candidate.library in missing:
            raise Unavailable("cmake is not installed")
        # LSODA is ruled out by its error at first, so that no timing decides the test.
        return 1.0 if candidate.library == "LSODA" and not missing else tolerance_at(point)

    _, case = scripted(error_of)
    assert [one.candidate.library for one in measure_peers(case, peers.COMPILED)] == ["CVODE"]
    missing.add("CVODE")
    assert [one.candidate.library for one in measure_peers(case, peers.COMPILED)] == ["LSODA"]
    assert "CVODE is skipped, since cmake is not installed" in capsys.readouterr().out


def test_a_missing_compiler_is_the_reason_given(tmp_path, monkeypatch):
    for tool in ("bash", "realpath", "mkdir"):
        (tmp_path / tool).symlink_to(shutil.which(tool))
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(Unavailable, match=r"g\+\+ is not installed"):
        compiled.build(Candidate("LSODA"), Case("kpr", cache=tmp_path), DECAY)


def test_the_sample_spans_the_parameter():
    ensemble = DECAY._replace(args=np.arange(80.0)[::-1])
    assert ensemble.args[Case("hybrid").judged(ensemble)].tolist() == list(range(5, 80, 10))


def test_seeds_and_sizes_share_no_cache(tmp_path):
    changes = {}, {"seed": 1}, {"members": 8}, {"is_sample": True}
    assert len({Case("kpr", cache=tmp_path, **one).cached("reference") for one in changes}) == 4


def test_the_references_match_a_closed_form():
    np.testing.assert_allclose(integrate(DECAY, 1e-11), TRUTH, atol=1e-9)
    np.testing.assert_allclose(integrate(DECAY, 1e-10, np.eye(2)), TRUTH, atol=1e-9)
    np.testing.assert_allclose(integrate_each(DECAY, 1e-11), TRUTH, atol=1e-9)


def decay_closed_form(y0, rate, ts, tolerance):
    return y0[None] * jnp.exp(-(1 + rate) * ts)[:, None], {}


def test_the_reference_derivatives_match_a_closed_form(scripted):
    _, case = scripted(None)
    gradient, _ = solvers.by_start_and_args(decay_closed_form)(DECAY.y0[0], 2.0, DECAY.ts, None)
    np.testing.assert_allclose(load_sensitivity(case), gradient @ np.append(*direction(DECAY)))
    by_args, _ = solvers.by_args(decay_closed_form)(DECAY.y0[0], 2.0, DECAY.ts, None)
    _, along_args = direction(DECAY)
    np.testing.assert_allclose(load_sensitivity(case, moves_start=False), by_args * along_args)

    def weighted(y0, args, ts, tolerance):
        (weight,), rate = args
        return decay_closed_form(y0, weight * rate, ts, tolerance)

    trained = DECAY._replace(f=lambda t, y, args: -(1 + args[0][0] * args[1]) * y, weights=[0.7])
    expected, _ = solvers.for_all_members(weighted, "vmap", trained)(
        DECAY.y0, DECAY.args, DECAY.ts, 0.0
    )
    np.testing.assert_allclose(gradient_by_weights(trained, 1e-11), expected, rtol=1e-8)


def test_radau_is_given_the_whole_pattern():
    field = jax.jit(jax.jacfwd(equations.of_workload(reactor(1, cells=5)).f, 1))
    jacobian = np.asarray(field(0.0, np.ones((3, 5)), 0.04)).reshape(15, 15)
    assert not jacobian[ring_pattern(3, 5).toarray() == 0].any()


def test_the_travelling_wave_solves_its_equation():
    ensemble, exact = diffusion.travelling_wave(7)
    np.testing.assert_allclose(integrate(ensemble._replace(ts=[0, 1]), 1e-10), exact[:, :2], 1e-8)


@pytest.mark.parametrize("name", POOR_SPLITS)
def test_a_poor_split_adds_up_to_its_model(name):
    split = Case(name, members=1).build()
    model = models.MODELS[name.removesuffix("_split")](members=1)
    y = model.y0[0] + np.random.default_rng(0).uniform(0, 0.1, model.y0.shape[1:])
    args = split.args[0]
    found = jax.jit(lambda y: split.f_slow(0.3, y, args) + split.f_fast(0.3, y, args))(y)
    np.testing.assert_allclose(found, jax.jit(model.f)(0.3, y, model.args[0]), rtol=1e-9)


def call_c(source, folder, t, y, args):
    """The right-hand side and the Jacobian that a C source computes."""
    text = f"#include <math.h>\n#define SIZE {source.size}\n{source.text}"
    command = ["gcc", "-shared", "-fPIC", "-o", folder / "model.so", "-xc", "-", "-lm"]
    subprocess.run(command, input=text, text=True, check=True)
    library = ctypes.CDLL(folder / "model.so")

    def call(name, size):
        out = np.empty(size)
        getattr(library, name)(ctypes.c_double(t), y.ctypes, args.ctypes, out.ctypes)
        return out

    jacobian = np.zeros((source.size, source.size))
    if source.pattern:
        jacobian[tuple(np.transpose(source.pattern))] = call("jac", len(source.pattern))
    return call("rhs", source.size), jacobian


@needs_gcc
@pytest.mark.parametrize("name", [name for name in PEERS if PEERS[name][-1] == peers.CVODE])
@pytest.mark.quick("boehm", "brusselator_line")
def test_the_compiled_peers_get_the_same_equation(name, tmp_path):
    ensemble = Case(name, members=1).build()
    args = np.ascontiguousarray(ensemble.args[0])
    y = ensemble.y0[0] + np.random.default_rng(0).uniform(0, 0.1, ensemble.y0.shape[1:])
    source = grids.SOURCES[name]() if name in grids.SOURCES else to_c.translate(ensemble.f, y, args)
    by_cell = np.moveaxis(y, 0, -1)

    def f(flat):
        state = jnp.moveaxis(flat.reshape(by_cell.shape), -1, 0)
        return jnp.moveaxis(ensemble.f(1.3, state, args), 0, -1).ravel()

    slope, jacobian = call_c(source, tmp_path, 1.3, by_cell.ravel(), args)
    np.testing.assert_allclose(slope, jax.jit(f)(by_cell.ravel()), rtol=1e-8, atol=1e-10)
    if source.pattern:
        expected = jax.jit(jax.jacfwd(f))(by_cell.ravel())
        np.testing.assert_allclose(jacobian, expected, rtol=1e-8, atol=1e-10)


def test_etdrk4_is_of_fourth_order():
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        solver = peers.build(PEERS["front"][0], Case("front"), DECAY)
        coarse, fine = (
            solver(DECAY.y0, DECAY.args, DECAY.ts, (steps - 0.5) ** -4)[0] for steps in (16, 32)
        )
    assert error(coarse, TRUTH) / error(fine, TRUTH) == pytest.approx(16, rel=0.15)


@pytest.mark.parametrize("name", ["brusselator", "kpr", "pleiades"])
@pytest.mark.quick("brusselator")
def test_heyoka_solves_the_same_problem(name):
    pytest.importorskip("heyoka")
    case = Case(name, members=3)
    ensemble = case.build()
    ys, _ = peers.build(PEERS[name][0], case, ensemble)(
        ensemble.y0, ensemble.args, ensemble.ts, 1e-11
    )
    assert ensemble.error(ys, integrate(ensemble, 1e-11)) < 1e-7


def test_every_case_but_a_poor_split_has_a_peer():
    assert set(PEERS) == set(DEFINITIONS) - set(POOR_SPLITS)


def test_a_table_leaves_missing_cells_blank_and_names_a_failure():
    table = markdown_table([{"a": 1.23456}, {"b": 2000.0}, {"a": math.nan}])
    assert table.splitlines()[2:] == ["| 1.23 |  |", "|  | 2,000 |", "| failed |  |"]


def test_the_gpu_check_says_when_there_is_no_gpu(scripted, capsys, monkeypatch):
    benchmark, _ = scripted(None)
    monkeypatch.setattr(gpu_check, "describe_device", lambda: ("cpu", "cpu"))
    assert gpu_check.run(benchmark) == 2
    assert "no GPU" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("fault", "verdict"), [(0.0, "sound"), (0.5, "WRONG"), (math.nan, "WRONG")]
)
def test_the_gpu_check_finds_one_wrong_member(scripted, capsys, monkeypatch, fault, verdict):
    def error_of(candidate, point):
        in_second = np.array([0, fault if candidate.schedule == "kernel" else 0])
        return tolerance_at(point) + in_second[:, None, None]

    benchmark, _ = scripted(error_of)
    first_member = Reference(TRUTH[:1], uncertainty=0.0)
    monkeypatch.setattr(Case, "judged", lambda self, ensemble: np.array([0]))
    monkeypatch.setattr("experiments.bench.reference._compute_twice", lambda case: first_member)
    monkeypatch.setattr(gpu_check, "describe_device", lambda: ("gpu", "a scripted GPU"))
    assert gpu_check.run(benchmark) == (verdict != "sound")
    report = capsys.readouterr().out.partition("## mrijax on a scripted GPU")[2]
    assert f"kernel, split | {verdict} |" in report
    assert "lockstep, split | sound |" in report
    assert "Diffrax" in report


@pytest.mark.exhaustive
def test_the_gpu_check_runs_its_schedules_for_real(tmp_path):
    pytest.importorskip("llvmlite")
    case = Case("brusselator", members=8, cache=tmp_path)
    row = gpu_check.check(Benchmark(cache=tmp_path), case, SPLIT._replace(schedule="kernel"))
    assert row["Verdict"] == "sound"
