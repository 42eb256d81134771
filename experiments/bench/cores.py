"""What a second core gains, on a machine whose speed drifts.

One core and two are timed in turn, many times. So are two one-core processes side by side: they
share nothing but the machine, and so show how much it has to give.
"""

from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

from experiments.bench import lineup
from experiments.bench.case import Case
from experiments.bench.measure import Runner, measure
from experiments.bench.process import run_pinned, start_pinned
from experiments.bench.reference import load_reference

ROUNDS = 31

_runner: Runner  # Each process keeps its own between tasks.


def compare_cores(case: Case) -> dict[str, Any]:
    """Median speed-ups over one core, at the tolerance that the benchmark uses."""
    index = run_pinned(measure, case, lineup.mrijax_candidates(case.workload)[0]).grid_index

    def at_once(*processes: ProcessPoolExecutor) -> float:
        runs = [process.submit(_run, index) for process in processes]
        return float(np.mean([run.result()[0] for run in runs]))

    with start_pinned(0) as first, start_pinned(1) as second, start_pinned(0, 1) as both:
        for ready in [each.submit(_prepare, case, index) for each in (first, second, both)]:
            ready.result()
        rounds = [
            ((at_once(first) + at_once(second)) / 2, at_once(first, second), at_once(both))
            for _ in range(ROUNDS)
        ]
        error = both.submit(_run, index).result()[1]
    alone, side_by_side, together = np.transpose(rounds)
    return {
        "Workload": case.workload,
        "One core, s": float(np.median(alone)),
        "Speed-up of ensemble": float(np.median(alone / together)),
        "Of two processes": float(np.median(2 * alone / side_by_side)),
        "Error on two cores": error,
    }


def _prepare(case: Case, index: int) -> None:
    global _runner
    workload = case.build()
    solver = lineup.mrijax_candidates(case.workload)[0].build(workload)
    _runner = Runner(solver, workload, load_reference(case).values)
    _runner.run(index)


def _run(index: int) -> tuple[float, float]:
    """The time of one more run, and the worst error of all so far."""
    _runner.run(index)
    return _runner.runs[index][-1].seconds, _runner.errors[index]
