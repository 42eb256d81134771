"""Choose the batch layout of a member's program for the backend.

The layout is chosen when the program is lowered, from the backend and the program's text alone, so
the same call always gives the same bits:

- on an accelerator, all members advance in lockstep;
- on a CPU, members run in one kernel if `kernel.choice` says so;
- others run one by one;
- unless they multiply by a shared matrix, which is several times faster for a group. Loops inside
  the program then make the same choice for themselves.
"""

from collections.abc import Callable, Container, Sequence
from functools import partial
from math import prod
from types import ModuleType
from typing import Unpack

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Primitive, jaxpr_as_fun
from jax.extend.mlir import ir
from jax.interpreters import mlir

from mrijax._batching import layouts
from mrijax._batching.hint import attach_hint, fits_one_kernel
from mrijax._batching.layouts import FlatFunction, Kernel, Lockstep, MemberLoop
from mrijax._batching.parameters import MemberParams
from mrijax._batching.unrolling import straighten
from mrijax._jax.plain import is_plain_xla, plain_xla
from mrijax._jax.rewriting import equations
from mrijax._jax.shortcuts import shortcut
from mrijax._kernel.choice import LARGE_MATRIX, suits_a_kernel
from mrijax._kernel.targets import cpu, cuda
from mrijax._kernel.unsupported import Unsupported

# A group must be large enough to share each pass over a matrix, and its members all wait for the
# slowest. This is a round figure between the two.
GROUP_SIZE = 64
_HINTING = "asking XLA to compile a loop as a whole"


def alone(program: ClosedJaxpr, loop: MemberLoop | None) -> FlatFunction:
    """The program, or its loop, for one member."""
    body = jaxpr_as_fun(program)
    return body if loop is None else layouts.run_loop(body, loop)


def _together(params: MemberParams, name: Lockstep | None, on_cpu: bool) -> FlatFunction:
    """The program, or its loop, for all members of the innermost axis at once."""
    program = params["program"]
    loop = params["loop"]
    axis = params["axes"][0]
    if loop is None:
        return layouts.together(jaxpr_as_fun(program), axis.batched, name)
    steps = 1
    if loop.refill and not on_cpu and isinstance(axis.size, int):
        largest = max(x.size for x in program.out_avals[: loop.states])
        if axis.size * largest <= layouts.DEVICE_ENTRIES:
            program, steps = straighten(program)
    return layouts.loop_together(jaxpr_as_fun(program), loop, axis.batched, name=name, steps=steps)


def shares_a_matrix(program: Jaxpr, sizes: Container[int] | None = None) -> bool:
    """Whether the program multiplies by a large matrix, of one of these sizes if any are given."""
    products = (one for one in equations(program) if one.primitive.name == "dot_general")
    found = {prod(getattr(x.aval, "shape", ())) for product in products for x in product.invars}
    return any(size >= LARGE_MATRIX and (sizes is None or size in sizes) for size in found)


def runs_in_groups(params: MemberParams) -> bool:
    """Whether XLA on a CPU takes the members of the innermost axis in groups, unasked."""
    if not params["axes"] or params["axes"][0].lockstep:
        return False
    program = params["program"]
    loop = params["loop"]
    axis = params["axes"][0]
    if loop is not None and loop.large_buffers:
        return True
    shared = {a.size for a, own in zip(program.in_avals, axis.batched, strict=True) if not own}
    return isinstance(axis.size, int) and shares_a_matrix(program.jaxpr, shared)


def _lay_out(params: MemberParams, on_cpu: bool) -> tuple[FlatFunction, bool]:
    """The program for all members, and whether any of its operations serves several at once."""
    run = alone(params["program"], params["loop"])
    vectorised = False
    for depth, axis in enumerate(params["axes"]):
        if axis.lockstep or not on_cpu:
            name = axis.lockstep or Lockstep()
            vectorised = True
            if depth == 0:
                run = _together(params, name, on_cpu)
            else:
                run = layouts.together(run, axis.batched, name)
        elif depth == 0 and runs_in_groups(params):
            vectorised = True
            run = layouts.in_groups(_together(params, None, on_cpu), axis.batched, GROUP_SIZE)
        else:
            run = layouts.one_by_one(run, axis.batched)
    return run, vectorised


