"""The pullback of an explicit Runge-Kutta step, from the transposes of its stages.

JAX's own pullback of the loop over stages evaluates nothing twice, and is the best for most costly
terms. But in every stage it passes over the cotangents of all the stages, and adds an outer product
to the cotangent of each matrix of weights. Where those passes over memory cost more than the term,
the pullback here takes its place. It keeps only the points, and evaluates the term at them again.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mrijax._autodiff.stages import OfLeavesAndState, TakenStep
from mrijax._fast.explicit import Explicit
from mrijax._fast.tabulated import sparse_sum
from mrijax._jax.trees import count, varying, write_row
from mrijax._jax.types import Count, Vector

# From about this many entries on, a cotangent no longer fits in the first cache.
_LARGE_WEIGHT = 4096
# JAX's pullback of one stage reads, selects, adds to and writes the cotangent of every stage.
_OPERATIONS_PER_COTANGENT = 4


def is_cheaper(solver: Explicit, attempt_cost: float, step: TakenStep) -> bool:
    """Whether `pull_through_stages` should beat JAX's own pullback of this step."""
    stages = solver.table.stages
    passes = _OPERATIONS_PER_COTANGENT * stages * step.x.size
    return attempt_cost / stages < passes or _has_large_weights(solver, step)


def _has_large_weights(solver: Explicit, step: TakenStep) -> bool:
    """Whether a leaf that moves is large, and larger than all the stages of a step together.

    A term with no forward derivative may hold a callback, which cannot take the stages as a batch.
    """
    largest = max((leaf.size for leaf in step.leaves), default=0)
    is_large = largest >= max(_LARGE_WEIGHT, solver.table.stages * step.x.size)
    return is_large and step.problem.term.differentiable


def pull_through_stages(solver: Explicit, step: TakenStep, of_end: Vector) -> OfLeavesAndState:
    """The cotangents of the problem's leaves and of x, from that of the step's end."""
    table = solver.table
    dtype = step.h.dtype
    # The last stages may serve only the error estimate or the next step.
    stages = np.flatnonzero(table.b).max() + 1
    A = table.A[:stages, :stages]
    nodes = jnp.asarray(table.c[:stages], dtype)
    indices = count(np.arange(stages))
    in_one_product = _has_large_weights(solver, step)

    def forward(rates: Array, row: tuple[Count, Array, Array]) -> tuple[Array, Vector]:
        i, weights, node = row
        point = solver.weighted(A, i, weights, rates, lambda total: step.x + step.dt * total)
        rate = step.problem.rate(step.tau + node * step.h, point)
        return varying(write_row(rates, i, rate)), point

    def backward(
        carry: tuple[list[Array], Array], row: tuple[Count, Array, Array, Array, Vector]
    ) -> tuple[tuple[list[Array], Array], Vector]:
        of_leaves, of_points = carry
        i, weights, own_weight, node, point = row
        of_rate = solver.weighted(
            A.T, i, weights, of_points, lambda total: step.dt * (own_weight * of_end + total)
        )
        more, of_point = step.pull_through_rate(node, point, of_rate)
        if not in_one_product:
            of_leaves = jax.tree.map(jnp.add, of_leaves, more)
        return varying((of_leaves, write_row(of_points, i, of_point))), of_rate

    rows = indices, jnp.asarray(A, dtype), nodes
    _, points = lax.scan(forward, solver.blank(stages, step.x), rows)
    no_cotangents = [] if in_one_product else [jnp.zeros_like(leaf) for leaf in step.leaves]
    (of_leaves, of_points), of_rates = lax.scan(
        backward,
        varying((no_cotangents, solver.blank(stages, step.x))),
        (indices, jnp.asarray(A.T, dtype), jnp.asarray(table.b[:stages], dtype), nodes, points),
        reverse=True,
    )
    if in_one_product:
        of_leaves = _of_weights(step, nodes, points, of_rates)
    return of_leaves, of_end + sparse_sum(np.ones(stages), of_points)


def _of_weights(step: TakenStep, nodes: Array, points: Array, of_rates: Array) -> list[Array]:
    """The cotangents of the leaves, with one product of matrices for all the stages."""

    def all_rates(leaves: list[Array]) -> Array:
        return varying(jax.vmap(step.problem_of(leaves).rate)(step.tau + nodes * step.h, points))

    _, pull = jax.vjp(all_rates, step.leaves)
    (of_leaves,) = pull(varying(of_rates))
    return of_leaves
