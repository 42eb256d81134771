"""The other solvers that mrijax is timed against, and which of them are tried on each case."""

from experiments.bench import solvers
from experiments.bench.case import Case
from experiments.bench.equations import Ensemble
from experiments.bench.peers import compiled, etdrk4, runge_kutta, taylor
from experiments.bench.solvers import Candidate, Solver, Unavailable


def _each(library: str, *methods: str) -> list[Candidate]:
    schedules = ("lax.map", "vmap")
    return [Candidate(library, method, schedule) for method in methods for schedule in schedules]


def _under_vmap(*methods: str) -> list[Candidate]:
    """Under `lax.map`, the members could not share the matrix products of a network."""
    return [Candidate("Diffrax", method, "vmap") for method in methods]


CVODE = Candidate("CVODE")
COMPILED = [Candidate("LSODA"), CVODE]
_HEYOKA = [Candidate("heyoka", schedule=f"batches of {size}") for size in (8, 16, 4)]

# The fastest of each list is timed. The likely winner comes first, since the search gives up a
# candidate as soon as it is both slower than the best so far and short of the target.
PEERS = {
    "hybrid": _under_vmap("Dopri8", "Tsit5"),
    "planets": _each("Diffrax", "Dopri8", "Tsit5"),
    "network": _each("Diffrax", "KenCarp4 with GMRES", "Tsit5 with PI control"),
    "chip": _each("Diffrax", "Dopri8"),
    "reactor": [CVODE, Candidate("CVODE", "atol = rtol")],
    "front": _each("ETDRK4", ""),
    "brusselator": _HEYOKA + COMPILED + _each("Diffrax", "Tsit5 with PI control"),
    "kpr": _HEYOKA + COMPILED + _each("Diffrax", "Tsit5"),
    "rober": COMPILED,
    "orego": COMPILED,
    "hires": COMPILED,
    "boehm": COMPILED,
    "heart_cell": COMPILED,
    "pollu": COMPILED,
    "pleiades": [Candidate("heyoka", schedule="batches of 8"), *COMPILED],
    "mechanism": COMPILED,
    "reactor_whole": [CVODE],
    "brusselator_line": [CVODE],
    "brusselator_plane": [CVODE],
    "learned": _under_vmap("Dopri8", "Tsit5"),
    "calcium": _under_vmap("Dopri8", "Tsit5"),
    "calcium_feedback": _under_vmap("Dopri8", "Tsit5"),
    "neural_ode": _under_vmap("Tsit5", "Dopri8"),
    "learned_training": [
        Candidate("Diffrax", "Dopri8", "one system", adjoint="checkpointed"),
        Candidate("Diffrax", "Dopri8", "one system", adjoint="backsolve"),
        Candidate("Diffrax", "Dopri8", "vmap", adjoint="checkpointed"),
    ],
    "neural_ode_training": [
        Candidate("Diffrax", "Tsit5", "vmap", adjoint="checkpointed"),
        Candidate("Diffrax", "Dopri8", "vmap", adjoint="checkpointed"),
        Candidate("Diffrax", "Tsit5", "vmap", adjoint="backsolve"),
    ],
}


def takes_members_in_turn(candidate: Candidate) -> bool:
    """If so, its time per member does not depend on how many there are."""
    return candidate.library in ("CVODE", "LSODA") or candidate.schedule == "lax.map"


def build(candidate: Candidate, case: Case, ensemble: Ensemble) -> Solver:
    """The solver of a whole ensemble. It raises `Unavailable` if that cannot be had here."""
    if candidate.library == "mrijax":
        return solvers.ours(ensemble, candidate)
    if candidate.library in ("CVODE", "LSODA"):
        return compiled.build(candidate, case, ensemble)
    if candidate.library == "ETDRK4":
        return solvers.for_all_members(etdrk4.member(ensemble), candidate.schedule, ensemble)
    try:
        if candidate.library == "heyoka":
            return taylor.build(case.name, int(candidate.schedule.removeprefix("batches of ")))
        return runge_kutta.build(candidate, ensemble)
    except ImportError as error:
        raise Unavailable(f"{error}; the extra `bench` installs it") from error
