"""The program for a whole batch: sharded over the devices, and in chunks on each."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from mrijax._backend import layouts
from mrijax._backend.hoisting import hoist
from mrijax._ensemble.batch import Batch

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


def available_devices() -> tuple[Any, ...]:
    """Every device of every host, unless the caller has taken the layout in hand."""
    chosen = jax.config.values["jax_default_device"]
    devices = jax.devices(chosen) if isinstance(chosen, str | None) else [chosen]
    return tuple(devices if jax.sharding.get_abstract_mesh().empty else devices[:1])


def run_batch(schedule: Schedule, batch: Batch) -> Any:
    """Every member's result."""
    types = (jax.typeof(x) for x in batch.own)
    member = hoist(
        batch.call,
        *(jax.ShapeDtypeStruct(x.shape[1:], x.dtype, weak_type=x.weak_type) for x in types),
    )

    def on_one_device(constants: list[Array], own: list[Array]) -> list[Array]:
        def program(*leaves: Array) -> list[Array]:
            return jax.tree.leaves(replace(member, constants=constants)(*leaves))

        batched = [True] * len(own)
        if schedule.name == "sequential":
            whole = layouts.one_by_one(program, batched)
        else:
            whole = layouts.together(program, batched, schedule.axis_name)
        if schedule.chunk_size is None or schedule.chunk_size >= len(own[0]):
            return list(whole(*own))
        # Without the checkpoint, a gradient would hold the tapes of all chunks at once.
        chunk = jax.checkpoint(whole, prevent_cse=False)
        return list(layouts.in_groups(chunk, batched, schedule.chunk_size)(*own))

    everywhere = schedule.everywhere
    if everywhere is None or not batch.members:
        return member.structure.unflatten(on_one_device(member.constants, batch.own))
    # Dealt out like cards, so that a sorted sweep gives each device a like share of the work.
    devices, members = len(schedule.devices), batch.members
    each = -(-members // devices)
    dealt = jnp.minimum(jnp.arange(devices * each).reshape(each, devices).T.ravel(), members - 1)
    specs = PartitionSpec(), PartitionSpec(_AXIS)
    results = jax.shard_map(
        on_one_device, mesh=everywhere.mesh, in_specs=specs, out_specs=specs[1], check_vma=False
    )(member.constants, [x[dealt] for x in batch.own])
    gathered = jnp.arange(members) % devices * each + jnp.arange(members) // devices
    return member.structure.unflatten(
        [jax.lax.with_sharding_constraint(x, everywhere)[gathered] for x in results]
    )
