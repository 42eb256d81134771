"""A trace as a flat list of operations, for code that reads programs and knows no jaxprs."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import cast

import jax
import numpy as np
from jax import Array, lax
from jax.core import AbstractValue, ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.typing import ArrayLike

from mrijax._ir.primitives import Kind, Traits, traits
from mrijax._jax.releases import inner_programs
from mrijax._jax.types import Params


@dataclass(frozen=True, eq=False)
class Variable:
    """One value of a program."""

    type: ShapedArray

    @property
    def is_array(self) -> bool:
        """False for a mutable reference or a token, through which data may flow unseen."""
        return isinstance(self.type, ShapedArray)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(getattr(self.type, "shape", ()))

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.type.dtype

    @property
    def kind(self) -> str:
        """NumPy's letter for the dtype, or "V" for one that NumPy lacks, such as a random key."""
        dtype = getattr(self.type, "dtype", None)
        return dtype.kind if isinstance(dtype, np.dtype) else "V"

    def resized(self, shape: tuple[int, ...]) -> ShapedArray:
        """An example to trace with, of this type but for its shape."""
        if shape == self.shape:
            return self.type
        return self.type.update(shape=shape, sharding=self.type.sharding.update(spec=jax.P()))

    def conform(self, value: Array) -> Array:
        """Under `shard_map`, mark a value as differing between the devices that this one does."""
        present = jax.typeof(value).manual_axis_type.varying
        missing = tuple(self.type.manual_axis_type.varying - present)
        return lax.pcast(value, missing, to="varying") if missing else value


@dataclass(frozen=True, eq=False)
class Operation:
    """One primitive, applied to variables.

    Attributes:
        equation: What it was read from.
        callers: The equations of the inlined calls that it was inside, innermost first.
    """

    inputs: list[Variable]
    outputs: list[Variable]
    equation: JaxprEqn
    callers: tuple[JaxprEqn, ...] = ()

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    @property
    def params(self) -> Params:
        return self.equation.params

    @property
    def traits(self) -> Traits:
        return traits(self.name)

    @property
    def kind(self) -> Kind:
        return self.traits.kind

    @property
    def is_open_loop(self) -> bool:
        """Whether it is a loop whose number of turns is known only when it runs."""
        return is_open_loop(self.equation)

    @property
    def has_effects(self) -> bool:
        """Whether it does more than return values, as a print does."""
        return bool(self.equation.effects)

    def apply(self, *operands: ArrayLike) -> list[Array]:
        """Run the primitive, with any custom derivative rules that it has."""
        primitive = self.equation.primitive
        with self.equation.ctx.manager:
            result = primitive.bind(*operands, **primitive.get_bind_params(self.params))
        return list(result) if primitive.multiple_results else [result]

    @cached_property
    def bodies(self) -> list["Program"]:
        """The programs inside it: the branches of a `cond` in order, or the parts of a loop."""
        return [flatten(one) for one in inner_programs(self.equation)]

    def derivative(self) -> "Program":
        """From the inputs, and then a tangent of each inexact one, to a tangent of each output."""
        inexact = [i for i, variable in enumerate(self.inputs) if variable.kind in "fc"]

        def tangents(primals: list[Array], directions: list[Array]) -> list[Array]:
            def function(*chosen: Array) -> list[Array]:
                replaced = dict(zip(inexact, chosen, strict=True))
                return self.apply(*(replaced.get(i, x) for i, x in enumerate(primals)))

            return jax.jvp(function, [primals[i] for i in inexact], directions)[1]

        types = [variable.type for variable in self.inputs]
        return flatten(jax.make_jaxpr(tangents)(types, [types[i] for i in inexact]))


@dataclass(frozen=True, eq=False)
class Program:
    """Operations in order. `constants` holds the literals and whatever the trace closed over."""

    inputs: list[Variable]
    constants: dict[Variable, ArrayLike]
    operations: list[Operation]
    outputs: list[Variable]


def is_open_loop(equation: JaxprEqn) -> bool:
    """Whether it is a `while` loop, or a member's loop."""
    return equation.primitive.name == "while" or equation.params.get("loop") is not None


def flatten(jaxpr: Jaxpr | ClosedJaxpr, *, values_only: bool = False) -> Program:
    """The program of a jaxpr, with plain calls inlined and unused operations left out.

    Args:
        jaxpr: The trace to read.
        values_only: The program will be neither differentiated nor batched. Calls with their own
            derivative rules are then inlined too, and identities are dropped.
    """
    constants: dict[Variable, ArrayLike] = {}
    operations: list[Operation] = []
    inlined = (Kind.CALL, Kind.CUSTOM_CALL) if values_only else (Kind.CALL,)

    def constant(aval: AbstractValue, value: ArrayLike) -> Variable:
        variable = _variable(aval)
        constants[variable] = value
        return variable

    def inline(
        closed: Jaxpr | ClosedJaxpr, arguments: list[Variable], callers: tuple[JaxprEqn, ...]
    ) -> list[Variable]:
        body = getattr(closed, "jaxpr", closed)
        variables = dict(zip(body.invars, arguments, strict=True))
        for name, value in zip(body.constvars, getattr(closed, "consts", ()), strict=True):
            variables[name] = constant(name.aval, value)

        def read(atom: Var | Literal) -> Variable:
            return constant(atom.aval, atom.val) if isinstance(atom, Literal) else variables[atom]

        for equation in body.eqns:
            operands = [read(atom) for atom in equation.invars]
            kind = traits(equation.primitive.name).kind
            if kind in inlined:
                (callee,) = inner_programs(equation)
                results = inline(callee, operands, (equation, *callers))
            elif values_only and kind is Kind.IDENTITY:
                results = operands
            else:
                results = [_variable(name.aval) for name in equation.outvars]
                operations.append(Operation(operands, results, equation, callers))
            variables.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in body.outvars]

    inputs = [_variable(name.aval) for name in getattr(jaxpr, "jaxpr", jaxpr).invars]
    outputs = inline(jaxpr, inputs, ())
    return Program(inputs, constants, live(operations, outputs), outputs)


def _variable(aval: AbstractValue) -> Variable:
    # The few values that are no arrays are told apart by `Variable.is_array`.
    return Variable(cast(ShapedArray, aval))


def live(
    operations: Sequence[Operation], outputs: Iterable[Variable], *, effects: bool = True
) -> list[Operation]:
    """The operations that the outputs depend on and, unless told otherwise, those with effects."""
    needed = set(outputs)
    kept = []
    for operation in reversed(operations):
        if (effects and operation.has_effects) or not needed.isdisjoint(operation.outputs):
            needed.update(operation.inputs)
            kept.append(operation)
    return kept[::-1]


def walk(program: Program) -> Iterator[Operation]:
    """Every operation of a program, those in loops and branches included."""
    for operation in program.operations:
        yield operation
        for body in operation.bodies:
            yield from walk(body)


def is_traced(value: object) -> bool:
    """Whether the value is known only when the program runs."""
    return isinstance(value, jax.core.Tracer)


def concrete(value: ArrayLike, variable: Variable) -> np.ndarray | None:
    """The value as a NumPy array, or None if it is traced or NumPy cannot hold it."""
    if is_traced(value) or variable.kind not in "biufc":
        return None
    return np.asarray(value, variable.dtype)
