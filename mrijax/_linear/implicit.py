"""The derivative of a stage z = base + gamma f(t, z), by the implicit function theorem.

Nothing here is traced until a derivative is asked for, so a term that has none still solves.
"""

from functools import partial
from typing import NamedTuple

import jax
from jax import Array
from jax.tree_util import Partial

from mrijax._jax.hoisting import Hoisted
from mrijax._jax.types import Term, Time, Vector
from mrijax._linear.contract import LinearSolver
from mrijax._linear.system import jvp_of_moving, shifted_system


class StageEquation(NamedTuple):
    """The equation z = base + gamma term(t, z)."""

    term: Term
    t: Time
    base: Vector
    gamma: Array

    @property
    def f(self) -> Partial:
        """The term at the stage's time, as a pytree."""
        return Partial(_at_time, self.term, self.t)


def _at_time(term: Term, t: Time, z: Vector) -> Vector:
    return term(t, z)


def as_root(
    solver: LinearSolver,
    differentiable: bool,
    stage: StageEquation,
    precondition: Hoisted | None,
    z: Vector,
) -> Vector:
    """z, with the derivative that it has as the stage's root."""
    # JAX 0.10 drops a `custom_jvp` rule when it hoists constants out of a scan, and the second
    # derivative is then silently wrong. It does not look inside a checkpoint.
    protected = jax.checkpoint(partial(_root, solver, differentiable), prevent_cse=False)
    return protected(stage, precondition, z)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _root(
    solver: LinearSolver,
    differentiable: bool,
    stage: StageEquation,
    precondition: Hoisted | None,
    z: Vector,
) -> Vector:
    return z


@partial(_root.defjvp, symbolic_zeros=True)
def _root_jvp(
    solver: LinearSolver,
    differentiable: bool,
    primals: tuple[StageEquation, Hoisted | None, Vector],
    tangents: tuple[StageEquation, Hoisted | None, Vector],
) -> tuple[Vector, Vector]:
    stage, precondition, z = primals
    # Higher derivatives come through this call.
    z = as_root(solver, differentiable, stage, precondition, z)

    def right_side(stage: StageEquation) -> Vector:
        return stage.base + stage.gamma * stage.f(z)

    _, change = jvp_of_moving(right_side, stage, tangents[0])
    system = shifted_system(solver, stage.f, z, stage.gamma, differentiable)
    if precondition is not None:
        system = system.with_factors(system.factors._replace(precondition=precondition))
    return z, system.solve_implicitly(change)
