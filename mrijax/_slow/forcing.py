"""From slow values to the forced fast problem, and from its solution back to the whole state.

Row k of `weights` says how much of each slope goes into the k-th power of tau.
"""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from mrijax._fast.arithmetic import Sum, combine, horner
from mrijax._fast.contract import FastTerm, ForcedProblem, Interval
from mrijax._jax.types import Time, Vector
from mrijax._structure.selection import Selection


def forced_problem(
    term: FastTerm,
    interval: Interval,
    start: Array,
    y: Vector,
    weights: Array,
    slopes: Sequence[Vector],
) -> ForcedProblem:
    """The problem from (start, y) under the forcing sum_k (tau - start)^k weights[k] . slopes."""

    def forcing_on(entries: Selection) -> list[Vector]:
        own = [entries.take(slope) for slope in slopes]
        return [combine(list(row), own) for row in weights]

    # The entries that the fast term only reads follow the integral of their forcing.
    inputs = [term.inputs.take(y)]
    if term.inputs.size:
        powers = enumerate(forcing_on(term.inputs), start=1)
        inputs += [interval.step / power * coefficient for power, coefficient in powers]
    return ForcedProblem(term, interval, start, tuple(forcing_on(term.moved)), tuple(inputs))


def problem_with_inputs(
    term: FastTerm, interval: Interval, y: Vector, weights: Array, values: Sequence[Array]
) -> ForcedProblem:
    """The problem with no forcing, whose term reads sum_k tau^k weights[k] . values."""
    return ForcedProblem(
        term=term,
        interval=interval,
        start=jnp.zeros_like(interval.step),
        forcing=(jnp.zeros_like(y),),
        inputs=tuple(combine(list(row), values) for row in weights),
    )


def _integral(step: Time, weights: Array, slopes: Sequence[Vector], width: Array) -> Vector:
    """What the forcing alone adds over this much of tau."""
    integrated = horner([row / power for power, row in enumerate(weights, start=1)], width)
    return combine(list(step * width * integrated), slopes)


def state_after(
    problem: ForcedProblem, y: Sum, weights: Array, slopes: Sequence[Vector], tau: Array, x: Sum
) -> Sum:
    """The whole state at tau. The entries that f_fast leaves alone follow the forcing exactly."""
    moved = problem.term.moved
    if moved.is_everything:
        return x
    forced = y.plus(_integral(problem.interval.step, weights, slopes, tau - problem.start))
    return jax.tree.map(moved.put, x, forced)


def _whole(
    moved: Selection,
    step: Time,
    y: Vector,
    weights: Array,
    slopes: Array | Sequence[Vector],
    tau: Array,
    x: Vector,
) -> Vector:
    weighted = [slopes[column] for column in range(weights.shape[1])]
    return moved.put(x, y + _integral(step, weights, weighted, tau))


def _itself(tau: Array, x: Vector) -> Vector:
    return x


def whole_state(
    problem: ForcedProblem, y: Vector, weights: Array, slopes: Array | Sequence[Vector]
) -> Partial:
    """The function from (tau, x) to the whole state, for a solve that starts at tau = 0.

    There may be more slopes than the weights have columns, so that they need not be copied.
    """
    moved = problem.term.moved
    if moved.is_everything:
        return Partial(_itself)
    return Partial(partial(_whole, moved), problem.interval.step, y, weights, slopes)
