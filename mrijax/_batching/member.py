"""Run a program written for one member, and choose its batch layout for the backend.

`vmap` only records the batch axis here; `lowering` chooses the layout.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from math import prod
from typing import NoReturn, TypeVar, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Effects, Primitive, set_current_trace
from jax.extend.mlir import ir
from jax.interpreters import ad, batching, mlir, partial_eval
from jax.typing import ArrayLike

from mrijax._batching import checks
from mrijax._batching.layouts import Lockstep, MemberLoop
from mrijax._batching.lowering import register
from mrijax._batching.meshes import batch_type, lower_on_mesh, mesh_of, on_mesh
from mrijax._batching.parameters import Axis, MemberParams, Orders
from mrijax._batching.tangents import Slot, differentiate, with_columns
from mrijax._jax.hoisting import Hoisted, hoist_all, is_index_table
from mrijax._jax.limits import check_size
from mrijax._jax.plain import is_plain_xla
from mrijax._jax.releases import AxisData, PartialTrace, axis_names, keep_whole
from mrijax._jax.trees import varying
from mrijax._jax.types import PyTree

State = TypeVar("State")
Buffers = TypeVar("Buffers")
# The results of a batching rule, and the position of the new axis in each that has it.
Batched = tuple[Sequence[Array], list[int | None]]

# This holds the coefficients of any method, and leaves out the user's large matrices.
_LARGEST_TABLE = 1024


def _with_tables(traced: Hoisted) -> tuple[ClosedJaxpr, list[ArrayLike]]:
    """Keep tables in the program, where a kernel can fold them. Return the other constants."""
    jaxpr = traced.jaxpr
    constants = dict(zip(jaxpr.invars, traced.constants, strict=False))
    tables = {
        var: np.asarray(x)
        for var, x in constants.items()
        if is_index_table(x) or (isinstance(x, np.ndarray) and x.size <= _LARGEST_TABLE)
    }
    closed = jaxpr.replace(
        constvars=list(tables),
        invars=[var for var in jaxpr.invars if var not in tables],
        debug_info=jaxpr.debug_info.with_unknown_names(),
    )
    rest = [x for var, x in constants.items() if var not in tables]
    return ClosedJaxpr(closed, list(tables.values())), rest


def _bind(function: Callable[..., State], arguments: PyTree, loop: MemberLoop | None) -> State:
    traced = hoist_all(function, *arguments)
    program, constants = _with_tables(traced)
    leaves = [*constants, *jax.tree.leaves(arguments)]
    params = MemberParams(
        program=program,
        loop=None if loop is None else loop._replace(constants=len(constants)),
        axes=(),
        explicit=(),
        plain=is_plain_xla(),
        orders=Orders(arguments=(0,) * len(leaves), results=(0,) * len(traced.jaxpr.outvars)),
    )
    return jax.tree.unflatten(traced.structure, _apply(leaves, params))


def call_per_member(function: Callable[[], State]) -> State:
    """`function()`, laid out for the backend. It has forward derivatives only, of any order."""
    return _bind(lambda: varying(function()), (), loop=None)


def loop_per_member(
    advance: Callable[[State, Buffers], tuple[State, Buffers]],
    state: State,
    buffers: Buffers,
    refill: bool = False,
    large_buffers: bool = False,
) -> tuple[State, Buffers]:
    """Advance for as long as the state's first leaf is true. See `MemberLoop` for the rules."""
    loop = MemberLoop(
        constants=0,
        states=len(jax.tree.leaves(state)),
        refill=refill,
        large_buffers=large_buffers,
    )
    return _bind(lambda *now: varying(advance(*now)), varying((state, buffers)), loop=loop)


def _apply(arguments: Sequence[ArrayLike], params: MemberParams) -> Sequence[Array]:
    mesh = mesh_of(map(jax.typeof, arguments))
    spread = params["axes"] and (mesh.auto_axes or mesh.explicit_axes)
    return (_member_on_mesh if spread else _member).bind(*arguments, **params)


def _result_types(
    *given: ShapedArray, **params: Unpack[MemberParams]
) -> tuple[list[ShapedArray], Effects]:
    mesh = mesh_of(given)
    types = [on_mesh(one, mesh) for one in params["program"].out_avals]
    for axis, names in zip(params["axes"], params["explicit"], strict=True):
        types = [batch_type(one, axis.size, names, mesh) for one in types]
    return types, params["program"].effects


def _add_axis(
    axis_data: AxisData,
    arguments: Sequence[Array],
    dimensions: Sequence[int | None],
    **params: Unpack[MemberParams],
) -> Batched:
    _refuse_collectives(params["program"], axis_data.name)
    batched = tuple(dimension is not None for dimension in dimensions)
    reached = params["orders"].reached(batched)
    if not any(batched):
        return _apply(arguments, params), [None] * len(reached)
    name = axis_data.name if isinstance(axis_data.name, Lockstep) else None
    explicit = tuple(jax.tree.leaves(axis_data.explicit_mesh_axis))
    if not all(reached) and name is None and not explicit:
        return _add_columns(axis_data, arguments, dimensions, params)
    params["axes"] += (Axis(axis_data.size, batched, name),)
    params["explicit"] += (explicit,)
    members = prod(axis.size for axis in params["axes"])
    size = members * sum(one.size * one.dtype.itemsize for one in params["program"].out_avals)
    if isinstance(size, int):  # An exported program may leave its batch size open.
        check_size(
            size,
            f"The results of {members:,} members",
            "Use fewer save times, a shorter `history` or fewer members per call.",
        )
    moved = [
        jnp.moveaxis(x, dimension, 0) if dimension else x
        for x, dimension in zip(arguments, dimensions, strict=True)
    ]
    results = _apply(moved, params)
    # `jacfwd` insists that the values stay unbatched.
    results = [x if is_one else x[0] for x, is_one in zip(results, reached, strict=True)]
    return results, [0 if is_one else None for is_one in reached]


