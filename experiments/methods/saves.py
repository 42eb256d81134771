"""What many saves cost, and how their error compares with that at the ends of steps."""

import jax
import numpy as np

import mrijax
from experiments.workloads import WORKLOADS
from mrijax.problems import Problem, kpr
from mrijax.tuning import relative_error

SAVES, MOST_STEPS = 1001, 2000


def row(problem: Problem, tolerance: float) -> str:
    """One line of the table."""

    def run(ts: np.ndarray) -> mrijax.Solution:
        terms = problem.f_slow, problem.f_fast, problem.y0, ts, problem.args
        return mrijax.solve(*terms, rtol=tolerance, atol=tolerance, history=MOST_STEPS)

    def error(solution: mrijax.Solution, rows: int) -> float:
        reference = problem.reference(solution.ts[:rows])
        return float(relative_error(solution.ys[:rows], reference, "pointwise"))

    first, last = float(problem.ts[0]), float(problem.ts[-1])
    sparse, dense = run(np.array([first, last])), run(np.linspace(first, last, SAVES))
    # Saves do not move the steps, so these ones fall on their ends.
    assert sparse.history is not None
    at_ends = run(np.append(first, np.nan_to_num(sparse.history.t, nan=last)))
    ratios = (
        int(dense.stats.slow_evals) / int(sparse.stats.slow_evals),
        int(dense.stats.fast_evals) / int(sparse.stats.fast_evals),
        error(dense, SAVES) / error(at_ends, int(sparse.stats.steps) + 1),
    )
    return f"| {problem.name} | {tolerance:.0e} | " + " | ".join(f"{x:.2f}" for x in ratios) + " |"


def main() -> None:
    """Print a Markdown table."""
    jax.config.update("jax_enable_x64", True)
    f_slow, f_fast, y0, args, ts = WORKLOADS["hybrid"](1)
    print("| Problem | Tolerance | Slow evaluations | Fast evaluations | Error |")
    print("|---|---|---|---|---|")
    for problem in (kpr(), Problem("hybrid", f_slow, f_fast, y0[0], ts, args[0])):
        for tolerance in (1e-4, 1e-6, 1e-8):
            print(row(problem, tolerance), flush=True)


if __name__ == "__main__":
    main()
