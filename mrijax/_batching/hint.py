"""Ask XLA's CPU backend to compile a whole loop as one kernel.

Its runtime otherwise pays for each operation in each iteration, which on small states costs several
times the arithmetic. The hint is unofficial, and compilation fails if the program holds anything
that needs a library call. So it is given only to programs made of operations known to be safe.
Set MRIJAX_XLA_HINTS=0 to turn it off.
"""

import os
from collections.abc import Callable
from math import prod
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import func as func_dialect
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import mlir

from mrijax._jax.hoisting import equations

func: Any = func_dialect  # Its type stubs leave out the Python constructors.

_HINT = {"xla_cpu_small_call": "true", "inlineable": "false"}
_SAFE = frozenset(
    """
    abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp complex conj cos cosh
    div eq erf erfc exp exp2 expm1 floor ge gt imag integer_pow is_finite le log log1p logistic lt
    max min mul ne neg not one_minus_square or pow real rem round rsqrt sign sin sinh sqrt square
    sub tan tanh xor shift_left shift_right_logical shift_right_arithmetic

    bitcast_convert_type broadcast_in_dim concatenate convert_element_type copy dynamic_slice
    dynamic_update_slice empty empty2 gather iota optimization_barrier pad pvary reshape rev
    select_n slice split squeeze stack stop_gradient tile transpose unstack

    closed_call cond custom_jvp_call custom_linear_solve custom_vjp_call jit mrijax_member remat2
    mrijax_anyone platform_index
    checkpoint eval_jaxpr mrijax_relabel scan while
    """.split()  # noqa: SIM905
)
_REDUCTIONS = frozenset(
    ("reduce_sum", "reduce_max", "reduce_min", "reduce_and", "reduce_or", "argmax", "argmin")
)
# Beyond these sizes JAX 0.10 hands the operation to a library.
_LARGEST_REDUCTION, _LARGEST_MATRIX_BY_VECTOR, _LONGEST_SIDE = 4095, 1024, 4
# On larger arrays the runtime's overhead is nothing, and its threads may help.
_LARGEST_ARITHMETIC = 2**15


def _is_safe(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    operands: list[Any] = [v.aval for v in equation.invars]
    size = max((prod(getattr(one, "shape", ())) for one in operands), default=0)
    if name in _REDUCTIONS:
        return size <= _LARGEST_REDUCTION
    if name == "scatter":  # XLA turns one with a single index into an update in place.
        numbers = equation.params["dimension_numbers"]
        return operands[1].ndim == 1 and not numbers.operand_batching_dims
    if name == "dot_general":
        by_vector = min(one.ndim for one in operands) == 1 and max(o.ndim for o in operands) <= 2
        tiny = all(one.ndim <= 2 and max(one.shape, default=0) <= _LONGEST_SIDE for one in operands)
        small = tiny or (by_vector and size <= _LARGEST_MATRIX_BY_VECTOR)
        return small and all(one.dtype.kind == "f" for one in operands)
    return name in _SAFE and (name != "mul" or size <= _LARGEST_ARITHMETIC)


def fits_one_kernel(program: ClosedJaxpr) -> bool:
    """Whether the hint is safe and useful for this program."""
    if program.jaxpr.is_high:  # JAX 0.12 keeps some operations opaque until it lowers them.
        program = jax.jit(jaxpr_as_fun(program)).trace(*program.in_avals).lojax.jaxpr
    jaxpr = program.jaxpr
    allowed = os.environ.get("MRIJAX_XLA_HINTS") != "0"
    return allowed and not jaxpr.effects and all(map(_is_safe, equations(jaxpr)))


def lower_as_one_kernel(context: Any, function: Callable[..., Any], *arguments: Any) -> list[Any]:
    """Lower a call of the function with the hint attached. XLA fuses nothing across it.

    Arguments and results go as one tuple each. JAX 0.10 aborts the process if a kernel has a
    parameter that its own optimisations have left unused, and fails to compile one whose result
    is an array that it would share out between threads.
    """
    results = list(mlir.lower_fun(jax.jit(function))(context, *arguments))
    owners = [one for one in map(_producer, results) if isinstance(one, func.CallOp)]
    call = next((one for one in owners if not any(x in arguments for x in one.results)), None)
    if call is None or not call.operands or not _takes_the_hint(context.module_context):
        return results
    module, types = context.module_context, [result.type for result in call.results]
    signature = [[ir.TupleType.get_tuple(x)] for x in ([x.type for x in call.operands], types)]
    kernel = func.FuncOp("kernel", tuple(signature), visibility="private", ip=module.ip)
    module.symbol_table.insert(kernel)
    with ir.InsertionPoint(kernel.add_entry_block()):
        inner = func.CallOp(types, call.callee, _unpacked(kernel.arguments[0]))
        func.ReturnOp([stablehlo.tuple(list(inner.results))])
    with ir.InsertionPoint(call):
        hinted = func.CallOp(kernel, [stablehlo.tuple(list(call.operands))])
        renamed = dict(zip(call.results, _unpacked(hinted.result), strict=True))
    hinted.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(
        {name: ir.StringAttr.get(value) for name, value in _HINT.items()}
    )
    results = [renamed.get(result, result) for result in results]
    for old, new in renamed.items():
        old.replace_all_uses_with(new)
    call.erase()
    return results


def _takes_the_hint(module: Any) -> bool:
    # An exported program may be called on any number of devices, and by any release.
    if module.lowering_parameters.for_export:
        return False
    # On several devices, releases before 0.12 take the tuple apart again.
    one_device = getattr(module.axis_context, "num_devices", None) == 1
    return one_device or jax.__version_info__ >= (0, 12)


def _producer(value: Any) -> Any:
    while getattr(value.owner, "name", None) == "sdy.sharding_constraint":
        value = value.owner.operands[0]
    return value.owner


def _unpacked(packed: Any) -> list[Any]:
    count = ir.TupleType(packed.type).num_types
    return [stablehlo.get_tuple_element(packed, i) for i in range(count)]
