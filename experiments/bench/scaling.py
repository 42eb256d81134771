"""How time and memory grow with cores, members, time span, unknowns and stages."""

import statistics
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import mrijax
from experiments.bench import diffusion
from experiments.bench.case import Case, loss, subset
from experiments.bench.measure import NO_SPAN, Runner
from experiments.bench.process import available_cores, on_cpu, peak_megabytes, start_pinned, timed
from experiments.bench.reference import integrate, kpr_closed_form
from experiments.bench.search import index_of
from experiments.bench.solvers import MEMBER_AXES, OURS, mrijax_member
from experiments.bench.speed import Rows, alone
from experiments.workloads import error

ROUNDS = 15
# The tables with the fewest and the most stages in each family.
TABLES = [
    ("MRI-GARK-Forward-Euler", "MRI-GARK-ERK45a"),
    ("MRI-GARK-Backward-Euler", "MRI-GARK-ESDIRK46a"),
    ("IMEX-MRI-GARK-Euler", "IMEX-MRI-GARK4"),
    ("IMEX-MRI-SR21", "IMEX-MRI-SR43"),
    ("MERK21", "MERK54"),
]

_solve: Any  # Each process keeps its own between tasks. It gives the seconds and the error.


def cores(cases: list[Case]) -> Rows:
    """Two cores against one, timed in turn. Two separate processes show what the machine has."""
    for case in cases:
        yield {"Workload": case.workload} | _on_cores(_prepare_ensemble, case)


def sweep(cases: list[Case]) -> Rows:
    """KPR over 32 starts, 4 tolerances and 8 gains of a controller, on one core and on two."""
    yield _on_cores(_prepare_sweep, Case("kpr", cases[0].seed, 32))


def _on_cores(prepare: Any, case: Case) -> dict[str, Any]:
    if available_cores() < 2:
        return {"Not measured": "this process may use only one core"}

    def at_once(*processes: ProcessPoolExecutor) -> float:
        runs = [process.submit(_solve_again) for process in processes]
        return statistics.mean(run.result()[0] for run in runs)

    with start_pinned(0) as first, start_pinned(1) as second, start_pinned(0, 1) as both:
        compiling = [one.submit(on_cpu, prepare, case) for one in (first, second)]
        compile_seconds = min(one.result() for one in compiling)
        both.submit(on_cpu, prepare, case).result()
        rounds = [(at_once(first), at_once(first, second), at_once(both)) for _ in range(ROUNDS)]
        achieved = both.submit(_solve_again).result()[1]
    one, side_by_side, two = np.transpose(rounds)
    return {
        "One core, s": float(np.median(one)),
        "Speed-up of ensemble": float(np.median(one / two)),
        "Of two processes": float(np.median(2 * one / side_by_side)),
        "Error on two cores": achieved,
        "Compile, s": compile_seconds,
    }


def _solve_again() -> tuple[float, float]:
    return _solve()


def _prepare_ensemble(case: Case) -> float:
    global _solve
    runner, index = Runner(case, OURS), index_of(case.target)

    def _solve() -> tuple[float, float]:
        run = runner.run(index)
        return run.ms * len(runner.workload.args) / 1e3, run.error

    return runner.compile(index)


def _prepare_sweep(case: Case) -> float:
    global _solve
    f_slow, f_fast, _, beta, span = case.build()
    # Every start lies on a known solution, each at its own time and frequency.
    times = np.linspace(0, 2 * np.pi, len(beta))[:, None] + np.asarray(span)
    exact: Any = np.concatenate(
        [kpr_closed_form(ts, [b]) for ts, b in zip(times, np.asarray(beta), strict=True)]
    )
    grid: Any = np.meshgrid(
        np.arange(len(beta)), [1e-3, 1e-4, 1e-5, 1e-6], np.linspace(0.2, 0.6, 8), indexing="ij"
    )
    start, tolerances, gains = (axis.ravel() for axis in grid)
    inputs = exact[start, 0], times[start], np.asarray(beta)[start], tolerances, gains

    @mrijax.ensemble
    def solver(y0: jax.Array, ts: jax.Array, beta: jax.Array, tol: Any, k1: Any) -> jax.Array:
        options: dict[str, Any] = {"atol": tol, "controller": mrijax.ConstantConstant(k1=k1)}
        return mrijax.solve(f_slow, f_fast, y0, ts, beta, rtol=tol, **options).ys

    def _solve() -> tuple[float, float]:
        ys, seconds, _ = timed(solver, *inputs)
        return seconds, error(ys, exact[start])

    return timed(solver, *inputs)[2] - timed(solver, *inputs)[2]


