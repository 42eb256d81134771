"""Run (case, controller) pairs in batches of one width, so that each structure compiles once."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import mrijax


class Program(NamedTuple):
    """What a compiled solve depends on, besides shapes and the controller's structure."""

    f_slow: Callable[..., Any]
    f_fast: Callable[..., Any]
    method: Any
    norm: Any
    stop_at_saves: bool


class Numbers(NamedTuple):
    """What may differ between the members of a batch, besides the controller."""

    y0: Any
    ts: Any
    args: Any
    first_step: Any
    tol: Any
    max_steps: Any
    max_total_fast_steps: Any


class Outcome(NamedTuple):
    """The parts of a `Solution` that the measures need."""

    ys: Any
    success: Any
    slow_evals: Any
    fast_evals: Any
    steps: Any
    rejected_steps: Any


def stack(trees: Sequence[Any]) -> Any:
    """One pytree of NumPy arrays whose leading axis runs over `trees`."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def take(tree: Any, index: Any) -> Any:
    """Index the leading axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def layout(tree: Any) -> Hashable:
    """Equal for pytrees that can be stacked."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((np.shape(leaf), np.asarray(leaf).dtype) for leaf in leaves)


@functools.lru_cache(maxsize=64)
def _solver(program: Program) -> Callable[[Numbers, Any], Outcome]:
    def run(numbers: Numbers, controller: Any) -> Outcome:
        solution = mrijax.solve(
            program.f_slow,
            program.f_fast,
            numbers.y0,
            numbers.ts,
            numbers.args,
            rtol=numbers.tol,
            atol=numbers.tol,
            method=program.method,
            controller=controller,
            norm=program.norm,
            first_step=numbers.first_step,
            max_steps=numbers.max_steps,
            max_total_fast_steps=numbers.max_total_fast_steps,
            stops=numbers.ts if program.stop_at_saves else None,
        )
        stats = solution.stats
        counts = stats.slow_evals, stats.fast_evals, stats.steps, stats.rejected_steps
        return Outcome(solution.ys, solution.success, *counts)

    return mrijax.ensemble(run)


def run_members(program: Program, numbers: Numbers, controllers: Any, width: int) -> Outcome:
    """Solve every member along the leading axis of `numbers` and `controllers`."""
    count = len(numbers.tol)
    outcomes = []
    for first in range(0, count, width):
        lanes = np.arange(first, first + width)
        batch, batch_controllers = take((numbers, controllers), np.minimum(lanes, count - 1))
        # Lanes that only fill the batch stop after one attempt.
        batch.max_steps[lanes >= count] = 1
        outcome = jax.device_get(_solver(program)(batch, batch_controllers))
        outcomes.append(take(outcome, lanes < count))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *outcomes)
