"""How time and memory grow with cells, saves, members, time span, unknowns and stages."""

import jax
import jax.numpy as jnp
import numpy as np

import mrijax
from experiments import models, workloads
from experiments.bench import diffusion
from experiments.bench.benchmark import Benchmark
from experiments.bench.case import Case
from experiments.bench.equations import Values, loss
from experiments.bench.measure import NO_SPAN, Run, Runner
from experiments.bench.process import peak_megabytes, timed
from experiments.bench.reference import integrate
from experiments.bench.report import Row, Rows, short
from experiments.bench.search import index_of
from experiments.bench.solvers import MEMBER_AXES, batched, our_member

# The pair 256 and 257 would show a solver that is chosen by size.
CELLS = (10, 30, 100, 256, 257, 1000, 3000, 10_000)
# The tables with the fewest and the most stages in each family.
TABLES = [
    ("MRI-GARK-Forward-Euler", "MRI-GARK-ERK45a"),
    ("MRI-GARK-Backward-Euler", "MRI-GARK-ESDIRK46a"),
    ("IMEX-MRI-GARK-Euler", "IMEX-MRI-GARK4"),
    ("IMEX-MRI-SR21", "IMEX-MRI-SR43"),
    ("MERK21", "MERK54"),
]


def _buffer_bytes(compiled: jax.stages.Compiled) -> int:
    """The working memory and the results of a program, by XLA's own account."""
    analysis = compiled.memory_analysis()
    assert analysis is not None
    return analysis.temp_size_in_bytes + analysis.output_size_in_bytes


def _require_finite(values: Values, subject: str) -> None:
    if not np.isfinite(np.asarray(values)).all():
        raise RuntimeError(f"{subject}: a member failed, so the figures would mean nothing.")


def cells(benchmark: Benchmark) -> Rows:
    """Stiff diffusion with a reaction on a ring, as one function, at rtol 1e-6."""
    for count in CELLS:
        row: Row = {"Cells": count}
        if found := benchmark.alone(_on_a_ring, count):
            run, others = found
            row |= {"µs per cell": 1e3 * benchmark.ms(run) / count} | others
        yield row


def _on_a_ring(count: int) -> tuple[Run, Row]:
    jax.config.update("jax_enable_x64", True)
    ensemble, exact = diffusion.travelling_wave(count)
    solver = jax.jit(batched(our_member(ensemble, form=""), schedule="", members=1))
    inputs = ensemble.y0, ensemble.args, ensemble.ts, np.float64(1e-6)
    compiling = timed(lambda: solver.lower(*inputs).compile())
    runner = Runner(compiling.result, ensemble, lambda ys: ensemble.error(ys, exact))
    run = runner.time(index_of(1e-6))
    return run, {
        "Bytes per cell": _buffer_bytes(compiling.result) // count,
        "Error": short(run.error),
        "First call, s": compiling.cpu_seconds,
    }


def saves(benchmark: Benchmark) -> Rows:
    """The memory of `brusselator_plane` at 10,000 saves: of whole states, and of one number."""
    for saved in ("The whole state", "One number"):
        yield {"Saved": saved} | (benchmark.alone(_save_often, saved == "One number") or {})


def _save_often(one_number: bool) -> Row:
    jax.config.update("jax_enable_x64", True)
    model = models.brusselator_plane()
    ts = np.linspace(model.ts[0], model.ts[-1], 10_000)
    save = (lambda t, y, args: y[0].mean()) if one_number else None

    def solve(y0: jax.Array, args: jax.Array) -> jax.Array:
        return mrijax.integrate(model.f, y0, ts, args, rtol=1e-4, save=save).ys

    compiled = jax.jit(solve).lower(model.y0[0], model.args[0]).compile()
    ys = jax.block_until_ready(compiled(model.y0[0], model.args[0]))
    peak = peak_megabytes()
    _require_finite(ys, "brusselator_plane")
    return {"The solve's buffers, MB": _buffer_bytes(compiled) / 1e6, "The whole process, MB": peak}


def memory(benchmark: Benchmark) -> Rows:
    """Peak memory and CPU time at one size and at ten times that: in members, and in span."""
    if benchmark.cases(["brusselator"]):
        for members in (100_000, 1_000_000):
            yield benchmark.alone(_in_chunks, members) or {}
    for case in benchmark.cases(["brusselator", "network"]):
        yield from benchmark.alone(_long_gradient, case) or []


