"""Count slow evaluations at equal error: with no options, and with each of two named tables.

It runs the paper's problems, the first member of each workload, and the published problems.
`--save` keeps the counts, and `--against` compares them with those that another version kept.
"""

import argparse
import json
from collections.abc import Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import mrijax
from experiments import published, structured, workloads
from experiments.bench.reference import integrate, ring_pattern
from experiments.methods.curves import Curve, geometric_mean
from mrijax.problems import PROBLEMS, Problem

TOLERANCES = np.geomspace(1e-2, 1e-10, 25)
ERRORS = (1e-4, 1e-6)
METHODS = ("default", "ERK45a", "MERK43")
# So many runs beyond the smallest error give the fitted line points on both sides of it.
RUNS_BEYOND = 3
CACHE = Path("results/methods")
BUILDERS = workloads.WORKLOADS | structured.WORKLOADS
TEST_SET = ("hires", "rober", "orego", "pollu")
# Brusselator1D is left out: its slow term is stiff, and needs an implicit method.
PAPER = tuple(name for name in PROBLEMS if name != "Brusselator1D")
NAMES = (*PAPER, *BUILDERS, *TEST_SET, "twoway", "brusselator_1d")


def build(name: str) -> Problem:
    """The problem of this name."""
    if name in PAPER:
        return PROBLEMS[name]()
    if name in BUILDERS:
        f_slow, f_fast, y0, args, ts = BUILDERS[name](1)
        return Problem(name, f_slow, f_fast, y0[0], ts, args[0])
    return Problem(name, *getattr(published, name)())


def reference(name: str, problem: Problem) -> np.ndarray:
    """The states after the first: published, or from SciPy and then kept on disk."""
    if name in TEST_SET:
        return np.array([published.REFERENCE[name]])
    path = CACHE / f"{name}-reference.npy"
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        if name in ("reactor", "brusselator_1d"):
            one = workloads.Workload(
                f_slow=problem.f_slow,
                f_fast=problem.f_fast,
                y0=problem.y0[None],
                args=jnp.reshape(problem.args, 1),
                ts=jnp.asarray(problem.ts),
            )
            np.save(path, integrate(one, 1e-10, ring_pattern(*problem.y0.shape))[0])
        else:
            np.save(path, problem.reference())
    return np.load(path)[1:]


def runs(name: str, problem: Problem, method: str) -> Iterator[tuple[float, int, int]]:
    """The error and the counts at ever tighter tolerances, until the errors of interest are passed.

    The error is the largest relative 2-norm over the saves. The entries of the test set's problems
    differ by many decades, so there each is measured against itself.
    """
    exact = reference(name, problem)
    scale = exact if name in TEST_SET else 1
    beyond = 0
    for rtol in TOLERANCES:
        atol = rtol * (1e-6 if name == "rober" else 1e-2)
        found = mrijax.solve(
            # Counts matter where the slow term is costly, which the mark says of these cheap ones.
            mrijax.slow(problem.f_slow),
            problem.f_fast,
            problem.y0,
            problem.ts,
            problem.args,
            rtol=rtol,
            atol=atol,
            method=None if method == "default" else method,
        )
        ys = np.asarray(found.ys)[1:] / scale
        truth = exact / scale
        error = workloads.error(jnp.asarray(ys[None]), jnp.asarray(truth[None]))
        yield error, int(found.stats.slow_evals), int(found.stats.fast_evals)
        beyond += error < min(ERRORS)
        if beyond == RUNS_BEYOND:
            return


def slow_evals(name: str, problem: Problem, method: str) -> list[float]:
    """At each of `ERRORS`; NaN where it is not reached."""
    curve = Curve(*np.transpose(list(runs(name, problem, method))))
    return [float(curve.work_at(error)[0]) for error in ERRORS]


def summary(label: str, ratios: dict[str, np.ndarray]) -> str:
    """The geometric mean and the worst of the ratios that are known."""
    cases = {
        f"{name} at {error:.0e}": ratio
        for name, both in ratios.items()
        for error, ratio in zip(ERRORS, both, strict=True)
        if np.isfinite(ratio)
    }
    worst = max(cases, key=cases.__getitem__)
    mean = geometric_mean(list(cases.values()))
    return f"{label}: {mean:.2f} over {len(cases)} cases; at worst {cases[worst]:.2f}, {worst}"


def main() -> None:
    """Print a Markdown table, and the ratios."""
    parser = argparse.ArgumentParser("python -m experiments.methods.defaults", description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--save", type=Path)
    parser.add_argument("--against", type=Path)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(f"| Problem | {' | '.join(options.methods)} |\n|{'---|' * (1 + len(options.methods))}")
    counts: dict[str, dict[str, list[float]]] = {}
    for name in options.problems:
        problem = build(name)
        counts[name] = {method: slow_evals(name, problem, method) for method in options.methods}
        cells = (", ".join(f"{x:.0f}" for x in both) for both in counts[name].values())
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
        if options.save:
            options.save.write_text(json.dumps(counts))
        jax.clear_caches()
    if set(options.methods) == set(METHODS):
        ratios = {k: x["default"] / np.fmin(x["ERK45a"], x["MERK43"]) for k, x in counts.items()}
        print(summary("\nThe default over the better table", ratios))
    other = json.loads(options.against.read_text()) if options.against else {}
    for method in options.methods:
        shared = [name for name in counts if method in other.get(name, ())]
        ratios = {name: np.divide(counts[name][method], other[name][method]) for name in shared}
        if ratios:
            print(summary(f"\n{method} over {options.against}", ratios))


if __name__ == "__main__":
    main()
