"""Search for gains on the paper's suite, and score them there and on problems held out of it."""

import argparse
import dataclasses
import time
from pathlib import Path

import jax
import numpy as np

from experiments.paper import published, study, tables
from experiments.paper.controllers import MULTIRATE, MultirateController
from experiments.paper.parallel import on_every_core
from experiments.paper.tables import Row
from mrijax import problems
from mrijax.tuning import Case, Suite, Tuned, mesh_search, tune

MESH_POINTS_PER_GAIN = (6, 11, 5)  # On each of the paper's three meshes.
START = 0.5  # the middle of the range of every gain


def held_out_suites() -> dict[str, Suite]:
    """An equation that the tuning never saw, and three that it saw with other parameters."""
    tolerances = (1e-4, 1e-6)
    variants = [
        problems.brusselator(epsilon=0.002),
        problems.kaps(stiffness=500.0),
        problems.forced_van_der_pol(damping=3.0),
    ]
    unseen = problems.brusselator_1d()
    # The optimal search on 300 stiff equations is slow, so a published run is the baseline here.
    published_runs = zip(
        published.BRUSSELATOR_TOLERANCES,
        published.BRUSSELATOR_SLOW_EVALS["ConstantConstant"],
        published.BRUSSELATOR_FAST_EVALS["ConstantConstant"],
        strict=True,
    )
    cases = {
        "Brusselator1D": [
            Case(unseen, tol, study.METHODS["ERK45a"], (slow, fast))
            for tol, slow, fast in published_runs
        ],
        "new parameters": [
            Case(problem, tol, method)
            for problem in variants
            for method in study.METHODS.values()
            for tol in tolerances
        ],
    }
    return {name: study.as_in_the_paper(members, progress=True) for name, members in cases.items()}


def with_gains(controller: MultirateController, value: float) -> MultirateController:
    """The controller with every gain set to `value`."""
    k1, k2 = jax.tree.map(lambda _: value, (controller.k1, controller.k2))
    return dataclasses.replace(controller, k1=k1, k2=k2)


def score(name: str, source: str, found: Tuned, suites: dict[str, Suite]) -> Row:
    """A controller's gains, its objective on each suite, and what it took to find."""
    gains = np.array(jax.tree.leaves((found.controller.k1, found.controller.k2)))
    row: Row = {"controller": name, "from": source, "gains": " ".join(f"{k:.3f}" for k in gains)}
    for label, suite in suites.items():
        measures = suite.measure(found.controller)
        failed = np.count_nonzero(~measures.success)
        row[label] = f"{failed} failed" if failed else f"{measures.objective.sum():.1f}"
    unpruned = len(suites["suite"].cases) * sum(n**gains.size for n in MESH_POINTS_PER_GAIN)
    return row | {"solves": found.solves, "of a full mesh": f"{found.solves / unpruned:.2%}"}


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.paper.tune", description=__doc__)
    names = list(MULTIRATE)
    parser.add_argument("--controllers", nargs="+", choices=names, default=names)
    parser.add_argument("--mesh", nargs="*", choices=names, default=names[:1], help="also by mesh")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--results", type=Path, default=Path("results/paper"))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    start = time.perf_counter()

    baselines = options.results / "optimal_costs.csv"
    if not baselines.is_file():
        parts = on_every_core(study.optimal_costs, study.FULL.pairs(), "optimal costs")
        tables.write(baselines, [row for part in parts for row in part])
    suite = study.suite(tables.read(baselines))
    suites = {"suite": suite, **held_out_suites()}
    rows = []
    for name in options.controllers:
        default = MULTIRATE[name]()
        neutral = with_gains(default, START)
        found = {"paper": Tuned(default, np.nan, 0), "start": Tuned(neutral, np.nan, 0)}
        if name in options.mesh:
            checkpoint = options.results / f"mesh-{name}.json"
            found["mesh"] = mesh_search(suite, default, checkpoint=checkpoint)
        found["Optax"] = tune(suite, controller=neutral, seed=options.seed)
        rows += [score(name, source, result, suites) for source, result in found.items()]
        tables.write(options.results / "tuning.csv", rows)
    tables.show(f"The objective on {len(suite.cases)} cases, and on those held out", rows)
    print(f"\nTook {time.perf_counter() - start:.0f} s.")


if __name__ == "__main__":
    main()
