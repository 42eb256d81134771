"""Solve the paper's eight problems in float32 and in float64, with the default options."""

import argparse

import jax

import mrijax
from experiments.paper import tables
from experiments.paper.tables import Row
from mrijax.problems import PROBLEMS, Problem
from mrijax.tuning import relative_error

RTOL = 1e-3


def compare(problem: Problem) -> Row:
    """The largest relative error over the saves, and the slow evaluations, in each precision."""
    reference = problem.reference()
    errors = {}
    row: Row = {"problem": problem.name}
    for name, x64 in (("float32", False), ("float64", True)):
        with jax.enable_x64(x64):
            solution = mrijax.solve(
                problem.f_slow, problem.f_fast, problem.y0, problem.ts, problem.args, rtol=RTOL
            )
            assert solution.ys.dtype == name
            errors[name] = relative_error(solution.ys, reference, "pointwise").item()
            row[f"{name} error"] = f"{errors[name]:.1e}" if solution.success else solution.status
            row[f"{name} slow evals"] = str(solution.stats.slow_evals)
    return row | {"error ratio": f"{errors['float32'] / errors['float64']:.2f}"}


def main() -> None:
    argparse.ArgumentParser(
        "python -m experiments.paper.precision", description=__doc__
    ).parse_args()
    tables.show(f"At rtol = {RTOL:g}", [compare(build()) for build in PROBLEMS.values()])


if __name__ == "__main__":
    main()
