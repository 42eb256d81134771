"""Walk a program, and build the graph of what it does.

To teach the kernel a primitive, give it a rule in one of the tables that are gathered here.
"""

from collections.abc import Callable, Sequence

import numpy as np
from jax.core import AbstractValue, ShapedArray
from jax.typing import ArrayLike

from mrijax._ir.primitives import Kind
from mrijax._ir.program import Operation, Variable, is_traced
from mrijax._jax.weights import is_in_weighted_sum
from mrijax._kernel.graph.builder import ScalarGraph
from mrijax._kernel.graph.instructions import TYPES
from mrijax._kernel.rules import (
    deposits,
    flow,
    fourier,
    indexing,
    linear_algebra,
    mapping,
    moves,
    products,
    reductions,
)
from mrijax._kernel.rules.elementwise import entry_rule
from mrijax._kernel.rules.folds import Combine
from mrijax._kernel.rules.numbers import Value, real_type
from mrijax._kernel.rules.pooling import Deposit
from mrijax._kernel.rules.tensors import (
    InRegisters,
    Joined,
    Liveness,
    Postponed,
    Tensor,
    Tensors,
    copied,
    from_numpy,
    in_registers,
    settled,
)
from mrijax._kernel.rules.usage import Traced, usage_of
from mrijax._kernel.unsupported import Unsupported

# In bytes. A constant becomes part of the kernel's code, which is never unloaded.
_LARGEST_CONSTANT = 2**24
_RULES: dict[str, Callable[..., Tensor | Tensors]] = {
    **moves.RULES,
    **reductions.RULES,
    "conv_general_dilated": products.convolution,
    "dot_general": products.dot,
    "dynamic_slice": indexing.dynamic_slice,
    "fft": fourier.fft,
    "gather": indexing.gather,
}


