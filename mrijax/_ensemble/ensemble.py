"""The public `ensemble`."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from mrijax._ensemble.batch import Batch
from mrijax._ensemble.devices import Schedule, available_devices, run_batch
from mrijax._ensemble.pieces import run_in_pieces

_SCHEDULES = ("auto", "sequential", "lockstep", "kernel")
_run_whole = jax.jit(run_batch, static_argnums=0)


def ensemble(
    fn: Callable[..., Any],
    in_axes: Any = 0,
    *,
    schedule: str = "auto",
    chunk_size: int | None = None,
    lanes: int | None = None,
    progress: bool = False,
) -> Callable[..., Any]:
    """`jax.vmap` for functions that call `solve`, on every core, device and host.

    Like `jax.jit`, it traces `fn` once for each set of shapes, so pass changing values as
    arguments. Under `jit`, `grad` or `vmap` it uses the devices that JAX has, and no threads.

    Args:
        fn: A function of one member.
        in_axes: Which axis of each argument holds the members, or None to share the argument, as
            in `jax.vmap`.
        schedule: "auto" suits the backend and the problem. "sequential" takes one member at a
            time. "lockstep" is the accelerator's program, on any backend. "kernel" compiles each
            solve to one kernel with a member in each SIMD lane or GPU thread; it needs the extra
            `kernel`, and raises if it meets an operation that it cannot translate.
        chunk_size: The most members that one core or device works on at once. It bounds the
            working memory, of gradients too.
        lanes: In lockstep, how many members a fast loop advances at once; finished ones hand their
            lanes on. By default a twelfth of the batch, and at least 64.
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
    def batched(*args: Any, **kwargs: Any) -> Any:
        batch = Batch.of(fn, in_axes, args, kwargs)
        settled = Schedule(schedule, lanes, chunk_size, available_devices())
        if _is_transformed() or not batch.members:
            return _run_whole(settled, batch)
        return run_in_pieces(settled, batch, progress)

    return batched


def _is_transformed() -> bool:
    state = get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(jax.config.values["jax_disable_jit"] or state != get_opaque_trace_state())
