"""The pullback of an explicit Runge-Kutta step, for a term with large weights.

JAX's own pullback adds an outer product to the cotangent of each matrix in every stage, and those
passes over memory cost several times the rest. Here the stages are pulled back for x alone. One
product of matrices then gives the weights' share of them all.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mrijax._fast.arithmetic import combine
from mrijax._fast.contract import ForcedProblem
from mrijax._jax.trees import count, varying, write_row
from mrijax._jax.types import Count, Vector
from mrijax._methods.tables import ButcherTable

# From about this many entries on, a cotangent no longer fits in the first cache.
LARGE_WEIGHT = 4096


def pull_through_stages(
    table: ButcherTable,
    problem_of: Callable[[list[Array]], ForcedProblem],
    leaves: list[Array],
    tau: Array,
    h: Array,
    x: Vector,
    of_end: Vector,
) -> tuple[list[Array], Vector]:
    """The cotangents of the problem's leaves and of x, from that of the step's end."""
    problem = problem_of(leaves)
    dt = h * problem.interval.step
    # The last stages may serve only the error estimate or the next step.
    stages = np.flatnonzero(table.b).max() + 1
    A = jnp.asarray(table.A[:stages, :stages], h.dtype)
    b = jnp.asarray(table.b[:stages], h.dtype)
    taus = tau + h * table.c[:stages].astype(h.dtype)
    indices = count(np.arange(stages))
    blank = varying(jnp.zeros((stages, *x.shape), x.dtype))

    def forward(rates: Array, row: tuple[Count, Array, Array]) -> tuple[Array, Vector]:
        i, weights, stage_tau = row
        point = x + dt * combine(list(weights), list(rates))
        return varying(write_row(rates, i, problem.rate(stage_tau, point))), point

    def backward(
        of_points: Array, row: tuple[Count, Array, Array, Array, Vector]
    ) -> tuple[Array, Vector]:
        i, weights, own_weight, stage_tau, point = row
        of_rate = dt * (own_weight * of_end + combine(list(weights), list(of_points)))
        _, pull = jax.vjp(lambda point: varying(problem.rate(stage_tau, point)), point)
        (of_point,) = pull(varying(of_rate))
        return varying(write_row(of_points, i, of_point)), of_rate

    def all_rates(leaves: list[Array]) -> Array:
        return varying(jax.vmap(problem_of(leaves).rate)(taus, points))

    _, points = lax.scan(forward, blank, (indices, A, taus))
    of_points, of_rates = lax.scan(backward, blank, (indices, A.T, b, taus, points), reverse=True)
    _, pull = jax.vjp(all_rates, leaves)
    (of_leaves,) = pull(varying(of_rates))
    return of_leaves, of_end + of_points.sum(axis=0)
