"""What a gradient costs beside the solve that it differentiates."""

from typing import NamedTuple

import numpy as np

from experiments.bench.benchmark import Benchmark
from experiments.bench.case import WORKLOADS, Case
from experiments.bench.measure import Run, Runner
from experiments.bench.reference import direction, load_sensitivity
from experiments.bench.report import Row, Rows, short
from experiments.bench.search import index_of
from experiments.bench.solvers import batched, by_start_and_args, our_member

CASES = ("boehm", "pollu", "heart_cell", "hybrid", "network")
TOLERANCES = (1e-4, 1e-6, 1e-8)


class Ladder(NamedTuple):
    """One compiled program's run at each of `TOLERANCES`."""

    runs: list[Run]
    compile_seconds: float


def _climb(case: Case, gradient: bool) -> Ladder:
    """Time the solve, or its gradient by every member's start and parameters.

    The error of a gradient is that of the first member's, along one direction.
    """
    ensemble = case.build()
    member = our_member(ensemble, "split" if case.name in WORKLOADS else "")
    along = np.append(*direction(ensemble))

    def judge(values: np.ndarray) -> float:
        return abs(values[0] @ along / load_sensitivity(case) - 1) if gradient else 0.0

    solver = batched(
        by_start_and_args(member) if gradient else member, schedule="", members=len(ensemble.args)
    )
    runner = Runner(solver, ensemble, judge)
    compile_seconds = runner.compile(index_of(TOLERANCES[0]))
    return Ladder([runner.time(index_of(tolerance)) for tolerance in TOLERANCES], compile_seconds)


def gradients(benchmark: Benchmark) -> Rows:
    """The time of a gradient over that of its solve, at three tolerances and in a first call."""
    for case in benchmark.cases(CASES):
        row: Row = {"Model": f"`{case.name}`"}
        solve = benchmark.alone(_climb, case, False)
        gradient = benchmark.alone(_climb, case, True)
        if solve and gradient:
            for forward, backward in zip(solve.runs, gradient.runs, strict=True):
                failed = np.isnan(forward.error + backward.error)
                ratio = np.nan if failed else benchmark.ms(backward) / benchmark.ms(forward)
                row[f"At rtol {short(forward.tolerance)}"] = ratio
                print(
                    f"  {case.name} at rtol {short(forward.tolerance)}: solve "
                    f"{benchmark.ms(forward):.3g} ms, gradient {benchmark.ms(backward):.3g} ms "
                    f"with error {backward.error:.1e}",
                    flush=True,
                )
            row["First call"] = gradient.compile_seconds / solve.compile_seconds
            row["Gradient's first call, s"] = gradient.compile_seconds
            row["Gradient's error at 1e-8"] = short(gradient.runs[-1].error)
        yield row
