"""Checks of single arguments.

A value that is known raises here. One that is traced cannot, and becomes a status later.
"""

import inspect
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mrijax._control.contract import Controller, check_numbers
from mrijax._jax.partition import freeze, is_number
from mrijax._jax.tracing import is_known

_DEFAULT_RTOL = {"float32": 1e-4, "float64": 1e-6}
_LARGEST_COUNT = 10**9


def as_real(name: str, value: Any, dtype: np.dtype) -> Any:
    """An array in the solve's precision, so that 1, 1.0 and a NumPy float compile alike."""
    leaves = jax.tree.leaves(value)
    if not isinstance(value, range) and not all(
        is_number(leaf) and not jnp.iscomplexobj(leaf) for leaf in leaves
    ):
        raise TypeError(f"`{name}` must be real numbers, but is {value!r}.")
    with np.errstate(over="ignore"):
        return np.asarray(value, dtype) if is_known(value) else jnp.asarray(value, dtype)


def as_state(leaf: Any, dtype: np.dtype) -> Any:
    """A leaf of the state in the solve's precision, real or complex."""
    wanted = np.result_type(dtype, np.complex64) if jnp.iscomplexobj(leaf) else dtype
    return jnp.asarray(leaf, wanted) if isinstance(leaf, jax.Array) else np.asarray(leaf, wanted)


def record_length(name: str, history: Any) -> int:
    """How many steps or events to record."""
    if isinstance(history, bool) or not isinstance(history, int | np.integer | None):
        raise TypeError(f"`{name}` must be a Python int, such as 1000, but is {history!r}.")
    if history is not None and history < 0:
        raise ValueError(f"`{name}` must not be negative, but is {history}.")
    return int(history or 0)


def positive(name: str, value: Any, dtype: np.dtype) -> Any:
    """A scalar above zero, which may be infinite."""
    value = as_real(name, value, dtype)
    if not (is_known(value) and value.ndim == 0 and value == np.inf):
        check_numbers(name, value, above=0)
    return value


def limit(name: str, value: Any) -> Any:
    """A bound on a count. One beyond what a counter holds is as good as infinite."""
    value = positive(name, value, np.dtype(jnp.result_type(float)))
    library = np if is_known(value) else jnp
    return library.minimum(library.ceil(value), _LARGEST_COUNT).astype(np.int32)


def times(name: str, value: Any, dtype: np.dtype) -> Any:
    """A vector of times."""
    cast = as_real(name, value, dtype)
    if name != "ts" and cast.ndim == 0:
        cast = cast.reshape(1)
    if cast.ndim != 1 or (name == "ts" and not cast.size):
        raise ValueError(
            f"`{name}` must be a vector of times, such as [0, 1], but has shape {cast.shape}. "
            "To give members their own times, use `jax.vmap` or `mrijax.ensemble`."
        )
    if is_known(value):
        _check_known_times(name, np.asarray(value, float).ravel(), cast)
    return cast


def _check_known_times(name: str, given: np.ndarray, cast: np.ndarray) -> None:
    if np.isnan(cast).any() or (name == "ts" and np.isinf(cast).any()):
        raise ValueError(f"`{name}` must be finite in {cast.dtype}, but is {given}.")
    if name != "ts":
        return
    gaps = np.diff(given)
    if (gaps > 0).any() and (gaps < 0).any():
        raise ValueError(f"`ts` must rise or fall throughout, but is {given}. Sort it.")
    if given[0] != given[-1] and abs(cast[-1] - cast[0]) < np.finfo(cast.dtype).tiny:
        raise ValueError(
            f"`ts` runs from {given[0]} to {given[-1]}, which are one number in {cast.dtype}. "
            "Measure time from the start, or use a float64 `y0` with "
            '`jax.config.update("jax_enable_x64", True)`.'
        )


