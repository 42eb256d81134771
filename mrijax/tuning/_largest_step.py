"""The paper's Algorithm 2: the largest H whose true local error meets a tolerance, for each M."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

import mrijax

BISECTION_RTOL = 1e-5
# The reference's error per step, as a share of the tolerance that it is to judge.
REFERENCE_SHARE = 1e-4
MAX_REFERENCE_STEPS = 100_000


class Query(NamedTuple):
    """Where a step starts, and what is asked of it."""

    t: float
    y: Any
    args: Any
    tol: float
    remaining: float  # The time left, negative when time falls.
    increment: float
    smallest: float


class Bracket(NamedTuple):
    """Step lengths on either side of the tolerance, and the states after the shorter."""

    passing: Array  # Zero until a length passes.
    failing: Array  # Infinite until one fails.
    y: Array
    y_true: Array
    reference_ok: Array


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def largest_steps(f_slow: Any, f_fast: Any, method: Any, query: Query, ratios: Array) -> Bracket:
    """The final bracket for each of `ratios`; its `y` is shaped like the query's."""
    return jax.vmap(functools.partial(_largest_step, f_slow, f_fast, method, query))(ratios)


def _largest_step(f_slow: Any, f_fast: Any, method: Any, query: Query, M: Array) -> Bracket:
    start, unravel = ravel_pytree(query.y)
    direction, longest = jnp.sign(query.remaining), jnp.abs(query.remaining)

    def slope(elapsed: Array, flat: Array) -> Array:
        at = (query.t + direction * elapsed, unravel(flat), query.args)
        total = ravel_pytree(f_slow(*at))[0] + ravel_pytree(f_fast(*at))[0]
        return direction.astype(total.dtype) * total

    def is_open(bracket: Bracket) -> Array:
        wide = bracket.passing < (1 - BISECTION_RTOL) * bracket.failing
        room = (bracket.passing < longest) & (bracket.failing > query.smallest)
        return wide & room & bracket.reference_ok

    def narrow(bracket: Bracket) -> Bracket:
        widened = jnp.minimum(bracket.passing + query.increment, longest)
        H = jnp.where(jnp.isinf(bracket.failing), widened, (bracket.passing + bracket.failing) / 2)
        trial = mrijax.step(
            f_slow,
            f_fast,
            query.y,
            query.t,
            direction * H,
            M,
            query.args,
            method=method,
            newton=mrijax.Newton(fixed_iterations=1),
            embedding=False,
        )
        y = ravel_pytree(trial.y)[0]
        # Only the stretch beyond the passing length is new to the reference.
        y_true, ok = _reference(
            slope, bracket.passing, H, bracket.y_true, REFERENCE_SHARE * query.tol
        )
        passes = jnp.linalg.norm(y - y_true) <= query.tol  # False for NaN.
        return jax.tree.map(
            functools.partial(jnp.where, passes),
            Bracket(H, bracket.failing, y, y_true, ok),
            bracket._replace(failing=H, reference_ok=ok),
        )

    first = Bracket(jnp.zeros(()), jnp.full((), jnp.inf, float), start, start, jnp.array(True))
    last = lax.while_loop(is_open, narrow, first)
    return last._replace(y=unravel(last.y))


def _reference(
    slope: Callable[[Array, Array], Array], start: Array, end: Array, y: Array, accuracy: Any
) -> tuple[Array, Array]:
    """The state at `end` by Verner's sixth-order pair, and whether it got there."""
    table = mrijax.butcher_table("Verner-8-stage")

    def combine(weights: Any, slopes: list[Array]) -> Any:
        return sum(float(w) * k for w, k in zip(weights, slopes, strict=False) if w)

    def attempt(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        t, y, h, attempts = state
        h = jnp.minimum(h, end - t)
        slopes: list[Array] = []
        for c, row in zip(table.c, table.A, strict=True):
            stage = slope(t + float(c) * h, y + combine(row, slopes))
            slopes.append(h.astype(y.dtype) * stage)
        allowed = accuracy + jnp.finfo(y.dtype).eps * jnp.linalg.norm(y)
        error = jnp.linalg.norm(combine(table.b - table.b_embedded, slopes)) / allowed
        growth = jnp.clip(jnp.nan_to_num(0.8 * error ** (-1 / table.order)), 0.1, 5.0)
        t = jnp.where(error <= 1, jnp.where(h == end - t, end, t + h), t)
        return t, jnp.where(error <= 1, y + combine(table.b, slopes), y), growth * h, attempts + 1

    t, y, _, _ = lax.while_loop(
        lambda state: (state[0] < end) & (state[3] < MAX_REFERENCE_STEPS),
        attempt,
        (start, y, end - start, jnp.zeros((), int)),
    )
    return y, t >= end
