"""A trace as a flat list of operations, for code that reads programs and knows no jaxprs."""

from dataclasses import dataclass
from math import prod
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params

# Calls that only wrap their body, and the parameter that holds it.
_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "checkpoint": "jaxpr",
    "closed_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
}


@dataclass(frozen=True, eq=False)
class Variable:
    """One value of a program."""

    type: Any

    @property
    def is_array(self) -> bool:
        """False for a mutable reference or a token, through which data may flow unseen."""
        return isinstance(self.type, jax.core.ShapedArray)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(getattr(self.type, "shape", ()))

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def dtype(self) -> Any:
        return self.type.dtype

    @property
    def kind(self) -> str:
        """NumPy's letter for the dtype, or "V" for one that NumPy lacks, such as a random key."""
        dtype = getattr(self.type, "dtype", None)
        return dtype.kind if isinstance(dtype, np.dtype) else "V"

    def resized(self, shape: tuple[int, ...]) -> Any:
        """An example to trace with, of this type but for its shape."""
        if shape == self.shape:
            return self.type
        return self.type.update(shape=shape, sharding=self.type.sharding.update(spec=jax.P()))

    def conform(self, value: Any) -> Any:
        """Under `shard_map`, mark a value as differing between the devices that this one does."""
        present = jax.typeof(value).manual_axis_type.varying
        missing = tuple(self.type.manual_axis_type.varying - present)
        return lax.pcast(value, missing, to="varying") if missing else value


@dataclass(frozen=True, eq=False)
class Operation:
    """One primitive, applied to variables."""

    inputs: list[Variable]
    outputs: list[Variable]
    equation: JaxprEqn

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    @property
    def params(self) -> dict[str, Any]:
        return self.equation.params

    @property
    def has_effects(self) -> bool:
        """Whether it does more than return values, as a print does."""
        return bool(self.equation.effects)

    def apply(self, *operands: Any) -> list[Array]:
        """Run the primitive, with any custom derivative rules that it has."""
        primitive = self.equation.primitive
        with self.equation.ctx.manager:
            result = primitive.bind(*operands, **primitive.get_bind_params(self.params))
        return list(result) if primitive.multiple_results else [result]

    def bodies(self) -> list["Program"]:
        """The programs inside it: the branches of a `cond` in order, or the parts of a loop."""
        inner = self.params.get("branches") or self.params.get("call_jaxpr")
        if inner is None:
            inner = tuple(jaxprs_in_params(self.params))
        return [flatten(one) for one in (inner if isinstance(inner, tuple) else (inner,))]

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
    constants: dict[Variable, Any]
    operations: list[Operation]
    outputs: list[Variable]


def flatten(jaxpr: Any) -> Program:
    """The program of a jaxpr, with plain calls inlined and unused operations left out."""
    constants: dict[Variable, Any] = {}
    operations: list[Operation] = []

    def constant(aval: Any, value: Any) -> Variable:
        variable = Variable(aval)
        constants[variable] = value
        return variable

    def inline(closed: Any, arguments: list[Variable]) -> list[Variable]:
        body = getattr(closed, "jaxpr", closed)
        names = dict(zip(body.invars, arguments, strict=True))
        for name, value in zip(body.constvars, getattr(closed, "consts", ()), strict=True):
            names[name] = constant(name.aval, value)

        def read(atom: Any) -> Variable:
            return constant(atom.aval, atom.val) if isinstance(atom, Literal) else names[atom]

        for equation in body.eqns:
            operands = [read(atom) for atom in equation.invars]
            callee = equation.params.get(_CALLS.get(equation.primitive.name, ""))
            if callee is None:
                results = [Variable(name.aval) for name in equation.outvars]
                operations.append(Operation(operands, results, equation))
            else:
                results = inline(callee, operands)
            names.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in body.outvars]

    inputs = [Variable(name.aval) for name in getattr(jaxpr, "jaxpr", jaxpr).invars]
    outputs = inline(jaxpr, inputs)
    return Program(inputs, constants, _used(operations, outputs), outputs)


def _used(operations: list[Operation], outputs: list[Variable]) -> list[Operation]:
    needed, kept = set(outputs), []
    for operation in reversed(operations):
        if operation.has_effects or not needed.isdisjoint(operation.outputs):
            needed.update(operation.inputs)
            kept.append(operation)
    return kept[::-1]


def is_traced(value: Any) -> bool:
    """Whether the value is known only when the program runs."""
    return isinstance(value, jax.core.Tracer)


def concrete(value: Any, variable: Variable) -> np.ndarray | None:
    """The value as a NumPy array, or None if it is traced or NumPy cannot hold it."""
    if is_traced(value) or variable.kind not in "biufc":
        return None
    return np.asarray(value, variable.dtype)
