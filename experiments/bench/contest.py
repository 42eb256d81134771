"""Find the best candidate of each library on one case, and make the rows of its table."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from importlib.util import find_spec

from experiments.bench import lineup
from experiments.bench.candidate import Candidate, Task
from experiments.bench.case import Case
from experiments.bench.measure import Job, Measurement, measure
from experiments.bench.process import available_cores, run_pinned
from experiments.bench.reference import load_reference
from experiments.bench.search import Run, index_of, tolerance_at
from experiments.bench.store import Store

# The names that `--solvers` takes, and their rows in the table.
SOLVERS = {
    "diffrax": "Diffrax",
    "mristep": "MRIStep",
    "mrijax": "mrijax",
    "default": "mrijax, no options",
    "vmap": "mrijax, plain vmap",
    "two-cores": "mrijax, two cores",
    "diffrax-gradient": "Diffrax, gradient",
    "gradient": "mrijax, gradient",
}
FORWARD_OF_GRADIENT = "mrijax, forward at that tolerance"
GRADIENT_WORKLOADS, DIFFRAX_GRADIENT_WORKLOADS = ("hybrid", "kpr"), ("hybrid",)
# A candidate whose stored cost is this many times the best is not tried again. The margin is wide
# because the machine may have been busier then.
HOPELESS = 2.0
FORWARD, GRADIENT = Task(), Task(gradient=True)


@dataclass(frozen=True)
class Row:
    """A timed candidate. `remembered` marks one that was not timed again in this run."""

    name: str
    candidate: Candidate
    measurement: Measurement
    timing: Run
    remembered: bool = False


class Contest:
    """Measures the chosen `solvers`. The others appear as last measured, if they ever were."""

    def __init__(self, case: Case, device: str, solvers: Collection[str]) -> None:
        self.case, self.solvers, self.store = case, solvers, Store(case, device)
        self.rows: list[Row] = []
        self.notes: list[str] = []
        self.uncertainties: dict[str, float] = {}

    def hold(self) -> None:
        """Fill `rows`, `notes` and `uncertainties`."""
        name = self.case.workload
        self._check_reference(FORWARD)
        diffrax = self._race("diffrax", lineup.diffrax_candidates(name))
        if find_spec("sundials4py") and find_spec("numba"):
            self._race("mristep", lineup.mristep_candidates(name))
        elif lineup.mristep_candidates(name):
            self._skip("mristep", "it needs sundials4py and Numba, on Python 3.12 or later")
        ours = self._race("mrijax", lineup.mrijax_candidates(name), needed=self._builds_on_ours())
        self._race("default", [lineup.MRIJAX_DEFAULT])
        if ours:
            self._vary(ours)
        if name in DIFFRAX_GRADIENT_WORKLOADS:
            if diffrax:
                candidates = lineup.diffrax_gradient_candidates(diffrax.candidate)
                self._race("diffrax-gradient", candidates, GRADIENT, diffrax.measurement.index)
            else:
                self._skip("diffrax-gradient", "it builds on the diffrax row")
        if ours and name in GRADIENT_WORKLOADS and "gradient" in self.solvers:
            gradient = self._race("gradient", [ours.candidate], GRADIENT, ours.measurement.index)
            if gradient:
                self._time(FORWARD_OF_GRADIENT, ours.candidate, FORWARD, gradient.measurement.index)

    def _builds_on_ours(self) -> bool:
        return any(solver in self.solvers for solver in ("vmap", "two-cores", "gradient"))

    def _vary(self, ours: Row) -> None:
        index = ours.measurement.index
        if "vmap" in self.solvers:
            self._time(SOLVERS["vmap"], replace(ours.candidate, schedule="vmap"), FORWARD, index)
        if not self.store.device.startswith("CPU") or available_cores() < 2:
            self._skip("two-cores", "it needs a CPU run with two cores")
        elif "two-cores" in self.solvers:
            self._time(SOLVERS["two-cores"], ours.candidate, Task(cores=2), index)

    def _race(
        self,
        solver: str,
        candidates: list[Candidate],
        task: Task = FORWARD,
        start: int | None = None,
        needed: bool = False,
    ) -> Row | None:
        """Add a row for the fastest of `candidates`, each at its own loosest tolerance."""
        remembered = solver not in self.solvers and not needed
        if remembered:
            stored = {candidate: self.store.load(candidate, task) for candidate in candidates}
        else:
            self._check_reference(task)
            stored = self._search_all(candidates, task, start or index_of(self.case.target))
        rows = [
            Row(SOLVERS[solver], candidate, found, found.timing, remembered)
            for candidate, found in stored.items()
            if found and found.timing
        ]
        if not rows:
            if candidates:
                self._skip(solver, f"no tolerance reached an error of {self.case.target:.0e}")
            return None
        self.rows.append(min(rows, key=lambda row: row.timing.cost))
        return self.rows[-1]

    def _search_all(
        self, candidates: list[Candidate], task: Task, start: int
    ) -> dict[Candidate, Measurement | None]:
        hints = {candidate: self.store.hint(candidate, task) for candidate in candidates}
        found: dict[Candidate, Measurement | None] = {}
        best_cost = math.inf
        for candidate in sorted(candidates, key=lambda each: _cost_per_member(hints[each])):
            stored, hint = self.store.load(candidate, task), hints[candidate]
            if stored and stored.runs[stored.index].cost > HOPELESS * best_cost:
                continue
            first, known = hint.index if hint else start, stored.runs if stored else {}
            job = Job(self.case, candidate, task, first, best_cost=best_cost, known=known)
            measurement = self._measure(job)
            self.store.save(candidate, task, measurement)
            found[candidate] = measurement
            if measurement.timing:
                best_cost = min(best_cost, measurement.timing.cost)
        return found

    def _time(self, name: str, candidate: Candidate, task: Task, index: int) -> None:
        measurement = self._measure(Job(self.case, candidate, task, index, search=False))
        self.rows.append(Row(name, candidate, measurement, measurement.runs[index]))

    def _measure(self, job: Job) -> Measurement:
        measurement = run_pinned(measure, job, cores=job.task.cores)
        run = measurement.runs[measurement.index]
        print(
            f"{self.case.workload}: {job.candidate.library}{' gradient' * job.task.gradient} "
            f"({job.candidate.settings}) at {tolerance_at(measurement.index):.1e}: "
            f"error {run.error:.1e}, {1e3 * run.cost / measurement.members:.3g} ms per member"
            f"{' on two cores' * (job.task.cores == 2)}{'' if measurement.timing else ', dropped'}",
            flush=True,
        )
        return measurement

    def _check_reference(self, task: Task) -> None:
        kind = "gradient" if task.gradient else "solution"
        if kind not in self.uncertainties:
            self.uncertainties[kind] = run_pinned(_uncertainty, self.case, task.gradient)

    def _skip(self, solver: str, reason: str) -> None:
        if solver in self.solvers:
            self.notes.append(f'No row "{SOLVERS[solver]}": {reason}.')
            print(f"{self.case.workload}: {self.notes[-1]}", flush=True)


def _uncertainty(case: Case, gradient: bool) -> float:
    return load_reference(case, gradient).uncertainty


def _cost_per_member(measurement: Measurement | None) -> float:
    if measurement is None:
        return math.inf
    return measurement.runs[measurement.index].cost / measurement.members