def memory(cases: list[Case]) -> Rows:
    """Peak memory and CPU time at one size and at ten times that: in members, and in span."""
    if any(case.workload == "brusselator" for case in cases):
        yield from (alone(_in_chunks, members) for members in (100_000, 1_000_000))
    for case in (one for one in cases if one.workload in ("brusselator", "network")):
        yield from alone(_long_gradient, case)


def unknowns(cases: list[Case]) -> Rows:
    """Peak memory and CPU time of implicit diffusion, under ESDIRK34a and preconditioned GMRES."""
    yield from (alone(_diffuse, points) for points in (10_000, 100_000))


def _in_chunks(members: int) -> dict[str, Any]:
    workload = Case("brusselator", members=members).build()
    solver = mrijax.ensemble(mrijax_member(workload), MEMBER_AXES, chunk_size=4096)
    y0, args, ts = workload[2:]
    timed(solver, y0, args, ts * NO_SPAN, 1e-4)
    (ys, _), _, seconds = timed(solver, y0, args, ts, 1e-4)
    row = {"Case": f"{members:,} Brusselators in chunks of 4096", "MB": round(peak_megabytes())}
    _require_finite(ys, row["Case"])
    sample = np.linspace(0, members - 1, 64, dtype=int)
    expected: Any = integrate(subset(workload, sample), 1e-11)
    return row | {"CPU, s": seconds, "Error": error(ys[sample], expected)}


def _long_gradient(case: Case) -> list[dict[str, Any]]:
    f_slow, f_fast, y0, args, ts = case.build()
    solver = mrijax.ensemble(
        lambda y0, args, ts: mrijax.solve(f_slow, f_fast, y0, ts, args).ys, in_axes=(0, 0, None)
    )
    gradient = jax.jit(jax.grad(lambda *inputs: loss(solver(*inputs)), argnums=(0, 1)))
    timed(gradient, y0, args, ts * NO_SPAN)
    rows = []
    for span in 1, 10:
        parts, _, seconds = timed(gradient, y0, args, ts * span)
        name = f"Gradient of {len(args)} members of {case.workload}, at {span} times the span"
        _require_finite(np.append(*parts), name)
        rows.append({"Case": name, "MB": round(peak_megabytes()), "CPU, s": seconds})
    return rows


def _diffuse(points: int) -> dict[str, Any]:
    jax.config.update("jax_enable_x64", True)
    y0, ts = diffusion.initial_state(points), jnp.linspace(0, 1, 3)
    newton = mrijax.Newton(linear_solver="gmres", preconditioner=diffusion.preconditioner)
    options: dict[str, Any] = {"rtol": 1e-5, "atol": 1e-5, "method": "ESDIRK34a", "newton": newton}

    def solve(ts: jax.Array) -> Any:
        return mrijax.solve(diffusion.diffusion, diffusion.reaction, y0, ts, **options)

    timed(solve, ts * NO_SPAN)
    solution, _, seconds = timed(solve, ts)
    row = {"Case": f"Implicit diffusion, {points:,} unknowns", "MB": round(peak_megabytes())}
    solution.raise_for_status()
    expected: Any = diffusion.reference(ts)
    achieved = error(solution.ys[None, :, :: points // diffusion.REFERENCE_POINTS], expected)
    steps = int(solution.stats.steps + solution.stats.rejected_steps)
    return row | {"CPU, s": seconds, "Error": achieved, "Slow steps": steps}


def _require_finite(values: Any, subject: object) -> None:
    if not np.isfinite(np.asarray(values)).all():
        raise RuntimeError(f"{subject}: a member failed, so the figures would mean nothing.")


def stages(cases: list[Case]) -> Rows:
    """The CPU time to compile the tables with the fewest and the most stages of each family."""
    for pair in TABLES:
        fewest, most = (alone(_compile_table, name) for name in pair)
        yield {"Tables": " and ".join(pair), "Fewest, s": fewest, "Most over fewest": most / fewest}


def _compile_table(method: str) -> float:
    f_slow, f_fast, y0, args, ts = Case("kpr", members=1).build()
    # Several tables have no embedding. One fast pair serves all, so that only the table differs.
    options: dict[str, Any] = {"method": method, "fast_method": "Bogacki-Shampine"}
    options["controller"] = mrijax.FixedStep(0.01, 10)
    first, second = (
        timed(lambda: mrijax.solve(f_slow, f_fast, y0[0], ts, args[0], **options))[2] for _ in "12"
    )
    return first - second