def _run_anywhere(*arguments: Array, **params: Unpack[MemberParams]) -> Sequence[Array]:
    run, _ = _lay_out(params, on_cpu=False)
    return run(*arguments)


def asks_for_a_kernel(params: MemberParams) -> bool:
    """Whether `schedule="kernel"` was given."""
    return any(isinstance(axis.lockstep, Kernel) for axis in params["axes"])


def is_exported(context: mlir.LoweringRuleContext) -> bool:
    """Whether the program is being lowered for `jax.export`."""
    return context.module_context.lowering_parameters.for_export


def is_empty(params: MemberParams) -> bool:
    """Whether the batch has no member."""
    return any(isinstance(axis.size, int) and not axis.size for axis in params["axes"])


def _lower(
    target: ModuleType | None,
    otherwise: Callable[..., Sequence[ir.Value]],
    context: mlir.LoweringRuleContext,
    *arguments: ir.Value,
    **params: Unpack[MemberParams],
) -> Sequence[ir.Value]:
    """The kernel if it was asked for by name, and then with no way back."""
    if not asks_for_a_kernel(params) or is_empty(params):
        return otherwise(context, *arguments, **params)
    try:
        if is_exported(context):
            raise Unsupported("a program that is exported, since it lives in this process alone")
        if target is None:
            raise Unsupported("a device other than a CPU or an NVIDIA GPU")
        return target.lower(context, arguments, params["program"], params["loop"], params["axes"])
    except Unsupported as cause:
        raise ValueError(
            f'`schedule` is "kernel", but a kernel does not take {cause}. '
            'With `schedule="auto"`, XLA runs what a kernel cannot.'
        ) from None


def is_left_to_xla(params: MemberParams) -> bool:
    """Whether a schedule keeps the program from being a kernel."""
    return params["plain"] or is_plain_xla() or any(a.lockstep for a in params["axes"])


def _lower_for_cpu(
    context: mlir.LoweringRuleContext, *arguments: ir.Value, **params: Unpack[MemberParams]
) -> Sequence[ir.Value]:
    program = params["program"]
    loop = params["loop"]
    if not (is_exported(context) or is_empty(params) or is_left_to_xla(params)):
        with shortcut("building a kernel", Unsupported):
            if suits_a_kernel(program.jaxpr, repeated=loop is not None):
                return cpu.lower(context, arguments, program, loop, params["axes"])
    run, vectorised = _lay_out(params, on_cpu=True)
    if vectorised or not takes_the_hint(program):
        return mlir.lower_fun(run)(context, *arguments)
    with plain_xla(True):  # What XLA compiles as a whole cannot call out to a kernel.
        results = mlir.lower_fun(jax.jit(run))(context, *arguments)
    with shortcut(_HINTING):
        return attach_hint(context.module_context, arguments, results)
    return results


def takes_the_hint(program: ClosedJaxpr) -> bool:
    """Whether XLA will be asked to compile the program as a whole."""
    with shortcut(_HINTING):
        return fits_one_kernel(program)
    return False


def register(member: Primitive) -> None:
    """Say how the member primitive runs, eagerly and on each backend."""
    member.def_impl(_run_anywhere)
    in_lockstep = mlir.lower_fun(_run_anywhere)
    mlir.register_lowering(member, partial(_lower, None, in_lockstep))
    mlir.register_lowering(member, partial(_lower, cuda, in_lockstep), platform="cuda")
    mlir.register_lowering(member, partial(_lower, cpu, _lower_for_cpu), platform="cpu")
