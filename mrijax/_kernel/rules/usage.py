"""Read a jaxpr once: its flat program, without repeats, and what it does with each variable."""

from collections import Counter
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias
from weakref import WeakKeyDictionary

import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr

from mrijax._ir.primitives import Kind
from mrijax._ir.program import Operation, Program, Variable, concrete, flatten
from mrijax._jax.releases import inner_programs
from mrijax._jax.types import Params

# The graph shares repeated scalars by itself. It cannot see that two loops do the same, which
# matters for these.
_COSTLY = frozenset(("dot_general", "fft", "reduce_sum"))


class Usage:
    """A program as the kernel runs it."""

    def __init__(self, program: Program) -> None:
        self.program = program

    @cached_property
    def reads(self) -> Counter[Variable]:
        """How often each variable is read."""
        reads = Counter(self.program.outputs)
        for operation in self.program.operations:
            reads.update(operation.inputs)
        return reads

    @cached_property
    def updated(self) -> set[Variable]:
        """The variables that a window is written into, here or in an inner program."""
        return {x for operation in self.program.operations for x in _updated_by(operation)}

    @cached_property
    def has_open_loop(self) -> bool:
        """Whether it holds a loop whose number of turns is known only when it runs."""
        return any(
            operation.is_open_loop or any(body.has_open_loop for body in bodies(operation))
            for operation in self.program.operations
        )


Traced: TypeAlias = Jaxpr | ClosedJaxpr | Usage


@dataclass(frozen=True, eq=False)
class Rewritten(Operation):
    """A `cond`, a `scan` or a member's program, which runs other programs than were traced."""

    programs: tuple[Usage, ...] = ()

    @property
    def params(self) -> Params:
        if self.name == "cond":
            return {**self.equation.params, "branches": self.programs}
        (body,) = self.programs
        return {**self.equation.params, "jaxpr" if self.name == "scan" else "program": body}


_known = WeakKeyDictionary[Jaxpr | ClosedJaxpr, Usage]()


def usage_of(jaxpr: Traced) -> Usage:
    """The usage of a jaxpr, which is read once however often it is asked for."""
    if isinstance(jaxpr, Usage):
        return jaxpr
    if jaxpr not in _known:
        _known[jaxpr] = Usage(_without_repeats(flatten(jaxpr, values_only=True)))
    return _known[jaxpr]


def bodies(operation: Operation) -> list[Usage]:
    """Those of the programs inside an operation that a kernel would run."""
    if isinstance(operation, Rewritten):
        return list(operation.programs)
    if operation.name == "custom_linear_solve":
        return [usage_of(operation.params["jaxprs"].solve)]
    if operation.kind is not Kind.CONTROL:
        return []
    inner = inner_programs(operation.equation)
    # Of the branches for several platforms, the last is the default.
    chosen = inner[-1:] if operation.params.get("branches_platforms") else inner
    return [usage_of(one) for one in chosen]


def _updated_by(operation: Operation) -> Iterable[Variable]:
    if operation.name == "dynamic_update_slice":
        return operation.inputs[:1]
    # The last inputs of a body are the last operands of its loop or branch.
    return [
        outer
        for body in bodies(operation)
        for outer, own in zip(operation.inputs[::-1], body.program.inputs[::-1], strict=False)
        if own in body.updated
    ]


def _without_repeats(program: Program) -> Program:
    """The program in which a repeated operation reads the results of the first of its kind."""
    if _COSTLY.isdisjoint(operation.name for operation in program.operations):
        return program
    renamed: dict[Variable, Variable] = {}
    numbers: dict[Hashable, Variable] = {}
    for variable, value in program.constants.items():
        number = None if variable.shape else concrete(value, variable)
        if number is not None:
            key = number.dtype, np.ndarray.tobytes(number)
            renamed[variable] = numbers.setdefault(key, variable)
    firsts: dict[Hashable, Operation] = {}
    operations = []
    for original in program.operations:
        operation = replace(original, inputs=[renamed.get(x, x) for x in original.inputs])
        first = firsts.setdefault(_meaning(operation), operation)
        if first is operation:
            operations.append(operation)
        else:
            renamed.update(zip(operation.outputs, first.outputs, strict=True))
    outputs = [renamed.get(x, x) for x in program.outputs]
    return replace(program, operations=operations, outputs=outputs)


def _meaning(operation: Operation) -> Hashable:
    """A key that operations share only if their results are equal."""
    if operation.name == "empty":
        # Two such buffers are about to be written, and each would then have to be a copy.
        return operation
    key = operation.name, tuple(operation.inputs), tuple(operation.params.items())
    try:
        hash(key)
    except TypeError:
        return operation
    return key
