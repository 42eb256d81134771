"""Diffrax's single-rate Runge-Kutta methods."""

import jax

from experiments.bench import solvers
from experiments.bench.equations import Ensemble, Term
from experiments.bench.solvers import Candidate, Counts, Solver


def build(candidate: Candidate, ensemble: Ensemble) -> Solver:
    """The schedule "one system" joins the members of a training case, so that they share steps.

    Under `vmap`, Diffrax holds a gradient by the weights for each member. One system spares that.
    """
    if candidate.schedule != "one system":
        member = _solver(ensemble.f, candidate, ensemble)
        return solvers.for_all_members(member, candidate.schedule, ensemble)
    assert ensemble.weights is not None
    joined = jax.vmap(ensemble.f, in_axes=(None, 0, (None, 0)))
    return solvers.by_weights(
        _solver(joined, candidate, ensemble), lambda solve: solve, ensemble.weights
    )


def _solver(f: Term, candidate: Candidate, ensemble: Ensemble) -> Solver:
    import diffrax
    import lineax
    import optimistix

    name = candidate.method.split()[0]
    # Where stability limits the step, a PI controller has fewer steps rejected.
    gains = {"pcoeff": 0.4, "icoeff": 0.3} if "PI" in candidate.method else {}
    adjoint = {
        "": diffrax.ForwardMode(),  # A plain loop, the leanest without a gradient.
        # More than any member's steps, so that the backward pass never repeats the forward one.
        "checkpointed": diffrax.RecursiveCheckpointAdjoint(4096),
        "backsolve": diffrax.BacksolveAdjoint(),
    }[candidate.adjoint]

    def solve(
        y0: jax.Array, args: jax.Array, ts: jax.Array, tolerance: jax.Array
    ) -> tuple[jax.Array, Counts]:
        terms = diffrax.ODETerm(f)
        method = getattr(diffrax, name)()
        if name == "KenCarp4":
            terms = diffrax.MultiTerm(
                diffrax.ODETerm(ensemble.f_slow), diffrax.ODETerm(ensemble.f_fast)
            )
            # The default chord iteration cannot take a matrix-free solver. Newton's corrects what
            # a short and loose linear solve leaves.
            newton = optimistix.Newton(
                rtol=10 * tolerance,
                atol=10 * tolerance,
                norm=optimistix.rms_norm,
                linear_solver=lineax.GMRES(rtol=1e-2, atol=1e-3, restart=3),
            )
            method = diffrax.KenCarp4(root_finder=newton)
        atol = tolerance * (ensemble.floor or 1.0)
        solution = diffrax.diffeqsolve(
            terms,
            method,
            t0=ts[0],
            t1=ts[-1],
            dt0=None,
            y0=y0,
            args=args,
            saveat=diffrax.SaveAt(ts=ts),
            stepsize_controller=diffrax.PIDController(tolerance, atol, **gains),
            adjoint=adjoint,
            max_steps=100_000,
            throw=False,
        )
        return solution.ys, {"steps": solution.stats["num_steps"]}

    return solve
