"""Run a program written for one member, and choose its batch layout for the backend.

`vmap` only records the batch axis here; `lowering` chooses the layout.
"""

from collections.abc import Callable, Sequence
from functools import partial
from math import prod
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from jax.extend.core import (
    ClosedJaxpr,
    Jaxpr,
    Primitive,
    set_current_trace,
)
from jax.interpreters import ad, batching, mlir, partial_eval

from mrijax._batching import checks
from mrijax._batching.layouts import Lockstep, Loop
from mrijax._batching.lowering import Axis, register
from mrijax._batching.meshes import MeshAxes, batch_type, lower_on_mesh, mesh_of, on_mesh
from mrijax._batching.tangents import Orders, Slot, differentiate, with_columns
from mrijax._jax.collectives import axis_names
from mrijax._jax.hoisting import hoist
from mrijax._jax.limits import check_size
from mrijax._jax.plain import is_plain_xla
from mrijax._jax.trees import varying

State = TypeVar("State")
Buffers = TypeVar("Buffers")

_LARGEST_TABLE = 1024


def _with_tables(jaxpr: Jaxpr, constants: list[Any]) -> tuple[ClosedJaxpr, list[Any]]:
    """Keep small NumPy constants in the program, where a kernel can fold them. Return the rest."""
    tables = {
        var: x
        for var, x in zip(jaxpr.invars, constants, strict=False)
        if isinstance(x, np.ndarray) and x.size <= _LARGEST_TABLE
    }
    inputs = [var for var in jaxpr.invars if var not in tables]
    names = jaxpr.debug_info.with_unknown_names()
    closed = jaxpr.replace(constvars=list(tables), invars=inputs, debug_info=names)
    rest = [x for var, x in zip(jaxpr.invars, constants, strict=False) if var not in tables]
    return ClosedJaxpr(closed, list(tables.values())), rest


def _bind(function: Callable[..., Any], arguments: Any, loop: Loop | None = None) -> Any:
    traced = hoist(function, *arguments)
    program, constants = _with_tables(traced.jaxpr, traced.constants)
    leaves = [*constants, *jax.tree.leaves(arguments)]
    results = _apply(
        *leaves,
        program=program,
        loop=loop and loop._replace(constants=len(constants)),
        axes=(),
        explicit=(),
        plain=is_plain_xla(),
        orders=Orders((0,) * len(leaves), (0,) * len(traced.jaxpr.outvars)),
    )
    return jax.tree.unflatten(traced.structure, results)


def call_per_member(function: Callable[[], State]) -> State:
    """`function()`, laid out for the backend. It has forward derivatives only, of any order."""
    return _bind(lambda: varying(function()), ())


def loop_per_member(
    advance: Callable[[State, Buffers], tuple[State, Buffers]],
    state: State,
    buffers: Buffers,
    refill: bool = False,
    large_buffers: bool = False,
) -> tuple[State, Buffers]:
    """Advance for as long as the state's first leaf is true. See `Loop` for the rules."""
    loop = Loop(0, len(jax.tree.leaves(state)), refill, large_buffers)
    return _bind(lambda *now: varying(advance(*now)), varying((state, buffers)), loop=loop)


def _apply(*arguments: Any, **parameters: Any) -> Any:
    mesh = mesh_of(map(jax.typeof, arguments))
    spread = parameters["axes"] and (mesh.auto_axes or mesh.explicit_axes)
    return (_member_on_mesh if spread else _member).bind(*arguments, **parameters)


def _result_types(
    *given: Any,
    program: ClosedJaxpr,
    axes: tuple[Axis, ...],
    explicit: tuple[MeshAxes, ...],
    **_: Any,
) -> Any:
    mesh = mesh_of(given)
    types = [on_mesh(one, mesh) for one in program.out_avals]
    for axis, names in zip(axes, explicit, strict=True):
        types = [batch_type(one, axis.size, names, mesh) for one in types]
    return types, program.effects


def _add_axis(axis_data: Any, arguments: Any, dimensions: Any, **parameters: Any) -> Any:
    _refuse_collectives(parameters["program"], axis_data.name)
    batched = tuple(dimension is not None for dimension in dimensions)
    reached = parameters["orders"].reached(batched)
    if not any(batched):
        return _apply(*arguments, **parameters), [None] * len(reached)
    name = axis_data.name if isinstance(axis_data.name, Lockstep) else None
    explicit = tuple(jax.tree.leaves(axis_data.explicit_mesh_axis))
    if not all(reached) and name is None and not explicit:
        return _add_columns(axis_data, arguments, dimensions, **parameters)
    parameters["axes"] += (Axis(axis_data.size, batched, name),)
    parameters["explicit"] += (explicit,)
    members = prod(axis.size for axis in parameters["axes"])
    size = members * sum(one.size * one.dtype.itemsize for one in parameters["program"].out_avals)
    if isinstance(size, int):  # An exported program may leave its batch size open.
        check_size(
            size,
            f"The results of {members:,} members",
            "Use fewer save times, a shorter `history` or fewer members per call.",
        )
    moved = [
        jax.numpy.moveaxis(x, dimension, 0) if dimension else x
        for x, dimension in zip(arguments, dimensions, strict=True)
    ]
    results = _apply(*moved, **parameters)
    # `jacfwd` insists that the values stay unbatched.
    results = [x if is_one else x[0] for x, is_one in zip(results, reached, strict=True)]
    return results, [0 if is_one else None for is_one in reached]


