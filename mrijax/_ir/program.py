"""A trace as a flat list of operations, for code that reads programs and knows no jaxprs."""

from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import AbstractValue, ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.extend.source_info_util import SourceInfo
from jax.typing import ArrayLike

from mrijax._ir.primitives import Kind, PrimitiveTraits, traits
from mrijax._jax.releases import inner_programs, is_plain_composite, with_values_or_inputs
from mrijax._jax.sources import as_if_at, located
from mrijax._jax.trees import varying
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

    @property
    def is_inexact(self) -> bool:
        """Whether it holds real or complex floating-point numbers, of any width."""
        return self.is_array and jnp.issubdtype(self.dtype, jnp.inexact)

    @property
    def real_size(self) -> int:
        """The number of real numbers in it."""
        return self.size * (2 if self.kind == "c" else 1)

    def resized(self, shape: tuple[int, ...]) -> ShapedArray:
        """An example to trace with, of this type but for its shape."""
        if shape == self.shape:
            return self.type
        return self.type.update(shape=shape, sharding=self.type.sharding.update(spec=jax.P()))

    def conform(self, value: ArrayLike) -> ArrayLike:
        """Under `shard_map`, mark a value as differing between the devices that this one does."""
        return varying(value, over=self.type.manual_axis_type.varying)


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
    def traits(self) -> PrimitiveTraits:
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

    @property
    def applies_a_function(self) -> bool:
        """Whether it is `x.at[i].apply(g)`, which has the same name as `x.at[i].set(...)`."""
        return self.name == "scatter" and self.params["update_jaxpr"] is not None

    @property
    def sources(self) -> list[SourceInfo]:
        """Where it was traced, and then where each inlined call around it was."""
        return [equation.source_info for equation in (self.equation, *self.callers)]

    def describe(self) -> str:
        """Its name, and the user's line if there is one."""
        return located(f"`{self.name}`", self.sources)

    def apply(self, *operands: ArrayLike) -> list[Array]:
        """Run the primitive, with any custom derivative rules that it has."""
        primitive = self.equation.primitive
        with self.equation.ctx.manager, as_if_at(self.sources):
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

    @property
    def is_transparent(self) -> bool:
        """Whether all data flows through arrays of known shape.

        A mutable reference carries data unseen, and an exported program may leave a size open.
        """
        return all(
            variable.is_array and all(isinstance(length, int) for length in variable.shape)
            for operation in self.operations
            for variable in (*operation.inputs, *operation.outputs)
        )


def is_open_loop(equation: JaxprEqn) -> bool:
    """Whether it is a `while` loop, or a member's loop."""
    return equation.primitive.name == "while" or equation.params.get("loop") is not None


def flatten(
    jaxpr: Jaxpr | ClosedJaxpr,
    *,
    values_only: bool = False,
    substitute: Callable[[JaxprEqn], Jaxpr | ClosedJaxpr | None] = lambda equation: None,
) -> Program:
    """The program of a jaxpr, with plain calls inlined and unused operations left out.

    Args:
        jaxpr: The trace to read. Constants that come with no values become its first inputs.
        values_only: The program will be neither differentiated nor batched. Calls with their own
            derivative rules are then inlined too, and identities are dropped.
        substitute: The program to inline in place of an equation, or None to treat it as usual.
    """
    constants: dict[Variable, ArrayLike] = {}
    operations: list[Operation] = []
    inlined = (Kind.CALL, Kind.CUSTOM_CALL) if values_only else (Kind.CALL,)

    def constant(aval: AbstractValue, value: ArrayLike) -> Variable:
        variable = variable_of(aval)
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
            if (replacement := substitute(equation)) is not None:
                results = inline(replacement, operands, (equation, *callers))
            elif kind in inlined or is_plain_composite(equation):
                (callee,) = inner_programs(equation)
                results = inline(callee, operands, (equation, *callers))
            elif values_only and kind is Kind.IDENTITY:
                results = operands
            else:
                results = [variable_of(name.aval) for name in equation.outvars]
                operations.append(Operation(operands, results, equation, callers))
            variables.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in body.outvars]

    jaxpr = with_values_or_inputs(jaxpr)
    inputs = [variable_of(name.aval) for name in getattr(jaxpr, "jaxpr", jaxpr).invars]
    outputs = inline(jaxpr, inputs, ())
    return Program(inputs, constants, live(operations, outputs), outputs)


def variable_of(aval: AbstractValue) -> Variable:
    """A new variable. The few that are no arrays are told apart by `Variable.is_array`."""
    return Variable(cast(ShapedArray, aval))


def live(
    operations: Sequence[Operation],
    outputs: Iterable[Variable],
    *,
    given: Container[Variable] = (),
    keep: Callable[[Operation], bool] = lambda operation: operation.has_effects,
) -> list[Operation]:
    """The operations that are needed to compute the outputs.

    Args:
        operations: Those to choose from, in order.
        outputs: The variables that are wanted.
        given: Variables whose values come from elsewhere, and need no operation.
        keep: Whether an operation must run even if nothing reads its results.
    """
    needed = set(outputs)
    kept = []
    for operation in reversed(operations):
        if keep(operation) or any(x in needed and x not in given for x in operation.outputs):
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
