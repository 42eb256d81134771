"""Trace a function once, and make the values that it closes over explicit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from mrijax._jax.collectives import lift_collectives, vary_constants, varying_axes
from mrijax._jax.fields import STATIC
from mrijax._jax.trees import varying
from mrijax._jax.types import PyTree

# An index table is copied into each program that reads it. At this size that is a few megabytes.
_LARGEST_INDEX_TABLE = 2**20


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Hoisted:
    """A traced function as a pytree, whose leaves are the values it closed over.

    Custom derivative and batching rules see only their arguments, so this is how those values
    reach them.
    """

    constants: list[ArrayLike]
    jaxpr: Jaxpr = field(metadata=STATIC)
    structure: PyTreeDef = field(metadata=STATIC)

    def __call__(self, *arguments: PyTree) -> PyTree:
        values = [*self.constants, *jax.tree.leaves(arguments)]
        if jax.sharding.get_abstract_mesh().manual_axes:
            pairs = zip(values, self.jaxpr.invars, strict=True)
            values = [varying(x, varying_axes(var.aval)) for x, var in pairs]
        leaves = jax.core.eval_jaxpr(self.jaxpr, (), *values)
        return jax.tree.unflatten(self.structure, leaves)


def hoist(function: Callable[..., PyTree], *examples: PyTree) -> Hoisted:
    """Trace the function for arguments like the examples. Index tables stay in its program."""
    return with_index_tables(hoist_all(function, *examples))


def hoist_all(function: Callable[..., PyTree], *examples: PyTree) -> Hoisted:
    """Trace the function, and make a leaf of every array that it closes over."""
    structures = []

    def flat(*arguments: PyTree) -> list[ArrayLike]:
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


def is_index_table(value: ArrayLike) -> bool:
    """Whether it is a known array of integers or flags, which can have no derivative."""
    if isinstance(value, jax.core.Tracer) or not isinstance(value, np.ndarray | jax.Array):
        return False
    if isinstance(value, jax.Array) and len(value.devices()) > 1:
        return False
    is_whole = isinstance(value.dtype, np.dtype) and value.dtype.kind in "biu"
    return is_whole and value.size <= _LARGEST_INDEX_TABLE and jax.typeof(value).sharding.mesh.empty


def with_index_tables(traced: Hoisted) -> Hoisted:
    """The function, with its index tables as literals.

    As leaves they would be traced at the next rule that they pass, and a kernel could then no
    longer work out which entries an index reads.
    """
    jaxpr = traced.jaxpr
    constants = dict(zip(jaxpr.invars, traced.constants, strict=False))
    tables = {
        var: Literal(np.asarray(x), var.aval) for var, x in constants.items() if is_index_table(x)
    }
    if not tables:
        return traced

    def replaced(atoms: Sequence[Var | Literal]) -> list[Var | Literal]:
        return [tables.get(atom, atom) if isinstance(atom, Var) else atom for atom in atoms]

    jaxpr = jaxpr.replace(
        invars=[var for var in jaxpr.invars if var not in tables],
        eqns=[equation.replace(invars=replaced(equation.invars)) for equation in jaxpr.eqns],
        outvars=replaced(jaxpr.outvars),
        debug_info=jaxpr.debug_info.with_unknown_names(),
    )
    return Hoisted(
        [x for var, x in constants.items() if var not in tables], jaxpr, traced.structure
    )


def open_up(closed: ClosedJaxpr) -> Jaxpr:
    """The program, with its constants as its first arguments."""
    inputs = [*closed.jaxpr.constvars, *closed.jaxpr.invars]
    return closed.jaxpr.replace(constvars=[], invars=inputs)


def _snapshot(value: ArrayLike) -> ArrayLike:
    """JAX keeps a view of a NumPy array, so a later change would reach some programs only."""
    if not isinstance(value, np.ndarray) or (value.flags.owndata and not value.flags.writeable):
        return value
    value = value.copy()
    value.flags.writeable = False
    return value
