"""Measure one candidate on one case: compile it, find its tolerance, and time it."""

import json
import math
import statistics
from typing import Any, NamedTuple

import numpy as np

from experiments.bench.case import Case
from experiments.bench.process import peak_megabytes, timed
from experiments.bench.reference import load_reference
from experiments.bench.search import PER_DECADE, TIGHTEST, index_of, search, tolerance_at
from experiments.bench.solvers import GRADIENT_PEERS, PEERS, Candidate
from experiments.workloads import error

# A timing is the median of this many runs, or of as many as start within this many seconds.
REPEATS, REPEAT_SECONDS = 101, 4.0
# A solve over this share of the span compiles everything and does next to no work.
NO_SPAN = 1e-6


class Run(NamedTuple):
    """One solve of an ensemble. The times, in ms, and the counts are those of a mean member."""

    tolerance: float
    error: float
    ms: float
    cpu_ms: float
    counts: dict[str, float]


class Measurement(NamedTuple):
    """A timed candidate. The compile time and the memory hold only for a new process."""

    candidate: Candidate
    run: Run
    compile_seconds: float
    megabytes: float


class Runner:
    """Runs a candidate at points of the tolerance grid, and checks every run."""

    def __init__(self, case: Case, candidate: Candidate, checked: bool = True) -> None:
        self.case, self.candidate, self.workload = case, candidate, case.build()
        self.solver = candidate.build(case.workload, self.workload)
        gradient = bool(candidate.adjoint)
        self.reference = load_reference(case.sample, gradient).values if checked else None
        self.runs: dict[int, list[Run]] = {}

    def solve(self, index: int, span: float = 1.0) -> tuple[Any, float, float]:
        """The solver's results over a share of the span, the wall time and the CPU time."""
        y0, args, ts = self.workload[2:]
        return timed(self.solver, y0, args, span * np.asarray(ts), np.float64(tolerance_at(index)))

    def compile(self, index: int) -> float:
        """Compile the solver, and return the CPU time that it took."""
        return self.solve(index, NO_SPAN)[2] - self.solve(index, NO_SPAN)[2]

    def run(self, index: int) -> Run:
        """Solve once. The error is that of the sample, or NaN if any member has failed."""
        if not self.runs.get(index):
            self.solve(index, NO_SPAN)  # heyoka compiles anew for each tolerance.
        (values, counts), *seconds = self.solve(index)
        values = np.asarray(values)
        achieved = 0.0 if np.isfinite(values).all() else math.nan
        if self.reference is not None:
            sample: Any = values[self.case.judged(self.workload)]
            achieved += error(sample, self.reference)
        ms, cpu_ms = (1e3 * one / len(values) for one in seconds)
        means = {name: float(np.mean(np.asarray(one))) for name, one in counts.items()}
        run = Run(tolerance_at(index), achieved, ms, cpu_ms, means)
        self.runs.setdefault(index, []).append(run)
        return run

    def error_at(self, index: int) -> float:
        """The error, from a run only if there has been none."""
        return self.runs[index][0].error if index in self.runs else self.run(index).error

    def loosest(self, start: int) -> int | None:
        """The loosest tolerance that reaches the target, as a point of the grid."""
        return search(self.error_at, start, self.case.target)

    def time(self, index: int) -> Run:
        """The median times of enough runs."""
        runs, members = self.runs.setdefault(index, []), len(self.workload.args)
        while len(runs) < REPEATS and sum(one.ms for one in runs) * members < 1e3 * REPEAT_SECONDS:
            self.run(index)
        ms, cpu_ms = (
            statistics.median(times) for times in zip(*(one[2:4] for one in runs), strict=True)
        )
        return runs[0]._replace(ms=ms, cpu_ms=cpu_ms)


def best_peer(case: Case, gradient: bool = False) -> tuple[Candidate, int]:
    """The fastest peer on the sample, and its tolerance. The search is kept on disk."""
    findings = {}
    index = index_of(case.target / 10)
    for candidate in (GRADIENT_PEERS if gradient else PEERS)[case.workload]:
        path = case.cached(f"{'-'.join(filter(None, candidate))}.json".replace(" ", "_"))
        if not path.exists():
            runner = Runner(case.sample, candidate)
            found = runner.loosest(index)
            path.write_text(json.dumps([found, runner.time(found).cpu_ms if found else math.inf]))
        found, cpu_ms = json.loads(path.read_text())
        print(f"  {case.workload}: {candidate} takes {cpu_ms:.3g} ms on the sample", flush=True)
        findings[candidate], index = (cpu_ms, found), found or index
    best = min(findings, key=lambda one: findings[one][0])
    return best, findings[best][1] or TIGHTEST


def measure(case: Case, candidate: Candidate, index: int | None = None) -> Measurement:
    """Time a candidate at a tolerance that should reach the target, or else at its loosest."""
    runner, hint = Runner(case, candidate), case.cached(f"last-{candidate.adjoint or 'solve'}.txt")
    start = index or (int(hint.read_text()) if hint.exists() else index_of(case.target))
    compile_seconds = runner.compile(start)
    if index is None or not runner.error_at(index) <= case.target:
        found = runner.loosest(start) or TIGHTEST
        if index is None:  # It only says where the next search starts.
            hint.write_text(str(found))
        index = found
    return Measurement(candidate, runner.time(index), compile_seconds, peak_megabytes())


def measure_at(case: Case, candidate: Candidate, index: int) -> Measurement:
    """Time a candidate at one tolerance, and check only that its results are finite."""
    runner = Runner(case, candidate, checked=False)
    compile_seconds = runner.compile(index)
    return Measurement(candidate, runner.time(index), compile_seconds, peak_megabytes())


def compile_time(case: Case, candidate: Candidate) -> float:
    """The CPU time that a first call takes beyond a second."""
    return Runner(case, candidate, checked=False).compile(index_of(case.target))


def curve(case: Case, candidate: Candidate, index: int | None = None) -> list[Run]:
    """Runs at whole decades around the loosest tolerance that reaches the target."""
    runner = Runner(case, candidate)
    index = index or runner.loosest(index_of(case.target)) or TIGHTEST
    points = [index + decades * PER_DECADE for decades in (-2, -1, 0, 1)]
    return [runner.time(point) for point in points if 0 < point <= TIGHTEST]
