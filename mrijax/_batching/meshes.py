"""Members that are sharded over a mesh: each device runs the loops of its own.

Left to itself, XLA would gather the whole batch on every device to run a loop over it.
"""

from collections.abc import Callable, Container, Hashable, Iterable, Sequence
from typing import cast

import jax
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import Primitive, mapped_aval, unmapped_aval
from jax.extend.mlir import ir
from jax.interpreters import mlir
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from mrijax._batching.parameters import Axis, MeshAxes


def mesh_of(types: Iterable[ShapedArray]) -> AbstractMesh:
    """The mesh that is set, or else the one that these types name. It may be empty."""
    current = jax.sharding.get_abstract_mesh()
    meshes = (current, *(one.sharding.mesh for one in types))
    return next((mesh for mesh in meshes if not mesh.empty), current)


def member_type(batched: Array) -> ShapedArray:
    """The type of one member's part of the array."""
    whole = jax.typeof(batched)
    return cast(ShapedArray, mapped_aval(whole.shape[0], 0, whole))


def without_mesh(aval: ShapedArray) -> jax.ShapeDtypeStruct:
    """An example to trace with, of this type but naming no mesh."""
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


def on_mesh(aval: ShapedArray, mesh: AbstractMesh) -> ShapedArray:
    """The type of a result. As with JAX's own operations, it names its arguments' explicit mesh."""
    if mesh.explicit_axes and aval.sharding.mesh.empty:
        return aval.update(sharding=NamedSharding(mesh, PartitionSpec()))
    return aval


def batch_type(
    member: ShapedArray, size: int, names: MeshAxes | None, mesh: AbstractMesh
) -> ShapedArray:
    """The type of a batch, sharded over these explicit axes of the mesh."""
    return cast(ShapedArray, unmapped_aval(size, 0, on_mesh(member, mesh), names or None))


def _choose_axes(
    mesh: AbstractMesh,
    axes: Sequence[Axis],
    explicit: Sequence[MeshAxes],
    taken: Container[Hashable],
) -> list[MeshAxes]:
    """The mesh axes for each batch axis.

    Types do not tell how automatic ones are used, so they go to the outermost batch axis that they
    divide.
    """
    free = [name for name in mesh.auto_axes if name not in taken and mesh.shape[name] > 1]
    chosen = []
    for axis, names in reversed(list(zip(axes, explicit, strict=True))):
        left = 0 if names or not isinstance(axis.size, int) else axis.size
        for name in list(free):
            if left and left % mesh.shape[name] == 0:
                names = (*names, name)
                left //= mesh.shape[name]
                free.remove(name)
        chosen.append(names)
    return chosen[::-1]


def _local_type(whole: ShapedArray, spec: PartitionSpec, mesh: AbstractMesh) -> ShapedArray:
    shape = NamedSharding(mesh, spec).shard_shape(whole.shape)
    return whole.update(shape=shape, sharding=whole.sharding.update(spec=PartitionSpec()))


def lower_on_mesh(
    run: Callable[..., Sequence[Array]],
    context: mlir.LoweringRuleContext,
    *arguments: ir.Value,
    axes: tuple[Axis, ...],
    explicit: tuple[MeshAxes, ...],
) -> Sequence[ir.Value]:
    """Lower `run(axes, *arguments)` with each device's share of the batch axes."""
    argument_types = cast(Sequence[ShapedArray], context.avals_in)
    mesh = mesh_of(argument_types)
    taken = getattr(context.module_context.axis_context, "manual_axes", ())
    chosen = _choose_axes(mesh, axes, explicit, taken)
    if not any(chosen):
        return mlir.lower_fun(lambda *whole: run(axes, *whole))(context, *arguments)
    outermost_first = list(zip(axes, chosen, strict=True))[::-1]
    in_specs = tuple(
        PartitionSpec(*(names or None for axis, names in outermost_first if axis.batched[i]))
        for i in range(len(arguments))
    )
    out_spec = PartitionSpec(*(names or None for _, names in outermost_first))
    sizes = NamedSharding(mesh, out_spec).shard_shape(tuple(axis.size for axis in axes[::-1]))
    local_axes = tuple(a._replace(size=n) for a, n in zip(axes, sizes[::-1], strict=True))
    types = zip(argument_types, in_specs, strict=True)
    parameters = {
        "function": lambda *own: run(local_axes, *own),
        "mesh": jax.sharding.get_abstract_mesh(),
        "arguments": tuple(_local_type(one, spec, mesh) for one, spec in types),
        "results": tuple(_local_type(one, out_spec, mesh) for one in context.avals_out),
    }

    def on_devices(*whole: Array) -> Sequence[Array]:
        if mesh.explicit_axes:
            whole = tuple(
                _resharded(x, spec, mesh) for x, spec in zip(whole, in_specs, strict=True)
            )
        return jax.shard_map(
            lambda *own: _as_traced.bind(*own, **parameters),
            mesh=mesh,
            in_specs=in_specs,
            out_specs=out_spec,
            axis_names=set(mesh.axis_names) - set(taken),
            check_vma=False,
        )(*whole)

    return mlir.lower_fun(on_devices)(context, *arguments)


def _resharded(x: Array, spec: PartitionSpec, mesh: AbstractMesh) -> Array:
    typed = (tuple(n for n in jax.tree.leaves(names) if n in mesh.explicit_axes) for names in spec)
    return jax.reshard(x, NamedSharding(mesh, PartitionSpec(*(names or None for names in typed))))


def _lower_as_traced(
    context: mlir.LoweringRuleContext,
    *values: ir.Value,
    function: Callable[..., Sequence[Array]],
    mesh: AbstractMesh,
    arguments: tuple[ShapedArray, ...],
    results: tuple[ShapedArray, ...],
) -> Sequence[ir.Value]:
    with jax.sharding.use_abstract_mesh(mesh):
        as_traced = context.replace(avals_in=arguments, avals_out=results)
        return mlir.lower_fun(function)(as_traced, *values)


# A program's types name the mesh as it was when the program was traced. This carries the program
# into a `shard_map`, where the same mesh has another type.
_as_traced = Primitive("mrijax_as_traced")
_as_traced.multiple_results = True
_as_traced.def_abstract_eval(
    lambda first, *_, results, **__: [
        one.update(sharding=first.sharding.update(spec=PartitionSpec())) for one in results
    ]
)
mlir.register_lowering(_as_traced, _lower_as_traced)
