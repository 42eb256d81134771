"""Checkpoints as files: those of the first release, links and permissions."""

import json
import shutil
import stat
import sys
from functools import partial

import pytest

import mrijax
from mrijax.problems import kaps
from mrijax.tuning import Case, CheckpointError, Suite, mesh_search
from tests.stored_searches import DATA, search, suite
from tests.test_tuning_search import Bowl

ANSWERS = json.loads((DATA / "answers.json").read_text())
CONTROLLER = mrijax.ConstantConstant()


def stored(name, folder):
    path = shutil.copy(DATA / f"{name}.json", folder)
    with open(path) as file:
        content = json.load(file)
    assert content["version"] == 1
    assert 0 < content["progress"]["solves"] < ANSWERS[name]["solves"]
    return path


@pytest.mark.parametrize(
    "name", ["sub_cycles", pytest.param("partial_norm", marks=pytest.mark.exhaustive)]
)
def test_a_checkpoint_of_the_first_release_resumes_to_its_answer(name, tmp_path):
    found, answer = search(name, stored(name, tmp_path)), ANSWERS[name]
    assert [found.controller.k1, found.controller.k2] == answer["gains"]
    assert found.objective == pytest.approx(answer["objective"], rel=1e-6)
    assert found.solves == answer["solves"]


def test_an_old_checkpoint_of_another_search_is_still_refused(tmp_path):
    with pytest.raises(CheckpointError, match="from another search"):
        search("sub_cycles", stored("partial_norm", tmp_path))
    path = stored("partial_norm", tmp_path)
    with pytest.raises(CheckpointError, match="from another search"):
        mesh_search(suite("partial_norm"), mrijax.PIMR(), checkpoint=path)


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


def test_an_old_checkpoint_of_adaptive_fast_steps_is_scored_again_and_goes_on(tmp_path):
    name, path = "adaptive_fast_steps", stored("adaptive_fast_steps", tmp_path)
    with pytest.warns(UserWarning, match="a release that took other steps"):
        found = search(name, path)
    scores = suite(name).measure([found.controller, mrijax.ConstantConstant(0.44, 1.0)]).objective
    assert found.objective == pytest.approx(scores[0].sum())
    assert found.objective <= scores[1].sum()  # The best gains that the file held.
    assert search(name, path) == found  # It is of today's version now, so there is no warning.