class Translator:
    """Builds one graph."""

    def __init__(self, graph: ScalarGraph) -> None:
        self.graph = graph
        self.liveness = Liveness(graph)
        self.totals: deposits.SharedTotals | None = None

    def typed(self, aval: AbstractValue) -> Tensor:
        """An array's shape and type, if a kernel can hold it."""
        if (
            type(aval) is ShapedArray
            and isinstance(aval.dtype, np.dtype)
            and real_type(aval.dtype) in TYPES
        ):
            return Tensor(self.graph, tuple(map(int, aval.shape)), aval.dtype)
        raise Unsupported(f"a value of type {aval}")

    def _constant(self, value: ArrayLike, variable: Variable) -> Tensor:
        like = self.typed(variable.type)
        if is_traced(value) or like.size * like.dtype.itemsize > _LARGEST_CONSTANT:
            raise Unsupported(f"a constant of type {variable.type}")
        return from_numpy(self.graph, np.asarray(value, like.dtype))

    def run(self, jaxpr: Traced, operands: Sequence[Tensor]) -> Tensors:
        """The results of a jaxpr."""
        usage = usage_of(jaxpr)
        program = usage.program
        unread = dict(usage.reads)
        known: dict[Variable, Tensor] = {}

        def write(variables: Sequence[Variable], arrays: Sequence[Tensor]) -> None:
            for variable, x in zip(variables, arrays, strict=True):
                if variable in unread:
                    known[variable] = settled(x) if unread[variable] > 1 else x

        def read(variable: Variable) -> Tensor:
            if variable not in known:
                known[variable] = self._constant(program.constants[variable], variable)
            unread[variable] -= 1
            return known[variable] if unread[variable] else known.pop(variable)

        write(program.inputs, operands)
        with self.liveness.keeping(known.values()):
            for operation in program.operations:
                try:
                    results = self._apply(operation, [read(x) for x in operation.inputs])
                except Unsupported as refusal:
                    refusal.equations += [operation.equation, *operation.callers]
                    raise
                write(operation.outputs, results)
        return [read(x) for x in program.outputs]

    def _apply(self, operation: Operation, operands: Tensors) -> Tensors:
        if isinstance(operation, Deposit):
            assert self.totals is not None
            whole = [copied(x) if isinstance(x, Joined) else x for x in operands]
            deposits.deposit(self.totals, operation, whole)
            return []
        name = operation.name
        outs = [self.typed(x.type) for x in operation.outputs]
        if name in flow.RULES:
            return flow.RULES[name](self, outs, [settled(x) for x in operands], operation.params)
        if not any(out.size for out in outs):
            return [moves.zeros(out) for out in outs]
        if name == "mul" and any(map(_is_zero, operands)) and is_in_weighted_sum(operation.sources):
            return [moves.zeros(outs[0])]
        if name in linear_algebra.FOR_ONE_MATRIX:
            return self.run(linear_algebra.expanded(operation), operands)
        if operation.kind is Kind.ELEMENTWISE:
            results = [mapping.apply(name, outs[0], operands, operation.params)]
        else:
            results = self._apply_to_arrays(operation, outs, operands)
        for x in results:
            if isinstance(x, Postponed):
                x.is_constant = all(one.is_constant for one in operands)
        return [in_registers(x) if _moves_scalars(operation, operands, x) else x for x in results]

    def _apply_to_arrays(self, operation: Operation, outs: Tensors, operands: Tensors) -> Tensors:
        name = operation.name
        # A joined array may stay in parts on its way into a row of another, for which it is first
        # given one more axis.
        gains_an_axis = name == "broadcast_in_dim" and outs[0].size == operands[0].size
        if not (gains_an_axis or name == "dynamic_update_slice"):
            operands = [copied(x) if isinstance(x, Joined) else x for x in operands]
        if name == "dynamic_update_slice":
            return [indexing.dynamic_update(self.liveness, *operands)]
        if operation.kind is Kind.SCATTER:
            combine = self._combiner(operation, operands[0])
            return [indexing.scatter(self.liveness, combine, *operands, **operation.params)]
        if name not in _RULES:
            raise Unsupported(f"the operation `{name}`")
        wanted = outs if operation.equation.primitive.multiple_results else outs[0]
        results = _RULES[name](wanted, *operands, **operation.params)
        return results if isinstance(results, list) else [results]

    def _combiner(self, operation: Operation, x: Tensor) -> Combine:
        """How a scatter makes a new entry from the old one and an update."""
        if operation.name != "scatter":
            return entry_rule(operation.name.removeprefix("scatter-"), x.dtype.kind == "c")
        # That of `.at[...].apply` has a program, which may return either argument as it is.
        function = operation.params["update_jaxpr"]
        if function is None:
            return lambda old, update: update
        program = usage_of(function).program if not operation.params["update_consts"] else None
        if program is None or any(one.kind is not Kind.ELEMENTWISE for one in program.operations):
            raise Unsupported("`.at[...].apply` of more than elementwise operations")

        def combine(old: Value, update: Value) -> Value:
            arguments = [InRegisters(x.shaped(()), [one]) for one in (old, update)]
            (new,) = self.run(function, arguments)
            return new.flat(0)

        return combine


def _is_zero(x: Tensor) -> bool:
    """Whether it is one real number, which is known to be zero."""
    if not isinstance(x, InRegisters) or x.size != 1 or x.dtype.kind != "f":
        return False
    return bool(x.scalar().value == 0)


def _moves_scalars(operation: Operation, operands: Tensors, result: Tensor) -> bool:
    """Whether a large result only rearranges scalars, and so is best left as scalars too.

    Those of its entries that are never read then cost nothing.
    """
    if not isinstance(result, Postponed) or operation.kind is not Kind.MOVEMENT:
        return False
    source, *others = operands
    if not isinstance(source, InRegisters) or source.size == 1 or source.is_constant:
        return False
    longest = max(source.size, result.graph.unrolling.scalars)
    return result.size <= longest and all(x.is_constant for x in others)
