"""Ask XLA's CPU backend to compile a whole loop as one function.

Its runtime otherwise pays for each operation in each iteration, which on small states costs several
times the arithmetic. The hint is unofficial, and compilation fails if the program holds anything
that needs a library call. So it is given only to programs made of operations known to be safe.
Set MRIJAX_XLA_HINTS=0 to turn it off.
"""

import os
from collections.abc import Sequence
from math import prod

from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxprs_in_params
from jax.extend.mlir import ir
from jax.interpreters import mlir

from mrijax._ir.primitives import Kind, names, traits
from mrijax._jax.releases import expanded, keeps_tuples, mlir_dialects

_HINT = {"xla_cpu_small_call": "true", "inlineable": "false"}
# These leave a value as it is, but become calls that only XLA's runtime can serve.
_PLACEMENTS = {"device_put", "layout_constraint", "reshard", "sharding_constraint"}
_SAFE = (
    names(Kind.IDENTITY, Kind.SOURCE, Kind.MOVEMENT, Kind.ELEMENTWISE)
    | names(Kind.CALL, Kind.CUSTOM_CALL, Kind.CONTROL)
) - _PLACEMENTS
# Beyond these sizes JAX 0.10 hands the operation to a library.
_LARGEST_REDUCTION = 4095
_LARGEST_MATRIX_BY_VECTOR = 1024
_LONGEST_SIDE = 4
# On larger arrays the runtime's overhead is nothing, and its threads may help.
_LARGEST_ARITHMETIC = 2**15


def _is_safe(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    shapes = [getattr(operand.aval, "shape", ()) for operand in equation.invars]
    size = max(map(prod, shapes), default=0)
    if traits(name).kind is Kind.REDUCTION:
        return size <= _LARGEST_REDUCTION
    if name == "scatter":  # XLA turns one with a single index into an update in place.
        _, indices, _ = shapes
        return len(indices) == 1 and not equation.params["dimension_numbers"].operand_batching_dims
    if name == "dot_general":
        ranks = sorted(map(len, shapes))
        is_by_vector = ranks in ([1, 1], [1, 2]) and size <= _LARGEST_MATRIX_BY_VECTOR
        is_tiny = max(ranks) <= 2 and all(n <= _LONGEST_SIDE for shape in shapes for n in shape)
        is_real = all(x.aval.dtype.kind == "f" for x in equation.invars)  # type: ignore[attr-defined]
        return is_real and (is_by_vector or is_tiny)
    return name in _SAFE and (name != "mul" or size <= _LARGEST_ARITHMETIC)


def fits_one_kernel(program: ClosedJaxpr) -> bool:
    """Whether the hint is safe and useful for this program."""
    if os.environ.get("MRIJAX_XLA_HINTS") == "0":
        return False
    return not program.effects and not first_unsafe(program)


def first_unsafe(program: ClosedJaxpr) -> list[JaxprEqn]:
    """An operation that forbids the hint, and then the calls around it. Empty if none does."""

    def search(jaxpr: Jaxpr) -> list[JaxprEqn]:
        for equation in jaxpr.eqns:
            if not _is_safe(equation):
                return [equation]
            for inner in jaxprs_in_params(equation.params):
                if path := search(inner):
                    return [*path, equation]
        return []

    return search(expanded(program).jaxpr)


def attach_hint(
    module: mlir.ModuleContext, arguments: Sequence[ir.Value], results: Sequence[ir.Value]
) -> Sequence[ir.Value]:
    """Put the hint on the call that made the results. XLA then fuses nothing across that call.

    Arguments and results go as one tuple each. JAX 0.10 aborts the process if a hinted call has a
    parameter that its own optimisations have left unused, and fails to compile one whose result
    is an array that it would share out between threads.
    """
    func, stablehlo = mlir_dialects()

    def unpacked(packed: ir.Value) -> list[ir.Value]:
        count = ir.TupleType(packed.type).num_types
        return [stablehlo.get_tuple_element(packed, i) for i in range(count)]

    owners = [_unconstrained(result).owner for result in results]
    calls = [owner for owner in owners if isinstance(owner, func.CallOp)]
    call = next((one for one in calls if not any(x in arguments for x in one.results)), None)
    # An exported program may be called on any number of devices, and by any release.
    is_exported = module.lowering_parameters.for_export
    if call is None or not call.operands or is_exported or not keeps_tuples(module):
        return results
    result_types = [result.type for result in call.results]
    signature = (
        [ir.TupleType.get_tuple([operand.type for operand in call.operands])],
        [ir.TupleType.get_tuple(result_types)],
    )
    wrapper = func.FuncOp("kernel", signature, visibility="private", ip=module.ip)
    module.symbol_table.insert(wrapper)
    with ir.InsertionPoint(wrapper.add_entry_block()):
        inner = func.CallOp(result_types, call.callee, unpacked(wrapper.arguments[0]))
        func.ReturnOp([stablehlo.tuple(list(inner.results))])
    with ir.InsertionPoint(call):
        hinted = func.CallOp(wrapper, [stablehlo.tuple(list(call.operands))])
        renamed = dict(zip(call.results, unpacked(hinted.result), strict=True))
    hinted.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(
        {name: ir.StringAttr.get(value) for name, value in _HINT.items()}
    )
    results = [renamed.get(result, result) for result in results]
    for old, new in renamed.items():
        old.replace_all_uses_with(new)
    call.erase()
    return results


def _unconstrained(value: ir.Value) -> ir.Value:
    """The value before any constraints on its sharding."""
    while isinstance(value.owner, ir.OpView) and value.owner.name == "sdy.sharding_constraint":
        value = value.owner.operands[0]
    return value
