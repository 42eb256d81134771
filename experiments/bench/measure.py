"""Measure one candidate on one case: compile, find its tolerance, and time it."""

import importlib
import statistics
from dataclasses import dataclass, field

import jax
import numpy as np

from experiments.bench.candidate import Candidate, Task
from experiments.bench.case import Case
from experiments.bench.process import peak_megabytes, timed
from experiments.bench.reference import load_reference
from experiments.bench.search import LOOSEST, PER_DECADE, TIGHTEST, Run, search, tolerance_at
from experiments.workloads import error

# A timing is the median of this many runs, or of as many as start within this many seconds.
REPEATS, REPEAT_SECONDS = 7, 3.0
# Points of the work-precision chart, relative to the tolerance found. The looser ones also catch
# an error that does not fall steadily. The tighter one is left out where a run is slow.
LOOSER_POINTS, TIGHTER_POINT = (-PER_DECADE // 2, -PER_DECADE, -2 * PER_DECADE), PER_DECADE


@dataclass(frozen=True)
class Job:
    """A measurement to make.

    Attributes:
        start: The grid index to search from, or with `search=False` to time at.
        budget: A candidate that costs more than this is dropped without being timed.
        known: Runs of earlier searches by grid index, which need not be made again.
    """

    case: Case
    candidate: Candidate
    task: Task
    start: int
    search: bool = True
    budget: float = float("inf")
    known: dict[int, Run] = field(default_factory=dict)


@dataclass(frozen=True)
class Measurement:
    """The outcome of a `Job`. `timing` is at grid `index`, and None for a dropped candidate."""

    index: int
    runs: dict[int, Run]
    timing: Run | None
    members: int
    compile_seconds: float
    peak_megabytes: float


def measure(job: Job) -> Measurement:
    """Carry out `job`. Compile time and peak memory are meaningful only in a new process."""
    runner = _Runner(job)
    compile_seconds = runner.compile()
    index, timing = runner.settle() if job.search else (job.start, runner.time(job.start))
    members = len(runner.workload.args)
    return Measurement(index, runner.runs, timing, members, compile_seconds, peak_megabytes())


class _Runner:
    """Runs a compiled candidate, and checks every run against the reference."""

    def __init__(self, job: Job) -> None:
        self.job, self.workload = job, job.case.build()
        self.reference = load_reference(job.case, job.task.gradient).values
        self.runs = dict(job.known)
        self.fresh: dict[int, list[Run]] = {}

    def compile(self) -> float:
        """Seconds to trace and compile: a first call less a second, over a span of no work."""
        candidate, workload = self.job.candidate, self.workload
        adapter = importlib.import_module(f"experiments.bench.with_{candidate.library.lower()}")
        arguments = workload.y0, workload.args, workload.ts * 1e-6, np.float64(1e-6)
        self.solver, building, _ = timed(adapter.build, candidate, workload, self.job.task.gradient)
        first, second = (timed(self.solver, *arguments)[1] for _ in range(2))
        return building + first - second

    def run(self, index: int) -> Run:
        workload, tolerance = self.workload, np.float64(tolerance_at(index))
        (values, slow_evals), seconds, cpu_seconds = timed(
            self.solver, workload.y0, workload.args, workload.ts, tolerance
        )
        # CPU time ranks candidates fairly even while other programs share the core.
        on_one_core = jax.default_backend() == "cpu" and self.job.task.cores == 1
        cost = cpu_seconds if on_one_core else seconds
        run = Run(error(values, self.reference), seconds, cost, float(np.mean(slow_evals)))
        self.runs[index] = run
        self.fresh.setdefault(index, []).append(run)
        return run

    def recall(self, index: int) -> Run:
        return self.runs[index] if index in self.runs else self.run(index)

    def time(self, index: int) -> Run:
        """Median times and the worst error of repeated runs."""
        runs = self.fresh.setdefault(index, [])
        while len(runs) < REPEATS and sum(run.seconds for run in runs) < REPEAT_SECONDS:
            self.run(index)
        errors, seconds, costs, slow_evals = zip(*runs, strict=True)
        self.runs[index] = Run(
            float(np.max(errors)),
            statistics.median(seconds),
            statistics.median(costs),
            slow_evals[0],
        )
        return self.runs[index]

    def settle(self) -> tuple[int, Run | None]:
        """The grid index of the candidate, and its timing unless it is out of the running."""
        job, target = self.job, self.job.case.target
        index = search(self.recall, job.start, target, job.budget)
        while self.runs[index].error <= target and self.runs[index].cost <= job.budget:
            if not job.task.gradient:
                self._chart(index)
            loosest = min(i for i, run in self.runs.items() if run.error <= target)
            if loosest == index and self.time(index).error <= target:
                return index, self.runs[index]
            # Either a looser tolerance serves too, or a remembered run no longer holds.
            self.runs = {i: run for i, run in self.runs.items() if i in self.fresh or i == loosest}
            index = search(self.recall, loosest, target, job.budget)
        return index, None

    def _chart(self, index: int) -> None:
        affordable = self.runs[index].cost < REPEAT_SECONDS / 2
        wanted = [index + offset for offset in LOOSER_POINTS + (TIGHTER_POINT,) * affordable]
        for point in wanted:
            if LOOSEST <= point <= TIGHTEST:
                self.recall(point)
