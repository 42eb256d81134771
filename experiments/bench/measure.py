"""Measure one candidate on one case: compile, find its tolerance, and time it."""

import statistics
from typing import Any, NamedTuple

import jax
import numpy as np

from experiments.bench.candidate import Candidate, Solver
from experiments.bench.case import Case
from experiments.bench.process import available_cores, peak_megabytes, timed
from experiments.bench.reference import load_reference
from experiments.bench.search import LOOSEST, PER_DECADE, TIGHTEST, loosest, search, tolerance_at
from experiments.bench.store import Store
from experiments.workloads import Workload, error

# A timing is the median of this many runs, or of as many as start within this many seconds.
REPEATS, REPEAT_SECONDS = 7, 2.0
# A solve over this share of the span compiles everything and does next to no work.
NO_SPAN = 1e-6


class Run(NamedTuple):
    """One solve of an ensemble. `cost` is CPU time where that is the steadier measure."""

    error: float
    seconds: float
    cost: float
    slow_evals: float

    @property
    def shared_core(self) -> bool:
        """Whether another program took a tenth of the time or more."""
        return self.seconds > 1.1 * self.cost


class Measurement(NamedTuple):
    """A timed candidate. `curve` has every run made, by grid index."""

    candidate: Candidate
    grid_index: int
    curve: dict[int, Run]
    members: int
    compile_seconds: float
    peak_megabytes: float

    @property
    def timing(self) -> Run:
        """The median times and the worst error at the tolerance chosen."""
        return self.curve[self.grid_index]


def solve_once(solver: Solver, workload: Workload, index: int, span: float = 1.0) -> tuple:
    """The solver's results over a share of the span, the wall time and the cost."""
    inputs = workload.y0, workload.args, span * np.asarray(workload.ts)
    results, seconds, cpu_seconds = timed(solver, *inputs, np.float64(tolerance_at(index)))
    # CPU time ranks candidates fairly even while other programs share the core.
    on_one_core = jax.default_backend() == "cpu" and available_cores() == 1
    return results, seconds, cpu_seconds if on_one_core else seconds


class Runner:
    """Runs a solver, and checks every run against the reference."""

    def __init__(self, solver: Solver, workload: Workload, reference: Any) -> None:
        self.solver, self.workload, self.reference = solver, workload, reference
        self.errors: dict[int, float] = {}
        self.runs: dict[int, list[Run]] = {}

    def run(self, index: int) -> None:
        """Solve once, and record the outcome."""
        (values, slow_evals), seconds, cost = solve_once(self.solver, self.workload, index)
        run = Run(error(values, self.reference), seconds, cost, float(np.mean(slow_evals)))
        self.runs.setdefault(index, []).append(run)
        self.errors[index] = self.summary(index).error

    def error_at(self, index: int) -> float:
        """The error, from a run only if it is not known."""
        if index not in self.errors:
            self.run(index)
        return self.errors[index]

    def time(self, index: int) -> None:
        """Run until there is enough for a timing."""
        runs = self.runs.setdefault(index, [])
        while len(runs) < REPEATS and sum(run.seconds for run in runs) < REPEAT_SECONDS:
            self.run(index)

    def summary(self, index: int) -> Run:
        """The worst error and the median times of the runs at `index`."""
        errors, *others = zip(*self.runs[index], strict=True)
        return Run(float(np.max(errors)), *map(statistics.median, others))

    def chart(self, index: int) -> None:
        """Add points for the work-precision chart, with fewer where a run is slow."""
        quick = self.summary(index).cost < REPEAT_SECONDS
        for decades in (-2, -1, 1) if quick else (-2,):
            point = index + decades * PER_DECADE
            if LOOSEST <= point <= TIGHTEST and point not in self.runs:
                self.run(point)

    def settle(self, start: int, target: float, chart: bool) -> int:
        """Time the loosest tolerance that reaches `target`, or the tightest of all if none does."""
        while True:
            index = search(self.error_at, loosest(self.errors, target) or start, target)
            self.time(index or TIGHTEST)
            if index and chart:
                self.chart(index)
            # Go round again if a stored error no longer holds, or a looser point serves too.
            if index == loosest(self.errors, target):
                return index or TIGHTEST


def measure(
    case: Case, candidate: Candidate, index: int | None = None, guess: int | None = None
) -> Measurement:
    """Time `candidate` at `index`, or else at its loosest tolerance, sought from `guess`.

    Compile time and peak memory are meaningful only in a new process.
    """
    workload, store = case.build(), Store(case, candidate)
    solver = candidate.build(workload)
    first, second = (solve_once(solver, workload, LOOSEST, NO_SPAN)[1] for _ in range(2))
    runner = Runner(solver, workload, load_reference(case, candidate.gradient).values)
    if index is None:
        runner.errors = store.load()
        index = runner.settle(store.start(guess), case.target, chart=not candidate.gradient)
        store.save(runner.errors)
    runner.time(index)
    curve = {point: runner.summary(point) for point in sorted(runner.runs)}
    members = len(workload.args)
    return Measurement(candidate, index, curve, members, first - second, peak_megabytes())