def _in_chunks(members: int) -> Row:
    name = f"{members:,} Brusselators in chunks of 4096"
    ensemble = Case("brusselator", members=members).build()
    solver = mrijax.ensemble(our_member(ensemble, "split"), MEMBER_AXES, chunk_size=4096)
    timed(solver, ensemble.y0, ensemble.args, ensemble.ts * NO_SPAN, 1e-4)
    solved = timed(solver, ensemble.y0, ensemble.args, ensemble.ts, 1e-4)
    peak = peak_megabytes()
    ys, _ = solved.result
    _require_finite(ys, name)
    sample = np.linspace(0, members - 1, 64, dtype=int)
    error = ensemble.error(ys[sample], integrate(ensemble.subset(sample), 1e-11))
    return {"Case": name, "MB": peak, "CPU, s": solved.cpu_seconds, "Error": short(error)}


def _long_gradient(case: Case) -> list[Row]:
    ensemble = case.build()
    solver = mrijax.ensemble(our_member(ensemble, "split"), MEMBER_AXES)

    def objective(y0: jax.Array, args: jax.Array, ts: jax.Array) -> jax.Array:
        ys, _ = solver(y0, args, ts, 1e-6)
        return loss(ys)

    gradient = jax.jit(jax.grad(objective, argnums=(0, 1)))
    timed(gradient, ensemble.y0, ensemble.args, ensemble.ts * NO_SPAN)
    rows: list[Row] = []
    for span in (1, 10):
        name = f"Gradient of {len(ensemble.args)} members of {case.name}, at {span} times the span"
        solved = timed(gradient, ensemble.y0, ensemble.args, ensemble.ts * span)
        _require_finite(np.append(*solved.result), name)
        rows.append({"Case": name, "MB": peak_megabytes(), "CPU, s": solved.cpu_seconds})
    return rows


def unknowns(benchmark: Benchmark) -> Rows:
    """Peak memory and CPU time of implicit diffusion, under ESDIRK34a and preconditioned GMRES."""
    for points in (10_000, 100_000):
        yield {"Unknowns": points} | (benchmark.alone(_diffuse, points) or {})


def _diffuse(points: int) -> Row:
    jax.config.update("jax_enable_x64", True)
    y0 = diffusion.initial_state(points)
    ts = jnp.linspace(0, 1, 3)
    newton = mrijax.Newton(linear_solver="gmres", preconditioner=diffusion.preconditioner)

    def solve(ts: jax.Array) -> mrijax.Solution:
        return mrijax.solve(
            diffusion.diffusion,
            diffusion.reaction,
            y0,
            ts,
            rtol=1e-5,
            atol=1e-5,
            method="ESDIRK34a",
            newton=newton,
        )

    timed(solve, ts * NO_SPAN)
    solved = timed(solve, ts)
    peak = peak_megabytes()
    solution = solved.result
    solution.raise_for_status()
    coarse = solution.ys[None, :, :: points // diffusion.REFERENCE_POINTS]
    return {
        "MB": peak,
        "CPU, s": solved.cpu_seconds,
        "Error": short(workloads.error(coarse, jnp.asarray(diffusion.reference(ts)))),
        "Slow steps": int(solution.stats.steps + solution.stats.rejected_steps),
    }


def stages(benchmark: Benchmark) -> Rows:
    """The CPU time to compile the tables with the fewest and the most stages of each family."""
    for pair in TABLES:
        fewest, most = (benchmark.alone(_compile_table, name) or np.nan for name in pair)
        yield {"Tables": " and ".join(pair), "Fewest, s": fewest, "Most over fewest": most / fewest}


def _compile_table(method: str) -> float:
    jax.config.update("jax_enable_x64", True)
    kpr = workloads.kpr(members=1)

    def solve() -> mrijax.Solution:
        # Several tables have no embedding. One fast pair serves all, so only the table differs.
        return mrijax.solve(
            kpr.f_slow,
            kpr.f_fast,
            kpr.y0[0],
            kpr.ts,
            kpr.args[0],
            method=method,
            fast_method="Bogacki-Shampine",
            controller=mrijax.FixedStep(0.01, 10),
        )

    first = timed(solve)
    second = timed(solve)
    return first.cpu_seconds - second.cpu_seconds
