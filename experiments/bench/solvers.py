"""The one signature behind which every library solves an ensemble, and mrijax's side of it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

import mrijax
from experiments.bench.equations import Ensemble, Values, loss
from experiments.costly import Weights

Counts = dict[str, Values]
# From (y0, args, ts, tolerance) to the results and some named counts, for one member or for all.
Solver = Callable[..., tuple[Values, Counts]]
MEMBER_AXES = (0, 0, None, None)


class Candidate(NamedTuple):
    """A library and all its settings but the tolerance.

    Attributes:
        form: How mrijax is given the equation: "split", "marked", or "" for one plain function.
        adjoint: How Diffrax takes a gradient.
        package: A folder that holds another version of mrijax.
    """

    library: str
    method: str = ""
    schedule: str = ""
    form: str = ""
    adjoint: str = ""
    package: str = ""

    def __str__(self) -> str:
        parts = [self.library, self.method, self.schedule, self.form, self.adjoint]
        return ", ".join(filter(None, [*parts, self.package and "baseline"]))


class Unavailable(Exception):
    """A peer cannot be imported or built here. The message says why."""


WHOLE = Candidate("mrijax")
MARKED = Candidate("mrijax", form="marked")
SPLIT = Candidate("mrijax", form="split")


def our_member(ensemble: Ensemble, form: str) -> Solver:
    """mrijax on one member, with no option but the tolerances."""
    if form == "split":
        solve = partial(mrijax.solve, ensemble.f_slow, ensemble.f_fast)
    elif form == "marked":
        assert ensemble.marked is not None
        solve = partial(mrijax.integrate, ensemble.marked())
    else:
        solve = partial(mrijax.integrate, ensemble.f)

    def member(
        y0: jax.Array, args: jax.Array, ts: jax.Array, tolerance: jax.Array
    ) -> tuple[jax.Array, Counts]:
        atol = None if ensemble.floor is None else ensemble.floor * tolerance
        solution = solve(y0, ts, args, rtol=tolerance, atol=atol)
        names = ("slow_evals", "fast_evals", "steps", "rejected_steps", "jacobian_evals")
        return solution.ys, {name: getattr(solution.stats, name) for name in names}

    return member


def batched(member: Solver, schedule: str, members: int) -> Solver:
    """The solver of all members. `schedule` is "vmap", "lax.map", or one of `mrijax.ensemble`."""
    if schedule == "vmap":
        return jax.jit(jax.vmap(member, MEMBER_AXES))
    # Whoever has a single member calls the solver directly.
    if schedule == "lax.map" or (members == 1 and not schedule):
        return jax.jit(partial(_in_turn if members > 1 else _only_member, member))
    return mrijax.ensemble(member, MEMBER_AXES, schedule=schedule or "auto")


def _in_turn(
    member: Solver, y0: jax.Array, args: jax.Array, ts: jax.Array, tolerance: jax.Array
) -> tuple[Values, Counts]:
    return jax.lax.map(lambda own: member(*own, ts, tolerance), (y0, args))


def _only_member(
    member: Solver, y0: jax.Array, args: jax.Array, ts: jax.Array, tolerance: jax.Array
) -> tuple[Values, Counts]:
    return jax.tree.map(lambda x: x[None], member(y0[0], args[0], ts, tolerance))


def by_start_and_args(member: Solver) -> Solver:
    """A member's gradient of `loss` by its `y0` and then its `args`, in place of its saves."""

    def gradient(
        y0: jax.Array, args: jax.Array, ts: jax.Array, tolerance: jax.Array
    ) -> tuple[jax.Array, Counts]:
        def objective(y0: jax.Array, args: jax.Array) -> tuple[jax.Array, Counts]:
            ys, counts = member(y0, args, ts, tolerance)
            return loss(jnp.asarray(ys)), counts

        parts, counts = jax.grad(objective, argnums=(0, 1), has_aux=True)(y0, args)
        return jnp.append(*parts), counts

    return gradient


def by_args(member: Solver) -> Solver:
    """A member's gradient of `loss` by its `args` alone, as in a fit, in place of its saves."""

    def gradient(
        y0: jax.Array, args: jax.Array, ts: jax.Array, tolerance: jax.Array
    ) -> tuple[jax.Array, Counts]:
        def objective(args: jax.Array) -> tuple[jax.Array, Counts]:
            ys, counts = member(y0, args, ts, tolerance)
            return loss(jnp.asarray(ys)), counts

        of_args, counts = jax.grad(objective, has_aux=True)(args)
        return of_args.ravel(), counts

    return gradient


def by_weights(member: Solver, batch: Callable[[Solver], Solver], weights: Weights) -> Solver:
    """The gradient of all members' `loss` by the weights that they share.

    It has the shape of one save of one member, so that it can be judged like one.
    """

    def objective(weights: Weights, *inputs: jax.Array) -> tuple[jax.Array, Counts]:
        solve = batch(lambda y0, args, ts, tolerance: member(y0, (weights, args), ts, tolerance))
        ys, counts = solve(*inputs)
        return loss(jnp.asarray(ys)), counts

    @jax.jit
    def gradient(weights: Weights, *inputs: jax.Array) -> tuple[jax.Array, Counts]:
        parts, counts = jax.grad(objective, has_aux=True)(weights, *inputs)
        return ravel_pytree(parts)[0][None, None], counts

    return partial(gradient, weights)


def for_all_members(member: Solver, schedule: str, ensemble: Ensemble) -> Solver:
    """The solver of what the ensemble asks for: its saves, or else its gradient."""
    batch = partial(batched, schedule=schedule, members=len(ensemble.args))
    if ensemble.weights is None:
        return batch(member)
    return by_weights(member, batch, ensemble.weights)


def ours(ensemble: Ensemble, candidate: Candidate) -> Solver:
    return for_all_members(our_member(ensemble, candidate.form), candidate.schedule, ensemble)
