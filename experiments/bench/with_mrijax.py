"""This package, under its default controller."""

from typing import Any

import jax

import mrijax
from experiments.bench.candidate import MEMBER_AXES, Candidate, Solver, batched, differentiated
from experiments.workloads import Workload


def member_solver(workload: Workload, **options: Any) -> Solver:
    """The solve of one member; `options` go to `mrijax.solve`."""

    def member(y0: jax.Array, args: jax.Array, ts: jax.Array, tol: Any) -> tuple[Any, Any]:
        solution = mrijax.solve(
            workload.f_slow, workload.f_fast, y0, ts, args, rtol=tol, atol=tol, **options
        )
        return solution.ys, solution.stats.slow_evals

    return member


def build(candidate: Candidate, workload: Workload, gradient: bool) -> Solver:
    """The ensemble solve, or its gradient."""
    methods = {"method": candidate.method, "fast_method": candidate.fast_method}
    member = member_solver(workload, **{name: value for name, value in methods.items() if value})
    if gradient:
        member = differentiated(member)
    if candidate.schedule == "ensemble":
        return mrijax.ensemble(member, in_axes=MEMBER_AXES)
    return batched(member, candidate.schedule)
