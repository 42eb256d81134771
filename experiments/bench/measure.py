"""Measure one candidate on one case: compile it, find its tolerance, and time it."""

import json
import math
import statistics
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from experiments.bench import peers
from experiments.bench.case import Case
from experiments.bench.equations import Ensemble, Values
from experiments.bench.process import Timed, timed
from experiments.bench.reference import load_reference
from experiments.bench.search import TIGHTEST, index_of, search, tolerance_at
from experiments.bench.solvers import Candidate, Counts, Solver, Unavailable

# A timing is the median of this many runs, or of as many as start within this many seconds.
REPEATS = 101
REPEAT_SECONDS = 0.5
# A solve over this share of the span compiles everything and does next to no work.
NO_SPAN = 1e-6
# Two timings of the same code differ by up to this factor, so the choice of a peer cannot tell
# such close candidates apart. All of them are timed beside mrijax.
NOISE = 1.25
# A peer that takes members in turn, and would need longer than this, is timed on the sample.
LONGEST_PEER_SECONDS = 1.0


class Run(NamedTuple):
    """One solve of an ensemble. The times, in ms, and the counts are those of a mean member."""

    tolerance: float
    error: float
    ms: float
    cpu_ms: float
    counts: dict[str, float]


class Measurement(NamedTuple):
    """A candidate's run for each target error, and the CPU seconds that it took to compile."""

    candidate: Candidate
    runs: dict[float, Run]
    compile_seconds: float


class Contender(NamedTuple):
    """A peer, with the point of the grid at which it reaches a target, and its time there."""

    candidate: Candidate
    point: int
    cpu_ms: float


class Runner:
    """Runs a solver at points of the tolerance grid, and checks every run.

    `judge` gives the error of the results. A run in which any member fails has the error NaN.
    """

    def __init__(
        self, solver: Solver, ensemble: Ensemble, judge: Callable[[np.ndarray], float]
    ) -> None:
        self.solver = solver
        self.ensemble = ensemble
        self.judge = judge
        self.runs: dict[int, list[Run]] = {}

    @classmethod
    def of(cls, case: Case, candidate: Candidate) -> "Runner":
        """The runner that judges a candidate by the case's reference."""
        reference = load_reference(case.sample).values
        ensemble = case.build()
        judged = case.judged(ensemble) if ensemble.weights is None else slice(None)
        solver = peers.build(candidate, case, ensemble)
        return cls(solver, ensemble, lambda values: ensemble.error(values[judged], reference))

    def solve(self, point: int, span: float = 1.0) -> Timed[tuple[Values, Counts]]:
        """The solver's results over a share of the span."""
        ts = span * np.asarray(self.ensemble.ts)
        tolerance = np.float64(tolerance_at(point))
        return timed(self.solver, self.ensemble.y0, self.ensemble.args, ts, tolerance)

    def compile(self, point: int) -> float:
        """Compile the solver, and return the CPU time that a first call takes beyond a second."""
        first = self.solve(point, NO_SPAN)
        second = self.solve(point, NO_SPAN)
        return first.cpu_seconds - second.cpu_seconds

    def run(self, point: int) -> Run:
        """Solve once."""
        if point not in self.runs:
            self.solve(point, NO_SPAN)  # heyoka compiles anew for each tolerance.
        solved = self.solve(point)
        values, counts = jax.device_get(solved.result)
        members = len(self.ensemble.args)
        run = Run(
            tolerance=tolerance_at(point),
            error=self.judge(values) if np.isfinite(values).all() else math.nan,
            ms=1e3 * solved.seconds / members,
            cpu_ms=1e3 * solved.cpu_seconds / members,
            counts={name: float(np.mean(count)) for name, count in counts.items()},
        )
        self.runs.setdefault(point, []).append(run)
        return run

    def first_run(self, point: int) -> Run:
        return self.runs[point][0] if point in self.runs else self.run(point)

    def loosest(self, target: float, start: int) -> int | None:
        """The loosest tolerance that reaches the target, as a point of the grid."""
        return search(lambda point: self.first_run(point).error, start, target)

    def time(self, point: int) -> Run:
        """The median times of enough runs."""
        first = self.first_run(point)
        runs = self.runs[point]
        budget_ms = 1e3 * REPEAT_SECONDS / len(self.ensemble.args)
        while len(runs) < REPEATS and sum(run.cpu_ms for run in runs) < budget_ms:
            self.run(point)
        return first._replace(
            ms=statistics.median(run.ms for run in runs),
            cpu_ms=statistics.median(run.cpu_ms for run in runs),
        )


