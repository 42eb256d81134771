"""Custom derivatives that spend nothing on inputs that are not differentiated."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values

from mrijax._backend.hoisting import Hoisted
from mrijax._backend.trees import is_float


@jax.tree_util.register_static
@dataclass(frozen=True)
class Moving:
    """Which leaves of a pytree are differentiated."""

    flags: tuple[bool, ...]

    @staticmethod
    def of(primals: Any) -> "Moving":
        """From the inputs of a `custom_vjp` with symbolic zeros."""
        return Moving(tuple(x.perturbed and is_float(x.value) for x in jax.tree.leaves(primals)))

    def pick(self, tree: Any) -> list[Any]:
        """Those leaves."""
        return [x for x, moves in zip(jax.tree.leaves(tree), self.flags, strict=True) if moves]

    def put(self, tree: Any, moving: list[Any], keep_rest: bool = True) -> Any:
        """The tree with those leaves replaced, and the rest kept or None."""
        leaves, structure = jax.tree.flatten(tree)
        new, rest = iter(moving), leaves if keep_rest else [None] * len(leaves)
        pairs = zip(rest, self.flags, strict=True)
        return jax.tree.unflatten(structure, [next(new) if moves else x for x, moves in pairs])


def dense(cotangent: Any) -> Any:
    """An array in place of a symbolic zero."""
    if isinstance(cotangent, SymbolicZero):
        return jnp.zeros(cotangent.shape, cotangent.dtype)
    return cotangent


def with_pullback(
    plain: Callable[[Any, Any, Any], Any],
    recorded: Callable[[Any, Any, Any], tuple[Any, Any]],
    pull_back: Callable[..., tuple[list[Any], Any]],
) -> Callable[[Any, Any, Any], Any]:
    """A function of (parameters, y, constants), differentiable in the first two.

    `recorded` also returns a record. `pull_back(moving, parameters, constants, record, cotangent)`
    returns the cotangents of the moving parameters and of y.
    """

    def forward(*primals: Any) -> Any:
        parameters, y, constants = custom_vjp_primal_tree_values(primals)
        result, record = recorded(parameters, y, constants)
        return result, (Moving.of(primals[0]), parameters, constants, record)

    def backward(residuals: Any, cotangent: Any) -> Any:
        moving, parameters = residuals[:2]
        of_parameters, of_y = pull_back(*residuals, cotangent)
        return moving.put(parameters, of_parameters, keep_rest=False), of_y, None

    function = jax.custom_vjp(plain)
    function.defvjp(forward, backward, symbolic_zeros=True)
    return function


@jax.custom_jvp
def with_derivative_of(compute: Hoisted, known: Any) -> Any:
    """`compute()`, whose value is `known` already. Only a derivative computes it again."""
    return known


def _derivative_of(primals: Any, tangents: Any) -> Any:
    (compute, known), changes = primals, tangents[0].constants
    pairs = zip(compute.constants, changes, strict=True)
    moving = Moving(tuple(is_float(x) and not isinstance(dx, SymbolicZero) for x, dx in pairs))

    def of_moving(chosen: list[Any]) -> Any:
        return replace(compute, constants=moving.put(compute.constants, chosen))()

    return known, jax.jvp(of_moving, (moving.pick(compute),), (moving.pick(changes),))[1]


with_derivative_of.defjvp(_derivative_of, symbolic_zeros=True)
