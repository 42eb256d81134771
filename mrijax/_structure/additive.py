"""Write F(t, y, g) as L g + F(t, y, 0), where it is linear in g with fixed coefficients."""

from collections.abc import Sequence

import numpy as np
from jax import lax
from jax.typing import ArrayLike

from mrijax._ir.evaluation import Values, run, zeros
from mrijax._ir.primitives import Kind
from mrijax._ir.program import Operation, Program, Variable, live
from mrijax._structure.part import CostlyPart

# For each operation that g reaches, the positions of the operands in which it is linear.
LinearPath = dict[Operation, Sequence[int]]


def linear_path(part: CostlyPart, varying: set[Variable]) -> LinearPath | None:
    """The way from g to the result, if all of it is linear with coefficients free of t and y."""
    reached = set(part.outputs)
    path = {}
    for operation in part.outside:
        if not reached.isdisjoint(operation.outputs):
            return None  # The rest runs a costly operation itself, for its integer results.
        if reached.isdisjoint(operation.inputs):
            continue
        linear = _linear_operands(operation, reached)
        coefficients = [one for i, one in enumerate(operation.inputs) if i not in linear]
        if not varying.isdisjoint(coefficients):
            return None
        path[operation] = linear
        reached.update(operation.outputs)
    return path


def _linear_operands(operation: Operation, reached: set[Variable]) -> Sequence[int]:
    """The operands in which it is jointly linear. Of a product, that is the one that g reaches."""
    if not all(one.is_inexact for one in operation.outputs):
        return ()
    if operation.name == "mul" or operation.kind is Kind.PRODUCT:
        return (0,) if operation.inputs[0] in reached else (1,)
    if operation.name == "div":
        return (0,)
    if not operation.traits.linear or operation.applies_a_function:
        return ()
    fill = operation.params.get("fill_value")
    if fill is not None and np.nan_to_num(fill):
        return ()  # A gather that fills with a number would put it in both terms.
    return [i for i, one in enumerate(operation.inputs) if one.is_inexact]


def slow_term(program: Program, part: CostlyPart, path: LinearPath, values: Values) -> ArrayLike:
    """L g: the result, with all that is added to g on its way replaced by zeros."""
    coefficients = [
        variable
        for operation, linear in path.items()
        for i, variable in enumerate(operation.inputs)
        if i not in linear
    ]
    needed = live(program.operations, coefficients, keep=set(part.inside).__contains__)
    run(needed, values)
    shares = {variable: values[variable] for variable in part.outputs}
    for operation, linear in path.items():
        operands = [
            shares.get(variable) if i in linear else values[variable]
            for i, variable in enumerate(operation.inputs)
        ]
        shares.update(zip(operation.outputs, _apply(operation, operands), strict=True))
    (result,) = program.outputs
    return shares[result] if result in shares else zeros(result)


def fast_term(program: Program, part: CostlyPart, path: LinearPath, values: Values) -> ArrayLike:
    """F(t, y, 0). What is linear in zeros alone is left out, and so are its coefficients."""
    vanishing = set(part.outputs)
    for operation, linear in path.items():
        if all(operation.inputs[i] in vanishing for i in linear):
            vanishing.update(operation.outputs)
    for operation in live(part.outside, program.outputs, given=vanishing):
        operands = [None if one in vanishing else values[one] for one in operation.inputs]
        values.update(zip(operation.outputs, _apply(operation, operands), strict=True))
    (result,) = program.outputs
    return zeros(result) if result in vanishing else values[result]


def _apply(operation: Operation, operands: Sequence[ArrayLike | None]) -> Sequence[ArrayLike]:
    """Run an operation, where None stands for zeros. XLA would not drop an addition of them."""
    if operation.name in ("add", "add_any", "sub"):
        left, right = operands
        types = [one.type for one in operation.inputs]
        if right is None and left is not None and types[0] == operation.outputs[0].type:
            return [left]
        if left is None and right is not None and types[1] == operation.outputs[0].type:
            return [lax.neg(right) if operation.name == "sub" else right]
    pairs = zip(operands, operation.inputs, strict=True)
    return operation.apply(*(zeros(variable) if x is None else x for x, variable in pairs))
