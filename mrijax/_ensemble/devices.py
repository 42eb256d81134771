"""The program for a whole batch: sharded over the devices, and in chunks on each."""

from dataclasses import dataclass, replace
from functools import partial
from math import ceil

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from mrijax._batching import layouts
from mrijax._batching.layouts import Kernel, Lockstep
from mrijax._batching.meshes import member_type, mesh_of, without_mesh
from mrijax._ensemble.batch import Batch
from mrijax._jax.hoisting import Hoisted, hoist
from mrijax._jax.plain import plain_xla
from mrijax._jax.types import PyTree

_AXIS = "mrijax_members"


@dataclass(frozen=True)
class BatchSchedule:
    """The options of `ensemble` that shape the program, and the devices that it runs on."""

    name: str
    lanes: int | None
    chunk_size: int | None
    devices: tuple[jax.Device, ...]

    @property
    def axis_name(self) -> Lockstep | None:
        """The name that tells the backend which layout the members' axis asks for."""
        if self.name == "kernel":
            return Kernel()
        if self.name == "lockstep" or (self.lanes and self.devices[0].platform != "cpu"):
            return Lockstep(self.lanes)
        return None

    @property
    def everywhere(self) -> NamedSharding | None:
        """A whole copy on each device, if there are several."""
        if len(self.devices) == 1:
            return None
        return NamedSharding(Mesh(np.array(self.devices), (_AXIS,)), PartitionSpec())


def available_devices(batch: Batch) -> tuple[jax.Device, ...]:
    """Every device of every host, unless the caller has taken the layout in hand."""
    chosen = jax.config.values["jax_default_device"]
    devices = jax.devices(chosen) if isinstance(chosen, str | None) else [chosen]
    return tuple(devices[:1] if follows_the_caller(batch) else devices)


def follows_the_caller(batch: Batch) -> bool:
    """Whether the batch is on a mesh of the caller's, or of a size that an export leaves open."""
    on_mesh = not mesh_of(map(jax.typeof, jax.tree.leaves(batch))).empty
    return on_mesh or not isinstance(batch.members, int)


def run_batch(schedule: BatchSchedule, batch: Batch) -> PyTree:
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


def _trace_member(schedule: BatchSchedule, batch: Batch, off_mesh: bool = False) -> Hoisted:
    """The function of one member's own leaves.

    With `off_mesh` its types name no mesh. It can then run inside a `shard_map`, where the same
    mesh has another type.
    """

    # The structure holds the user's function, which JAX's caches would keep alive if they saw it.
    shared, structure = jax.tree.flatten(batch.shared)

    def call(shared: list[Array], own: list[Array]) -> PyTree:
        return replace(batch, shared=jax.tree.unflatten(structure, shared)).call(*own)

    types = ([jax.typeof(leaf) for leaf in shared], [member_type(leaf) for leaf in batch.own])
    with plain_xla(schedule.name == "sequential"):
        member = hoist(call, *(jax.tree.map(without_mesh, types) if off_mesh else types))
    return replace(member, constants=[*member.constants, *shared])


def _run_on_one_device(schedule: BatchSchedule, member: Hoisted, own: list[Array]) -> list[Array]:
    def program(*leaves: Array) -> list[Array]:
        return jax.tree.leaves(member(*leaves))

    batched = [True] * len(own)
    members = own[0].shape[0]
    if schedule.name == "sequential":
        whole = layouts.one_by_one(program, batched)
    else:
        whole = layouts.together(program, batched, schedule.axis_name)
    if not (schedule.chunk_size and isinstance(members, int) and schedule.chunk_size < members):
        return list(whole(*own))
    # Without the checkpoint, a gradient would hold the tapes of all chunks at once.
    chunk = jax.checkpoint(whole, prevent_cse=False)
    return list(layouts.in_groups(chunk, batched, schedule.chunk_size)(*own))


def _deal_out(schedule: BatchSchedule, batch: Batch, mesh: Mesh | AbstractMesh) -> PyTree:
    """Deal the members out like cards, so that even a sorted sweep is shared evenly."""
    member = _trace_member(schedule, batch, off_mesh=True)
    devices = mesh.size
    members = batch.members
    each = ceil(members / devices)
    dealt = jnp.minimum(jnp.arange(devices * each).reshape(each, devices).T.ravel(), members - 1)
    whole = PartitionSpec()
    split = PartitionSpec(mesh.axis_names)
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
