"""Run parts of a flat program, and make traced functions of them."""

from collections.abc import Callable, Iterable, Sequence

import jax
from jax import Array
from jax.core import ShapedArray
from jax.interpreters import ad
from jax.typing import ArrayLike

from mrijax._ir.program import Operation, Program, Variable
from mrijax._jax.hoisting import Hoisted, open_up, with_index_tables

Values = dict[Variable, ArrayLike]


def run(operations: Iterable[Operation], values: Values) -> None:
    """Add the results of the operations to `values`. A value that is already there stands."""
    for operation in operations:
        results = operation.apply(*(values[one] for one in operation.inputs))
        for variable, result in zip(operation.outputs, results, strict=True):
            values.setdefault(variable, result)


def zeros(variable: Variable) -> Array:
    """Zeros of the variable's type."""
    return ad.zeros_like_aval(variable.type)


def derive(
    term: Hoisted,
    program: Program,
    compute: Callable[..., ArrayLike],
    extra: Sequence[ShapedArray] = (),
) -> Hoisted:
    """Trace a function that is made from the operations of a term.

    Args:
        term: The term. The result shares those of its constants that `compute` reads.
        program: The term's flat program.
        compute: From the `Values` of the program's inputs and constants, and then the extra
            arguments, to one array.
        extra: The types of the arguments that follow the term's own.
    """

    def function(inputs: list[Array], more: list[Array]) -> ArrayLike:
        values = program.constants | dict(zip(program.inputs, inputs, strict=True))
        return compute(values, *more)

    closed = jax.make_jaxpr(function)([one.type for one in program.inputs], list(extra))
    jaxpr = open_up(closed)
    # Arrays that a jitted function closed over come to light when its call is inlined.
    constants = [*closed.consts, *term.constants]
    atoms = [*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars)]
    read = set(map(id, atoms))
    kept = [i for i in range(len(constants)) if id(jaxpr.invars[i]) in read]
    inputs = [jaxpr.invars[i] for i in kept] + jaxpr.invars[len(constants) :]
    jaxpr = jaxpr.replace(invars=inputs, debug_info=jaxpr.debug_info.with_unknown_names())
    return with_index_tables(Hoisted([constants[i] for i in kept], jaxpr, jax.tree.structure(0)))
