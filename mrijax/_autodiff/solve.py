"""Give a finished solve its derivatives."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from mrijax._autodiff.checkpoints import nan_unless
from mrijax._autodiff.probe import origins
from mrijax._autodiff.request import Request, Results, Termination
from mrijax._autodiff.slow import pull_back
from mrijax._batching.derivatives import Derivatives, with_derivatives
from mrijax._batching.member import call_per_member
from mrijax._jax.masks import Mask, picked_leaves, with_leaves
from mrijax._jax.trees import count
from mrijax._loop import delays
from mrijax._loop.run import Outcome, run
from mrijax._loop.state import Solver, TracedProblem
from mrijax._slow.equation import Equation

Given = TypeVar("Given")
Known = TypeVar("Known")


def solve_differentiably(solver: Solver, problem: TracedProblem) -> Outcome:
    """`run`, whose states and event times have derivatives by the problem's floats.

    The values are those of a plain solve, whether or not a derivative is taken.
    """
    outcome = call_per_member(partial(run, solver, lax.stop_gradient(problem)))
    request = partial(Request.of, solver, origins(problem))
    problem_leaves = len(jax.tree.leaves(problem))

    def value(given: tuple[TracedProblem, Termination], derivatives: Derivatives) -> Results:
        return call_per_member(partial(_solve_with_probe, request(*given, derivatives)))

    def pullback(
        given: tuple[TracedProblem, Termination],
        cotangent: Results,
        wanted: Mask,
        derivatives: Derivatives,
    ) -> list[Array]:
        asked = request(*given, derivatives)
        return call_per_member(partial(pull_back, asked, wanted[:problem_leaves], cotangent))

    given = problem, Termination.of(outcome)
    return with_derivatives(given, Results.of(outcome), value, pullback).put_in(outcome)


def _solve_with_probe(request: Request) -> Results:
    """The solve that forward mode differentiates."""

    def solve(problem: TracedProblem, _: None) -> tuple[None, Outcome]:
        return None, run(request.solver, problem, request.moves_start)

    _, _, outcome = request.probe.along(solve, request.problem, None, None)
    plain = request.termination
    sound = Termination.of(outcome).equals(plain) | plain.failed
    results = Results.of(outcome)
    # Where both solves failed, this one may still have missed a save that the plain one reached.
    rows = count(jnp.arange(len(results.ys)))
    is_missed = (rows >= outcome.saved) & (rows < plain.saved)
    ys = jax.vmap(nan_unless)(sound & ~is_missed, results.ys)
    return nan_unless(sound, results)._replace(ys=ys)


def following_times(equation: Equation, at: Array, times: Array, states: Array) -> Array:
    """The states, each moving along the solution as its time does. f is evaluated at `at`."""
    given = times, states, equation, lax.stop_gradient(at)

    def value(given: tuple[Array, Array, Equation, Array], derivatives: Derivatives) -> Array:
        times, states, equation, at = given
        by_times = any(mask[0] for mask in derivatives.masks)
        if not by_times:
            return states
        shift = partial(delays.shift, equation, order=derivatives.order)
        return states + jax.vmap(shift)(at, states, delays.change_in(times))

    return with_derivatives_from(value, given, known=states)


def with_derivatives_of(compute: Callable[[], Known], known: Known) -> Known:
    """`compute()`, whose value is `known` already. Only a derivative computes it again.

    `compute` is a pytree, whose leaves are the values that it closes over.
    """

    def value(compute: Callable[[], Known], _: Derivatives) -> Known:
        return compute()

    return with_derivatives_from(value, compute, known)


def with_derivatives_from(
    value: Callable[[Given, Derivatives], Known], given: Given, known: Known
) -> Known:
    """`known`, with the derivatives that JAX finds for `value(given, derivatives)`."""
    return with_derivatives(given, known, value, partial(_by_vjp, value))


def _by_vjp(
    value: Callable[[Given, Derivatives], Known],
    given: Given,
    cotangent: Known,
    wanted: Mask,
    derivatives: Derivatives,
) -> list[Array]:
    """The pullback of a program that JAX can differentiate in reverse mode itself."""

    def of_wanted(*moved: Array) -> Known:
        return value(with_leaves(given, wanted, moved), derivatives)

    _, pull = jax.vjp(of_wanted, *picked_leaves(given, wanted))
    return list(pull(cotangent))
