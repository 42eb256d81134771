"""The searches whose checkpoints are kept in tests/data, as earlier releases wrote them.

Run as a script with a release on the path, this file writes the checkpoints of that release's
format. Each search is interrupted in its second mesh, and `answers.json` holds what it finds when
it is not. Commit 8d922ca wrote version 1, commit 55acae7 version 2, and commit 667dae2 version 3.
"""

import json
from functools import partial
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp

import mrijax
from mrijax.problems import kaps, kpr
from mrijax.tuning import Case, Suite, _checkpoint, mesh_search

DATA = Path(__file__).with_name("data")
FOLDERS = {1: DATA, 2: DATA / "version_2", 3: DATA / "version_3"}
NAMES = {
    1: ("sub_cycles", "partial_norm", "adaptive_fast_steps"),
    2: ("sub_cycles", "optimal_baseline", "implicit", "adaptive_fast_steps", "fast_tolerance"),
    3: ("sub_cycles", "adaptive_fast_steps", "fast_tolerance"),
}


def scaled_maximum(scale, errors):
    return scale * jnp.max(errors)


def as_decoupled(controller):
    return mrijax.Decoupled(0.01 + 0.5 * controller.k1, 0.5 + 0.4 * controller.k2)


def as_htol(controller):
    return mrijax.HTol(0.1 + 2 * controller.k1, 0.5 + 0.4 * controller.k2)


def suite(name):
    def two_cases(problem, method):
        return [Case(problem, tol, method, baseline=(20, 300)) for tol in (1e-3, 1e-4)]

    # KPR calls sines and cosines, whose last bits depend on who computes them.
    cases, options = {
        "sub_cycles": (two_cases(kaps(), "ERK33a"), {}),
        "partial_norm": (two_cases(kaps(), "ERK33a"), {"norm": partial(scaled_maximum, 1.5)}),
        "optimal_baseline": ([Case(kpr(), 1e-3)], {}),
        "implicit": (two_cases(kaps(), "IRK21a"), {}),
        "adaptive_fast_steps": (two_cases(kaps(), "ERK33a"), {"wrap": as_decoupled}),
        "fast_tolerance": (two_cases(kpr(), "ERK45a"), {"wrap": as_htol}),
    }[name]
    return Suite(cases, batch_size=8, **options)


def search(cases, checkpoint=None):
    return mesh_search(cases, mrijax.ConstantConstant(), checkpoint=checkpoint, progress=False)


def _write(name, path, save=_checkpoint.save):
    def save_and_stop(path, text, progress):
        save(path, text, progress)
        if progress.level == 1 and progress.done >= 8:
            raise KeyboardInterrupt

    path.unlink(missing_ok=True)
    cases = suite(name)
    with mock.patch.object(_checkpoint, "save", save_and_stop):
        try:
            search(cases, path)
        except KeyboardInterrupt:
            found = search(cases)
    gains = [found.controller.k1, found.controller.k2]
    return {"gains": gains, "objective": found.objective, "solves": found.solves}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    folder = FOLDERS[_checkpoint.VERSION]
    answers = {name: _write(name, folder / f"{name}.json") for name in NAMES[_checkpoint.VERSION]}
    (folder / "answers.json").write_text(json.dumps(answers, indent=2) + "\n")
