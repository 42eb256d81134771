"""Solve a stiff published problem and two ensembles with no tuning, check them, and plot."""

import statistics
import textwrap
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import mrijax
from experiments import published, workloads
from experiments.bench.reference import integrate, kpr_closed_form

TIMING_SECONDS = 1.0
HYBRID_TOLERANCE = 1e-7
# SciPy takes longer over these few members than `ensemble` does over all.
CHECKED_MEMBERS = 2
KPR_TOLERANCES = (1e-3, 1e-4, 1e-5, 1e-6)
KPR_GAINS = np.linspace(0.2, 0.6, 8)


class Batch(NamedTuple):
    """The solve of one member, every member's inputs, and a printer of errors and counts."""

    run: Callable[..., mrijax.Solution]
    inputs: tuple[jax.Array, ...]
    describe: Callable[[mrijax.Solution], None]
    about: str


def stiff() -> float:
    """Solve HIRES with no options, print how it went, and return the error."""
    print("\nHIRES: eight stiff reactions from the Test Set for IVP Solvers, with no options")
    solution = mrijax.solve(*published.hires())
    solution.raise_for_status()
    error = np.abs(solution.y_final - np.array(published.REFERENCE["hires"])).max()
    print(textwrap.indent(str(solution), "  "))
    print(f"  The largest difference from the published state is {error:.1e}.", flush=True)
    return float(error)


def hybrid(members: int = 64) -> Batch:
    """Fast oscillators in an environment that a neural network evolves."""
    workload = workloads.hybrid(members)
    f_slow, f_fast, y0, frequency, ts = workload

    def run(y0: jax.Array, frequency: jax.Array) -> mrijax.Solution:
        tolerance = HYBRID_TOLERANCE
        return mrijax.solve(f_slow, f_fast, y0, ts, frequency, rtol=tolerance, atol=tolerance)

    def describe(solutions: mrijax.Solution) -> None:
        few = slice(CHECKED_MEMBERS)
        reference = integrate(workload._replace(y0=y0[few], args=frequency[few]), 1e-10)
        _print_figures(HYBRID_TOLERANCE, solutions, few, reference)
        print(f"  (of the first {CHECKED_MEMBERS} members, against SciPy's DOP853)")

    return Batch(run, (y0, frequency), describe, "fast oscillators under a slow neural network")


def kpr_sweep(starts: int = 32) -> Batch:
    """KPR over starts, tolerances and the gain k1 of the ConstantConstant controller."""
    f_slow, f_fast, _, beta, span = workloads.kpr(starts)
    # Every start lies on a known solution, each at its own time and frequency.
    times = np.linspace(0, 2 * np.pi, starts)[:, None] + np.asarray(span)
    exact = np.concatenate([kpr_closed_form(times[i], beta[i : i + 1]) for i in range(len(beta))])
    grid = np.meshgrid(np.arange(starts), KPR_TOLERANCES, KPR_GAINS, indexing="ij")
    start, tolerances, gains = (axis.ravel() for axis in grid)

    def run(y0: jax.Array, ts: jax.Array, beta: jax.Array, tol: Any, k1: Any) -> mrijax.Solution:
        controller = mrijax.ConstantConstant(k1=k1)
        return mrijax.solve(f_slow, f_fast, y0, ts, beta, rtol=tol, atol=tol, controller=controller)

    def describe(solutions: mrijax.Solution) -> None:
        for tolerance in KPR_TOLERANCES:
            chosen = tolerances == tolerance
            _print_figures(tolerance, solutions, chosen, exact[start[chosen]])
        print("  (against the closed form)")

    inputs = exact[start, 0], times[start], beta[start], tolerances, gains
    return Batch(
        run, tuple(map(jnp.asarray, inputs)), describe, "over starts, tolerances and gains"
    )


def _print_figures(tolerance: float, solutions: Any, chosen: Any, reference: Any) -> None:
    error, stats = workloads.error(solutions.ys[chosen], reference), solutions.stats
    print(
        f"  tolerance {tolerance:.0e}: median error {error:.1e}, with "
        f"{stats.slow_evals[chosen].mean():.0f} slow and "
        f"{stats.fast_evals[chosen].mean():.0f} fast evaluations per member"
    )


def time_batch(batch: Batch) -> tuple[mrijax.Solution, float, float]:
    """The solutions, the members solved per second, and the seconds spent compiling."""
    solver = mrijax.ensemble(batch.run)
    seconds: list[float] = []
    while len(seconds) < 3 or sum(seconds[1:]) < TIMING_SECONDS:
        start = time.perf_counter()
        solutions = jax.block_until_ready(solver(*batch.inputs))
        seconds.append(time.perf_counter() - start)
    solutions.raise_for_status()
    typical = statistics.median(seconds[1:])
    return solutions, len(batch.inputs[0]) / typical, seconds[0] - typical


def report(name: str, batch: Batch) -> float:
    """Solve a batch on every core, print how it went, and return the members per second."""
    print(f"\n{name}: {len(batch.inputs[0]):,} members, {batch.about}", flush=True)
    solutions, speed, compiling = time_batch(batch)
    batch.describe(solutions)
    print(f"  {speed:,.0f} members per second, after {compiling:.1f} s of compiling", flush=True)
    return speed


def plot_steps() -> Figure:
    """One KPR solution above the slow and fast step sizes that it took."""
    f_slow, f_fast, y0, beta, span = workloads.kpr(1)
    ts = jnp.linspace(span[0], span[-1], 1000)
    solution = mrijax.solve(f_slow, f_fast, y0[0], ts, beta[0], rtol=1e-5, atol=1e-5, history=2048)
    solution.raise_for_status()
    figure = Figure(figsize=(7, 4), layout="constrained")
    states, steps = figure.subplots(2, sharex=True)
    mrijax.plot.solution(solution, states, quantity=lambda y: {"u, fast": y[0], "v, slow": y[1]})
    states.set(title=f"KPR with frequency {beta[0]:.1f}, at tolerance 1e-5", xlabel="")
    mrijax.plot.steps(solution, steps)
    for axes in states, steps:
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, in float64.")
    stiff()
    report("KPR", kpr_sweep())
    report("hybrid", hybrid())

    path = Path("results/demo.png")
    path.parent.mkdir(exist_ok=True)
    plot_steps().savefig(path, dpi=100)
    print(f"\nSaved {path}: a solution with its slow and fast step sizes.", flush=True)


if __name__ == "__main__":
    main()
