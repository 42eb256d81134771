"""How time and memory grow with members, time span, unknowns, stages and cores.

Each measurement is in a new process, pinned to one core unless it says otherwise.
"""

import argparse
import inspect
import time
from collections.abc import Callable
from importlib import metadata
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import mrijax
from experiments.bench import diffusion
from experiments.bench.candidate import MEMBER_AXES
from experiments.bench.case import RESULTS, TARGET_ERRORS, Case, loss
from experiments.bench.cores import compare_cores
from experiments.bench.lockstep import count_lanes
from experiments.bench.markdown import Table, markdown_table
from experiments.bench.measure import NO_SPAN
from experiments.bench.process import (
    available_cores,
    device_name,
    peak_megabytes,
    run_pinned,
    timed,
)
from experiments.bench.reference import integrate
from experiments.bench.with_mrijax import member_solver
from experiments.workloads import error

CHUNK_SIZE, CHUNKED_TOLERANCE = 4096, 1e-4
CHECKED_MEMBERS = 64
SMALL_WORKLOADS = ("brusselator", "kpr")
# The tables with the fewest and the most stages.
FAMILIES = {
    "explicit MRI-GARK": ("MRI-GARK-Forward-Euler", "MRI-GARK-ERK45a"),
    "implicit MRI-GARK": ("MRI-GARK-Backward-Euler", "MRI-GARK-ESDIRK46a"),
    "IMEX-MRI-GARK": ("IMEX-MRI-GARK-Euler", "IMEX-MRI-GARK4"),
    "IMEX-MRI-SR": ("IMEX-MRI-SR21", "IMEX-MRI-SR43"),
    "MERK": ("MERK21", "MERK54"),
}


