"""Check mrijax on a GPU against the CPU, time it beside Diffrax, and print a report to send back.

Each solver runs at the loosest tolerance that reaches an error of SciPy's reference. Then the CPU
solves at that tolerance, and every member is compared. Each measurement has a process of its own,
so a kernel that crashes or hangs costs only its own row.
"""

import argparse
import math
import platform
import sys
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from experiments.bench.benchmark import Benchmark
from experiments.bench.case import CACHE, Case
from experiments.bench.measure import Run, Runner
from experiments.bench.reference import load_reference
from experiments.bench.report import Row, markdown_row, markdown_table, short
from experiments.bench.search import TIGHTEST, index_of
from experiments.bench.solvers import MARKED, SPLIT, WHOLE, Candidate


class Trial(NamedTuple):
    """A case, with enough members to keep a GPU busy, and the two libraries' settings for it."""

    members: int
    ours: Candidate
    diffrax_method: str


TRIALS = {
    "brusselator": Trial(65_536, SPLIT, "Tsit5 with PI control"),
    "kpr": Trial(16_384, SPLIT, "Tsit5"),
    "boehm": Trial(16_384, WHOLE, "Kvaerno5"),
    "pollu": Trial(4096, WHOLE, "Kvaerno5"),
    "learned": Trial(256, MARKED, "Dopri8"),
}
# Rounding differs between devices and may change a member's steps, so two sound results can differ
# by about their error. That of the worst member lies far above the median, which meets the target.
# A wrong index or a race gives a distance near 1.
WORST_DISTANCE = 100


class OnDevice(NamedTuple):
    run: Run
    compile_seconds: float
    values: np.ndarray


def describe_device() -> tuple[str, str]:
    """JAX's default platform, and the name of its first device."""
    return jax.default_backend(), jax.devices()[0].device_kind


def on_device(case: Case, candidate: Candidate) -> OnDevice:
    runner = Runner.of(case, candidate)
    target = case.targets[0]
    compile_seconds = runner.compile(index_of(target))
    point = runner.loosest(target, index_of(target)) or TIGHTEST
    values, _ = runner.solve(point).result
    return OnDevice(runner.time(point), compile_seconds, np.asarray(values))


def distance_from_cpu(case: Case, candidate: Candidate, found: OnDevice) -> float:
    """The largest distance of any member from the CPU's result, which is NaN if one has failed."""
    runner = Runner.of(case, candidate._replace(schedule=""))
    expected = np.asarray(runner.solve(index_of(found.run.tolerance)).result[0])
    members = len(expected)
    gaps = np.abs(found.values - expected).reshape(members, -1).max(axis=1)
    return float(np.max(gaps / np.abs(expected).reshape(members, -1).max(axis=1)))


def check(benchmark: Benchmark, case: Case, candidate: Candidate) -> Row:
    """One row of the report."""
    row: Row = {"Case": f"`{case.name}`", "Members": case.members or "", "Solver": str(candidate)}
    found = benchmark.alone(on_device, case, candidate, on_cpu=False)
    if found is None:
        return row | {"Verdict": "did not run"}
    target = case.targets[0]
    distance = 0.0
    if candidate.library == "mrijax":
        compared = benchmark.alone(distance_from_cpu, case, candidate, found)
        distance = math.nan if compared is None else compared
    sound = found.run.error <= target and distance <= WORST_DISTANCE * target
    return row | {
        "Verdict": "sound" if sound else "WRONG",
        "Error": short(found.run.error),
        "From the CPU": short(distance) if candidate.library == "mrijax" else "",
        "µs per member": 1e3 * found.run.ms,
        "First call, s": found.compile_seconds,
    }


def check_case(benchmark: Benchmark, name: str) -> list[Row]:
    """The kernel, lockstep and Diffrax."""
    trial = TRIALS[name]
    case = Case(name, members=benchmark.members or trial.members, cache=benchmark.cache)
    benchmark.alone(load_reference, case.sample)  # SciPy would be slow with its calls on a GPU.
    candidates = [
        trial.ours._replace(schedule="kernel"),
        trial.ours._replace(schedule="lockstep"),
        Candidate("Diffrax", trial.diffrax_method, "vmap"),
    ]
    rows = []
    for candidate in candidates:
        rows.append(check(benchmark, case, candidate))
        print(markdown_row(rows[-1].values()), flush=True)
    return rows


def _versions() -> str:
    found = [f"Python {platform.python_version()}"]
    for package in ("mrijax", "jax", "jaxlib", "llvmlite", "diffrax"):
        try:
            found.append(f"{package} {version(package)}")
        except PackageNotFoundError:
            found.append(f"no {package}")
    return ", ".join(found)


def run(benchmark: Benchmark, rehearse: bool = False) -> int:
    """Print the report, and return the exit status: 0 only if every row of mrijax is sound."""
    backend, device = benchmark.alone(describe_device, on_cpu=False) or ("none", "no device")
    if backend != "gpu" and not rehearse:
        print(
            f"JAX finds no GPU here (its default device is {device}), so nothing was checked. "
            "`make gpu-report` counts what a GPU would do, and --rehearse runs this on the CPU."
        )
        return 2
    rows = [row for name in benchmark.chosen or TRIALS for row in check_case(benchmark, name)]
    unsound = [row for row in rows if "mrijax" in str(row["Solver"]) and row["Verdict"] != "sound"]
    print(f"\n## mrijax on {device}, in float64\n\n{_versions()}.\n\n{markdown_table(rows)}\n")
    for failure in benchmark.failures:
        print(f"- {failure}")
    print(f"{len(unsound)} of mrijax's rows are not sound. Please send back the whole report.")
    return 1 if unsound else 0


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.gpu_check", description=__doc__)
    parser.add_argument("--case", choices=TRIALS, action="append", help="by default, all")
    parser.add_argument("--members", type=int, help="in place of each case's own number")
    parser.add_argument("--cache", type=Path, default=CACHE, help="the folder of the references")
    parser.add_argument("--rehearse", action="store_true", help="run even if there is no GPU")
    options = parser.parse_args()
    if options.members is not None and options.members < 1:
        parser.error(f"--members must be 1 or more, not {options.members}")
    benchmark = Benchmark(tuple(options.case or ()), members=options.members, cache=options.cache)
    sys.exit(run(benchmark, options.rehearse))


if __name__ == "__main__":
    main()