def _add_columns(
    axis_data: Any, arguments: Any, dimensions: Any, *, program: ClosedJaxpr, **parameters: Any
) -> Any:
    """Batch tangents inside the member's program, so that its values are computed once."""
    axes, loop = parameters["axes"], parameters["loop"]
    batched = [dimension is not None for dimension in dimensions]
    reached = parameters["orders"].reached(batched)
    if loop is not None:
        batched[loop.constants :] = reached
    vectorised, columns = with_columns(program, axis_data, batched, reached), axis_data.size

    def placed(i: int, x: Array, dimension: int | None) -> Array:
        if dimension is None:
            x, dimension = jax.lax.broadcast(x, (columns,)), 0
        return jax.numpy.moveaxis(x, dimension, sum(axis.batched[i] for axis in axes))

    moved = [placed(i, x, dimensions[i]) if batched[i] else x for i, x in enumerate(arguments)]
    results = _apply(*moved, program=vectorised, **parameters)
    return results, [len(axes) if is_one else None for is_one in reached]


def _refuse_collectives(program: ClosedJaxpr, name: Any) -> None:
    if name in axis_names(program.jaxpr):
        raise TypeError(
            f"A function in this solve communicates over the `vmap` axis {name!r}, with values "
            "that depend on t or y. Members take steps of their own and are never at one time, "
            "so they cannot be coupled. Put them in one state, and solve that."
        )


def _forward_derivative(
    primals: Sequence[Array],
    tangents: Sequence[Any],
    /,
    *,
    program: ClosedJaxpr,
    loop: Loop | None,
    axes: tuple[Axis, ...],
    orders: Orders,
    **parameters: Any,
) -> Any:
    both = differentiate(program, loop, orders, [type(x) is not ad.Zero for x in tangents])

    def is_batched(axis: Axis, slot: Slot) -> bool:
        is_zero = slot.is_tangent and type(tangents[slot.position]) is ad.Zero
        return axis.batched[slot.position] and not is_zero

    def argument(slot: Slot, aval: Any) -> Any:
        value = (tangents if slot.is_tangent else primals)[slot.position]
        return ad.zeros_like_aval(aval) if type(value) is ad.Zero else value

    outputs = _apply(
        *map(argument, both.arguments, both.program.in_avals),
        program=both.program,
        loop=both.loop,
        axes=tuple(
            axis._replace(batched=tuple(is_batched(axis, slot) for slot in both.arguments))
            for axis in axes
        ),
        orders=both.orders,
        **parameters,
    )
    found = dict(zip(both.results, outputs, strict=True))
    results = [found[Slot(i, False)] for i in range(len(orders.results))]
    return results, [
        found.get(Slot(i, True), ad.Zero(jax.typeof(x).to_tangent_aval()))
        for i, x in enumerate(results)
    ]


def _split_known(primitive: Primitive, trace: Any, *tracers: Any, **parameters: Any) -> Any:
    """Part the values from the tangents, for `jax.linearize`. A loop keeps no record of its
    iterations, so the tangents' program computes the values again."""
    unknown = parameters["orders"].reached([not tracer.is_known() for tracer in tracers])
    results = trace.default_process_primitive(primitive, tracers, parameters)
    if all(unknown) or not any(unknown):
        return results
    with set_current_trace(trace.parent_trace):
        known = _apply(
            *(x.pval.get_known() if x.is_known() else ad.zeros_like_aval(x.aval) for x in tracers),
            **parameters,
        )
    return [x if is_one else y for x, y, is_one in zip(results, known, unknown, strict=True)]


def _refuse_reverse_mode(*_: Any, **__: Any) -> Any:
    raise TypeError(
        "`mrijax.step` has forward derivatives only, so use `jax.jvp` or `jax.jacfwd` on it. For "
        "`jax.grad`, `jax.vjp` and `jax.jacrev`, call `mrijax.solve`."
    )


def _lower_on_mesh(
    context: Any, *arguments: Any, axes: tuple[Axis, ...], explicit: Any, **parameters: Any
) -> Any:
    def run(local_axes: tuple[Axis, ...], *own: Array) -> Sequence[Array]:
        return _member.bind(*own, axes=local_axes, explicit=((),) * len(axes), **parameters)

    return lower_on_mesh(run, context, *arguments, axes=axes, explicit=explicit)


def _define(name: str) -> Primitive:
    primitive = Primitive(name)
    primitive.multiple_results = True
    # Whatever the program holds, its arguments are plain arrays; lowering expands the rest.
    primitive.is_high = lambda *_, **__: False  # type: ignore[method-assign]
    primitive.def_effectful_abstract_eval(_result_types)
    batching.fancy_primitive_batchers[primitive] = _add_axis
    ad.primitive_jvps[primitive] = _forward_derivative
    ad.primitive_transposes[primitive] = _refuse_reverse_mode
    partial_eval.custom_partial_eval_rules[primitive] = partial(_split_known, primitive)
    checks.register(primitive)
    return primitive


_member = _define("mrijax_member")
register(_member)
_member_on_mesh = _define("mrijax_member_on_mesh")
_member_on_mesh.def_impl(lambda *own, **more: jax.jit(partial(_member_on_mesh.bind, **more))(*own))
mlir.register_lowering(_member_on_mesh, _lower_on_mesh)
