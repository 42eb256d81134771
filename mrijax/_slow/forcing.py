"""From the slow slopes to the forced fast problem of a leg, and back to the whole state."""

from functools import partial

import jax
from jax import Array
from jax.tree_util import Partial

from mrijax._fast.arithmetic import Sum, combine, horner
from mrijax._fast.contract import FastTerm, ForcedProblem, Interval
from mrijax._structure.selection import Selection


def forced_problem(
    term: FastTerm, interval: Interval, start: Array, y: Array, weights: Array, slopes: list[Array]
) -> ForcedProblem:
    """The problem from (start, y) under the forcing sum_k (tau - start)^k weights[k] . slopes."""

    def forcing_on(entries: Selection) -> list[Array]:
        own = [entries.take(slope) for slope in slopes]
        return [combine(list(row), own) for row in weights]

    inputs = [term.inputs.take(y)]
    if term.inputs.size:
        inputs += [interval.step / k * one for k, one in enumerate(forcing_on(term.inputs), 1)]
    return ForcedProblem(term, interval, start, tuple(forcing_on(term.moved)), tuple(inputs))


def _integral(step: Array, weights: Array, slopes: list[Array], width: Array) -> Array:
    """What the forcing alone adds over this much of tau."""
    integrated = horner([row / k for k, row in enumerate(weights, 1)], width)
    return combine(list(step * width * integrated), slopes)


def state_after(
    problem: ForcedProblem, y: Sum, weights: Array, slopes: list[Array], tau: Array, x: Sum
) -> Sum:
    """The whole state at tau. The entries that f_fast leaves alone follow the forcing exactly."""
    moved = problem.term.moved
    if moved.is_everything:
        return x
    forced = y.plus(_integral(problem.interval.step, weights, slopes, tau - problem.start))
    return jax.tree.map(moved.put, x, forced)


def _whole(
    moved: Selection, step: Array, y: Array, weights: Array, slopes: Array, tau: Array, x: Array
) -> Array:
    return moved.put(x, y + _integral(step, weights, list(slopes[:-1]), tau))


def _itself(tau: Array, x: Array) -> Array:
    return x


def whole_state(problem: ForcedProblem, y: Array, weights: Array, slopes: Array) -> Partial:
    """The function from (tau, x) to the whole state, for a leg that starts at tau = 0.

    The slopes come with their spare row, so that they need not be copied.
    """
    moved = problem.term.moved
    if moved.is_everything:
        return Partial(_itself)
    return Partial(partial(_whole, moved), problem.interval.step, y, weights, slopes)
