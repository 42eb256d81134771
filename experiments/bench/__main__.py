"""Time mrijax, Diffrax and SUNDIALS MRIStep at equal achieved error.

References and tolerances are kept in results/bench-cache, so a second run need not search.
Every time is taken anew. Delete that folder to start afresh.
"""

import argparse
import platform
import sys
import time
from importlib import metadata
from importlib.util import find_spec

from experiments.bench.case import RESULTS, TARGET_ERRORS, Case
from experiments.bench.contest import SOLVERS, Contest
from experiments.bench.process import device_name, run_pinned


def parse_options() -> argparse.Namespace:
    """Read and check the command line."""
    parser = argparse.ArgumentParser(prog="python -m experiments.bench", description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workloads", nargs="+", choices=TARGET_ERRORS, default=[*TARGET_ERRORS])
    parser.add_argument(
        "--solvers",
        nargs="+",
        choices=SOLVERS,
        default=[*SOLVERS],
        help="the rows to time; all by default",
    )
    parser.add_argument("--members", type=int, help="in place of each workload's own size")
    options = parser.parse_args()
    if options.seed < 0:
        parser.error(f"--seed must be 0 or more, not {options.seed}")
    if options.members is not None and options.members < 1:
        parser.error(f"--members must be 1 or more, not {options.members}")
    return options


def main() -> None:
    """Run the benchmark. This process only directs, and never starts a JAX backend."""
    options = parse_options()
    if missing := [name for name in ("diffrax", "matplotlib") if not find_spec(name)]:
        sys.exit(f"The benchmark needs {' and '.join(missing)}: pip install -e '.[bench]'")
    from experiments.bench.report import write_report

    began, device = time.perf_counter(), run_pinned(device_name)
    conditions = {
        "device": device,
        "JAX": metadata.version("jax"),
        "Diffrax": metadata.version("diffrax"),
        "Python": platform.python_version(),
        "seed": options.seed,
    }
    print(f"Running on {device} with JAX {conditions['JAX']}", flush=True)
    contests = [
        Contest(Case(workload, options.seed, options.members), options.solvers)
        for workload in options.workloads
    ]
    for contest in contests:
        contest.hold()
    whole = options.members is None and len(set(options.workloads)) == len(TARGET_ERRORS)
    whole = whole and set(options.solvers) == set(SOLVERS)
    # A partial run must not overwrite the report of a whole one.
    name = f"jax-{conditions['JAX']}-seed-{options.seed}" + ("" if whole else "-partial")
    folder = RESULTS / "bench" / name
    print(f"\n{write_report(contests, conditions, folder)}")
    print(f"Written to {folder}, after {time.perf_counter() - began:.0f} s")


if __name__ == "__main__":
    main()
