"""The parts of the benchmark that need no peer installed and take no time."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from experiments.bench import lineup, store
from experiments.bench.candidate import Candidate, differentiated
from experiments.bench.case import TARGET_ERRORS, Case
from experiments.bench.contest import Contest
from experiments.bench.lockstep import LaneCounter
from experiments.bench.markdown import markdown_table
from experiments.bench.measure import Measurement, Run, Runner
from experiments.bench.reference import integrate, integrate_adjoint
from experiments.bench.screen import Trial, finalists, is_hopeless, spread_sample
from experiments.bench.search import LOOSEST, TIGHTEST, index_of, search, tolerance_at
from experiments.workloads import Workload

TARGET = 1e-6
OURS = Candidate("mrijax", {"method": "ERK45a"}, "ensemble")
DECAY = Workload(
    lambda t, y, rate: -y,
    lambda t, y, rate: -rate * y,
    np.array([[1.0], [2.0]]),
    np.array([2.0, 5.0]),
    np.array([0.0, 0.5, 1.0]),
)


def decay_closed_form(y0, rate, ts):
    return y0[None] * jnp.exp(-(1 + rate) * ts)[:, None]


def runner_with_error(error_of):
    """Its solver misses a reference of ones by `error_of(grid index)`."""
    reference = np.ones((2, 3, 1))
    return Runner(
        lambda y0, args, ts, tol: (reference + error_of(index_of(tol)), 1), DECAY, reference
    )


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


def test_a_stored_error_that_no_longer_holds_is_not_believed():
    runner = runner_with_error(lambda index: 9 * tolerance_at(index))
    runner.errors = {47: 2e-6, 48: 9e-7}
    assert runner.settle(48, TARGET, chart=False) == index_of(1e-7)


def test_a_looser_point_of_the_chart_that_reaches_the_error_is_taken():
    runner = runner_with_error(lambda index: 1e-7 if index == 32 or index >= 48 else 1e-5)
    runner.errors = {47: 1e-5}
    assert runner.settle(48, TARGET, chart=True) == 32


def test_a_failed_member_spoils_the_error():
    runner = runner_with_error(lambda index: np.array([0.0, np.nan])[:, None, None])
    assert math.isnan(runner.summary(runner.settle(48, TARGET, chart=True)).error)


def test_a_row_that_missed_the_error_is_in_no_ratio():
    contest = Contest(Case("kpr"), [])
    for name, error, seconds in ("diffrax", 9e-7, 6.0), ("mrijax", 8e-7, 2.0), ("default", 2e-6, 1):
        contest.rows[name] = Measurement(OURS, 48, {48: Run(error, seconds, seconds, 1)}, 1, 0, 0)
    assert contest.ratios() == {"Diffrax / mrijax": 3.0}


@pytest.mark.parametrize(
    ("costs", "kept"), [([1.2, 3, 1], [1, 1.2]), ([1.3, 1], [1]), ([math.inf], [])]
)
def test_only_close_rivals_are_timed_in_full(costs, kept):
    assert [each.cost for each in finalists([Trial(OURS, 48, cost) for cost in costs])] == kept


@pytest.mark.parametrize(("cost", "hopeless"), [(2.9, False), (3.1, True)])
def test_only_a_solver_far_behind_forgoes_its_second_schedule(cost, hopeless):
    best, first = (Candidate("Diffrax", {"solver": name}, "vmap") for name in ("Dopri8", "Tsit5"))
    trials = [Trial(best, 48, 1.0), Trial(first, 48, cost)]
    assert is_hopeless(first._replace(schedule="lax.map"), trials) == hopeless
    assert not is_hopeless(OURS, trials)


def test_the_sample_spans_the_parameter():
    args = np.random.default_rng(0).permutation(30)
    assert list(args[spread_sample(args, 3)]) == [5, 15, 25]
    assert sorted(spread_sample(args, 99)) == list(range(30))


def test_another_seed_gives_a_hint_but_no_errors(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "CACHE", tmp_path)
    errors = {50: 2e-6, 51: 9e-7}
    store.Store(Case("kpr"), OURS).save(errors)
    other = store.Store(Case("kpr", seed=1), OURS)
    assert store.Store(Case("kpr"), OURS).load() == errors
    assert (other.load(), other.start()) == ({}, 51)


def test_the_references_match_a_closed_form():
    ys = integrate(DECAY, 1e-11)
    exact = jax.jit(jax.vmap(decay_closed_form, (0, 0, None)))(*DECAY[2:])
    np.testing.assert_allclose(ys, exact, atol=1e-9)
    gradient = differentiated(lambda y0, rate, ts, tol: (decay_closed_form(y0, rate, ts), 0))
    expected, _ = jax.jit(jax.vmap(gradient, (0, 0, None, None)))(*DECAY[2:], None)
    np.testing.assert_allclose(integrate_adjoint(DECAY, ys, 1e-11), expected, atol=1e-8)


def test_the_lane_counter_counts_finished_members_too():
    counter = LaneCounter(lambda t, y, args: y + 1)

    def count_up_to(end):
        return jax.lax.while_loop(lambda y: y[0] < end, lambda y: counter(0, y, 0), jnp.zeros(2))

    ends = jnp.array([1.0, 2.0, 7.0])
    np.testing.assert_array_equal(jax.jit(jax.vmap(count_up_to))(ends)[:, 0], ends)
    assert (counter.calls_by_width, counter.lanes) == ({3: 7}, 21)


@pytest.mark.parametrize("workload", TARGET_ERRORS)
def test_diffrax_fields_both_solvers_under_both_schedules(workload):
    fielded = {(c.options["solver"], c.schedule) for c in lineup.diffrax_candidates(workload)}
    assert fielded >= {(s, way) for s in ("Tsit5", "Dopri8") for way in ("vmap", "lax.map")}


def test_a_table_leaves_missing_cells_blank():
    assert markdown_table([{"a": 1234.5}, {"a": 2e-7, "b": 0.12345}]).splitlines()[2:] == [
        "| 1234    |       |",
        "| 2.0e-07 | 0.123 |",
    ]