def collapses(given: Any, cast: Any) -> Any:
    """Whether traced times that differ have become one in the solve's precision."""
    if is_known(given):
        return np.False_
    given = jnp.asarray(given)
    return (given[0] != given[-1]) & (cast[0] == cast[-1])


def tolerances(rtol: Any, atol: Any, dtype: np.dtype) -> tuple[Any, Any]:
    """`rtol` and `atol`, with their defaults."""
    rtol = as_real("rtol", _DEFAULT_RTOL[dtype.name] if rtol is None else rtol, dtype)
    check_numbers("rtol", rtol)
    atol = as_real("atol", rtol / 100, dtype) if atol is None else atol
    atol = jax.tree.map(lambda leaf: as_real("atol", leaf, dtype), atol)
    for name, value in (("rtol", rtol), *(("atol", leaf) for leaf in jax.tree.leaves(atol))):
        if is_known(value) and not (np.isfinite(value) & (value >= 0)).all():
            raise ValueError(f"`{name}` must be finite and not negative, but is {value}.")
    if is_known((rtol, atol)) and not any(map(np.any, jax.tree.leaves((rtol, atol)))):
        raise ValueError(f"`rtol` and `atol` are both zero in {dtype}. Make at least one positive.")
    return rtol, atol


def controller_of(controller: Any, dtype: np.dtype) -> Controller:
    """The controller, with its numbers in the solve's precision."""
    if isinstance(controller, type) or not isinstance(controller, Controller):
        raise TypeError(
            "`controller` must be an instance with `init` and `update`, such as "
            f"`mrijax.HTol()`, but is {controller!r}."
        )
    getattr(controller, "_check", lambda: None)()

    def cast(leaf: Any) -> Any:
        is_real = is_number(leaf) and jnp.result_type(leaf).kind != "b"
        return as_real("controller", leaf, dtype) if is_real else leaf

    return freeze(jax.tree.map(cast, controller), "controller")


def check_function(name: str, function: Any, parameters: str = "t, y, args") -> None:
    """Raise unless the function can be called with these."""
    try:
        signature = inspect.signature(function, follow_wrapped=False)
        signature.bind(*parameters.split(","))
    except TypeError:
        raise TypeError(
            f"`{name}` must be a function of ({parameters}), but is {function!r}."
        ) from None
    except ValueError:  # A compiled function need not tell.
        pass


def nonnegative_mask(nonnegative: Any, y0: Any) -> list[Any] | None:
    """For each leaf of the state, booleans that broadcast to it; None if there are no true ones."""
    if nonnegative is None:
        return None
    structure: Any
    leaves, structure = jax.tree.flatten(y0)
    try:
        is_one = isinstance(nonnegative, bool | np.bool_) or getattr(nonnegative, "ndim", 1) == 0
        parts = [nonnegative] * len(leaves) if is_one else structure.flatten_up_to(nonnegative)
        masks = [np.asarray(part) if is_known(part) else jnp.asarray(part) for part in parts]
        for mask, leaf in zip(masks, leaves, strict=True):
            if mask.dtype != bool or np.broadcast_shapes(mask.shape, np.shape(leaf)) != np.shape(
                leaf
            ):
                raise ValueError
    except (TypeError, ValueError):
        raise ValueError(
            f"`nonnegative` must be True, or booleans shaped like `y0`, but is {nonnegative!r}."
        ) from None
    for mask, leaf in zip(masks, leaves, strict=True):
        if jnp.iscomplexobj(leaf) and (not is_known(mask) or mask.any()):
            raise ValueError("`nonnegative` covers a complex leaf of `y0`. Mark real entries only.")
        if is_known((mask, leaf)) and (mask & (np.real(np.asarray(leaf)) < 0)).any():
            raise ValueError(
                f"`y0` holds {np.min(np.asarray(leaf))} where `nonnegative` is true. "
                "Start at zero or above."
            )
    return None if is_known(masks) and not any(mask.any() for mask in masks) else masks
