"""One run of the benchmark: its options, and the measurements that its studies share."""

import math
from collections.abc import Callable, Iterable
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, TypeVar

from experiments.bench.case import CACHE, Case
from experiments.bench.measure import Measurement, Run, measure_ours, measure_peers
from experiments.bench.peers import PEERS
from experiments.bench.process import prepare_process, start_pinned
from experiments.bench.solvers import Candidate

T = TypeVar("T")


class Timing(NamedTuple):
    """A solver's time per member at a target error. It is NaN if that error was not reached."""

    solver: str = "none"
    ms: float = math.nan
    compile_seconds: float = math.nan


@dataclass
class Benchmark:
    """Directs the measurements, each in a process of its own, and takes none twice.

    Attributes:
        chosen: The names of the cases to measure. If there are none, all are measured.
        cpu_time: Whether to report CPU time, which a busy machine disturbs less than wall time.
        limit: The seconds after which one measurement is given up.
        baseline: A folder that holds another version of mrijax, for the study of that name.
        failures: A line for each measurement that raised an error or was given up.
    """

    chosen: tuple[str, ...] = ()
    seed: int = 0
    members: int | None = None
    cache: Path = CACHE
    cpu_time: bool = False
    limit: int = 900
    baseline: str = ""
    failures: list[str] = field(default_factory=list)
    _ours: dict[tuple[Case, Candidate], Measurement | None] = field(default_factory=dict)
    _peers: dict[tuple[Case, tuple[Candidate, ...]], list[Measurement]] = field(
        default_factory=dict
    )

    def cases(self, names: Iterable[str]) -> list[Case]:
        """Those of these cases that were asked for."""
        wanted = [name for name in names if name in self.chosen or not self.chosen]
        return [Case(name, self.seed, self.members, cache=self.cache) for name in wanted]

    def alone(
        self, function: Callable[..., T], *arguments: object, package: str = "", on_cpu: bool = True
    ) -> T | None:
        """Call a function in a new process on one core. A failure is noted, and gives None."""
        subject = ", ".join(str(getattr(one, "name", one))[:60] for one in arguments)
        try:
            with start_pinned(0) as process:
                process.submit(prepare_process, self.limit, package, on_cpu).result()
                return process.submit(function, *arguments).result()
        except BrokenProcessPool:
            failure = f"it crashed, or took over {self.limit} s"
        except Exception as error:  # One broken case must not cost the rest of a long run.
            failure = f"{type(error).__name__}: {error}"
        self.failures.append(f"{function.__name__}({subject}) failed: {failure}")
        print(f"  {self.failures[-1]}", flush=True)
        return None

    def ms(self, run: Run) -> float:
        return run.cpu_ms if self.cpu_time else run.ms

    def measurement(self, case: Case, candidate: Candidate) -> Measurement | None:
        """mrijax, given the equation in one of its forms."""
        if (case, candidate) not in self._ours:
            found = self.alone(measure_ours, case, candidate, package=candidate.package)
            self._ours[case, candidate] = found
            self._log(case, [found] if found else [])
        return self._ours[case, candidate]

    def ours(self, case: Case, candidate: Candidate, target: float | None = None) -> Timing:
        """Our time at a target error, which by default is the case's only one."""
        found = self.measurement(case, candidate)
        return self._fastest([found] if found else [], target or case.targets[0])

    def peer(
        self, case: Case, target: float | None = None, candidates: list[Candidate] | None = None
    ) -> Timing:
        """The time of the fastest candidate, by default among all of the case's peers."""
        candidates = candidates or PEERS[case.name]
        key = case, tuple(candidates)
        if key not in self._peers:
            self._peers[key] = self.alone(measure_peers, case, candidates) or []
            self._log(case, self._peers[key])
        return self._fastest(self._peers[key], target or case.targets[0])

    def _fastest(self, measurements: list[Measurement], target: float) -> Timing:
        reached = [
            Timing(str(one.candidate), self.ms(one.runs[target]), one.compile_seconds)
            for one in measurements
            if target in one.runs and one.runs[target].error <= target
        ]
        return min(reached, key=lambda timing: timing.ms, default=Timing())

    def _log(self, case: Case, measurements: list[Measurement]) -> None:
        for candidate, runs, compile_seconds in measurements:
            for run in runs.values():
                counts = "".join(f", {count:.0f} {name}" for name, count in run.counts.items())
                print(
                    f"  {case.name}, {candidate}: error {run.error:.1e} at rtol "
                    f"{run.tolerance:.1e}, {run.ms:.3g} ms ({run.cpu_ms:.3g} of CPU), "
                    f"{compile_seconds:.1f} s to compile{counts}",
                    flush=True,
                )
