"""A kernel for the CPU, which runs the batch a vector of members at a time.

A large member, or one that is alone, fills the vectors with its own entries instead.
"""

from collections.abc import Mapping, Sequence
from math import prod
from typing import NamedTuple

from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr
from jax.extend.mlir import ir
from jax.interpreters import mlir

from mrijax._jax.collector import collector_paused
from mrijax._kernel.choice import across_members, is_mostly_single_products, suits_a_kernel
from mrijax._kernel.graph.instructions import INDEX
from mrijax._kernel.llvm.emit import INTERRUPTS, Emitter
from mrijax._kernel.llvm.lanes import Lanes
from mrijax._kernel.llvm.ramps import RampEmitter
from mrijax._kernel.llvm.workspace import ALIGNMENT
from mrijax._kernel.member import AxisLike, LoopLike
from mrijax._kernel.rules.batch import Capabilities, Pooling, translate
from mrijax._kernel.rules.pooling import Pooled
from mrijax._kernel.targets import ffi, host, loading, ordering
from mrijax._kernel.unsupported import Unsupported

_LARGEST_WORKSPACE = 2**30  # bytes, within which an index of 32 bits cannot overflow
_MOST_LANES = 8


class HostKernel(NamedTuple):
    """A kernel that is ready to be compiled.

    Attributes:
        keys: The operands by which the members are sorted, if they are.
    """

    text: str
    signature: ffi.Signature
    keys: list[int]


def _width(count: int, itemsize: int = 8) -> int:
    """Two registers of numbers if there is work for them, so that one works while the other waits.

    More lanes than eight would gain less than they lose by waiting for the slowest member, unless
    one register holds them all.
    """
    register = host.vector_bytes() // itemsize
    enough = 1 << (count - 1).bit_length()
    return min(enough, 2 * register, max(register, _MOST_LANES))


