"""The pullback of a Rosenbrock step, from the transposes of its stages.

With the names of `_fast/rosenbrock.py`, stage i solves (I - gamma dt J) u_i = b_i. Going backwards,
the cotangent of u_i gathers those of the later points and right sides. One transposed solve turns
it into the cotangent w_i of b_i, and J receives gamma dt w_i u_i^T.

JAX's own pullback of the loop over stages gives the same result. It takes longer, since it passes
over the cotangents of all the stages in each, and keeps more than the first cache holds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mrijax._autodiff.stages import OfLeavesAndState, TakenStep
from mrijax._fast.rosenbrock import Rosenbrock, RosenbrockStages, rate_of_change
from mrijax._fast.tabulated import sparse_sum
from mrijax._jax.trees import count, read_row, varying, write_row
from mrijax._jax.types import Count, Vector


class _StageCotangents(NamedTuple):
    """Those found so far, with a row for each turn of the step's loop."""

    of_leaves: list[Array]  # through the rates at the points
    of_points: Array
    of_rights: Array  # w


def pull_through_stages(solver: Rosenbrock, step: TakenStep, of_end: Vector) -> OfLeavesAndState:
    """The cotangents of the problem's leaves and of x, from that of the step's end.

    The term must have a forward derivative.
    """
    problem = step.problem
    stages = solver.stages(problem, step.tau, step.h, step.x, problem.rate(step.tau, step.x))
    of_leaves, of_points, of_rights = _through_turns(solver, step, stages, of_end)
    total = of_leaves, sparse_sum(np.ones(len(of_points)), of_points)
    total = jax.tree.map(jnp.add, total, _through_first_rate(solver, step, of_rights))

    def add_stage(
        total: OfLeavesAndState, row: tuple[Vector, Vector]
    ) -> tuple[OfLeavesAndState, None]:
        increment, of_right = row
        more = _through_jacobian(step, increment, solver.gamma * step.dt * of_right)
        return varying(jax.tree.map(jnp.add, total, more)), None

    total, _ = lax.scan(add_stage, varying(total), (stages.increments, of_rights))
    return total


def _through_turns(
    solver: Rosenbrock, step: TakenStep, stages: RosenbrockStages, of_end: Vector
) -> _StageCotangents:
    """Go back through the turns, with the Jacobian and the first rate held fixed."""
    turns = solver.turns
    last = solver.table.stages - 1
    # Row i of these says how much of increment i went into each point and each right side.
    in_points = turns.next_weights.T[:last]
    in_rights = solver.gamma * turns.coupling.T[:last]

    def turn(
        now: _StageCotangents, row: tuple[Count, Array, Array, Array]
    ) -> tuple[_StageCotangents, None]:
        i, point_weights, right_weights, node = row
        of_rate = solver.gamma * step.dt * read_row(now.of_rights, i + 1)
        more, of_point = step.pull_through_rate(node, read_row(stages.points, i), of_rate)
        of_points = write_row(now.of_points, i, of_point)
        by_points = solver.weighted(in_points, i, point_weights, of_points, lambda total: total)
        of_increment = solver.weighted(
            in_rights, i, right_weights, now.of_rights, lambda total: by_points + total
        )
        earlier = _StageCotangents(
            of_leaves=jax.tree.map(jnp.add, now.of_leaves, more),
            of_points=of_points,
            of_rights=write_row(now.of_rights, i, stages.system.solve_transposed(of_increment)),
        )
        return varying(earlier), None

    # The last point is the end of the step, and the rate there is no part of it.
    of_last = stages.system.solve_transposed(float(turns.next_weights[last, last]) * of_end)
    at_the_end = _StageCotangents(
        of_leaves=[jnp.zeros_like(leaf) for leaf in step.leaves],
        of_points=write_row(solver.blank(last + 1, of_end), count(last), of_end),
        of_rights=write_row(solver.blank(last + 1, of_end), count(last), of_last),
    )
    rows = (
        count(np.arange(last)),
        jnp.asarray(in_points, step.h.dtype),
        jnp.asarray(in_rights, step.h.dtype),
        jnp.asarray(turns.next_node[:last], step.h.dtype),
    )
    found, _ = lax.scan(turn, varying(at_the_end), rows, reverse=True)
    return found


def _through_first_rate(solver: Rosenbrock, step: TakenStep, of_rights: Array) -> OfLeavesAndState:
    """The share of the rate at the start, and of its partial derivative by time."""

    def rate_and_drift(leaves: list[Array], x: Vector) -> tuple[Vector, Vector]:
        problem = step.problem_of(leaves)
        rate = problem.rate(step.tau, x)
        return varying((rate, step.h * rate_of_change(problem, step.tau, step.h, x, rate)))

    scale = solver.gamma * step.dt
    of_drift = scale * sparse_sum(solver.turns.drift_weight, of_rights)
    _, pull = jax.vjp(rate_and_drift, step.leaves, step.x)
    return pull(varying((scale * of_rights[0], of_drift)))


def _through_jacobian(step: TakenStep, increment: Vector, of_product: Vector) -> OfLeavesAndState:
    """The pullback of J times an increment.

    Second derivatives are symmetric, so this is the change in the rate's pullback along the
    increment. That form reuses what has been traced for the stages.
    """
    at_start = jnp.zeros_like(step.h)
    _, change = jax.jvp(
        lambda x: step.pull_through_rate(at_start, x, of_product), (step.x,), (increment,)
    )
    return change