class Options(NamedTuple):
    """`shrink` divides every size. `workloads` limits `gradients`, `cores` and `lockstep`."""

    shrink: int
    workloads: list[str]
    lanes: list[int]

    def cases(self, *names: str) -> list[Case]:
        """Those of `names` that were asked for."""
        cases = [Case(name) for name in names if name in self.workloads]
        if self.shrink == 1:
            return cases
        return [
            Case(c.workload, members=max(run_pinned(_size, c) // self.shrink, 2)) for c in cases
        ]


def members(options: Options) -> Table:
    """Brusselators under `chunk_size`, with rtol 1e-4. Working memory omits inputs and outputs."""
    size = max(100_000 // options.shrink, 1)
    rows = [run_pinned(_solve_in_chunks, count) for count in (size, 10 * size)]
    return _with_growth(rows, "Seconds")


def gradients(options: Options) -> Table:
    """The gradient through `ensemble` under default options, at 1 and 10 times the time span."""
    cases = options.cases("brusselator", "network")
    return [row for case in cases for row in run_pinned(_gradient, case)]


def unknowns(options: Options) -> Table:
    """Reaction-diffusion with implicit diffusion, under ESDIRK34a and preconditioned GMRES."""
    size = diffusion.REFERENCE_POINTS * max(100 // options.shrink, 1)
    return _with_growth([run_pinned(_diffuse, count) for count in (size, 10 * size)], "ms per step")


def stages(options: Options) -> Table:
    """CPU time to compile for KPR, under `FixedStep` since several tables have no embedding."""
    table: Table = []
    for family, methods in FAMILIES.items():
        rows = [{"Family": family, **run_pinned(_compile, method)} for method in methods]
        table += _with_growth(rows, "Compile, s")
    return table


def cores(options: Options) -> Table:
    """The benchmark's `ensemble` on two cores, beside what two separate processes gain there."""
    if available_cores() < 2:
        return [{"Not measured": "this process may use only one core"}]
    return [compare_cores(case) for case in options.cases(*TARGET_ERRORS)]


def lockstep(options: Options) -> Table:
    """The share of the lanes in calls of `f_fast` that a member counts as its own evaluations.

    Fewer lanes waste less, but need more calls one after another.
    """
    return [
        run_pinned(count_lanes, case, sweep, lanes or None)
        for case in options.cases(*SMALL_WORKLOADS)
        for sweep in (False, True)
        for lanes in options.lanes
    ]


STUDIES: dict[str, Callable[[Options], Table]] = {
    study.__name__: study for study in (members, gradients, unknowns, stages, cores, lockstep)
}


def _with_growth(rows: Table, column: str) -> Table:
    return [{**row, "Growth": row[column] / rows[0][column]} for row in rows]


def _solve_in_chunks(count: int) -> dict[str, Any]:
    workload = Case("brusselator", members=count).build()
    y0, args, tolerance = workload.y0, workload.args, np.float64(CHUNKED_TOLERANCE)
    solver = mrijax.ensemble(member_solver(workload), in_axes=MEMBER_AXES, chunk_size=CHUNK_SIZE)
    timed(solver, y0, args, workload.ts * NO_SPAN, tolerance)
    outputs, seconds, _ = timed(solver, y0, args, workload.ts, tolerance)
    peak, held = peak_megabytes(), sum(array.nbytes for array in (y0, args, *outputs)) / 1e6
    _require_finite(outputs[0], f"The solve of {count} Brusselators")
    sample = np.unique(np.linspace(0, count - 1, CHECKED_MEMBERS, dtype=int))
    expected: Any = integrate(workload._replace(y0=y0[sample], args=args[sample]), 1e-11)
    return {
        "Members": count,
        "Error of a sample": error(outputs[0][sample], expected),
        "Peak memory, MB": round(peak),
        "Working memory, MB": round(peak - held),
        "Seconds": seconds,
    }


def _gradient(case: Case) -> Table:
    f_slow, f_fast, y0, args, ts = case.build()
    solver = mrijax.ensemble(
        lambda y0, args, ts: mrijax.solve(f_slow, f_fast, y0, ts, args).ys, in_axes=(0, 0, None)
    )
    gradient = jax.jit(jax.grad(lambda *inputs: loss(solver(*inputs)), argnums=(0, 1)))
    timed(gradient, y0, args, ts * NO_SPAN)
    rows = []
    for span in 1, 10:
        parts, seconds, _ = timed(gradient, y0, args, ts * span)
        for part in parts:
            _require_finite(part, f"The gradient of {case.workload} at {span} times the span")
        size = {"Workload": case.workload, "Members": len(args), "Span": span}
        rows.append(size | {"Peak memory, MB": round(peak_megabytes()), "Seconds": seconds})
    return _with_growth(rows, "Seconds")


def _diffuse(points: int) -> dict[str, Any]:
    jax.config.update("jax_enable_x64", True)
    y0, ts = diffusion.initial_state(points), jnp.linspace(0, 1, 3)
    newton = mrijax.Newton(linear_solver="gmres", preconditioner=diffusion.preconditioner)
    options: dict[str, Any] = {"rtol": 1e-5, "atol": 1e-5, "method": "ESDIRK34a", "newton": newton}

    def solve(ts: jax.Array) -> Any:
        return mrijax.solve(diffusion.diffusion, diffusion.reaction, y0, ts, **options)

    timed(solve, ts * NO_SPAN)
    solution, seconds, _ = timed(solve, ts)
    peak = peak_megabytes()
    solution.raise_for_status()
    steps = int(solution.stats.steps + solution.stats.rejected_steps)
    expected: Any = diffusion.reference(ts)
    return {
        "Unknowns": points,
        "Error": error(solution.ys[None, :, :: points // diffusion.REFERENCE_POINTS], expected),
        "Step attempts": steps,
        "Peak memory, MB": round(peak),
        "ms per step": 1e3 * seconds / steps,
    }


def _compile(method: str) -> dict[str, Any]:
    f_slow, f_fast, y0, args, ts = Case("kpr", members=1).build()
    options: dict[str, Any] = {
        "method": method,
        # One fast pair for all, so that only the coupling table differs.
        "fast_method": "Bogacki-Shampine",
        "controller": mrijax.FixedStep(0.01, 10),
    }
    inputs = f_slow, f_fast, y0[0], ts, args[0]
    solution, _, first = timed(lambda: mrijax.solve(*inputs, **options))
    _, _, second = timed(lambda: mrijax.solve(*inputs, **options))
    solution.raise_for_status()
    count = mrijax.coupling_table(method).stages
    return {"Table": method, "Stages": count, "Compile, s": first - second}


def _size(case: Case) -> int:
    return len(case.build().args)


def _require_finite(values: jax.Array, subject: str) -> None:
    if not np.isfinite(np.asarray(values)).all():
        raise RuntimeError(f"{subject} is not finite: a member failed, so its time means nothing.")


def main() -> None:
    """Run the named studies, and write each as a Markdown table under results/scaling."""
    parser = argparse.ArgumentParser("python -m experiments.bench.scaling", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(STUDIES)}; all by default")
    parser.add_argument("--shrink", type=int, default=1, help="divide every size by this")
    parser.add_argument("--workloads", nargs="+", choices=TARGET_ERRORS, default=[*TARGET_ERRORS])
    parser.add_argument(
        "--lanes", nargs="+", type=int, default=[0], help="for `lockstep`; 0 is the default number"
    )
    arguments = parser.parse_args()
    if min(arguments.lanes) < 0:
        parser.error(f"--lanes must be 0 or more, not {min(arguments.lanes)}")
    if unknown := set(arguments.names) - set(STUDIES):
        parser.error(f"no study named {', '.join(unknown)}; choose from {', '.join(STUDIES)}")
    if arguments.shrink < 1:
        parser.error(f"--shrink must be 1 or more, not {arguments.shrink}")
    release = metadata.version("jax")
    conditions = f"{run_pinned(device_name)}, JAX {release}."
    folder = RESULTS / "scaling" / f"jax-{release}{'-shrunk' * (arguments.shrink > 1)}"
    folder.mkdir(parents=True, exist_ok=True)
    for name in arguments.names or STUDIES:
        began = time.perf_counter()
        table = STUDIES[name](Options(arguments.shrink, arguments.workloads, arguments.lanes))
        body = markdown_table(table) if table else "None of the chosen workloads is in this study."
        text = f"## {name}\n\n{inspect.getdoc(STUDIES[name])}\n{conditions}\n\n{body}\n"
        (folder / f"{name}.md").write_text(text)
        print(f"{text}\n({time.perf_counter() - began:.0f} s)\n", flush=True)
    print(f"Written to {folder}")


if __name__ == "__main__":
    main()