def _accumulators(width: int, itemsize: int = 8) -> int:
    """Running sums may take half of the registers, which leaves the rest for their terms."""
    registers_each = -(-itemsize * width // host.vector_bytes())
    return host.vector_registers() // (2 * registers_each)


def _over_entries(itemsize: int = 8) -> Capabilities:
    """The target of a graph whose vectors hold neighbouring entries."""
    width = _width(ALIGNMENT // itemsize, itemsize)
    return Capabilities(width, _accumulators(width, itemsize), has_aliases=True)


def _batch(lanes: Lanes, members: int, signature: ffi.Signature, totals: Mapping[int, int]) -> str:
    """The loop over the batch. `totals` has the bytes of each result that must start at zero."""
    indices = lanes.vector("i32")
    buffers = ffi.pointers(signature.buffers)
    workspace = f"%p{signature.buffers - 1}"
    slots = "%slots = add i32 %first, 0"
    if lanes.width > 1:
        slots = f"""{lanes.spread("%firsts", "i32", "%first")}
  %slots = add {indices} %firsts, {lanes.numbers}"""
    clear = "\n".join(
        f"call void @llvm.memset.p0.i64(ptr %p{signature.used.index(k)}, i8 0, i64 {size}, i1 0)"
        for k, size in totals.items()
    )
    return f"""
@{INTERRUPTS} = external global i32
define internal i1 @batch({buffers}) nounwind {{
entry:
  %at_start = load volatile i32, ptr @{INTERRUPTS}
  store i32 %at_start, ptr {workspace}
  {clear}
  br label %group
group:
  %first = phi i32 [0, %entry], [%next, %group]
  {slots}
  call void @member({buffers}, i32 0, {indices} %slots)
  %next = add i32 %first, {lanes.width}
  %more = icmp ult i32 %next, {members}
  %now = load volatile i32, ptr @{INTERRUPTS}
  %undisturbed = icmp eq i32 %now, %at_start
  %again = and i1 %more, %undisturbed
  br i1 %again, label %group, label %done
done:
  ret i1 %undisturbed
}}"""


def prepare(
    program: ClosedJaxpr,
    loop: LoopLike | None,
    axes: Sequence[AxisLike],
    pooled: Pooled | None = None,
) -> HostKernel:
    """The member primitive as LLVM IR, or `Unsupported`."""
    members = prod(axis.size for axis in axes)
    own_sizes = {
        aval.size for i, aval in enumerate(program.in_avals) if any(x.batched[i] for x in axes)
    }
    body = program.jaxpr if pooled is None else pooled.usage
    if members > 1 and across_members(body, loop is not None, own_sizes, members):
        itemsize = 4 if is_mostly_single_products(body, loop is not None) else 8
        width = _width(members, itemsize)
        lanes = host.lanes(width, stride=width)
        keys = ordering.telling(program, loop, axes)
        accumulators = _accumulators(width, itemsize)
        target = Capabilities(width=1, accumulators=accumulators, has_aliases=True)
        pooling = pooled and Pooling(pooled, width, routines=_over_entries(itemsize))
        translation = translate(program, loop, axes, target, bool(keys), pooling)
        emitter = Emitter(translation.graph, lanes)
    else:
        lanes = host.lanes(1, stride=1)
        keys = []
        target = _over_entries()
        pooling = pooled and Pooling(pooled, lanes=1, routines=target)
        translation = translate(program, loop, axes, target, pooling=pooling)
        emitter = RampEmitter(translation.graph, host.lanes(target.width, stride=1))
    for name, routine in translation.graph.routines.items():
        of_routine = RampEmitter(routine, host.lanes(routine.width, stride=1))
        of_routine.define_function(name)
        assert not of_routine.offsets, "A routine is given no workspace."
        emitter.definitions |= of_routine.definitions
    function = emitter.function()
    if function.workspace > _LARGEST_WORKSPACE:
        raise Unsupported(f"{function.workspace:,} bytes of working memory")
    signature = ffi.Signature(
        given=len(program.in_avals) + bool(keys),
        used=function.operands,
        aliases=translation.aliases,
        workspace=function.workspace,
    )
    totals = {
        signature.given + k: aval.size * aval.dtype.itemsize
        for k, aval in enumerate(program.out_avals)
        if pooled is not None and k in pooled.results
    }
    text = function.text + _batch(lanes, members, signature, totals) + ffi.handler(signature)
    return HostKernel(text, signature, keys)


def obstacle(
    program: ClosedJaxpr, loop: LoopLike | None, axes: Sequence[AxisLike]
) -> Unsupported | None:
    """Why the member primitive would not become a kernel by default. Nothing is compiled or run."""
    try:
        host.machine()
        if not program.effects and not suits_a_kernel(program.jaxpr, repeated=loop is not None):
            raise Unsupported("arrays so large that XLA is faster")
        prepare(program, loop, axes)
    except Unsupported as refusal:
        return refusal
    return None


@collector_paused()
def lower(
    context: mlir.LoweringRuleContext,
    operands: Sequence[ir.Value],
    program: ClosedJaxpr,
    loop: LoopLike | None,
    axes: Sequence[AxisLike],
) -> list[ir.Value]:
    """Lower the member primitive to a call of its kernel, or raise `Unsupported`."""
    return _call(context, operands, prepare(program, loop, axes), axes)


@collector_paused()
def lower_pooled(
    context: mlir.LoweringRuleContext,
    operands: Sequence[ir.Value],
    program: ClosedJaxpr,
    axes: Sequence[AxisLike],
    pooled: Pooled,
) -> list[ir.Value]:
    """`lower`, for a program that is no loop, with the pooled results summed over the members."""
    return _call(context, operands, prepare(program, None, axes, pooled), axes)


def _call(
    context: mlir.LoweringRuleContext,
    operands: Sequence[ir.Value],
    kernel: HostKernel,
    axes: Sequence[AxisLike],
) -> list[ir.Value]:
    name = loading.load(kernel.text)
    if kernel.keys:
        order = ShapedArray((axes[0].size,), INDEX)
        sorting = context.replace(
            avals_in=[context.avals_in[i] for i in kernel.keys], avals_out=[order]
        )
        rule = mlir.lower_fun(ordering.order, multiple_results=False)
        operands = [*operands, *rule(sorting, *(operands[i] for i in kernel.keys))]
        context = context.replace(avals_in=[*context.avals_in, order])
    return ffi.call(context, operands, kernel.signature, name)
