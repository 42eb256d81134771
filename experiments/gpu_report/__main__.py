"""Count the launches, waits, registers and spills of the programs that a GPU would run.

XLA compiles for the named device, and a run of the same program on the CPU tells how often each
loop turns. mrijax and Diffrax each get the loosest tolerance that reaches the benchmark's error.
These are counts, not timings.
"""

import argparse
import os
from collections import Counter
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np

import mrijax
from experiments import models, workloads
from experiments.bench import peers
from experiments.bench.case import Case
from experiments.bench.measure import Runner
from experiments.bench.report import Row, markdown_row, markdown_table, short
from experiments.bench.search import TIGHTEST, index_of, tolerance_at
from experiments.bench.solvers import SPLIT, Candidate
from experiments.gpu_report import compiler, thunks
from experiments.gpu_report.trips import Labeller, count_trips, marked

IN_ONE_KERNEL = ("brusselator", "kpr", "boehm", "pollu")
IN_LOCKSTEP = {
    "brusselator": Candidate("Diffrax", "Tsit5 with PI control", "vmap"),
    "kpr": Candidate("Diffrax", "Tsit5", "vmap"),
    "hybrid": Candidate("Diffrax", "Tsit5", "vmap"),
}


def host_work(lowered: jax.stages.Lowered, trips: Counter[str]) -> Row:
    """The launches and waits of one solve."""
    total = thunks.tally(thunks.read(compiler.compile_to_text(lowered)), trips)
    return {"Launches": total["Launches"], "Waits": total["Waits"]}


def kernel_row(name: str, bits: int, architecture: str) -> Row:
    """`schedule="kernel"`, with no other option. A published model is given as one function."""
    with jax.enable_x64(bits == 64):
        problem = (models.MODELS | workloads.WORKLOADS)[name]()

        def member(y0: jax.Array, args: jax.Array) -> jax.Array:
            if isinstance(problem, models.Model):
                return mrijax.integrate(problem.f, y0, problem.ts, args).ys
            return mrijax.solve(problem.f_slow, problem.f_fast, y0, problem.ts, args).ys

        inputs = jnp.asarray(problem.y0), jnp.asarray(problem.args)
        lowered = compiler.lower(mrijax.ensemble(member, schedule="kernel"), inputs, architecture)
    row: Row = {"Workload": f"`{name}`", "Precision": f"float{bits}"}
    row |= host_work(lowered, Counter())
    row |= compiler.kernel_resources(lowered, architecture)
    return row


def lockstep_row(case: Case, candidate: Candidate, architecture: str) -> Row:
    """The program that a GPU runs by default."""
    (target,) = case.targets
    runner = Runner.of(case.sample, candidate)
    point = runner.loosest(target, index_of(target)) or TIGHTEST
    ensemble = case.build()
    arguments = ensemble.y0, ensemble.args, ensemble.ts, np.float64(tolerance_at(point))
    solve = peers.build(candidate, case, ensemble)
    row: Row = {
        "Workload": f"`{case.name}`",
        "Members": len(ensemble.args),
        "Solver": f"{candidate.library} {candidate.method}".strip(),
        "Error": short(runner.first_run(point).error),
    }
    lowered = compiler.lower(Labeller()(solve), arguments, architecture)
    _, trips = count_trips(solve, arguments)
    row |= host_work(lowered, trips)
    if candidate == SPLIT and case.name == "kpr":
        assert ensemble.f_fast is not None
        counted = peers.build(SPLIT, case, ensemble._replace(f_fast=marked(ensemble.f_fast)))
        (needed,), trips = count_trips(lambda *x: counted(*x)[1]["fast_evals"], arguments)
        row["Fast calls in turn, over the costliest member's"] = trips["marks"] / needed.max()
    return row


def show(heading: str, rows: Iterable[Row]) -> None:
    """Print each row as it is found, since that takes minutes, and then the table."""
    found = []
    for row in rows:
        print(markdown_row(row.values()), flush=True)
        found.append(row)
    if found:
        print(f"\n## {heading}\n\n{markdown_table(found)}\n", flush=True)


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(prog="python -m experiments.gpu_report", description=__doc__)
    parser.add_argument("--device", choices=compiler.DEVICES, default="sm_90")
    every = list(dict.fromkeys([*IN_ONE_KERNEL, *IN_LOCKSTEP]))
    parser.add_argument("--workload", choices=every, action="append", help="by default, all")
    parser.add_argument("--only-kernel", action="store_true", help="leave out the lockstep table")
    options = parser.parse_args()
    if compiler.ptxas() is None:
        parser.error("the CUDA compiler is missing; `make gpu-report` installs it")
    jax.config.update("jax_platforms", "cpu")
    # A callback can wait for ever on the only thread of a pinned process, if dispatch holds it.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    os.environ["EQX_ON_ERROR"] = "off"  # Diffrax's checks call the host, which needs a real device.
    print(f"{compiler.DEVICES[options.device].name}, JAX {jax.__version__}.", flush=True)
    names = options.workload or every
    device = options.device
    small = [name for name in names if name in IN_ONE_KERNEL]
    show("One kernel", (kernel_row(name, bits, device) for name in small for bits in (32, 64)))
    if not options.only_kernel:
        rows = (
            lockstep_row(Case(name), candidate, device)
            for name in names
            if name in IN_LOCKSTEP
            for candidate in (SPLIT, IN_LOCKSTEP[name])
        )
        show("Lockstep, in float64", rows)


if __name__ == "__main__":
    main()
