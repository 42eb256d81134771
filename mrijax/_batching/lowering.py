"""Choose the batch layout of a member's program for the backend.

The layout is chosen when the program is lowered, from the backend and the program's text alone, so
the same call always gives the same bits:

- on an accelerator, all members advance in lockstep;
- on a CPU, members run in one kernel if `kernel.choice` says so;
- others run one by one;
- unless they multiply by a shared matrix, which is several times faster for a group. Loops inside
  the program then make the same choice for themselves.
"""

from collections.abc import Container, Sequence
from contextlib import suppress
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import mlir

from mrijax._batching import layouts
from mrijax._batching.hint import fits_one_kernel, lower_as_one_kernel
from mrijax._batching.layouts import Kernel, Lockstep, Loop, Program
from mrijax._batching.unrolling import straighten
from mrijax._jax.hoisting import equations
from mrijax._jax.plain import is_plain_xla, plain_xla
from mrijax._kernel.choice import LARGE_MATRIX, suits_a_kernel
from mrijax._kernel.targets import cpu, cuda
from mrijax._kernel.unsupported import Unsupported

GROUP_SIZE = 64


class Axis(NamedTuple):
    """One `vmap` around the program."""

    size: int
    batched: tuple[bool, ...]
    lockstep: Lockstep | None


def alone(program: ClosedJaxpr, loop: Loop | None) -> Program:
    body = jaxpr_as_fun(program)
    return body if loop is None else layouts.run_loop(body, loop)


def _together(
    program: ClosedJaxpr, loop: Loop | None, axis: Axis, name: Any, on_cpu: bool = True
) -> Program:
    if loop is None:
        return layouts.together(jaxpr_as_fun(program), axis.batched, name)
    steps = 1
    if loop.refill and not on_cpu and isinstance(axis.size, int):
        largest = max(x.size for x in program.out_avals[: loop.states])
        if axis.size * largest <= layouts.DEVICE_ENTRIES:
            program, steps = straighten(program)
    return layouts.loop_together(jaxpr_as_fun(program), loop, axis.batched, name, steps)


def shares_a_matrix(program: Jaxpr, sizes: Container[int] | None = None) -> bool:
    """Whether the program multiplies by a large matrix, of one of these sizes if any are given."""
    products = (one for one in equations(program) if one.primitive.name == "dot_general")
    operands: list[Any] = [operand.aval for product in products for operand in product.invars]
    return any(x.size >= LARGE_MATRIX and (sizes is None or x.size in sizes) for x in operands)


def _runs_in_groups(program: ClosedJaxpr, axis: Axis) -> bool:
    shared = {a.size for a, own in zip(program.in_avals, axis.batched, strict=True) if not own}
    return isinstance(axis.size, int) and shares_a_matrix(program.jaxpr, shared)


def _lay_out(
    program: ClosedJaxpr, loop: Loop | None, axes: tuple[Axis, ...], on_cpu: bool, **_: Any
) -> tuple[Program, bool]:
    """The program for all members, and whether any of its operations serves several at once."""
    run, vectorised = alone(program, loop), False
    for depth, axis in enumerate(axes):
        if axis.lockstep or not on_cpu:
            name, vectorised = axis.lockstep or Lockstep(), True
            if depth == 0:
                run = _together(program, loop, axis, name, on_cpu)
            else:
                run = layouts.together(run, axis.batched, name)
        elif depth == 0 and (_runs_in_groups(program, axis) or (loop and loop.large_buffers)):
            vectorised = True
            run = layouts.in_groups(_together(program, loop, axis, None), axis.batched, GROUP_SIZE)
        else:
            run = layouts.one_by_one(run, axis.batched)
    return run, vectorised


def _run_anywhere(*arguments: Array, **parameters: Any) -> Sequence[Array]:
    return _lay_out(**parameters, on_cpu=False)[0](*arguments)


def _may_be_a_kernel(context: Any, axes: tuple[Axis, ...]) -> bool:
    """An exported program has to run in another process, where the kernel would be missing."""
    exported = context.module_context.lowering_parameters.for_export
    return not exported and all(axis.size for axis in axes)


def _lower(
    target: ModuleType | None, otherwise: Any, context: Any, *arguments: Any, **p: Any
) -> Any:
    """The kernel if it was asked for by name, and then with no way back."""
    asked = any(isinstance(axis.lockstep, Kernel) for axis in p["axes"])
    if not asked or not _may_be_a_kernel(context, p["axes"]):
        return otherwise(context, *arguments, **p)
    try:
        if target is None:
            raise Unsupported("a device other than a CPU or an NVIDIA GPU")
        return target.lower(context, arguments, p["program"], p["loop"], p["axes"])
    except Unsupported as cause:
        raise ValueError(
            f'`schedule` is "kernel", but a kernel does not take {cause}. '
            'With `schedule="auto"`, XLA runs what a kernel cannot.'
        ) from None


def _lower_for_cpu(context: Any, *arguments: Any, **parameters: Any) -> Any:
    program, loop, axes = (parameters[key] for key in ("program", "loop", "axes"))
    free = _may_be_a_kernel(context, axes) and not any(axis.lockstep for axis in axes)
    free &= not (parameters["plain"] or is_plain_xla() or (loop and loop.large_buffers))
    if free and suits_a_kernel(program.jaxpr, repeated=loop is not None):
        # Not `Unsupported` alone: a form of an operation that is new to us must not fail a solve.
        with suppress(Exception):
            return cpu.lower(context, arguments, program, loop, axes)
    run, vectorised = _lay_out(**parameters, on_cpu=True)
    if vectorised or not fits_one_kernel(parameters["program"]):
        return mlir.lower_fun(run)(context, *arguments)
    with plain_xla(True):  # What XLA compiles as a whole cannot call out to a kernel.
        return lower_as_one_kernel(context, run, *arguments)


def register(member: Primitive) -> None:
    """Say how the member primitive runs, eagerly and on each backend."""
    member.def_impl(_run_anywhere)
    in_lockstep = mlir.lower_fun(_run_anywhere)
    mlir.register_lowering(member, partial(_lower, None, in_lockstep))
    mlir.register_lowering(member, partial(_lower, cuda, in_lockstep), platform="cuda")
    mlir.register_lowering(member, partial(_lower, cpu, _lower_for_cpu), platform="cpu")
