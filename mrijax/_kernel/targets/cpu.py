"""A kernel for the CPU, which runs the batch a vector of members at a time.

A large member, or one that is alone, fills the vectors with its own entries instead.
"""

from collections.abc import Sequence
from math import prod
from typing import Any

import jax
from jax.core import ShapedArray
from jax.interpreters import mlir

from mrijax._kernel.choice import across_members, suits_a_kernel
from mrijax._kernel.graph.instructions import INDEX
from mrijax._kernel.llvm.emit import Emitter
from mrijax._kernel.llvm.lanes import Lanes
from mrijax._kernel.llvm.ramps import RampEmitter
from mrijax._kernel.rules.batch import translate
from mrijax._kernel.targets import ffi, host, ordering
from mrijax._kernel.unsupported import Unsupported

_LARGEST_WORKSPACE = 2**30  # bytes


def _width(members: int) -> int:
    """Two registers of doubles, if the batch fills them: one works while the other waits."""
    register = host.vector_bytes() // 8
    return 1 if members == 1 else register if members <= register else 2 * register


def _batch(lanes: Lanes, members: int, buffers: int) -> str:
    """Lanes past the end of the batch repeat its last member."""
    indices, slots = lanes.vector("i32"), "%slots = add i32 %first, 0"
    if lanes.width > 1:
        slots = f"""{lanes.spread("%firsts", "i32", "%first")}
  %all = add {indices} %firsts, {lanes.numbers}
  %real = icmp slt {indices} %all, splat (i32 {members})
  %slots = select {lanes.vector("i1")} %real, {indices} %all, {indices} splat (i32 {members - 1})"""
    return f"""
define internal void @batch({ffi.pointers(buffers)}) nounwind {{
entry:
  br label %group
group:
  %first = phi i32 [0, %entry], [%next, %group]
  {slots}
  call void @member({ffi.pointers(buffers)}, i32 0, {indices} %slots)
  %next = add i32 %first, {lanes.width}
  %more = icmp ult i32 %next, {members}
  br i1 %more, label %group, label %done
done:
  ret void
}}"""


def obstacle(program: Any, loop: Any, axes: Any) -> Unsupported | None:
    """Why the member primitive would not become a kernel by default. Nothing is compiled or run."""
    try:
        host.machine()
        if not program.effects and not suits_a_kernel(program.jaxpr, repeated=loop is not None):
            raise Unsupported("arrays so large that XLA is faster")
        translate(program, loop, axes)
    except Unsupported as refusal:
        return refusal
    return None


def lower(context: Any, operands: Sequence[Any], program: Any, loop: Any, axes: Any) -> list[Any]:
    """Lower the member primitive to a call of its kernel, or raise `Unsupported`."""
    members = prod(axis.size for axis in axes)
    own = {x.size for i, x in enumerate(program.in_avals) if any(a.batched[i] for a in axes)}
    width = _width(members if across_members(program.jaxpr, loop is not None, own) else 1)
    lanes, keys = Lanes(width, width, host.library), []
    if width > 1:
        keys = ordering.telling(program, loop, axes)
        function = Emitter(translate(program, loop, axes, ordered=bool(keys)), lanes).function()
    else:
        entries = Lanes(host.vector_bytes() // 4, 1, host.library)
        graph = translate(program, loop, axes, width=entries.width)
        function = RampEmitter(graph, entries).function()
    if function.workspace > _LARGEST_WORKSPACE:
        raise Unsupported(f"{function.workspace:,} bytes of working memory")
    if keys:
        order = ShapedArray((members,), INDEX)
        sorting = context.replace(avals_in=[context.avals_in[i] for i in keys], avals_out=[order])
        rule = mlir.lower_fun(ordering.order, multiple_results=False)
        operands = [*operands, *rule(sorting, *(operands[i] for i in keys))]
        context = context.replace(avals_in=[*context.avals_in, order])
    buffers, read = len(function.operands) + 1, sum(i < len(operands) for i in function.operands)
    name = host.load(function.text + _batch(lanes, members, buffers) + ffi.handler(read, buffers))
    return ffi.call(
        context, operands, function.operands, function.workspace, jax.ffi.ffi_lowering(name)
    )
