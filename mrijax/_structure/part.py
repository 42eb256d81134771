"""A part of a program, and the values that it hands to the rest."""

from collections.abc import Collection
from dataclasses import dataclass

from mrijax._ir.program import Operation, Program, Variable, live


def varying_variables(program: Program) -> set[Variable]:
    """The variables that may change from one evaluation of a term of (t, y) to the next."""
    varying = set(program.inputs[-2:])
    for operation in program.operations:
        if operation.has_effects or not varying.isdisjoint(operation.inputs):
            varying.update(operation.outputs)
    return varying


@dataclass(frozen=True)
class CostlyPart:
    """A term f(t, y), written as F(t, y, g(t, y)).

    Cheap operations that both g and F need, such as slices of y, are in both lists.

    Attributes:
        outputs: The variables that make up g.
        inside: The operations that compute g.
        outside: The operations of F.
    """

    outputs: list[Variable]
    inside: list[Operation]
    outside: list[Operation]

    @staticmethod
    def of(program: Program, chosen: Collection[Operation], varying: set[Variable]) -> "CostlyPart":
        """The part whose g is all that the chosen operations hand on and a polynomial can fit."""
        offered = [
            variable
            for operation in program.operations
            if operation in chosen
            for variable in operation.outputs
            if variable in varying and variable.is_inexact and variable.size
        ]
        outside = live(
            program.operations,
            program.outputs,
            given=set(offered),
            keep=lambda one: one.has_effects and one not in chosen,
        )
        read = set(program.outputs).union(*(one.inputs for one in outside))
        outputs = [variable for variable in offered if variable in read]
        inside = live(
            program.operations, outputs, keep=lambda one: one.has_effects and one in chosen
        )
        return CostlyPart(outputs, inside, outside)

    @property
    def width(self) -> int:
        """The number of real numbers in g."""
        return sum(variable.real_size for variable in self.outputs)
