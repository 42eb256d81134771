"""Run mrijax on all the draws of a case at once."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import mrijax
from experiments.search.cases import Case
from experiments.search.family import Field, Outcome, Wrapper, unwrapped

# These bounds are below the defaults, so that a solve which crawls fails in about a second.
_MAX_STEPS = 200_000
_MAX_TOTAL_FAST_STEPS = 2_000_000
# A network of this width costs some hundred times as much as the rest of any family's equation.
_NETWORK_WIDTH = 96


class Trial(NamedTuple):
    """What mrijax made of one draw."""

    outcome: Outcome
    success: bool
    status: mrijax.Status
    derivative: float  # Of `total`, by the draw's parameter. It is zero if the case takes none.


def is_supported(case: Case) -> bool:
    """The search also runs on releases that have only `solve`."""
    needs = {"split": "solve", "whole": "integrate", "marked": "slow", "found": "slow"}
    return hasattr(mrijax, needs[case.call])


def parameter_of(case: Case, index: int) -> np.ndarray:
    """The draws take the family's parameters in turn. This is a unit vector along one of them."""
    count = max(len(case.family.parameters), 1)
    return np.eye(count)[index % count]


def total(ys: np.ndarray | Array) -> np.ndarray | Array:
    """The quantity that is differentiated. Its weights differ, so that no conserved sum hides."""
    last = ys[-1]
    return last @ (1 / np.arange(1.0, 1 + len(last)))


def run(case: Case, draws: dict[int, tuple]) -> dict[int, Trial]:
    """The trial of each draw, by its index. One program is compiled."""
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *draws.values())
    parameters = np.array([parameter_of(case, index) for index in draws])
    with jax.enable_x64(not case.float32):
        program = jax.jit(jax.vmap(partial(_solution_and_derivative, case)))
        solutions, derivatives = program(batch, parameters)
        ys = np.asarray(jax.vmap(_saves)(solutions), dtype=float)
        success = np.asarray(solutions.success)
    final_times = np.asarray(solutions.t_final, dtype=float)
    codes = np.asarray(solutions.code)
    derivatives = np.asarray(derivatives, dtype=float)
    return {
        index: Trial(
            outcome=Outcome(ys[row], final_times[row]),
            success=success[row],
            status=mrijax.Status(codes[row]),
            derivative=derivatives[row],
        )
        for row, index in enumerate(draws)
    }


def _solution_and_derivative(
    case: Case, numbers: tuple, along: Array
) -> tuple[mrijax.Solution, Array]:
    if case.mode is None:
        return solve(case, numbers), jnp.zeros(())

    def total_and_solution(by: np.ndarray) -> tuple[np.ndarray | Array, mrijax.Solution]:
        solution = solve(case, case.family.moved(numbers, by))
        return total(_saves(solution)), solution

    unmoved = jnp.zeros_like(along)
    if case.mode == "forward":
        _, derivative, solution = jax.jvp(total_and_solution, (unmoved,), (along,), has_aux=True)
        return solution, derivative
    gradient, solution = jax.grad(total_and_solution, has_aux=True)(unmoved)
    return solution, gradient @ along


def solve(case: Case, numbers: tuple) -> mrijax.Solution:
    """One draw, as the case calls mrijax on it."""
    model = case.family.model(jnp, numbers, _wrapper(case.call))

    def f(t: Array, y: Array, args: tuple) -> np.ndarray | Array:
        return model.f_slow(t, y, args) + model.f_fast(t, y, args)

    events = tuple(
        mrijax.Event(event.condition, direction=1, reset=event.reset) for event in model.events
    )
    kicks = model.impulses
    solver: Callable[..., mrijax.Solution]
    if case.call == "split":
        solver = partial(mrijax.solve, model.f_slow, model.f_fast)
    else:
        solver = partial(mrijax.integrate, f)
    return solver(
        model.y0,
        model.ts,
        model.args,
        stops=model.stops,
        impulses=None if kicks is None else mrijax.Impulses(kicks.times, kicks.apply),
        event=events or None,
        nonnegative=model.nonnegative,
        max_steps=_MAX_STEPS,
        max_total_fast_steps=_MAX_TOTAL_FAST_STEPS,
    )


def _saves(solution: mrijax.Solution) -> Array:
    """The saves, with the last state at those after an event that ended the solve."""
    is_after_end = (solution.ts > solution.t_final)[:, None]
    return jnp.where(is_after_end, solution.y_final[None], solution.ys)


def _wrapper(call: str) -> Wrapper:
    if call == "marked":
        return mrijax.slow
    return _through_network if call == "found" else unwrapped


def _through_network(function: Field) -> Field:
    """Make a function costly and keep its value, by a network that computes the identity.

    Its layers have orthonormal rows, and relu(x) - relu(-x) is x.
    """
    rng = np.random.default_rng(0)
    first, _ = np.linalg.qr(rng.normal(size=(_NETWORK_WIDTH, _NETWORK_WIDTH)))
    middle, _ = np.linalg.qr(rng.normal(size=(_NETWORK_WIDTH, _NETWORK_WIDTH)))

    def layer(x: Array, weights: np.ndarray) -> Array:
        product = x @ weights
        return jax.nn.relu(product) - jax.nn.relu(-product)

    def costly(t: Array, y: Array, args: tuple) -> Array:
        value = jnp.asarray(function(t, y, args))
        entry = first[: value.size]
        return layer(layer(value, entry), middle) @ (entry @ middle).T

    return costly
