"""How much a second core gives."""

import statistics
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache

import jax
import numpy as np

import mrijax
from experiments.bench.benchmark import Benchmark
from experiments.bench.case import WORKLOADS, Case
from experiments.bench.measure import Runner
from experiments.bench.process import available_cores, prepare_process, start_pinned, timed
from experiments.bench.reference import kpr_closed_form
from experiments.bench.report import Row, Rows, short
from experiments.bench.search import index_of
from experiments.bench.solvers import SPLIT

ROUNDS = 15

# Solves an ensemble, and gives the seconds that this took and the error.
Job = Callable[[], tuple[float, float]]


def cores(benchmark: Benchmark) -> Rows:
    """Two cores against one, timed in turn. Two separate processes show what the machine has."""
    for case in benchmark.cases(WORKLOADS):
        yield {"Workload": f"`{case.name}`"} | _on_cores(_workload_job, case)


def sweep(benchmark: Benchmark) -> Rows:
    """KPR over 32 starts, 4 tolerances and 8 gains of a controller, on one core and on two."""
    yield _on_cores(_sweep_job, Case("kpr", benchmark.seed, members=32))


def _on_cores(build: Callable[[Case], Job], case: Case) -> Row:
    if available_cores() < 2:
        return {"Not measured": "this process may use only one core"}

    def at_once(*processes: ProcessPoolExecutor) -> float:
        runs = [process.submit(_run, build, case) for process in processes]
        return statistics.mean(run.result()[0] for run in runs)

    with start_pinned(0) as first, start_pinned(1) as second, start_pinned(0, 1) as both:
        for process in (first, second, both):
            process.submit(prepare_process).result()
            at_once(process)  # This compiles.
        rounds = [(at_once(first), at_once(first, second), at_once(both)) for _ in range(ROUNDS)]
        _, error = both.submit(_run, build, case).result()
    one, side_by_side, two = np.transpose(rounds)
    return {
        "One core, s": float(np.median(one)),
        "Speed-up of ensemble": float(np.median(one / two)),
        "Of two processes": float(np.median(2 * one / side_by_side)),
        "Error on two cores": short(error),
    }


def _run(build: Callable[[Case], Job], case: Case) -> tuple[float, float]:
    return build(case)()


@cache  # Each process keeps its compiled job between tasks.
def _workload_job(case: Case) -> Job:
    runner = Runner.of(case, SPLIT)

    def job() -> tuple[float, float]:
        run = runner.run(index_of(case.targets[0]))
        return run.ms * len(runner.ensemble.args) / 1e3, run.error

    return job


@cache
def _sweep_job(case: Case) -> Job:
    kpr = case.build()
    beta = np.asarray(kpr.args)
    # Every start lies on a known solution, each at its own time and frequency.
    times = np.linspace(0, 2 * np.pi, len(beta))[:, None] + np.asarray(kpr.ts)
    exact = np.concatenate([kpr_closed_form(times[i], beta[i, None]) for i in range(len(beta))])
    grid = np.meshgrid(
        np.arange(len(beta)), [1e-3, 1e-4, 1e-5, 1e-6], np.linspace(0.2, 0.6, 8), indexing="ij"
    )
    index, tolerances, gains = (axis.ravel() for axis in grid)
    start = index.astype(int)

    @mrijax.ensemble
    def solver(
        y0: jax.Array, ts: jax.Array, beta: jax.Array, tolerance: jax.Array, gain: jax.Array
    ) -> jax.Array:
        controller = mrijax.ConstantConstant(k1=gain)
        return mrijax.solve(
            kpr.f_slow,
            kpr.f_fast,
            y0,
            ts,
            beta,
            rtol=tolerance,
            atol=tolerance,
            controller=controller,
        ).ys

    def job() -> tuple[float, float]:
        solved = timed(solver, exact[start, 0], times[start], beta[start], tolerances, gains)
        return solved.seconds, kpr.error(solved.result, exact[start])

    return job