def _add_columns(
    axis_data: AxisData,
    arguments: Sequence[Array],
    dimensions: Sequence[int | None],
    params: MemberParams,
) -> Batched:
    """Batch tangents inside the member's program, so that its values are computed once."""
    axes = params["axes"]
    loop = params["loop"]
    batched = [dimension is not None for dimension in dimensions]
    reached = params["orders"].reached(batched)
    if loop is not None:
        batched[loop.constants :] = reached
    vectorised = with_columns(params["program"], axis_data, batched, reached)

    def placed(i: int, x: Array, dimension: int | None) -> Array:
        if dimension is None:
            x = jax.lax.broadcast(x, (axis_data.size,))
        return jnp.moveaxis(x, dimension or 0, sum(axis.batched[i] for axis in axes))

    moved = [placed(i, x, dimensions[i]) if batched[i] else x for i, x in enumerate(arguments)]
    results = _apply(moved, params | {"program": vectorised})
    return results, [len(axes) if is_one else None for is_one in reached]


def _refuse_collectives(program: ClosedJaxpr, name: Hashable) -> None:
    if name in axis_names(program.jaxpr):
        raise TypeError(
            f"A function in this solve communicates over the `vmap` axis {name!r}, with values "
            "that depend on t or y. Members take steps of their own and are never at one time, "
            "so they cannot be coupled. Put them in one state, and solve that."
        )


def _forward_derivative(
    primals: Sequence[Array],
    tangents: Sequence[Array | ad.Zero],
    /,
    **params: Unpack[MemberParams],
) -> tuple[list[Array], list[Array | ad.Zero]]:
    moving = [not isinstance(x, ad.Zero) for x in tangents]
    both = differentiate(params["program"], params["loop"], params["orders"], moving)

    def is_batched(axis: Axis, slot: Slot) -> bool:
        is_zero = slot.is_tangent and not moving[slot.position]
        return axis.batched[slot.position] and not is_zero

    def argument(slot: Slot, aval: ShapedArray) -> Array:
        value = (tangents if slot.is_tangent else primals)[slot.position]
        return ad.zeros_like_aval(aval) if isinstance(value, ad.Zero) else value

    axes = tuple(
        axis._replace(batched=tuple(is_batched(axis, slot) for slot in both.arguments))
        for axis in params["axes"]
    )
    outputs = _apply(
        list(map(argument, both.arguments, both.program.in_avals)),
        params | {"program": both.program, "loop": both.loop, "axes": axes, "orders": both.orders},
    )
    found = dict(zip(both.results, outputs, strict=True))
    results = [found[Slot(i, False)] for i in range(len(params["orders"].results))]
    return results, [
        found.get(Slot(i, True), ad.Zero(jax.typeof(x).to_tangent_aval()))
        for i, x in enumerate(results)
    ]


def _split_known(
    primitive: Primitive,
    trace: PartialTrace,
    *tracers: partial_eval.JaxprTracer,
    **params: Unpack[MemberParams],
) -> Sequence[Array]:
    """Part the values from the tangents, for `jax.linearize`.

    A loop keeps no record of its iterations, so the tangents' program computes the values again.
    """
    unknown = params["orders"].reached([not tracer.is_known() for tracer in tracers])
    results = trace.default_process_primitive(primitive, tracers, params)
    if all(unknown) or not any(unknown):
        return results
    with set_current_trace(trace.parent_trace):
        values: list[PyTree] = [
            x.pval.get_known() if x.is_known() else ad.zeros_like_aval(x.aval) for x in tracers
        ]
        known = _apply(values, params)
    return [x if is_one else y for x, y, is_one in zip(results, known, unknown, strict=True)]


def _refuse_reverse_mode(*_: object, **__: object) -> NoReturn:
    raise TypeError(
        "`mrijax.step` has forward derivatives only, so use `jax.jvp` or `jax.jacfwd` on it. For "
        "`jax.grad`, `jax.vjp` and `jax.jacrev`, call `mrijax.solve`."
    )


def _lower_on_mesh(
    context: mlir.LoweringRuleContext, *arguments: ir.Value, **params: Unpack[MemberParams]
) -> Sequence[ir.Value]:
    def run(local_axes: tuple[Axis, ...], *own: Array) -> Sequence[Array]:
        local = params | {"axes": local_axes, "explicit": ((),) * len(local_axes)}
        return _member.bind(*own, **local)

    return lower_on_mesh(run, context, *arguments, axes=params["axes"], explicit=params["explicit"])


def _define(name: str) -> Primitive:
    primitive = Primitive(name)
    primitive.multiple_results = True
    # Whatever the program holds, its arguments are plain arrays; lowering expands the rest.
    keep_whole(primitive)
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
