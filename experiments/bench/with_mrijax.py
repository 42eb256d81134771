"""This package, under its default controller."""

from typing import Any

import jax

import mrijax
from experiments.bench.candidate import (
    ENSEMBLE_OPTIONS,
    MEMBER_AXES,
    Candidate,
    Solver,
    batched,
    differentiated,
)
from experiments.workloads import Workload


def member_solver(workload: Workload, **options: Any) -> Solver:
    """The solve of one member; `options` go to `mrijax.solve`.

    Like the peers, it has `atol = rtol`, unless there are no options at all.
    """

    def member(y0: jax.Array, args: jax.Array, ts: jax.Array, tol: Any) -> tuple[Any, Any]:
        given = {"rtol": tol, "atol": tol, **options} if options else {"rtol": tol}
        if "stops" in given:
            given["stops"] = ts
        solution = mrijax.solve(workload.f_slow, workload.f_fast, y0, ts, args, **given)
        return solution.ys, solution.stats.slow_evals

    return member


def build(candidate: Candidate, workload: Workload) -> Solver:
    """The ensemble solve, or its gradient."""
    options = dict(candidate.options)
    layout = {name: options.pop(name) for name in ENSEMBLE_OPTIONS if name in options}
    member = member_solver(workload, **options)
    if candidate.gradient:
        member = differentiated(member)
    if candidate.schedule == "ensemble":
        return mrijax.ensemble(member, in_axes=MEMBER_AXES, **layout)
    return batched(member, candidate.schedule)
