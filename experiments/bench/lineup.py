"""The candidates that each library fields. The table shows the fastest of each."""

from dataclasses import replace
from itertools import product

from experiments.bench.candidate import Candidate

MRIJAX_METHODS = ("ERK45a", "MERK43")
MRIJAX_FAST_METHODS = ("Tsitouras", "Bogacki-Shampine")

# The fastest in a survey of three coupling tables, five fast pairs and three fast tolerances.
MRISTEP_SETTINGS = {
    "brusselator": [
        ("MERK43", "Bogacki-Shampine", "fast tolerance / 10"),
        ("MERK43", "Sofroniou-Spaletta", "fast tolerance / 10"),
    ],
    "kpr": [
        ("ERK45a", "Dormand-Prince", "fast tolerance * 10"),
        ("ERK45a", "Tsitouras", "fast tolerance * 10"),
        ("ERK45a", "Dormand-Prince", None),
    ],
}
TSIT5, TSIT5_PI, DOPRI8 = ("Tsit5", None), ("Tsit5", "PI"), ("Dopri8", None)
DIFFRAX_METHODS: dict[str, list[tuple[str, str | None]]] = {
    "hybrid": [DOPRI8, TSIT5],
    "planets": [DOPRI8, TSIT5],
    "network": [("KenCarp4", None), TSIT5_PI, TSIT5, DOPRI8],
    "brusselator": [TSIT5_PI, TSIT5, DOPRI8],
    "kpr": [TSIT5, DOPRI8],
}
DIFFRAX_ADJOINTS = ("backsolve", "checkpointed")

MRIJAX_DEFAULT = Candidate("mrijax", schedule="ensemble")


def mrijax_candidates(workload: str) -> list[Candidate]:
    """The same for every workload."""
    return [
        Candidate("mrijax", method, fast_method, schedule="ensemble")
        for fast_method, method in product(MRIJAX_FAST_METHODS, MRIJAX_METHODS)
    ]


def diffrax_candidates(workload: str) -> list[Candidate]:
    """The likely winner comes first, so that the others are dropped after a run or two."""
    schedules = ["vmap", "lax.map"] if workload == "hybrid" else ["lax.map", "vmap"]
    return [
        Candidate("Diffrax", method, variant=controller, schedule=schedule)
        for (method, controller), schedule in product(DIFFRAX_METHODS[workload], schedules)
    ]


def diffrax_gradient_candidates(forward: Candidate) -> list[Candidate]:
    """The best forward solve, under each adjoint."""
    return [replace(forward, adjoint=adjoint) for adjoint in DIFFRAX_ADJOINTS]


def mristep_candidates(workload: str) -> list[Candidate]:
    """None for the large workloads, whose right-hand sides exist only in JAX."""
    return [Candidate("MRIStep", *settings) for settings in MRISTEP_SETTINGS.get(workload, [])]
