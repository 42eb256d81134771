"""The paper's Algorithm 2: the largest H whose true local error meets a tolerance, for each M."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

import mrijax
from mrijax.tuning._types import Field, MethodOption, PyTree

BISECTION_RTOL = 1e-5  # as in the paper's runs
# The reference's error per step, as a share of the tolerance that it is to judge. It leaves the
# reference a hundred steps at 1% of that tolerance.
REFERENCE_SHARE = 1e-4
MAX_REFERENCE_STEPS = 100_000
# The usual rule for the reference's steps: Hairer, Norsett and Wanner, Solving Ordinary
# Differential Equations I, II.4.
_SAFETY = 0.8
_DEEPEST_CUT = 0.1
_MOST_GROWTH = 5.0


class StepQuery(NamedTuple):
    """Where a step starts, and what is asked of it."""

    t: float
    y: PyTree
    args: PyTree
    tol: float
    remaining: float  # The time left, negative when time falls.
    increment: float  # by which H is widened until a length fails
    smallest: float  # the H at which to give up


class StepBracket(NamedTuple):
    """Step lengths on either side of the tolerance, and the states after the shorter."""

    passing: Array  # Zero until a length passes.
    failing: Array  # Infinite until one fails.
    y: Array
    y_true: Array
    reference_ok: Array


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def largest_steps(
    f_slow: Field, f_fast: Field, method: MethodOption, query: StepQuery, ratios: Array
) -> StepBracket:
    """The final bracket for each of `ratios`; its `y` is shaped like the query's."""
    return jax.vmap(functools.partial(_largest_step, f_slow, f_fast, method, query))(ratios)


def _largest_step(
    f_slow: Field, f_fast: Field, method: MethodOption, query: StepQuery, M: Array
) -> StepBracket:
    start, unravel = ravel_pytree(query.y)
    direction = jnp.sign(query.remaining)
    longest = jnp.abs(query.remaining)

    def slope(elapsed: Array, flat: Array) -> Array:
        t = query.t + direction * elapsed
        slow, _ = ravel_pytree(f_slow(t, unravel(flat), query.args))
        fast, _ = ravel_pytree(f_fast(t, unravel(flat), query.args))
        total = slow + fast
        return direction.astype(total.dtype) * total

    def is_open(bracket: StepBracket) -> Array:
        wide = bracket.passing < (1 - BISECTION_RTOL) * bracket.failing
        room = (bracket.passing < longest) & (bracket.failing > query.smallest)
        return wide & room & bracket.reference_ok

    def narrow(bracket: StepBracket) -> StepBracket:
        widened = jnp.minimum(bracket.passing + query.increment, longest)
        H = jnp.where(jnp.isinf(bracket.failing), widened, (bracket.passing + bracket.failing) / 2)
        trial = mrijax.step(
            f_slow,
            f_fast,
            y=query.y,
            t=query.t,
            H=direction * H,
            M=M,
            args=query.args,
            method=method,
            newton=mrijax.Newton(fixed_iterations=1),
            embedding=False,
        )
        y = ravel_pytree(trial.y)[0]
        # Only the stretch beyond the passing length is new to the reference.
        y_true, ok = _reference(
            slope,
            start=bracket.passing,
            end=H,
            y=bracket.y_true,
            accuracy=REFERENCE_SHARE * query.tol,
        )
        passes = jnp.linalg.norm(y - y_true) <= query.tol  # False for NaN.
        return jax.tree.map(
            functools.partial(jnp.where, passes),
            bracket._replace(passing=H, y=y, y_true=y_true, reference_ok=ok),
            bracket._replace(failing=H, reference_ok=ok),
        )

    first = StepBracket(
        passing=jnp.zeros(()),
        failing=jnp.full((), jnp.inf, float),
        y=start,
        y_true=start,
        reference_ok=jnp.array(True),
    )
    last = lax.while_loop(is_open, narrow, first)
    return last._replace(y=unravel(last.y))


class _ReferenceSolve(NamedTuple):
    t: Array
    y: Array
    h: Array
    attempts: Array


def _reference(
    slope: Callable[[Array, Array], Array], start: Array, end: Array, y: Array, accuracy: float
) -> tuple[Array, Array]:
    """The state at `end` by Verner's sixth-order pair, and whether it got there.

    It shares no code with the solver, whose error it is to judge.
    """
    table = mrijax.butcher_table("Verner-8-stage")

    def combine(weights: np.ndarray, slopes: list[Array]) -> Array | int:
        return sum(float(w) * k for w, k in zip(weights, slopes, strict=False) if w)

    def attempt(now: _ReferenceSolve) -> _ReferenceSolve:
        h = jnp.minimum(now.h, end - now.t)
        slopes: list[Array] = []
        for c, row in zip(table.c, table.A, strict=True):
            stage = slope(now.t + float(c) * h, now.y + combine(row, slopes))
            slopes.append(h.astype(y.dtype) * stage)
        allowed = accuracy + jnp.finfo(y.dtype).eps * jnp.linalg.norm(now.y)
        error = jnp.linalg.norm(combine(table.b - table.b_embedded, slopes)) / allowed
        growth = jnp.nan_to_num(_SAFETY * error ** (-1 / table.order))
        accepted = error <= 1
        reached = jnp.where(h == end - now.t, end, now.t + h)
        return _ReferenceSolve(
            t=jnp.where(accepted, reached, now.t),
            y=jnp.where(accepted, now.y + combine(table.b, slopes), now.y),
            h=jnp.clip(growth, _DEEPEST_CUT, _MOST_GROWTH) * h,
            attempts=now.attempts + 1,
        )

    def goes_on(now: _ReferenceSolve) -> Array:
        return (now.t < end) & (now.attempts < MAX_REFERENCE_STEPS)

    first = _ReferenceSolve(t=start, y=y, h=end - start, attempts=jnp.zeros((), int))
    last = lax.while_loop(goes_on, attempt, first)
    return last.y, last.t >= end
