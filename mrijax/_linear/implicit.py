"""The derivative of a stage z = base + gamma f(t, z), by the implicit function theorem.

Nothing here is traced until a derivative is asked for, so a term that has none still solves.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from mrijax._jax.hoisting import Hoisted
from mrijax._jax.probes import has_transpose
from mrijax._linear.blocks import Blocks
from mrijax._linear.gmres import Map, solve_accurately


class Stage(NamedTuple):
    """The equation z = base + gamma term(t, z)."""

    term: Hoisted
    t: Array
    base: Array
    gamma: Array


def as_root(
    blocks: Blocks | None,
    differentiable: bool,
    stage: Stage,
    precondition: Hoisted | None,
    z: Array,
) -> Array:
    """z, with the derivative that it has as the stage's root. Without blocks that takes GMRES."""
    # JAX 0.10 drops a `custom_jvp` rule when it hoists constants out of a scan, and the second
    # derivative is then silently wrong. It does not look inside a checkpoint.
    protected = jax.checkpoint(partial(_root, blocks, differentiable), prevent_cse=False)
    return protected(stage, precondition, z)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _root(
    blocks: Blocks | None,
    differentiable: bool,
    stage: Stage,
    precondition: Hoisted | None,
    z: Array,
) -> Array:
    return z


@partial(_root.defjvp, symbolic_zeros=True)
def _root_jvp(
    blocks: Blocks | None, differentiable: bool, primals: Any, tangents: Any
) -> tuple[Array, Array]:
    stage, precondition, _ = primals
    z = as_root(blocks, differentiable, *primals)  # Higher derivatives come through this call.
    change, f = _change_at(z, stage, tangents[0]), partial(stage.term, stage.t)
    if blocks is None:
        return z, _solve_matrix_free(f, z, stage.gamma, change, precondition, differentiable)
    if not blocks.covered.all():  # f may read entries that it does not move.
        change += stage.gamma * jax.jvp(f, (z,), (jnp.where(blocks.covered, 0, change),))[1]
    jacobian = blocks.jacobian(f, z, differences=not differentiable)
    return z, blocks.solve(blocks.factor(blocks.shifted(jacobian, stage.gamma)), change)


def _change_at(z: Array, stage: Stage, tangent: Stage) -> Array:
    """The tangent of the right-hand side at fixed z. What stands still is not differentiated."""
    leaves, structure = jax.tree.flatten(stage)
    moving = {i: x for i, x in enumerate(jax.tree.leaves(tangent)) if type(x) is not SymbolicZero}

    def right_side(moved: dict[int, Array]) -> Array:
        merged = [moved.get(i, x) for i, x in enumerate(leaves)]
        term, t, base, gamma = jax.tree.unflatten(structure, merged)
        return base + gamma * term(t, z)

    return jax.jvp(right_side, ({i: leaves[i] for i in moving},), (moving,))[1]


def _solve_matrix_free(
    f: Map, z: Array, gamma: Array, change: Array, precondition: Map | None, differentiable: bool
) -> Array:
    # Where f has only a reverse rule, the transpose of that rule is its forward derivative.
    tangent = jax.linearize(f, z)[1] if differentiable else _transpose(_transpose(f, z), z)
    # Any approximate inverse will do, so one that cannot be transposed serves as it is.
    transposed = precondition
    if precondition is not None and has_transpose(precondition, z):
        transposed = _transpose(precondition, jnp.zeros_like(z))
    backward = partial(solve_accurately, precondition=transposed)
    return lax.custom_linear_solve(
        lambda x: x - gamma * tangent(x),
        change,
        partial(solve_accurately, precondition=precondition),
        backward if has_transpose(tangent, z) else None,
    )


def _transpose(function: Map, at: Array) -> Map:
    pull_back = jax.vjp(function, at)[1]
    return lambda vector: pull_back(vector)[0]
