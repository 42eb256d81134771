"""Run mrijax on the draws, and measure errors in tolerances."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import mrijax
from experiments.search import truth
from experiments.search.draws import DIRECTIONS, NAMES, SHAPES, Draw, Family, moved
from experiments.search.peer import ATOL, RTOL

WRONG, RIGHT = 1000, 10  # tolerances


def problem(family: Family, d: Draw) -> dict[str, Any]:
    """The arguments of `mrijax.solve`."""
    f_slow, f_fast = _terms(family)
    y0, ts = family.state(jnp, d.level + d.start, d), d.span * d.saves
    stops = {"stops": jnp.reshape(d.onset * d.span, 1)} if family.listed else {}
    return {"f_slow": f_slow, "f_fast": f_fast, "y0": y0, "ts": ts, "args": d, **stops}


@cache
def _terms(family: Family) -> tuple[Callable[..., Any], Callable[..., Any]]:
    def shape(xp: Any, s: Any, x: Any, d: Draw) -> Any:
        chosen = [d.shape == NAMES.index(name) for name in family.shapes]
        values = [SHAPES[name](xp, s, x, d) for name in family.shapes]
        return sum(jnp.where(*pair, 0) for pair in zip(chosen, values, strict=True))

    return family.term("slow", jnp, shape), family.term("fast", jnp, shape)


@cache
def solver(family: Family) -> Callable[[Draw], mrijax.Solution]:
    """The family's compiled solve."""
    return jax.jit(lambda d: mrijax.solve(**problem(family, d)))


@cache
def differentiator(family: Family) -> Callable[[Draw], jax.Array]:
    """The family's compiled gradient, as `truth.gradient` defines it."""

    def last(by: jax.Array, d: Draw) -> jax.Array:
        return mrijax.solve(**problem(family, moved(d, by))).ys[-1, -1]

    return jax.jit(lambda d: jax.grad(last)(jnp.zeros(len(DIRECTIONS)), d))


def states(family: Family, d: Draw) -> np.ndarray:
    """y at the saves, or NaN if the solve says that it failed."""
    solution = solver(family)(d)
    ys = np.nan_to_num(np.asarray(solution.ys), nan=np.inf)
    return ys if solution.success else np.full_like(ys, np.nan)


def error(family: Family, d: Draw, ys: np.ndarray) -> float:
    """The largest over the saves and the entries. It is NaN for a solve that failed."""
    exact = truth.states(family, d)
    return (np.abs(ys - exact) / (ATOL + RTOL * np.abs(exact)))[1:].max()


def gradient_error(family: Family, d: Draw) -> float:
    """The largest error of mrijax's gradient, or NaN where it gives none.

    Each direction is of unit size, so a derivative is held to the tolerance of the larger of itself
    and the state. The state counts as at least a hundredth of its scale, since it may be zero.
    """
    found, exact = np.asarray(differentiator(family)(d)), truth.gradient(family, d)
    size = np.maximum(np.abs(exact), max(np.abs(truth.states(family, d)).max(), d.scale / 100))
    return (np.abs(found - exact) / (ATOL + RTOL * size)).max()
