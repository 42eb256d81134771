"""Run mrijax on all the draws of a case at once."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import mrijax
from experiments.search.cases import Case
from experiments.search.family import Field, Outcome, Wrapper, unwrapped

# These are the only options that the search gives. They make a solve that crawls fail in about a
# second, and are some ten times what the hardest draws need.
BOUNDS = {"max_steps": 200_000, "max_total_fast_steps": 2_000_000}
_NETWORK_WIDTH = 96


class Trial(NamedTuple):
    """What mrijax made of one draw."""

    outcome: Outcome
    success: bool
    code: int  # Of the status.
    derivative: float  # Of `total`, by the draw's parameter. It is zero if the case takes none.


def is_supported(case: Case) -> bool:
    """The search also runs on releases that have only `solve`."""
    needs = {"split": "solve", "whole": "integrate", "marked": "slow", "found": "slow"}
    return hasattr(mrijax, needs[case.call])


def parameter_of(case: Case, index: int) -> np.ndarray:
    """The draws take the family's parameters in turn. This is a unit vector along one of them."""
    count = max(len(case.family.parameters), 1)
    return np.eye(count)[index % count]


def total(outcome: Outcome) -> float:
    """The quantity that is differentiated. Its weights differ, so that no conserved sum hides."""
    last = outcome.ys[-1]
    return last @ (1 / np.arange(1.0, 1 + len(last)))


def run(case: Case, draws: dict[int, tuple]) -> dict[int, Trial]:
    """The trial of each draw, by its index. One program is compiled."""
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *draws.values())
    parameters = np.array([parameter_of(case, index) for index in draws])
    with jax.enable_x64(not case.float32):
        program = jax.jit(jax.vmap(lambda numbers, along: _trial(case, numbers, along)))
        trials = jax.device_get(program(batch, parameters))
    return {
        index: jax.tree.map(lambda leaf, row=row: leaf[row], trials)
        for row, index in enumerate(draws)
    }


def _trial(case: Case, numbers: tuple, along: Array) -> Trial:
    if case.mode is None:
        return _solved(case, numbers)

    def total_and_trial(by: np.ndarray) -> tuple[float, Trial]:
        trial = _solved(case, case.family.moved(numbers, by))
        return total(trial.outcome), trial

    unmoved = jnp.zeros_like(along)
    if case.mode == "forward":
        _, derivative, trial = jax.jvp(total_and_trial, (unmoved,), (along,), has_aux=True)
        return trial._replace(derivative=derivative)
    gradient, trial = jax.grad(total_and_trial, has_aux=True)(unmoved)
    return trial._replace(derivative=gradient @ along)


def _solved(case: Case, numbers: tuple) -> Trial:
    model = case.family.model(jnp, numbers, _wrapper(case.call))
    options = {
        "stops": model.stops,
        "impulses": model.impulses,
        "event": model.events or None,
        "nonnegative": model.nonnegative,
        **BOUNDS,
    }

    def f(t: Array, y: Array, args: tuple) -> np.ndarray:
        return model.f_slow(t, y, args) + model.f_fast(t, y, args)

    if case.call == "split":
        solution = mrijax.solve(
            model.f_slow, model.f_fast, model.y0, model.ts, model.args, **options
        )
    else:
        solution = mrijax.integrate(f, model.y0, model.ts, model.args, **options)
    is_after_end = (solution.ts > solution.t_final)[:, None]
    ys = jnp.where(is_after_end, solution.y_final[None], solution.ys)
    return Trial(Outcome(ys, solution.t_final), solution.success, solution.code, derivative=0.0)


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
