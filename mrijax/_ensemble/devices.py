"""The program for a whole batch: sharded over the devices, and in chunks on each."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from mrijax._batching import layouts
from mrijax._batching.meshes import member_type, mesh_of
from mrijax._ensemble.batch import Batch
from mrijax._jax.hoisting import Hoisted, hoist
from mrijax._jax.plain import plain_xla

_AXIS = "mrijax_members"


@dataclass(frozen=True)
class Schedule:
    """The options of `ensemble` that shape the program, and the devices that it runs on."""

    name: str
    lanes: int | None
    chunk_size: int | None
    devices: tuple[Any, ...]

    @property
    def axis_name(self) -> layouts.Lockstep | None:
        """The name that tells the backend which layout the members' axis asks for."""
        if self.name == "kernel":
            return layouts.Kernel()
        if self.name == "lockstep" or self.lanes and self.devices[0].platform != "cpu":
            return layouts.Lockstep(self.lanes)
        return None

    @property
    def everywhere(self) -> NamedSharding | None:
        """A whole copy on each device, if there are several."""
        if len(self.devices) == 1:
            return None
        return NamedSharding(Mesh(np.array(self.devices), (_AXIS,)), PartitionSpec())


def available_devices(batch: Batch) -> tuple[Any, ...]:
    """Every device of every host, unless the caller has taken the layout in hand."""
    chosen = jax.config.values["jax_default_device"]
    devices = jax.devices(chosen) if isinstance(chosen, str | None) else [chosen]
    return tuple(devices[:1] if follows_the_caller(batch) else devices)


def follows_the_caller(batch: Batch) -> bool:
    """Whether the batch is on a mesh of the caller's, or of a size that an export leaves open."""
    on_mesh = not mesh_of(map(jax.typeof, jax.tree.leaves(batch))).empty
    return on_mesh or not isinstance(batch.members, int)


def run_batch(schedule: Schedule, batch: Batch) -> Any:
    """Every member's result."""
    if schedule.everywhere is not None and batch.members:
        return _deal_out(schedule, batch, schedule.everywhere.mesh)
    mesh = mesh_of(map(jax.typeof, jax.tree.leaves(batch)))
    # The backend keeps a `vmap` on the caller's mesh. A loop over the members needs more help.
    loops = schedule.name == "sequential" or schedule.chunk_size
    if loops and batch.members and not (mesh.empty or mesh.manual_axes):
        if not mesh.explicit_axes:
            return _deal_out(schedule, batch, mesh)
        members = NamedSharding(mesh, PartitionSpec(jax.typeof(batch.own[0]).sharding.spec[0]))
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.sharding.auto_axes(partial(run_batch, schedule), out_sharding=members)(batch)
    member = _trace_member(schedule, batch)
    return member.structure.unflatten(_run_on_one_device(schedule, member, batch.own))


def _trace_member(schedule: Schedule, batch: Batch) -> Hoisted:
    with plain_xla(schedule.name == "sequential"):
        return hoist(batch.call, *(member_type(leaf) for leaf in batch.own))


def _trace_off_mesh(schedule: Schedule, batch: Batch) -> Hoisted:
    """A member whose types name no mesh, as inside a `shard_map` the same mesh has another type."""

    def bare(x: Array, axes: int = 0) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(x.shape[axes:], x.dtype, weak_type=jax.typeof(x).weak_type)

    def call(shared: Any, own: list[Array]) -> Any:
        return replace(batch, shared=shared).call(*own)

    with plain_xla(schedule.name == "sequential"):
        member = hoist(call, jax.tree.map(bare, batch.shared), [bare(x, 1) for x in batch.own])
    return replace(member, constants=[*member.constants, *jax.tree.leaves(batch.shared)])


def _run_on_one_device(schedule: Schedule, member: Hoisted, own: list[Array]) -> list[Array]:
    def program(*leaves: Array) -> list[Array]:
        return jax.tree.leaves(member(*leaves))

    batched, members = [True] * len(own), own[0].shape[0]
    if schedule.name == "sequential":
        whole = layouts.one_by_one(program, batched)
    else:
        whole = layouts.together(program, batched, schedule.axis_name)
    if not (schedule.chunk_size and isinstance(members, int) and schedule.chunk_size < members):
        return list(whole(*own))
    # Without the checkpoint, a gradient would hold the tapes of all chunks at once.
    chunk = jax.checkpoint(whole, prevent_cse=False)
    return list(layouts.in_groups(chunk, batched, schedule.chunk_size)(*own))


def _deal_out(schedule: Schedule, batch: Batch, mesh: Any) -> Any:
    """Like cards, so that a sorted sweep gives each device a like share of the work."""
    member, devices, members = _trace_off_mesh(schedule, batch), mesh.size, batch.members
    each = -(-members // devices)
    dealt = jnp.minimum(jnp.arange(devices * each).reshape(each, devices).T.ravel(), members - 1)
    whole, split = PartitionSpec(), PartitionSpec(mesh.axis_names)
    results = jax.shard_map(
        partial(_run_on_one_device, schedule),
        mesh=mesh,
        in_specs=(whole, split),
        out_specs=split,
        check_vma=False,
    )(member, [x[dealt] for x in batch.own])
    gathered = jnp.arange(members) % devices * each + jnp.arange(members) // devices
    everywhere = NamedSharding(mesh, whole)
    return member.structure.unflatten(
        [jax.lax.with_sharding_constraint(x, everywhere)[gathered] for x in results]
    )
