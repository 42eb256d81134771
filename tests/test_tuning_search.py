"""The mesh search and the Optax tuner."""

import json
import signal
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import optax
import pytest

import mrijax
from mrijax.problems import Problem, kaps
from mrijax.tuning import Case, CheckpointError, Measures, Suite, mesh_search, tune

CONTROLLER = mrijax.ConstantConstant()


def kaps_suite(tolerances=(1e-3, 1e-4, 1e-5), **options):
    # A small batch leaves pruning something to save.
    cases = [Case(kaps(), tol, "ERK33a", baseline=(20, 300)) for tol in tolerances]
    return Suite(cases, batch_size=8, **options)


def search(suite=None, controller=CONTROLLER, **options):
    return mesh_search(suite or kaps_suite(), controller, progress=False, **options)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    path = tmp_path_factory.mktemp("mesh") / "search.json"
    return search(checkpoint=path), path.read_text()


class Bowl(Suite):
    """Stands in for the solves, with an objective whose minimum is known."""

    def __init__(self, lowest):
        super().__init__([Case(kaps(), 1.0, baseline=(1, 1))])
        self.lowest = np.array(lowest)

    def _run(self, cases, controllers, count):
        gains = np.column_stack(jax.tree.leaves((controllers.k1, controllers.k2)))
        one, cost = np.ones(count), 1 + ((gains - self.lowest) ** 2).sum(axis=1)
        return [Measures(gains[:, 0] < 0.7, one, cost, *[one] * 6)]


def test_suite_measures_what_a_plain_solve_does():
    problem, measures = kaps(), kaps_suite().measure(CONTROLLER)
    terms = problem.f_slow, problem.f_fast, problem.y0, problem.ts, problem.args
    options = {"method": "ERK33a", "controller": CONTROLLER, "first_step": problem.first_step}
    alone = mrijax.solve(*terms, rtol=1e-4, atol=1e-4, **options)
    truth = problem.exact(problem.ts)
    error = np.linalg.norm(alone.ys - truth, 2) / np.linalg.norm(truth, 2)
    assert measures.error[1] == pytest.approx(error, rel=1e-6)
    assert measures.slow_cost_deviation[1] == int(alone.stats.slow_evals) / 20
    assert measures.fast_cost_deviation[1] == int(alone.stats.fast_evals) / 300


def test_mesh_search_finds_a_known_minimum():
    found = search(Bowl([0.26, 0.98])).controller
    assert (found.k1, found.k2) == (0.26, 0.98)


def test_pruning_saves_solves_and_changes_nothing(finished):
    pruned, whole = finished[0], search(prune=False)
    assert (pruned.controller, pruned.objective) == (whole.controller, whole.objective)
    assert pruned.solves < whole.solves
    assert pruned.objective == pytest.approx(kaps_suite().measure(whole.controller).objective.sum())


KILLED_WHILE_SAVING = """
import os, signal, sys
import conftest, test_tuning_search
saves, fsync = iter(range(8)), os.fsync
os.fsync = lambda f: os.kill(os.getpid(), signal.SIGKILL) if next(saves, None) is None else fsync(f)
test_tuning_search.search(checkpoint=sys.argv[1])
"""


@pytest.mark.exhaustive
def test_a_search_killed_while_saving_resumes_to_the_same_answer(finished, tmp_path):
    path = tmp_path / "search.json"
    command = [sys.executable, "-c", KILLED_WHILE_SAVING, str(path)]
    child = subprocess.run(command, cwd=Path(__file__).parent, capture_output=True, timeout=200)
    assert child.returncode == -signal.SIGKILL, child.stderr
    assert 0 < json.loads(path.read_text())["progress"]["solves"] < finished[0].solves
    assert search(checkpoint=path) == finished[0]


@pytest.mark.parametrize(
    ("edit", "arguments", "message"),
    [
        (lambda text: text[:40], {}, "is damaged or cannot be read"),
        (lambda text: text.replace('"level": 2', '"level": 1'), {}, "checksum does not match"),
        (lambda text: text.replace('"version": 4', '"version": 9'), {}, "format version 9"),
        (lambda text: "[1, 2]", {}, "not written by a mesh search"),
        (str, {"controller": mrijax.PIMR()}, "from another search"),
        (str, {"suite": kaps_suite([1e-3])}, "from another search"),
    ],
)
def test_a_foreign_checkpoint_is_refused_and_kept(finished, tmp_path, edit, arguments, message):
    path, text = tmp_path / "search.json", edit(finished[1])
    path.write_text(text)
    with pytest.raises(CheckpointError, match=message):
        search(checkpoint=path, **arguments)
    assert path.read_text() == text


def test_a_checkpoint_is_refused_once_its_gains_score_differently(tmp_path):
    search(Bowl([0.2, 0.2]), checkpoint=tmp_path / "search.json")
    with pytest.raises(CheckpointError, match="now score"):
        search(Bowl([0.6, 0.6]), checkpoint=tmp_path / "search.json")


@pytest.mark.parametrize("optimizer", [None, optax.sgd(0.08)], ids=["default", "sgd"])
def test_tuner_nears_a_known_minimum_beside_gains_that_fail(optimizer):
    lowest, start = [0.6, 0.2, 0.9, 0.1], mrijax.PIMR((0.5, 0.5), (0.5, 0.5))
    found = tune(Bowl(lowest), controller=start, optimizer=optimizer, progress=False).controller
    np.testing.assert_allclose([*found.k1, *found.k2], lowest, atol=0.06)


def test_tuner_is_seeded():
    first, again, other = (
        tune(kaps_suite(), iterations=3, seed=seed, progress=False) for seed in (1, 1, 2)
    )
    assert first == again != other


@pytest.mark.exhaustive
def test_tuner_needs_only_an_ensemble_and_a_tolerance_in_single_precision():
    def slow(t, y, rate):
        return {"y": -y["y"]}

    def fast(t, y, rate):
        return {"y": rate * (jax.numpy.cos(t) - y["y"])}

    members = [Problem("decay", slow, fast, {"y": 1.0}, [0.0, 2.0], rate) for rate in (10.0, 30.0)]
    timid = mrijax.ConstantConstant(0.15, 0.15)
    with jax.enable_x64(False):
        tuned = tune(members, 1e-3, controller=timid, iterations=6, progress=False)
        suite = Suite([Case(member, 1e-3) for member in members])
        before, after = suite.measure([timid, tuned.controller]).objective.sum(axis=1)
    assert tuned.objective == pytest.approx(after)
    assert after < before / 2


def test_gains_that_all_fail_are_an_error():
    with pytest.raises(RuntimeError, match="fail on 1: Kaps with ERK33a at tol=1e-30"):
        tune(kaps_suite([1e-30]), iterations=1, progress=False)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tune(kaps()), "tol must be one positive number"),
        (lambda: tune(kaps_suite(), 1e-3), "have their own"),
        (lambda: tune(kaps_suite(), controller=mrijax.PID()), "no gains k1 and k2"),
        (lambda: tune(kaps_suite(), pairs=0), "pairs=0"),
        (lambda: tune(kaps_suite(), optimizer=optax.lbfgs()), "turn off any line search"),
        (lambda: kaps_suite().measure(mrijax.PIMR), "is not a controller"),
        (lambda: mesh_search(kaps(), CONTROLLER), "suite is a Problem"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