def measure_ours(case: Case, candidate: Candidate) -> Measurement:
    """Time mrijax at the loosest tolerance that reaches each target, with one compiled program."""
    runner = Runner.of(case, candidate)
    compile_seconds = runner.compile(index_of(case.targets[0]))
    runs = {}
    for target in case.targets:
        # The last answer only says where this search starts.
        hint = case.cached(f"{candidate} {target:.0e} hint.txt")
        start = int(hint.read_text() or index_of(target)) if hint.exists() else index_of(target)
        point = runner.loosest(target, start)
        if point is not None:
            hint.write_text(str(point))
        runs[target] = runner.time(point or TIGHTEST)
    return Measurement(candidate, runs, compile_seconds)


class _Outrun(Exception):
    """A candidate is already too slow, and a tighter tolerance could only slow it further."""


def _try_peer(runner: Runner, target: float, start: int, limit_ms: float) -> tuple[int, float]:
    """The peer's point of the grid and its time there, which is infinite if it is given up."""

    def error_at(point: int) -> float:
        run = runner.first_run(point)
        if run.error > target and run.cpu_ms > limit_ms:
            raise _Outrun
        return run.error

    try:
        point = search(error_at, start, target)
    except _Outrun:
        point = None
    return (start, math.inf) if point is None else (point, runner.time(point).cpu_ms)


def _report_skipped(case: Case, candidate: Candidate, reason: Unavailable) -> None:
    print(f"  {case.name}: {candidate} is skipped, since {reason}", flush=True)


def contenders(case: Case, target: float, candidates: list[Candidate]) -> list[Contender]:
    """The candidates that may be the fastest, judged on the sample. The search is kept on disk.

    One that cannot be had here is skipped, with a line that says why.
    """
    found: list[Contender] = []
    for candidate in candidates:
        best = min(found, key=lambda one: one.cpu_ms, default=None)
        rivals = "" if candidates == peers.PEERS[case.name] else f" of {len(candidates)}"
        path = case.sample.cached(f"{candidate} {target:.0e}{rivals}.json")
        if not path.exists():
            try:
                runner = Runner.of(case.sample, candidate)
            except Unavailable as reason:
                _report_skipped(case, candidate, reason)
                continue
            start = best.point if best else index_of(target / 10)
            limit_ms = NOISE * best.cpu_ms if best else math.inf
            path.write_text(json.dumps(_try_peer(runner, target, start, limit_ms)))
        point, cpu_ms = json.loads(path.read_text())
        if math.isfinite(cpu_ms):
            found.append(Contender(candidate, point, cpu_ms))
    least_ms = min((one.cpu_ms for one in found), default=math.inf)
    return [one for one in found if one.cpu_ms <= NOISE * least_ms]


def measure_peers(case: Case, candidates: list[Candidate]) -> list[Measurement]:
    """Time each contender for each target. Its stored tolerance must reach that target again."""
    members = len(case.build().args)
    runners: dict[tuple[Case, Candidate], Runner] = {}
    measurements = []
    for target in case.targets:
        for candidate, point, cpu_ms in contenders(case, target, candidates):
            too_long = members * cpu_ms > 1e3 * LONGEST_PEER_SECONDS
            timed_case = (
                case.sample if too_long and peers.takes_members_in_turn(candidate) else case
            )
            if (timed_case, candidate) not in runners:
                try:
                    runners[timed_case, candidate] = Runner.of(timed_case, candidate)
                except Unavailable as reason:
                    # Its stored search may have ruled out the others, so they are judged anew.
                    _report_skipped(case, candidate, reason)
                    return measure_peers(case, [one for one in candidates if one != candidate])
            runner = runners[timed_case, candidate]
            compile_seconds = runner.compile(point)
            if not runner.first_run(point).error <= target:
                point = runner.loosest(target, point) or TIGHTEST
            measurements.append(
                Measurement(candidate, {target: runner.time(point)}, compile_seconds)
            )
    return measurements
