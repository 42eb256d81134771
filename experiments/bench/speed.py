"""The studies that compare solvers at equal achieved error. Each takes cases and gives a table."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from experiments.bench.case import NAMES, RESULTS, Case
from experiments.bench.measure import (
    Measurement,
    Runner,
    best_peer,
    compile_time,
    curve,
    measure,
    measure_at,
)
from experiments.bench.process import on_cpu, run_pinned
from experiments.bench.reference import load_reference
from experiments.bench.report import draw
from experiments.bench.search import index_of
from experiments.bench.solvers import (
    GRADIENT_PEERS,
    OUR_GRADIENT,
    OURS,
    PEERS,
    USUAL_GRADIENT,
    Candidate,
)
from experiments.workloads import error

Rows = Iterator[dict[str, Any]]
# The gradient of `planets` has no reference, so it is taken at the forward solve's tolerance.
GRADIENT_REFERENCES, GRADIENT_WORKLOADS = ("hybrid", "kpr"), ("hybrid", "planets", "kpr")


def alone(function: Any, *arguments: Any) -> Any:
    """Call a function in a new process, on one core of the CPU."""
    return run_pinned(on_cpu, function, *arguments)


def time_ratio(case: Case, theirs: Measurement, ours: Measurement, clock: str = "ms") -> float:
    """Their time over ours, or NaN unless both have reached the target."""
    reached = theirs.run.error <= case.target and ours.run.error <= case.target
    return getattr(theirs.run, clock) / getattr(ours.run, clock) if reached else math.nan


def prepare(cases: list[Case]) -> Rows:
    """References, and each peer's tolerance. They are kept on disk, and need no quiet machine."""
    for case in cases:
        for gradient in (False, True)[: 1 + (case.workload in GRADIENT_REFERENCES)]:
            row = {"Workload": case.workload, "Of": "gradient" if gradient else "solution"}
            row["Reference good to"] = alone(load_reference, case.sample, gradient).uncertainty
            if case.workload in (GRADIENT_PEERS if gradient else PEERS):
                row["Fastest peer"] = str(alone(best_peer, case, gradient)[0])
            yield row


def ours(cases: list[Case]) -> Rows:
    """mrijax alone, with no option but its loosest tolerance that reaches the error."""
    for case in cases:
        _, run, compile_seconds, _ = alone(measure, case, OURS)
        row = {"Workload": case.workload, "Tolerance": run.tolerance, "Error": run.error}
        yield row | run.counts | {"CPU ms per member": run.cpu_ms, "Compile, s": compile_seconds}


def speed(cases: list[Case]) -> Rows:
    """The fastest peer's time per member over that of mrijax with no options, on one core."""
    for case in cases:
        theirs = alone(measure, case, *alone(best_peer, case))
        mine = alone(measure, case, OURS)
        yield {
            "Workload": case.workload,
            "Peer": str(theirs.candidate),
            "Ratio": time_ratio(case, theirs, mine),
            "By CPU time": time_ratio(case, theirs, mine, "cpu_ms"),
            "Peer, ms": theirs.run.ms,
            "mrijax, ms": mine.run.ms,
            "Peer's error": theirs.run.error,
            "Our error": mine.run.error,
            "Our rtol": mine.run.tolerance,
            "Peer's compile, s": theirs.compile_seconds,
            "Our compile, s": mine.compile_seconds,
            "Peer, MB": round(theirs.megabytes),
            "mrijax, MB": round(mine.megabytes),
        }


def first(cases: list[Case]) -> Rows:
    """The CPU time that a first call of mrijax spends on tracing and compiling."""
    for case in cases:
        yield {"Workload": case.workload, "Compile, s": alone(compile_time, case, OURS)}


def gradients(cases: list[Case]) -> Rows:
    """The gradient with no options, beside the forward solve at its tolerance, and Diffrax."""
    for case in (one for one in cases if one.workload in GRADIENT_WORKLOADS):
        row: dict[str, Any] = {"Workload": case.workload}
        if case.workload in GRADIENT_REFERENCES:
            mine = alone(measure, case, OUR_GRADIENT)
            forward = alone(measure_at, case, OURS, index_of(mine.run.tolerance))
            row["Error"] = mine.run.error
        else:
            forward = alone(measure, case, OURS)
            mine = alone(measure_at, case, OUR_GRADIENT, index_of(forward.run.tolerance))
        finite = math.isfinite(mine.run.error + forward.run.error)
        usual = alone(compile_time, case, USUAL_GRADIENT)
        row |= {
            "ms": mine.run.ms,
            "Over forward": mine.run.ms / forward.run.ms if finite else math.nan,
            "Compile, s": mine.compile_seconds,
            "Diffrax's compile, s": usual,
            "Compile ratio": mine.compile_seconds / usual,
        }
        if case.workload in GRADIENT_PEERS:
            theirs = alone(measure, case, *alone(best_peer, case, True))
            row |= {"Peer": str(theirs.candidate), "Peer over ours": time_ratio(case, theirs, mine)}
        yield row


def chart(cases: list[Case]) -> Rows:
    """CPU time against error. With all eight workloads, it redraws the manual's picture."""
    curves = {}
    for case in cases:
        peer, index = alone(best_peer, case)
        lines = {"mrijax": alone(curve, case, OURS), str(peer): alone(curve, case, peer, index)}
        curves[case.workload] = lines
        for label, runs in lines.items():
            points = ", ".join(f"{run.cpu_ms:.3g} ms at {run.error:.1e}" for run in runs)
            yield {"Workload": case.workload, "Solver": label, "Points": points}
    folder = RESULTS.parent / "docs/images" if len(curves) == len(NAMES) else RESULTS
    draw(curves, folder / "work_precision.png")


def accelerator(cases: list[Case]) -> Rows:
    """The kernel, lockstep and Diffrax on JAX's default device, each checked against the CPU."""
    for case in (one for one in cases if one.workload in ("brusselator", "kpr", "hybrid")):
        alone(load_reference, case.sample)
        schedules = ("lockstep",) if case.workload == "hybrid" else ("kernel", "lockstep")
        peers = [one for one in PEERS[case.workload] if one.schedule == "vmap"]
        for candidate in [Candidate("mrijax", schedule=one) for one in schedules] + peers:
            run = run_pinned(measure, case, candidate).run
            index = index_of(run.tolerance)
            plain = (
                candidate._replace(schedule="sequential") if candidate not in peers else candidate
            )
            gap = error(
                run_pinned(_saves, case, candidate, index), alone(_saves, case, plain, index)
            )
            row = {"Workload": case.workload, "Solver": str(candidate), "ms per member": run.ms}
            yield row | {"Error": run.error, "Distance from the CPU's result": gap}


def _saves(case: Case, candidate: Candidate, index: int) -> Any:
    return np.asarray(Runner(case.sample, candidate, checked=False).solve(index)[0][0])
