"""The benchmark's search, references, peers and verdicts. Nothing here asserts a time."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from experiments.bench import case as cases
from experiments.bench.case import NAMES, Case
from experiments.bench.measure import Measurement, Run, Runner, measure
from experiments.bench.reference import integrate, integrate_adjoint, ring_pattern, whole_field
from experiments.bench.report import markdown_table
from experiments.bench.search import LOOSEST, TIGHTEST, index_of, search, tolerance_at
from experiments.bench.solvers import OURS, PEERS, Candidate, differentiated
from experiments.bench.speed import time_ratio
from experiments.structured import reactor
from experiments.workloads import Workload, error

TARGET = 1e-6
DECAY = Workload(
    lambda t, y, rate: -y,
    lambda t, y, rate: -rate * y,
    np.array([[1.0], [2.0]]),
    np.array([2.0, 5.0]),
    np.array([0.0, 0.5, 1.0]),
)


def decay_closed_form(y0, rate, ts):
    return y0[None] * jnp.exp(-(1 + rate) * ts)[:, None]


@pytest.fixture
def scripted(monkeypatch, tmp_path):
    """A case whose solvers miss the truth by `error_of(grid index)`."""
    monkeypatch.setattr(cases, "CACHE", tmp_path)
    monkeypatch.setattr(Case, "build", lambda self: DECAY)
    truth = integrate(DECAY, 1e-12)

    def with_error(error_of):
        def solver(y0, args, ts, tol):
            return truth * (1 + error_of(index_of(tol))), {}

        monkeypatch.setattr(Candidate, "build", lambda *_: solver)
        return Case("brusselator")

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


@pytest.mark.parametrize("stored", [48, None])
def test_a_stored_tolerance_that_no_longer_serves_is_not_believed(scripted, stored):
    case = scripted(lambda index: 9 * tolerance_at(index))
    assert measure(case, OURS, stored).run.tolerance == pytest.approx(1e-7)


def test_a_failed_member_spoils_the_error_even_outside_the_sample(scripted):
    case = scripted(lambda index: np.array([0.0, np.nan])[:, None, None])
    assert math.isnan(Runner(case, OURS, checked=False).run(48).error)


@pytest.mark.parametrize(("achieved", "ratio"), [(1e-7, 4.0), (2e-6, math.nan), (math.nan,) * 2])
def test_a_solver_that_missed_the_error_is_in_no_ratio(achieved, ratio):
    theirs = Measurement(OURS, Run(1e-6, 1e-7, 8.0, 8.0, {}), 0, 0)
    ours = Measurement(OURS, Run(1e-6, achieved, 2.0, 2.0, {}), 0, 0)
    np.testing.assert_equal(time_ratio(Case("kpr"), theirs, ours), ratio)


def test_the_sample_spans_the_parameter():
    workload = DECAY._replace(args=np.arange(80.0)[::-1])
    assert workload.args[Case("hybrid").judged(workload)].tolist() == list(range(5, 80, 10))


def test_seeds_and_sizes_share_no_cache(scripted):
    variants = Case("kpr"), Case("kpr", seed=1), Case("kpr", members=8), Case("kpr").sample
    assert len({one.cached("reference.npz") for one in variants}) == 4


def test_the_references_match_a_closed_form():
    ys = integrate(DECAY, 1e-11)
    exact = jax.jit(jax.vmap(decay_closed_form, (0, 0, None)))(*DECAY[2:])
    np.testing.assert_allclose(ys, exact, atol=1e-9)
    np.testing.assert_allclose(integrate(DECAY, 1e-10, np.eye(2)), exact, atol=1e-9)
    gradient = differentiated(lambda y0, rate, ts, tol: (decay_closed_form(y0, rate, ts), 0))
    expected, _ = jax.jit(jax.vmap(gradient, (0, 0, None, None)))(*DECAY[2:], None)
    np.testing.assert_allclose(integrate_adjoint(DECAY, ys, 1e-11), expected, atol=1e-8)


def test_bdf_is_given_the_whole_pattern():
    field = jax.jit(jax.jacfwd(whole_field(reactor(1, cells=5)), 1))
    jacobian = np.asarray(field(0.0, np.ones((3, 5)), 0.04)).reshape(15, 15)
    assert not jacobian[ring_pattern(3, 5).toarray() == 0].any()


def test_etdrk4_is_of_fourth_order():
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        solver = PEERS["front"][0].build("front", DECAY)
        coarse, fine = (solver(*DECAY[2:], (steps - 0.5) ** -4)[0] for steps in (16, 32))
    truth = integrate(DECAY, 1e-13)
    assert error(coarse, truth) / error(fine, truth) == pytest.approx(16, rel=0.15)


@pytest.mark.parametrize("name", ["brusselator", "kpr"])
def test_heyoka_solves_the_same_problem(name):
    pytest.importorskip("heyoka")
    workload = Case(name, members=3).build()
    ys, _ = PEERS[name][0].build(name, workload)(*workload[2:], 1e-10)
    assert error(ys, integrate(workload, 1e-10)) < 1e-7


def test_every_workload_has_a_peer():
    assert all(PEERS[name] for name in NAMES)


def test_a_table_leaves_missing_cells_blank():
    table = markdown_table([{"a": 1.23456}, {"b": 2000.0}])
    assert table.splitlines()[2:] == ["| 1.23 |  |", "|  | 2,000 |"]
