"""Checkpoints as files: those of earlier releases, links and permissions."""

import json
import shutil
import stat
import sys
import warnings
from functools import partial
from pathlib import Path

import pytest

import mrijax
from mrijax.problems import kaps
from mrijax.tuning import Case, CheckpointError, Suite, _checkpoint, mesh_search
from tests.stored_searches import FOLDERS, search, suite
from tests.test_tuning_search import Bowl

CONTROLLER = mrijax.ConstantConstant()
EXHAUSTIVE = pytest.mark.exhaustive


def answer_of(version, name):
    return json.loads((FOLDERS[version] / "answers.json").read_text())[name]


def stored(version, name, folder):
    path = Path(shutil.copy(FOLDERS[version] / f"{name}.json", folder))
    content = json.loads(path.read_text())
    assert content["version"] == version
    assert 0 < content["progress"]["solves"] < answer_of(version, name)["solves"]
    return path


@pytest.mark.parametrize(
    ("version", "name"),
    [
        (1, "sub_cycles"),
        (2, "sub_cycles"),
        (3, "sub_cycles"),
        pytest.param(1, "partial_norm", marks=EXHAUSTIVE),
        pytest.param(2, "optimal_baseline", marks=EXHAUSTIVE),
        pytest.param(2, "implicit", marks=EXHAUSTIVE),
    ],
)
def test_an_old_checkpoint_of_sub_cycles_resumes_to_its_answer(version, name, tmp_path):
    found, answer = search(suite(name), stored(version, name, tmp_path)), answer_of(version, name)
    assert [found.controller.k1, found.controller.k2] == answer["gains"]
    assert found.objective == pytest.approx(answer["objective"], rel=1e-6)
    assert found.solves == answer["solves"]


@pytest.mark.parametrize(
    ("version", "name"),
    [
        (1, "adaptive_fast_steps"),
        (2, "adaptive_fast_steps"),
        (3, "adaptive_fast_steps"),
        pytest.param(2, "fast_tolerance", marks=EXHAUSTIVE),
        pytest.param(3, "fast_tolerance", marks=EXHAUSTIVE),
    ],
)
def test_an_old_checkpoint_of_adaptive_fast_steps_goes_on_where_it_stopped(
    version, name, tmp_path, monkeypatch
):
    path, cases, saved = stored(version, name, tmp_path), suite(name), []
    before, save = _checkpoint.load(path).progress, _checkpoint.save
    monkeypatch.setattr(_checkpoint, "save", lambda *given: (saved.append(given[2]), save(*given)))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*a release that took other steps")
        found = search(cases, path)
    assert (saved[0].level, saved[0].centre) == (before.level, before.centre)
    assert saved[0].done >= before.done and saved[0].solves >= before.solves
    earlier_best = mrijax.ConstantConstant(*(gain / 50 for gain in before.best))
    scores = cases.measure([found.controller, earlier_best]).objective.sum(axis=1)
    assert found.objective == pytest.approx(scores[0]) and found.objective <= scores[1] * (1 + 1e-6)
    assert search(cases, path) == found  # It is of today's version now, so there is no warning.


def test_an_old_checkpoint_of_another_search_is_still_refused(tmp_path):
    path = stored(1, "partial_norm", tmp_path)
    with pytest.raises(CheckpointError, match="from another search"):
        search(suite("sub_cycles"), path)
    with pytest.raises(CheckpointError, match="from another search"):
        mesh_search(suite("partial_norm"), mrijax.PIMR(), checkpoint=path)


class Drifting(Bowl):
    """Stands in for a release whose solver gives other scores, and perhaps other baselines."""

    def __init__(self, factor=1.0, fingerprint="a", computed=False, adaptive=False):
        super().__init__([0.2, 0.2])
        self.factor = factor
        self._fingerprint = lambda: fingerprint
        self._has_computed_baselines = lambda: computed
        self._has_adaptive_inner_solves = lambda controller: adaptive

    def _run(self, *arguments):
        (measures,) = super()._run(*arguments)
        return [measures._replace(slow_evals=self.factor * measures.slow_evals)]


@pytest.mark.parametrize(
    ("version", "change", "resumes"),
    [
        (2, {"factor": 1.01}, True),
        (2, {"factor": 1.5}, False),
        (2, {"factor": 1.5, "adaptive": True}, True),
        (2, {"factor": 1.01, "fingerprint": "b", "computed": True}, True),
        (2, {"factor": 1.01, "fingerprint": "b"}, False),
        (2, {"factor": 1.5, "fingerprint": "b", "computed": True, "adaptive": True}, False),
        (3, {"factor": 1.5, "adaptive": True}, True),
        (4, {"factor": 1.01, "adaptive": True}, False),
        (4, {"fingerprint": "b", "computed": True}, False),
    ],
)
def test_only_what_a_new_solver_explains_is_excused(
    version, change, resumes, tmp_path, monkeypatch
):
    path = tmp_path / "search.json"
    with monkeypatch.context() as patch:
        patch.setattr(_checkpoint, "VERSION", version)
        first = search(Drifting(), path)
    text = path.read_text()
    if resumes:
        with pytest.warns(UserWarning, match="a release that took other steps"):
            found = search(Drifting(**change), path)
        assert (found.controller, found.solves) == (first.controller, first.solves)
        assert found.objective == pytest.approx(10 * change["factor"] + 1)
    else:
        with pytest.raises(CheckpointError, match="from another search"):
            search(Drifting(**change), path)
        assert path.read_text() == text


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX links and modes")
def test_a_link_and_the_mode_of_its_file_survive(tmp_path):
    link, target = tmp_path / "link.json", tmp_path / "elsewhere" / "search.json"
    link.symlink_to(target)

    class Interrupted(Bowl):
        def _run(self, *arguments):
            if target.exists():
                raise KeyboardInterrupt
            return super()._run(*arguments)

    with pytest.raises(KeyboardInterrupt):
        mesh_search(Interrupted([0.2, 0.2]), CONTROLLER, checkpoint=link, progress=False)
    target.chmod(0o664)
    mesh_search(Bowl([0.2, 0.2]), CONTROLLER, checkpoint=link, progress=False)
    assert link.is_symlink() and stat.S_IMODE(target.stat().st_mode) == 0o664
    assert json.loads(target.read_text())["progress"]["level"] == 2
    assert list(target.parent.iterdir()) == [target]


def test_the_fingerprint_of_a_partial_norm_has_its_arguments_and_no_address():
    def make_norm(scale):
        return partial(lambda scale, errors: scale * errors.max(), scale)

    norms = [make_norm(scale) for scale in (1.0, 1.0, 2.0)]
    cases = [Case(kaps(), 1e-3, baseline=(1, 1))]
    first, again, other = (Suite(cases, norm=norm)._fingerprint() for norm in norms)
    assert first == again != other
