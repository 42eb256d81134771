"""Trace a function once, and make the values that it closes over explicit."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from mrijax._jax.collectives import lift_collectives, vary_constants, varying_axes
from mrijax._jax.rewriting import equations as equations
from mrijax._jax.trees import varying


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Hoisted:
    """A traced function as a pytree, whose leaves are the values it closed over.

    Custom derivative and batching rules see only their arguments, so this is how those values
    reach them.
    """

    constants: list[Any]
    jaxpr: Jaxpr = field(metadata={"static": True})
    structure: Any = field(metadata={"static": True})

    def __call__(self, *arguments: Any) -> Any:
        values = [*self.constants, *jax.tree.leaves(arguments)]
        if jax.sharding.get_abstract_mesh().manual_axes:
            pairs = zip(values, self.jaxpr.invars, strict=True)
            values = [varying(x, varying_axes(var.aval)) for x, var in pairs]
        leaves = jax.core.eval_jaxpr(self.jaxpr, (), *values)
        return jax.tree.unflatten(self.structure, leaves)


def hoist(function: Callable[..., Any], *examples: Any) -> Hoisted:
    """Trace the function for arguments like the examples."""
    structures = []

    def flat(*arguments: Any) -> list[Any]:
        leaves, structure = jax.tree.flatten(function(*arguments))
        structures.append(structure)
        return leaves

    examples = jax.tree.map(lambda x: varying(x) if isinstance(x, jax.Array) else x, examples)
    closed = jax.make_jaxpr(flat)(*examples)
    jaxpr = open_up(closed)
    for equation in jaxpr.eqns:
        for operand in equation.invars:
            if isinstance(operand, Literal):
                operand.val = _snapshot(operand.val)
    jaxpr, constants = lift_collectives(jaxpr, [_snapshot(x) for x in closed.consts])
    jaxpr, constants = vary_constants(jaxpr, constants)
    return Hoisted(constants, jaxpr, structures[0])


def open_up(closed: ClosedJaxpr) -> Jaxpr:
    """The program, with its constants as its first arguments."""
    inputs = [*closed.jaxpr.constvars, *closed.jaxpr.invars]
    return closed.jaxpr.replace(constvars=[], invars=inputs)


def _snapshot(value: Any) -> Any:
    """JAX keeps a view of a NumPy array, so a later change would reach some programs only."""
    if not isinstance(value, np.ndarray) or (value.flags.owndata and not value.flags.writeable):
        return value
    value = value.copy()
    value.flags.writeable = False
    return value
