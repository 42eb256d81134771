"""Count the launches, waits, registers and spills of the programs that a GPU would run.

XLA compiles for the named device, and a run of the same program on the CPU tells how often each
loop turns. mrijax and Diffrax each get the loosest tolerance that reaches the benchmark's error.
These are counts, not timings.
"""

import argparse
import os
from collections import Counter
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

import mrijax
from experiments.bench.case import Case
from experiments.bench.measure import Runner
from experiments.bench.report import markdown_table
from experiments.bench.search import TIGHTEST, index_of, tolerance_at
from experiments.bench.solvers import OURS, Candidate
from experiments.gpu_report import compiler, thunks
from experiments.gpu_report.trips import Labeller, count_trips, marked
from experiments.workloads import WORKLOADS

Row = dict[str, Any]
SMALL = ("brusselator", "kpr")
PEERS = {
    "brusselator": Candidate("Diffrax", "Tsit5 with PI control", "vmap"),
    "kpr": Candidate("Diffrax", "Tsit5", "vmap"),
    "hybrid": Candidate("Diffrax", "Tsit5", "vmap"),
}


def host_work(lowered: Any, trips: Counter[str], **options: Any) -> Row:
    """The launches and waits of one solve."""
    total = thunks.tally(thunks.read(compiler.compile_to_text(lowered, **options)), trips)
    return {"Launches": total["Launches"], "Waits": total["Waits"]}


def kernel_row(name: str, bits: int, architecture: str) -> Row:
    """`schedule="kernel"`, with no other option."""
    with jax.enable_x64(bits == 64):
        f_slow, f_fast, y0, args, ts = WORKLOADS[name]()
        solve = mrijax.ensemble(
            lambda y0, args: mrijax.solve(f_slow, f_fast, y0, ts, args).ys, schedule="kernel"
        )
        lowered = compiler.lower(solve, (y0, args), architecture)
        found = host_work(lowered, Counter()) | compiler.kernel_resources(lowered, architecture)
    return {"Workload": name, "Precision": f"float{bits}"} | found


def lockstep_row(case: Case, candidate: Candidate, architecture: str) -> Row:
    """The program that a GPU runs by default."""
    runner, workload = Runner(case.sample, candidate), case.build()
    index = runner.loosest(index_of(case.target)) or TIGHTEST
    arguments = workload.y0, workload.args, workload.ts, np.float64(tolerance_at(index))
    solve = candidate.build(case.workload, workload)
    row = {
        "Workload": case.workload,
        "Members": len(workload.args),
        "Solver": f"{candidate.library} {candidate.method}".strip(),
        "Error": runner.error_at(index),
    }
    lowered = compiler.lower(Labeller()(solve), arguments, architecture)
    row |= host_work(lowered, count_trips(solve, arguments)[1])
    if candidate == OURS and case.workload == "kpr":
        solve = OURS.build(case.workload, workload._replace(f_fast=marked(workload.f_fast)))
        calls = count_trips(lambda *x: solve(*x)[1]["fast_evals"], arguments)
        row["Fast calls in turn, over the costliest member's"] = (
            calls[1]["marks"] / calls[0][0].max()
        )
    return row


def show(heading: str, rows: Iterable[Row]) -> None:
    """Print each row as it is found, since that takes minutes, and then the table."""
    found = []
    for row in rows:
        print(markdown_table([row]).splitlines()[-1], flush=True)
        found.append(row)
    if found:
        print(f"\n## {heading}\n\n{markdown_table(found)}\n", flush=True)


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(prog="python -m experiments.gpu_report", description=__doc__)
    parser.add_argument("--device", choices=compiler.DEVICES, default="sm_90")
    parser.add_argument("--workload", choices=PEERS, action="append", help="by default, all")
    options = parser.parse_args()
    if compiler.ptxas() is None:
        parser.error("the CUDA compiler is missing; `make gpu-report` installs it")
    jax.config.update("jax_platforms", "cpu")
    # A callback can wait for ever on the only thread of a pinned process, if dispatch holds it.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    os.environ["EQX_ON_ERROR"] = "off"  # Diffrax's checks call the host, which needs a real device.
    print(f"{compiler.DEVICES[options.device].name}, JAX {jax.__version__}.", flush=True)
    names, device = options.workload or list(PEERS), options.device
    small = [name for name in names if name in SMALL]
    show("One kernel", (kernel_row(name, bits, device) for name in small for bits in (32, 64)))
    pairs = [(Case(name), one) for name in names for one in (OURS, PEERS[name])]
    show("Lockstep, in float64", (lockstep_row(*pair, device) for pair in pairs))


if __name__ == "__main__":
    main()
