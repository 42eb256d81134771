"""Find the switches of a term of (t, y): the operations by which it can jump at a fixed time."""

from typing import cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun

from mrijax._ir.primitives import Kind, traits
from mrijax._ir.program import Operation, Program, flatten, walk
from mrijax._jax.hoisting import Hoisted
from mrijax._jax.releases import inner_programs


def flatten_to_switches(term: Hoisted) -> Program:
    """The term's flat program, in which no call and no table look-up hides a switch."""
    return flatten(term.jaxpr, substitute=_with_switches_in_view)


def _with_switches_in_view(equation: JaxprEqn) -> Jaxpr | ClosedJaxpr | None:
    """The program to read in place of an equation that would hide a switch."""
    if traits(equation.primitive.name).kind is Kind.CUSTOM_CALL:
        (body,) = inner_programs(equation)
        return body if any(map(_may_jump, walk(flatten(body)))) else None
    if equation.params.get("name") != "searchsorted":
        return None
    types = [cast(ShapedArray, one.aval) for one in equation.invars]
    if [one.ndim for one in types] != [1, 0]:
        return None
    index_type = cast(ShapedArray, equation.outvars[0].aval).dtype
    original = jaxpr_as_fun(equation.params["jaxpr"])

    def by_comparisons(knots: Array, value: Array) -> Array:
        # Its `side` is no parameter of the equation, but shows where the value equals every knot.
        (index_on_a_knot,) = original(jnp.zeros_like(knots), jnp.zeros_like(value))
        with jax.numpy_dtype_promotion("standard"):
            is_passed = (knots < value) | ((knots == value) & (index_on_a_knot > 0))
        return is_passed.sum(dtype=index_type)

    return jax.make_jaxpr(by_comparisons)(*types)


def _may_jump(operation: Operation) -> bool:
    """Whether its result can jump as a float among its operands crosses some level."""
    if operation.kind is not Kind.ELEMENTWISE or operation.inputs[0].kind != "f":
        return False
    if operation.name == "convert_element_type":
        return operation.outputs[0].kind in "iu"
    return operation.traits.jumps


def find_switches(program: Program) -> tuple[Operation, ...]:
    """The operations that may jump, and whose operands depend on t and not on y."""
    t, y = program.inputs[-2:]
    depend_on_t = {t}
    depend_on_y = {y}
    switches = []
    for operation in program.operations:
        if not depend_on_y.isdisjoint(operation.inputs):
            depend_on_y.update(operation.outputs)
        elif not depend_on_t.isdisjoint(operation.inputs):
            depend_on_t.update(operation.outputs)
            if _may_jump(operation):
                switches.append(operation)
    return tuple(switches)
