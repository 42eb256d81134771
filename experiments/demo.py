"""Solve three ensembles with no tuning, check them, and plot the steps of a fourth model.

The first is one plain function, the second has a costly part that is marked, and the third is
split by hand.
"""

import statistics
import textwrap
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from matplotlib.figure import Figure

import mrijax
from experiments import costly, models, published, workloads
from experiments.bench import equations, reference
from experiments.bench.equations import Ensemble

TIMING_SECONDS = 1.0
RTOL = 1e-7


class Batch(NamedTuple):
    """The solve of one member, and a check of the first member against an outside answer."""

    title: str
    run: Callable[[jax.Array, jax.Array], mrijax.Solution]
    ensemble: Ensemble
    source: str
    expected_final: Callable[[], np.ndarray]


def _by_scipy(ensemble: Ensemble) -> np.ndarray:
    return reference.integrate(ensemble.subset(np.array([0])), 1e-10)[0, -1]


def one_function(members: int = 1024) -> Batch:
    model = models.pollu(members)

    def run(y0: jax.Array, constants: jax.Array) -> mrijax.Solution:
        return mrijax.integrate(
            model.f, y0, model.ts, constants, rtol=RTOL, atol=RTOL * model.floor
        )

    return Batch(
        title="One function: 20 stiff species of air pollution, from the Test Set for IVP Solvers",
        run=run,
        ensemble=equations.of_model(model),
        source="the published state",
        expected_final=lambda: np.array(published.REFERENCE["pollu"]),
    )


def marked(members: int = 32) -> Batch:
    model = costly.learned(members, mark=mrijax.slow)
    ensemble = equations.of_model(model)

    def run(y0: jax.Array, frequency: jax.Array) -> mrijax.Solution:
        return mrijax.integrate(model.f, y0, model.ts, frequency, rtol=RTOL)

    return Batch(
        title="A mark: a neural network that sets the rates of two fast oscillators",
        run=run,
        ensemble=ensemble,
        source="SciPy's DOP853",
        expected_final=lambda: _by_scipy(ensemble),
    )


def split(members: int = 8) -> Batch:
    workload = workloads.network(members)
    ensemble = equations.of_workload(workload)

    def run(y0: jax.Array, epsilon: jax.Array) -> mrijax.Solution:
        return mrijax.solve(workload.f_slow, workload.f_fast, y0, workload.ts, epsilon, rtol=RTOL)

    return Batch(
        title="A split: stiff kinetics at 512 nodes, and a dense exchange between them",
        run=run,
        ensemble=ensemble,
        source="SciPy's DOP853",
        expected_final=lambda: _by_scipy(ensemble),
    )


def report(batch: Batch) -> float:
    """Solve a batch on every core, print how it went, and return the first member's error."""
    print(f"\n{batch.title}", flush=True)
    solver = mrijax.ensemble(batch.run)
    inputs = batch.ensemble.y0, batch.ensemble.args
    seconds: list[float] = []
    while len(seconds) < 2 or sum(seconds[1:]) < TIMING_SECONDS:
        start = time.perf_counter()
        solutions = jax.block_until_ready(solver(*inputs))
        seconds.append(time.perf_counter() - start)
    solutions.raise_for_status()
    typical = statistics.median(seconds[1:])
    members = len(batch.ensemble.args)
    error = np.abs(solutions.y_final[0] - batch.expected_final()).max()
    lines = [
        str(mrijax.explain(solver, *inputs)),
        f"{members:,} members at {members / typical:,.0f} a second, "
        f"after {seconds[0] - typical:.1f} s of compiling.",
        f"Each took about {np.mean(np.asarray(solutions.stats.slow_evals)):,.0f} slow and "
        f"{np.mean(np.asarray(solutions.stats.fast_evals)):,.0f} fast evaluations.",
        f"The first differs from {batch.source} by {error:.1e}.",
    ]
    print(textwrap.indent("\n".join(lines), "  "), flush=True)
    return float(error)


def plot_steps() -> Figure:
    """A calcium oscillator whose pump a network sets, above its slow and fast step sizes."""
    model = costly.calcium(members=1, mark=mrijax.slow)
    ts = np.linspace(model.ts[0], model.ts[-1], 1000)
    solution = mrijax.integrate(model.f, model.y0[0], ts, model.args[0], history=2048)
    solution.raise_for_status()
    figure = Figure(figsize=(7, 4), layout="constrained")
    states, steps = figure.subplots(2, sharex=True)
    mrijax.plot.solution(solution, states, quantity=lambda y: {"calcium": y[0], "drug": y[2]})
    states.set(title="Calcium oscillates, while a network reads a slow drug", xlabel="")
    mrijax.plot.steps(solution, steps)
    for axes in states, steps:
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, in float64, at rtol {RTOL}.")
    for build in (one_function, marked, split):
        report(build())

    path = Path("results/demo.png")
    path.parent.mkdir(exist_ok=True)
    plot_steps().savefig(path, dpi=100)
    print(f"\nSaved {path}: a solution with its slow and fast step sizes.", flush=True)


if __name__ == "__main__":
    main()
