"""Find the best candidate of each library on one case, and make the rows of its table."""

from collections.abc import Collection
from importlib.util import find_spec

from experiments.bench import lineup
from experiments.bench.candidate import Candidate
from experiments.bench.case import Case
from experiments.bench.measure import Measurement, measure
from experiments.bench.process import run_pinned
from experiments.bench.reference import load_reference
from experiments.bench.screen import Trial, finalists, screen
from experiments.bench.search import tolerance_at

# The names that `--solvers` takes, and their rows in the table.
SOLVERS = {
    "diffrax": "Diffrax",
    "mristep": "MRIStep",
    "mrijax": "mrijax",
    "default": "mrijax, no options",
    "vmap": "mrijax, plain vmap",
    "diffrax-gradient": "Diffrax, gradient",
    "gradient": "mrijax, gradient",
}
BUILDS_ON = {"vmap": "mrijax", "diffrax-gradient": "diffrax"}
# The forward solve with the settings and the tolerance of the gradient's row.
FORWARD = "forward"
TITLES = SOLVERS | {FORWARD: "mrijax, its forward solve"}
# Each ratio is the time of the first row over that of the second.
RATIOS = {
    "Diffrax / mrijax": ("diffrax", "mrijax"),
    "Diffrax / no options": ("diffrax", "default"),
    "MRIStep / mrijax": ("mristep", "mrijax"),
    "Plain vmap / ensemble": ("vmap", "mrijax"),
    "Gradient / forward": ("gradient", FORWARD),
    "Gradient: Diffrax / mrijax": ("diffrax-gradient", "gradient"),
}


class Contest:
    """Measures the chosen `solvers`, and any that they build on."""

    def __init__(self, case: Case, solvers: Collection[str]) -> None:
        self.case = case
        self.solvers = {*solvers, *(BUILDS_ON[name] for name in solvers if name in BUILDS_ON)}
        self.rows: dict[str, Measurement] = {}
        self.trials: dict[str, list[Trial]] = {}
        self.notes: list[str] = []
        self.uncertainties: dict[str, float] = {}

    def hold(self) -> None:
        """Fill `rows`, `trials`, `notes` and `uncertainties`."""
        name = self.case.workload
        self._race("diffrax", lineup.diffrax_candidates(name))
        if name in lineup.MRISTEP_WORKLOADS and "mristep" in self.solvers:
            if find_spec("sundials4py") and find_spec("numba"):
                self._race("mristep", lineup.mristep_candidates())
            else:
                self.notes.append("MRIStep needs sundials4py and Numba, on Python 3.12 or later.")
        self._race("mrijax", lineup.mrijax_candidates(name))
        self._race("default", [Candidate("mrijax", {}, "ensemble")])
        if "vmap" in self.solvers:
            ours = self.rows["mrijax"]
            plain = ours.candidate.under("vmap")
            self.rows["vmap"] = self._measure(plain, ours.grid_index)
        if name in lineup.DIFFRAX_GRADIENT_WORKLOADS and (peer := self.rows.get("diffrax")):
            candidates = lineup.diffrax_gradient_candidates(peer.candidate)
            self._race("diffrax-gradient", candidates, peer.grid_index)
        self._race("gradient", lineup.mrijax_candidates(name, gradient=True))
        if gradient := self.rows.get("gradient"):
            forward = gradient.candidate._replace(gradient=False)
            self.rows[FORWARD] = self._measure(forward, gradient.grid_index)

    def missed(self, row: str) -> bool:
        """Whether a row is above the error, and so in no ratio. FORWARD has none to reach."""
        return row != FORWARD and not self.rows[row].timing.error <= self.case.target

    def ratios(self) -> dict[str, float]:
        """Those of RATIOS whose rows both reached the error."""
        times = {
            name: row.timing.seconds for name, row in self.rows.items() if not self.missed(name)
        }
        return {
            title: times[above] / times[below]
            for title, (above, below) in RATIOS.items()
            if above in times and below in times
        }

    def _race(self, solver: str, candidates: list[Candidate], guess: int | None = None) -> None:
        """Add a row for the fastest of `candidates`, each at its own loosest tolerance."""
        if solver not in self.solvers or not candidates:
            return
        self._check_reference(candidates[0].gradient)
        entries = [(candidate, guess) for candidate in candidates]
        if candidates[0].library != "mrijax":
            self.trials[solver] = run_pinned(screen, self.case, candidates, guess)
            entries = [(each.candidate, each.grid_index) for each in finalists(self.trials[solver])]
        if not entries:
            self.notes.append(f"{TITLES[solver]} reaches the error at no tolerance.")
            return
        self.rows[solver] = min(
            (self._measure(candidate, guess=start) for candidate, start in entries),
            key=lambda each: (not each.timing.error <= self.case.target, each.timing.cost),
        )

    def _measure(
        self, candidate: Candidate, index: int | None = None, guess: int | None = None
    ) -> Measurement:
        found = run_pinned(measure, self.case, candidate, index, guess)
        run, scale = found.timing, 1e3 / found.members
        print(
            f"{self.case.workload}: {candidate.library}{' gradient' * candidate.gradient} "
            f"({candidate.settings}) at {tolerance_at(found.grid_index):.1e}: "
            f"error {run.error:.1e}, {scale * run.seconds:.3g} ms per member"
            + f" ({scale * run.cost:.3g} of CPU time)"
            * run.shared_core,
            flush=True,
        )
        return found

    def _check_reference(self, gradient: bool) -> None:
        kind = "gradient" if gradient else "solution"
        if kind not in self.uncertainties:
            self.uncertainties[kind] = run_pinned(_uncertainty, self.case, gradient)


def _uncertainty(case: Case, gradient: bool) -> float:
    return load_reference(case, gradient).uncertainty
