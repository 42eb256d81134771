"""Run (case, controller) pairs in batches of one width, so that each structure compiles once."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax.typing import ArrayLike

import mrijax
from mrijax.tuning._types import Field, MethodOption, NormOption, PyTree

Tree = TypeVar("Tree")


class CaseStructure(NamedTuple):
    """What a compiled solve depends on, besides shapes and the controller's structure."""

    f_slow: Field | mrijax.IMEX
    f_fast: Field
    method: MethodOption
    norm: NormOption
    stop_at_saves: bool


class CaseNumbers(NamedTuple):
    """What may differ between the members of a batch, besides the controller.

    Checkpoints hold a digest of these, so their order and types must stay as they are.
    """

    y0: PyTree
    ts: np.ndarray
    args: PyTree
    first_step: np.ndarray | None
    tol: np.ndarray
    max_steps: np.ndarray
    max_total_fast_steps: np.ndarray


# A suite that version 0.1 has pickled names these classes so.
Program = CaseStructure
Numbers = CaseNumbers


class Run(NamedTuple):
    """The parts of a `Solution` that the measures need."""

    ys: PyTree
    success: ArrayLike
    slow_evals: ArrayLike
    fast_evals: ArrayLike
    steps: ArrayLike
    rejected_steps: ArrayLike


def stack(trees: Sequence[Tree]) -> Tree:
    """One pytree of NumPy arrays whose leading axis runs over `trees`."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def take(tree: Tree, index: int | np.ndarray) -> Tree:
    """Index the leading axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def layout(tree: object) -> Hashable:
    """Equal for pytrees that can be stacked."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((np.shape(leaf), np.asarray(leaf).dtype) for leaf in leaves)


@functools.lru_cache(maxsize=64)
def _solver(structure: CaseStructure) -> Callable[[CaseNumbers, mrijax.Controller], Run]:
    def run(numbers: CaseNumbers, controller: mrijax.Controller) -> Run:
        solution = mrijax.solve(
            structure.f_slow,
            structure.f_fast,
            numbers.y0,
            numbers.ts,
            numbers.args,
            rtol=numbers.tol,
            atol=numbers.tol,
            method=structure.method,
            controller=controller,
            norm=structure.norm,
            first_step=numbers.first_step,
            max_steps=numbers.max_steps,
            max_total_fast_steps=numbers.max_total_fast_steps,
            stops=numbers.ts if structure.stop_at_saves else None,
        )
        return Run(
            ys=solution.ys,
            success=solution.success,
            slow_evals=solution.stats.slow_evals,
            fast_evals=solution.stats.fast_evals,
            steps=solution.stats.steps,
            rejected_steps=solution.stats.rejected_steps,
        )

    return mrijax.ensemble(run)


def run_members(
    structure: CaseStructure, numbers: CaseNumbers, controllers: mrijax.Controller, width: int
) -> Run:
    """Solve every member along the leading axis of `numbers` and `controllers`."""
    count = len(numbers.tol)
    runs = []
    for first in range(0, count, width):
        lanes = np.arange(first, first + width)
        members = np.minimum(lanes, count - 1)
        batch = take(numbers, members)
        # Lanes that only fill the batch stop after one attempt.
        batch.max_steps[lanes >= count] = 1
        run = jax.device_get(_solver(structure)(batch, take(controllers, members)))
        runs.append(take(run, lanes < count))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *runs)
