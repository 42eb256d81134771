"""The candidates that each library fields. The table shows the fastest of each."""

from itertools import product
from typing import Any

from experiments.bench.candidate import Candidate

# Options of `solve` and `ensemble`. Where a workload has several entries, all are timed.
# `"stops": "ts"` ends steps on the saves, which spares the fast pass that finds them inside a step.
ON_SAVES = {"stops": "ts"}
KPR = {"method": "ERK45a", "fast_method": "Dormand-Prince"} | ON_SAVES
MRIJAX: dict[str, list[dict[str, Any]]] = {
    "hybrid": [{"method": "ERK45a", "fast_method": "Prince-Dormand"}],
    "planets": [{"method": "ERK45a", "fast_method": "Prince-Dormand"} | ON_SAVES],
    "network": [{"method": "ERK45a", "fast_method": "Stabilised-3"} | ON_SAVES],
    "brusselator": [{"method": "MERK43", "fast_method": "Stabilised-4"} | ON_SAVES],
    "kpr": [KPR, KPR | {"schedule": "lockstep", "chunk_size": 256, "lanes": 256}],
}
# The same for the gradient, on the workloads that have that row.
MRIJAX_GRADIENT: dict[str, list[dict[str, Any]]] = {
    "hybrid": [{"method": "ERK45a", "fast_method": "Prince-Dormand"} | ON_SAVES],
    "kpr": [KPR],
}

TSIT5, DOPRI8, KENCARP4 = ({"solver": name} for name in ("Tsit5", "Dopri8", "KenCarp4"))
TSIT5_PI = TSIT5 | {"controller": "PI"}
DIFFRAX = {
    "hybrid": [DOPRI8, TSIT5],
    "planets": [DOPRI8, TSIT5],
    "network": [KENCARP4, TSIT5_PI, TSIT5, DOPRI8],
    "brusselator": [TSIT5_PI, TSIT5, DOPRI8],
    "kpr": [TSIT5, DOPRI8],
}
DIFFRAX_GRADIENT_WORKLOADS = ("hybrid",)
# "checkpointed", its default, also works here, but a full search with it takes many minutes.
DIFFRAX_ADJOINTS = ("backsolve",)

# The right-hand sides of the large workloads exist only in JAX.
MRISTEP_WORKLOADS = ("brusselator", "kpr")
MRISTEP = {
    "method": ("ERK45a", "MERK43", "MERK54"),
    "fast_method": ("Bogacki-Shampine", "Sofroniou-Spaletta", "Dormand-Prince", "Tsitouras"),
    "fast_tolerance": (0.1, 1, 10),
}


def mrijax_candidates(workload: str, gradient: bool = False) -> list[Candidate]:
    """Always `ensemble` of `solve`."""
    table = MRIJAX_GRADIENT if gradient else MRIJAX
    return [Candidate("mrijax", each, "ensemble", gradient) for each in table.get(workload, [])]


def diffrax_candidates(workload: str) -> list[Candidate]:
    """Each solver under both schedules. The first also serves the search for a tolerance."""
    schedules = ("vmap", "lax.map") if workload == "hybrid" else ("lax.map", "vmap")
    return [Candidate("Diffrax", *each) for each in product(DIFFRAX[workload], schedules)]


def diffrax_gradient_candidates(forward: Candidate) -> list[Candidate]:
    """The best forward solve, under each adjoint."""
    return [
        forward._replace(options=forward.options | {"adjoint": adjoint}, gradient=True)
        for adjoint in DIFFRAX_ADJOINTS
    ]


def mristep_candidates() -> list[Candidate]:
    """Every combination of table, fast pair and fast tolerance."""
    return [
        Candidate("MRIStep", dict(zip(MRISTEP, values, strict=True)))
        for values in product(*MRISTEP.values())
    ]
