"""Outside any JAX transformation: run a batch piece by piece, on a thread for each CPU core.

The pieces depend on the batch and the core count alone, so a call always gives the same bits.
"""

from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jax import Array, lax
from tqdm.auto import tqdm

from mrijax._batching.lowering import GROUP_SIZE, shares_a_matrix
from mrijax._ensemble.batch import Batch
from mrijax._ensemble.devices import Schedule, run_batch
from mrijax._ensemble.threads import Waiter, available_cores, share_out
from mrijax._jax.limits import check_size
from mrijax._jax.programs import cached_jit
from mrijax._kernel.choice import across_members, suits_a_kernel

_PIECES_PER_CORE = 24  # The other cores idle during the last piece, so it must be short.
_KERNEL_PIECES_PER_CORE = 8  # A kernel fills its lanes with like members, so it wants a choice.
_PROGRESS_STEPS = 8
_LARGEST_CPU_PIECE = 1024
_SIMD_MEMBERS = 16  # A kernel runs members in SIMD lanes, and pads a piece to fill them.
_ALIGNMENT = 64  # lets JAX adopt a NumPy array without copying it
# To read a solve's program takes milliseconds, during which every other core would wait.
_LAYOUTS = WeakKeyDictionary[Any, str]()


@cached_jit
def _run_piece(static: tuple[Schedule, int], batch: Batch, first: Array) -> Any:
    schedule, size = static
    own = [lax.dynamic_slice_in_dim(leaf, first, size) for leaf in batch.own]
    return run_batch(schedule, replace(batch, own=own))


@cached_jit
def _first_member(_: None, batch: Batch) -> Any:
    return batch.call(*(leaf[0] for leaf in batch.own))


def _layout(batch: Batch) -> str:
    """How the backend will run these members on a CPU, left to itself."""
    program = _first_member.trace(None, batch).jaxpr.jaxpr
    if program not in _LAYOUTS:
        if suits_a_kernel(program):
            _LAYOUTS[program] = "kernel" if across_members(program) else "sequential"
        else:
            _LAYOUTS[program] = "groups" if shares_a_matrix(program) else "sequential"
    return _LAYOUTS[program]


def _piece_size(schedule: Schedule, batch: Batch, cores: int, progress: bool) -> int:
    members, devices = batch.members, len(schedule.devices)
    layout = schedule.name if schedule.devices[0].platform == "cpu" else "lockstep"
    layout = _layout(batch) if layout == "auto" else layout
    if layout == "lockstep":
        size = -(-members // (cores * (_PROGRESS_STEPS if progress else 1)))
    elif layout == "groups":
        groups = -(-members // (cores * devices * GROUP_SIZE))
        size = -(-members // (cores * groups))
    elif layout == "kernel":
        pieces = cores * _KERNEL_PIECES_PER_CORE if cores > 1 or progress else 1
        full = _SIMD_MEMBERS * devices
        size = min(-(-members // (pieces * full)) * full, _LARGEST_CPU_PIECE * devices)
        size = min(size, -(-members // cores))
    else:
        size = min(-(-members // (cores * _PIECES_PER_CORE)), _LARGEST_CPU_PIECE * devices)
    size = min(size, (schedule.chunk_size or members) * devices)
    return min(-(-size // devices) * devices, members)


def _allocate(members: int, piece: Any) -> np.ndarray:
    shape = (members, *piece.shape[1:])
    size = int(np.prod(shape)) * piece.dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    offset = -memory.ctypes.data % _ALIGNMENT
    return memory[offset : offset + size].view(piece.dtype).reshape(shape)


def run_in_pieces(schedule: Schedule, batch: Batch, progress: bool) -> Any:
    """Every member's result."""
    one_cpu = len(schedule.devices) == 1 and schedule.devices[0].platform == "cpu"
    members, cores = batch.members, available_cores() if one_cpu else 1
    size = _piece_size(schedule, batch, cores, progress)
    batch = jax.device_put(batch, schedule.everywhere)
    traced = _run_piece.trace((schedule, size), batch, np.int32(0))
    pieces, structure = jax.tree.flatten(traced.out_info)
    if any(jax.dtypes.issubdtype(piece.dtype, jax.dtypes.extended) for piece in pieces):
        return _run_piece((schedule, members), batch, np.int32(0))  # NumPy holds no random keys.
    check_size(
        sum(piece.size // size * members * piece.dtype.itemsize for piece in pieces),
        f"The results of {members:,} members",
        "Use fewer save times or members, or have the function return only what you need.",
    )
    program, results = traced.lower().compile(), [_allocate(members, piece) for piece in pieces]
    numbers, wait_for = jax.tree.leaves(batch), Waiter()

    def fill(first: int) -> int:
        # The last piece reaches back to be of the same size, and keeps only what is new.
        new = min(size, members - first)
        leaves = jax.tree.leaves(program(*numbers, np.int32(first + new - size)))
        wait_for(leaves)
        for result, leaf in zip(results, leaves, strict=True):
            result[first : first + new] = np.asarray(leaf)[size - new :]
        return new

    # A spare thread keeps the next piece queued, so that no core waits for Python between two.
    workers = cores + 1 if cores > 1 else 1
    with tqdm(total=members, unit="member", disable=not progress) as bar:
        share_out(fill, range(0, members, size), workers, bar.update)
    return jax.tree.unflatten(structure, jax.device_put(results))
