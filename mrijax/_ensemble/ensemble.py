"""The public `ensemble`."""

from collections.abc import Callable
from functools import wraps

import jax
import jax.numpy as jnp
import numpy as np

from mrijax._ensemble.batch import Batch
from mrijax._ensemble.devices import BatchSchedule, available_devices, follows_the_caller, run_batch
from mrijax._ensemble.pieces import run_in_pieces
from mrijax._jax.programs import cached_jit
from mrijax._jax.tracing import is_transformed
from mrijax._jax.trees import is_float
from mrijax._jax.types import PyTree

_SCHEDULES = ("auto", "sequential", "lockstep", "kernel")
_run_whole = cached_jit(run_batch)


def ensemble(
    fn: Callable[..., PyTree],
    in_axes: PyTree = 0,
    *,
    schedule: str = "auto",
    chunk_size: int | None = None,
    lanes: int | None = None,
    progress: bool = False,
) -> Callable[..., PyTree]:
    """`jax.vmap` for functions that call `solve`, on every core, device and host.

    Like `jax.jit`, it traces `fn` once for each set of shapes, so pass changing values as
    arguments. Under `jit`, `grad` or `vmap` it uses the devices that JAX has, and no threads.
    Arguments that are sharded over a mesh stay on it.

    Args:
        fn: A function of one member.
        in_axes: Which axis of each argument holds the members, or None to share the argument, as
            in `jax.vmap`.
        schedule: "auto" suits the backend and the problem. "sequential" takes one member at a
            time. "lockstep" is the accelerator's program, on any backend. "kernel" compiles each
            solve to one kernel with a member in each SIMD lane or GPU thread; it needs
            llvmlite, and raises if it meets an operation that it cannot translate.
        chunk_size: The most members that one core or device works on at once. It bounds the
            working memory, of gradients too.
        lanes: In lockstep, how many members a fast loop advances at once; finished ones hand their
            lanes on. By default all of them, unless they are more than would fill a GPU.
        progress: Show a progress bar. Under a transformation there is none.

    Returns:
        A function whose results have the members along their first axis.

    Examples:
        >>> def run(rate):
        ...     return solve(lambda t, y, k: -y, lambda t, y, k: -k * y, 1.0, [0, 1], rate)
        >>> ensemble(run)(jnp.array([2.0, 20.0, 200.0])).ys.shape
        (3, 2)
    """
    if not callable(fn):
        raise TypeError(f"`fn` must be a function of one member, but is {fn!r}.")
    if schedule not in _SCHEDULES:
        raise ValueError(f"`schedule` is {schedule!r}; use one of {_SCHEDULES}.")
    for name, size in (("chunk_size", chunk_size), ("lanes", lanes)):
        if size is not None and not (isinstance(size, int | np.integer) and size > 0):
            raise ValueError(f"`{name}` must be a positive int or None, but is {size!r}.")

    @wraps(fn, updated=())
    def batched(*args: PyTree, **kwargs: PyTree) -> PyTree:
        batch = Batch.of(fn, in_axes, args, kwargs)
        settled = BatchSchedule(
            name=schedule, lanes=lanes, chunk_size=chunk_size, devices=available_devices(batch)
        )
        if is_transformed() or follows_the_caller(batch) or not batch.members:
            return _run_whole(settled, _on_all_devices_unless_jax_default_device(settled, batch))
        if jax.config.values["jax_debug_nans"] or jax.config.values["jax_debug_infs"]:
            return _run_debugging(settled, batch, progress)
        return run_in_pieces(settled, batch, progress)

    return batched


def _on_all_devices_unless_jax_default_device(schedule: BatchSchedule, batch: Batch) -> Batch:
    """A copy of the batch on each device.

    Under `jit`, an argument that is committed to one device can be neither seen nor moved. JAX then
    raises an error that quotes the name of this function, so the name gives the remedy.
    """
    return batch if schedule.everywhere is None else jax.device_put(batch, schedule.everywhere)


def _run_debugging(schedule: BatchSchedule, batch: Batch, progress: bool) -> PyTree:
    """Do as `jit` does under `jax.debug_nans`.

    A member whose results are not finite runs again, operation by operation. That raises where the
    value arose, unless it is only padding.
    """
    with jax.debug_nans(False), jax.debug_infs(False):
        results = run_in_pieces(schedule, batch, progress)
    suspect = np.zeros(batch.members, bool)
    for leaf in filter(is_float, jax.tree.leaves(results)):
        suspect |= ~np.isfinite(leaf).reshape(batch.members, -1).all(axis=1)
    for index in np.flatnonzero(suspect):
        try:
            batch.call(*(jnp.asarray(leaf[index]) for leaf in batch.own))
        except FloatingPointError as error:
            error.add_note(f"This is member {index} of the ensemble.")
            raise
    return results
