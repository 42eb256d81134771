"""Cut the costly part g out of a right-hand side f(t, y), at the user's marks or by its cost."""

from dataclasses import dataclass, field
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from mrijax._ir.cost import operation_cost
from mrijax._ir.evaluation import Values, derive, run
from mrijax._ir.program import Program, flatten
from mrijax._jax.fields import STATIC
from mrijax._jax.hoisting import Hoisted
from mrijax._jax.shortcuts import shortcut
from mrijax._jax.sources import user_line
from mrijax._structure import additive
from mrijax._structure.finding import find_part
from mrijax._structure.mark import is_marked
from mrijax._structure.output_functions import with_output_functions
from mrijax._structure.part import CostlyPart, varying_variables


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Additive:
    """f(t, y) = slow(t, y) + fast(t, y), where only `slow` computes g.

    Attributes:
        marked: The user marked the part. Otherwise it was found by its cost.
        source: The user's file and line of the part's costliest operation, or "" if there is none.
    """

    slow: Hoisted
    fast: Hoisted
    marked: bool = field(metadata=STATIC)
    source: str = field(metadata=STATIC)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class InnerPart:
    """f(t, y) = rest(t, y, costly(t, y)), where `costly` gives g as a real vector of y's dtype.

    `marked` and `source` are as in `Additive`.
    """

    costly: Hoisted
    rest: Hoisted
    marked: bool = field(metadata=STATIC)
    source: str = field(metadata=STATIC)


def cut(
    term: Hoisted, y: Array, only_marked: bool = False, may_be_all: bool = False
) -> Additive | InnerPart | None:
    """The term in two pieces, or None if nothing is marked and nothing is worth cutting out.

    With `may_be_all`, a part that is found may leave nothing fast behind, as in a neural ODE.
    """
    with shortcut("looking for the costly part of f"):
        return _cut(term, y.dtype, only_marked, may_be_all)
    return None


def _cut(
    term: Hoisted, dtype: DTypeLike, only_marked: bool, may_be_all: bool
) -> Additive | InnerPart | None:
    program = flatten(term.jaxpr)
    if not program.is_transparent:
        return None
    varying = varying_variables(program)
    marked_part = CostlyPart.of(program, set(filter(is_marked, program.operations)), varying)
    marked = bool(marked_part.outputs)
    if only_marked and not marked:
        return None
    part = marked_part if marked else find_part(program, varying, may_be_all)
    if part is None:
        return None
    source = user_line(max(part.inside, key=operation_cost).sources)
    path = additive.linear_path(part, varying)
    if path is not None:
        slow = derive(term, program, partial(additive.slow_term, program, part, path))
        fast = derive(term, program, partial(additive.fast_term, program, part, path))
        return Additive(slow=slow, fast=fast, marked=marked, source=source)
    part = with_output_functions(program, part, varying)
    costly = derive(term, program, partial(_costly, part, dtype))
    g = program.inputs[-1].resized((part.width,))
    rest = derive(term, program, partial(_rest, program, part), extra=[g])
    return InnerPart(costly=costly, rest=rest, marked=marked, source=source)


def _costly(part: CostlyPart, dtype: DTypeLike, values: Values) -> Array:
    """The part's outputs, end to end. A complex one has its real parts first."""
    run(part.inside, values)
    pieces = []
    for variable in part.outputs:
        value = jnp.ravel(values[variable])
        pieces += [value.real, value.imag] if variable.kind == "c" else [value]
    return jnp.concatenate([piece.astype(dtype) for piece in pieces])


def _rest(program: Program, part: CostlyPart, values: Values, g: Array) -> ArrayLike:
    start = 0
    for variable in part.outputs:
        piece = lax.slice_in_dim(g, start, start + variable.real_size)
        if variable.kind == "c":
            piece = lax.complex(*jnp.split(piece, 2))
        values[variable] = piece.astype(variable.dtype).reshape(variable.shape)
        start += variable.real_size
    run(part.outside, values)
    return values[program.outputs[0]]
