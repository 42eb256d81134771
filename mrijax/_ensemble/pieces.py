"""Outside any JAX transformation: run a batch piece by piece, on a thread for each CPU core.

The pieces depend on the batch and the core count alone, so a call always gives the same bits.
"""

from dataclasses import replace
from functools import cached_property
from math import ceil, prod

import jax
import numpy as np
from jax import Array, lax
from jax.stages import Compiled, Traced
from tqdm.auto import tqdm

from mrijax._batching.lowering import GROUP_SIZE, shares_a_matrix
from mrijax._ensemble.batch import Batch
from mrijax._ensemble.bundles import Bundles
from mrijax._ensemble.devices import BatchSchedule, run_batch
from mrijax._ensemble.threads import Waiter, available_cores, share_out
from mrijax._jax.limits import check_size
from mrijax._jax.programs import cached_jit
from mrijax._jax.types import PyTree
from mrijax._kernel.choice import across_members, suits_a_kernel

# The other cores idle during the last piece. With this many, that loses about 1/48 of the time.
_PIECES_PER_CORE = 24
# With no other core to wait, pieces only bound the work that goes on after Ctrl-C.
_PIECES_ON_ONE_CORE = 4
# A kernel fills its lanes with like members, so it wants larger pieces to choose them from.
_KERNEL_PIECES_PER_CORE = 8
# How often a progress bar moves, where one piece would otherwise be best.
_PROGRESS_STEPS = 8
# This bounds the working memory of a piece, and the wait after Ctrl-C.
_LARGEST_CPU_PIECE = 1024
# A kernel pads a piece to fill its lanes, which are at most two AVX-512 registers of doubles.
_SIMD_MEMBERS = 16
# JAX adopts a NumPy array without copying it if its address is a multiple of this.
_ALIGNMENT = 64


@cached_jit
def _run_piece(static: tuple[BatchSchedule, int], batch: Batch, first: Array) -> Bundles:
    schedule, size = static
    own = [lax.dynamic_slice_in_dim(leaf, first, size) for leaf in batch.own]
    results = run_batch(schedule, replace(batch, own=own))
    return Bundles.of(results, wanted=size < batch.members)


@cached_jit
def _first_member(_: None, batch: Batch) -> PyTree:
    return batch.call(*(leaf[0] for leaf in batch.own))


def _layout(member: Traced) -> str:
    """How the backend will run such members on a CPU, left to itself."""
    program = member.jaxpr.jaxpr
    if suits_a_kernel(program):
        return "kernel" if across_members(program) else "sequential"
    return "groups" if shares_a_matrix(program) else "sequential"


def _piece_size(schedule: BatchSchedule, batch: Batch, cores: int, progress: bool) -> int:
    members = batch.members
    devices = len(schedule.devices)
    layout = schedule.name if schedule.devices[0].platform == "cpu" else "lockstep"
    if layout == "auto":
        layout = _first_member.derive(_layout, None, batch)
    if layout == "lockstep":
        size = ceil(members / (cores * (_PROGRESS_STEPS if progress else 1)))
    elif layout == "groups":
        groups = ceil(members / (cores * devices * GROUP_SIZE))
        size = ceil(members / (cores * groups))
    elif layout == "kernel":
        pieces = cores * _KERNEL_PIECES_PER_CORE if cores > 1 or progress else 1
        full = _SIMD_MEMBERS * devices
        size = min(ceil(members / (pieces * full)) * full, _LARGEST_CPU_PIECE * devices)
        size = min(size, ceil(members / cores))
    else:
        pieces = cores * _PIECES_PER_CORE if cores > 1 or progress else _PIECES_ON_ONE_CORE
        size = min(ceil(members / pieces), _LARGEST_CPU_PIECE * devices)
    size = min(size, (schedule.chunk_size or members) * devices)
    return min(ceil(size / devices) * devices, members)


class _PieceProgram:
    """What is kept of a piece's program from call to call, since rebuilding it takes milliseconds.

    It is compiled ahead of time because a thread does not inherit its caller's settings of JAX.
    """

    def __init__(self, traced: Traced) -> None:
        self._traced = traced
        self.types, self.structure = jax.tree.flatten(traced.out_info)
        self.bytes = sum(one.size * one.dtype.itemsize for one in self.types)
        self.has_keys = any(
            jax.dtypes.issubdtype(one.dtype, jax.dtypes.extended) for one in self.types
        )

    @cached_property
    def compiled(self) -> Compiled:
        return self._traced.lower().compile()


def _allocate(members: int, piece: jax.ShapeDtypeStruct) -> np.ndarray:
    shape = (members, *piece.shape[1:])
    size = prod(shape) * piece.dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    offset = -memory.ctypes.data % _ALIGNMENT
    return memory[offset : offset + size].view(piece.dtype).reshape(shape)


def run_in_pieces(schedule: BatchSchedule, batch: Batch, progress: bool) -> PyTree:
    """Every member's result."""
    one_cpu = len(schedule.devices) == 1 and schedule.devices[0].platform == "cpu"
    cores = available_cores() if one_cpu else 1
    members = batch.members
    size = _piece_size(schedule, batch, cores, progress)
    batch = jax.device_put(batch, schedule.everywhere)
    piece = _run_piece.derive(_PieceProgram, (schedule, size), batch, np.int32(0))
    if piece.has_keys:  # NumPy cannot hold random keys, so the pieces could not be joined.
        return _run_piece((schedule, members), batch, np.int32(0)).opened()
    check_size(
        piece.bytes // size * members,
        f"The results of {members:,} members",
        "Use fewer save times or members, or have the function return only what you need.",
    )
    program = piece.compiled
    numbers = jax.tree.leaves(batch)
    wait_for = Waiter()
    is_whole = one_cpu and size == members
    results: list[Array | np.ndarray] = []
    if not is_whole:
        results += [_allocate(members, one) for one in piece.types]

    def fill(first: int) -> int:
        # The last piece reaches back to be of the same size, and keeps only what is new.
        new = min(size, members - first)
        leaves = jax.tree.leaves(program(*numbers, np.int32(first + new - size)))
        wait_for(leaves)
        if is_whole:
            results.extend(leaves)
        else:
            for result, leaf in zip(results, leaves, strict=True):
                result[first : first + new] = np.asarray(leaf)[size - new :]
        return new

    # A spare thread keeps the next piece queued, so that no core waits for Python between two.
    workers = cores + 1 if cores > 1 else 1
    with tqdm(total=members, unit="member", disable=not progress) as bar:
        share_out(fill, range(0, members, size), workers, bar.update)
    tree = jax.tree.unflatten(piece.structure, results).opened()
    return tree if is_whole else jax.device_put(tree)
