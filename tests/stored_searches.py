"""The searches whose checkpoints are kept in tests/data, as the first release wrote them.

To write them again, run this file as a script with that release on the path. Each search is
interrupted in its second mesh, and `answers.json` holds what it finds when it is not.
"""

import json
from functools import partial
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp

import mrijax
from mrijax.problems import kaps
from mrijax.tuning import Case, Suite, _checkpoint, mesh_search

DATA = Path(__file__).with_name("data")


def scaled_maximum(scale, errors):
    return scale * jnp.max(errors)


def with_adaptive_fast_steps(controller):
    return mrijax.Decoupled(0.01 + 0.5 * controller.k1, 0.5 + 0.4 * controller.k2)


def options(name):
    return {
        "sub_cycles": {},
        "partial_norm": {"norm": partial(scaled_maximum, 1.5)},
        "adaptive_fast_steps": {"wrap": with_adaptive_fast_steps},
    }[name]


def suite(name):
    cases = [Case(kaps(), tol, "ERK33a", baseline=(20, 300)) for tol in (1e-3, 1e-4)]
    return Suite(cases, batch_size=8, **options(name))


def search(name, checkpoint=None):
    return mesh_search(
        suite(name), mrijax.ConstantConstant(), checkpoint=checkpoint, progress=False
    )


def _write(name, save=_checkpoint.save):
    def save_and_stop(path, text, progress):
        save(path, text, progress)
        if progress.level == 1 and progress.done >= 8:
            raise KeyboardInterrupt

    path = DATA / f"{name}.json"
    path.unlink(missing_ok=True)
    with mock.patch.object(_checkpoint, "save", save_and_stop):
        try:
            search(name, path)
        except KeyboardInterrupt:
            found = search(name)
    gains = [found.controller.k1, found.controller.k2]
    return {"gains": gains, "objective": found.objective, "solves": found.solves}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    names = "sub_cycles", "partial_norm", "adaptive_fast_steps"
    answers = {name: _write(name) for name in names}
    (DATA / "answers.json").write_text(json.dumps(answers, indent=2) + "\n")
