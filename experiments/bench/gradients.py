"""What a gradient costs beside the solve that it differentiates."""

from enum import Enum
from typing import NamedTuple

import numpy as np

from experiments.bench.benchmark import Benchmark
from experiments.bench.case import WORKLOADS, Case
from experiments.bench.measure import Run, Runner
from experiments.bench.reference import direction, load_sensitivity
from experiments.bench.report import Row, Rows, short
from experiments.bench.search import index_of
from experiments.bench.solvers import batched, by_args, by_start_and_args, our_member

CASES = ("boehm", "pollu", "heart_cell", "hybrid", "network")
TOLERANCES = (1e-4, 1e-6, 1e-8)


class By(Enum):
    """What each member's gradient is taken by."""

    PARAMETERS = "Parameters"
    START_AND_PARAMETERS = "Start and parameters"


class Ladder(NamedTuple):
    """One compiled program's run at each of `TOLERANCES`."""

    runs: list[Run]
    compile_seconds: float


def _climb(case: Case, by: By | None) -> Ladder:
    """Time a gradient, or with None the solve.

    The error of a gradient is that of the first member's, along one direction.
    """
    ensemble = case.build()
    member = our_member(ensemble, "split" if case.name in WORKLOADS else "")
    along_y0, along_args = direction(ensemble)
    moves_start = by is By.START_AND_PARAMETERS
    along = np.append(along_y0, along_args) if moves_start else along_args.ravel()
    if by is not None:
        member = by_start_and_args(member) if moves_start else by_args(member)

    def judge(values: np.ndarray) -> float:
        if by is None:
            return 0.0
        return abs(values[0] @ along / load_sensitivity(case, moves_start) - 1)

    runner = Runner(batched(member, schedule="", members=len(ensemble.args)), ensemble, judge)
    compile_seconds = runner.compile(index_of(TOLERANCES[0]))
    return Ladder([runner.time(index_of(tolerance)) for tolerance in TOLERANCES], compile_seconds)


def _ratios(benchmark: Benchmark, case: Case, solve: Ladder, gradient: Ladder) -> Row:
    """The columns that compare a gradient with its solve."""
    row: Row = {}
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
    return row


def gradients(benchmark: Benchmark) -> Rows:
    """The time of a gradient over that of its solve, at three tolerances and in a first call."""
    for case in benchmark.cases(CASES):
        solve = benchmark.alone(_climb, case, None)
        for by in By:
            row: Row = {"Model": f"`{case.name}`", "By": by.value}
            gradient = benchmark.alone(_climb, case, by)
            if solve and gradient:
                row |= _ratios(benchmark, case, solve, gradient)
            yield row
