"""Choose the batch layout of a member's program for the backend.

The layout is chosen when the program is lowered, from the
backend and the program's text alone, so the same call always gives the same bits:

- on an accelerator, all members advance in lockstep;
- on a CPU they run one by one, in one kernel where that is safe;
- unless they multiply by a shared matrix, which is several times faster for a group. Loops inside
  the program then make the same choice for themselves.
"""

from collections.abc import Container, Sequence
from typing import Any, NamedTuple

from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import mlir

from mrijax._backend import layouts
from mrijax._backend.hint import fits_one_kernel, lower_as_one_kernel
from mrijax._backend.hoisting import equations
from mrijax._backend.layouts import Lockstep, Loop, Program

_SHARED_MATRIX_SIZE = 4096
GROUP_SIZE = 64


class Axis(NamedTuple):
    """One `vmap` around the program."""

    size: int
    batched: tuple[bool, ...]
    lockstep: Lockstep | None


def alone(program: ClosedJaxpr, loop: Loop | None) -> Program:
    body = jaxpr_as_fun(program)
    return body if loop is None else layouts.run_loop(body, loop)


def _together(program: ClosedJaxpr, loop: Loop | None, axis: Axis, name: Any) -> Program:
    if loop is None:
        return layouts.together(jaxpr_as_fun(program), axis.batched, name)
    return layouts.loop_together(jaxpr_as_fun(program), loop, axis.batched, name)


def shares_a_matrix(program: Jaxpr, sizes: Container[int] | None = None) -> bool:
    """Whether the program multiplies by a large matrix, of one of these sizes if any are given."""
    products = (one for one in equations(program) if one.primitive.name == "dot_general")
    operands: list[Any] = [operand.aval for product in products for operand in product.invars]
    return any(
        x.size >= _SHARED_MATRIX_SIZE and (sizes is None or x.size in sizes) for x in operands
    )


def _shared_sizes(program: ClosedJaxpr, axis: Axis) -> set[int]:
    return {a.size for a, own in zip(program.in_avals, axis.batched, strict=True) if not own}


def _lay_out(
    program: ClosedJaxpr, loop: Loop | None, axes: tuple[Axis, ...], on_cpu: bool, **_: Any
) -> tuple[Program, bool]:
    """The program for all members, and whether any of its operations serves several at once."""
    run, vectorised = alone(program, loop), False
    for depth, axis in enumerate(axes):
        if axis.lockstep or not on_cpu:
            name, vectorised = axis.lockstep or Lockstep(), True
            if depth == 0:
                run = _together(program, loop, axis, name)
            else:
                run = layouts.together(run, axis.batched, name)
        elif depth == 0 and shares_a_matrix(program.jaxpr, _shared_sizes(program, axis)):
            vectorised = True
            run = layouts.in_groups(_together(program, loop, axis, None), axis.batched, GROUP_SIZE)
        else:
            run = layouts.one_by_one(run, axis.batched)
    return run, vectorised


def _run_anywhere(*arguments: Array, **parameters: Any) -> Sequence[Array]:
    return _lay_out(**parameters, on_cpu=False)[0](*arguments)


def _lower_for_cpu(context: Any, *arguments: Any, **parameters: Any) -> Any:
    run, vectorised = _lay_out(**parameters, on_cpu=True)
    if vectorised or not fits_one_kernel(parameters["program"]):
        return mlir.lower_fun(run)(context, *arguments)
    return lower_as_one_kernel(context, run, *arguments)


def register(member: Primitive) -> None:
    """Say how the member primitive runs, eagerly and on each backend."""
    member.def_impl(_run_anywhere)
    mlir.register_lowering(member, mlir.lower_fun(_run_anywhere))
    mlir.register_lowering(member, _lower_for_cpu, platform="cpu")
