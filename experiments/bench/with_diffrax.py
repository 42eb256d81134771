"""Diffrax, which takes both terms at the pace of the fast one."""

from typing import Any

import diffrax
import jax
import lineax
import optimistix

from experiments.bench.candidate import Candidate, Solver, batched, differentiated
from experiments.workloads import Workload

MAX_STEPS = 100_000
# More than any member's steps, so that the backward pass never recomputes the forward one.
CHECKPOINTS = 4096
# Where stability limits the step, a PI controller has fewer steps rejected.
GAINS: dict[str | None, dict[str, Any]] = {None: {}, "PI": {"pcoeff": 0.4, "icoeff": 0.3}}
SLOW_EVALS_PER_STEP = {"Tsit5": 6, "Dopri8": 13, "KenCarp4": 6}


def build(candidate: Candidate, workload: Workload) -> Solver:
    """The compiled ensemble solve, or its gradient."""
    method, gains = candidate.options["solver"], GAINS[candidate.options.get("controller")]
    if method == "KenCarp4":
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(workload.f_slow), diffrax.ODETerm(workload.f_fast)
        )
    else:
        terms = diffrax.ODETerm(lambda *point: workload.f_slow(*point) + workload.f_fast(*point))
    adjoint = {
        None: diffrax.ForwardMode(),  # a plain loop, the leanest without a gradient
        "checkpointed": diffrax.RecursiveCheckpointAdjoint(CHECKPOINTS),
        "backsolve": diffrax.BacksolveAdjoint(),
    }[candidate.options.get("adjoint")]

    def member(y0: jax.Array, args: jax.Array, ts: jax.Array, tol: Any) -> tuple[Any, Any]:
        solution = diffrax.diffeqsolve(
            terms,
            _solver(method, tol),
            t0=ts[0],
            t1=ts[-1],
            dt0=None,
            y0=y0,
            args=args,
            saveat=diffrax.SaveAt(ts=ts),
            stepsize_controller=diffrax.PIDController(tol, tol, **gains),
            adjoint=adjoint,
            max_steps=MAX_STEPS,
            throw=False,
        )
        return solution.ys, solution.stats["num_steps"] * SLOW_EVALS_PER_STEP[method]

    return batched(differentiated(member) if candidate.gradient else member, candidate.schedule)


def _solver(method: str, tol: Any) -> diffrax.AbstractSolver:
    if method != "KenCarp4":
        return getattr(diffrax, method)()
    # The default chord iteration cannot take a matrix-free solver. Newton's corrects what a short
    # and loose linear solve leaves.
    gmres = lineax.GMRES(rtol=1e-2, atol=1e-3, restart=3)
    newton = optimistix.Newton(10 * tol, 10 * tol, norm=optimistix.rms_norm, linear_solver=gmres)
    return diffrax.KenCarp4(root_finder=newton)
