"""Checks of single arguments.

A value that is known raises here. One that is traced cannot, and becomes a status later.
"""

import inspect
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from mrijax._control.contract import Controller, check_numbers
from mrijax._jax.partition import freeze, is_number
from mrijax._jax.tracing import is_known
from mrijax._jax.types import PyTree
from mrijax._solve.layout import with_arrays

_DEFAULT_RTOL = {"float32": 1e-4, "float64": 1e-6}
# A round number that an int32 can still hold twice over.
_LARGEST_COUNT = 10**9


def _as_array(value: PyTree, dtype: np.dtype | None = None) -> Array:
    """A known value stays in NumPy, where it can be checked, until the compiled part takes it."""
    if not is_known(value):
        return jnp.asarray(value, dtype)
    with np.errstate(over="ignore"):
        return cast(Array, np.asarray(value, dtype))


def as_real(name: str, value: PyTree, dtype: np.dtype) -> Array:
    """An array in the solve's precision, so that 1, 1.0 and a NumPy float compile alike."""
    value = list(value) if isinstance(value, range) else with_arrays(value)
    if not all(is_number(leaf) and not jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(value)):
        raise TypeError(f"`{name}` must be real numbers, but is {value!r}.")
    return _as_array(value, dtype)


def as_state(leaf: PyTree, dtype: np.dtype) -> Array:
    """A leaf of the state in the solve's precision, real or complex."""
    leaf = with_arrays(leaf)
    if jnp.iscomplexobj(leaf):
        dtype = np.result_type(dtype, np.complex64)
    return jnp.asarray(leaf, dtype) if isinstance(leaf, Array) else _as_array(leaf, dtype)


def record_length(name: str, length: object) -> int:
    """How many steps or events to record."""
    if isinstance(length, bool) or not isinstance(length, int | np.integer | None):
        raise TypeError(f"`{name}` must be a Python int, such as 1000, but is {length!r}.")
    if length is not None and length < 0:
        raise ValueError(f"`{name}` must not be negative, but is {length}.")
    return int(length or 0)


def positive(name: str, value: PyTree, dtype: np.dtype) -> Array:
    """A scalar above zero, which may be infinite."""
    value = as_real(name, value, dtype)
    if not (is_known(value) and value.ndim == 0 and value == np.inf):
        check_numbers(name, value, above=0)
    return value


def limit(name: str, value: PyTree) -> Array:
    """A bound on a count. One beyond what a counter holds is as good as infinite."""
    value = positive(name, value, np.dtype(jnp.result_type(float)))
    library = np if is_known(value) else jnp
    return _as_array(library.minimum(library.ceil(value), _LARGEST_COUNT), np.dtype(np.int32))


def times(name: str, value: PyTree, dtype: np.dtype) -> Array:
    """A vector of times."""
    rounded = as_real(name, value, dtype)
    if name != "ts" and rounded.ndim == 0:
        rounded = rounded.reshape(1)
    if rounded.ndim != 1 or (name == "ts" and not rounded.size):
        raise ValueError(
            f"`{name}` must be a vector of times, such as [0, 1], but has shape {rounded.shape}. "
            "To give members their own times, use `jax.vmap` or `mrijax.ensemble`."
        )
    if is_known(value):
        _check_known_times(name, np.asarray(value, float).ravel(), np.asarray(rounded))
    return rounded


def _check_known_times(name: str, given: np.ndarray, rounded: np.ndarray) -> None:
    if np.isnan(rounded).any() or (name == "ts" and np.isinf(rounded).any()):
        raise ValueError(f"`{name}` must be finite in {rounded.dtype}, but is {given}.")
    if name != "ts":
        return
    gaps = np.diff(given)
    if (gaps > 0).any() and (gaps < 0).any():
        raise ValueError(f"`ts` must rise or fall throughout, but is {given}. Sort it.")
    if given[0] != given[-1] and abs(rounded[-1] - rounded[0]) < np.finfo(rounded.dtype).tiny:
        raise ValueError(
            f"`ts` runs from {given[0]} to {given[-1]}, which are one number in {rounded.dtype}. "
            "Measure time from the start, or use a float64 `y0` with "
            '`jax.config.update("jax_enable_x64", True)`.'
        )


def collapses(given: PyTree, rounded: Array) -> Array:
    """Whether traced times that differ have become one in the solve's precision."""
    if is_known(given):
        return _as_array(False)
    given = jnp.asarray(given)
    return (given[0] != given[-1]) & (rounded[0] == rounded[-1])


def tolerances(rtol: PyTree, atol: PyTree, dtype: np.dtype) -> tuple[Array, PyTree]:
    """`rtol` and `atol`, with their defaults."""
    rtol = as_real("rtol", _DEFAULT_RTOL[dtype.name] if rtol is None else rtol, dtype)
    check_numbers("rtol", rtol)
    atol = as_real("atol", rtol / 100, dtype) if atol is None else atol
    atol = jax.tree.map(lambda leaf: as_real("atol", leaf, dtype), atol)
    named = [("rtol", rtol)] + [("atol", leaf) for leaf in jax.tree.leaves(atol)]
    for name, value in named:
        if is_known(value) and not (np.isfinite(value) & (value >= 0)).all():
            raise ValueError(f"`{name}` must be finite and not negative, but is {value}.")
    if is_known((rtol, atol)) and not any(map(np.any, jax.tree.leaves((rtol, atol)))):
        raise ValueError(f"`rtol` and `atol` are both zero in {dtype}. Make at least one positive.")
    return rtol, atol


def controller_of(controller: object, dtype: np.dtype) -> Controller:
    """The controller, with its numbers in the solve's precision."""
    if isinstance(controller, type) or not isinstance(controller, Controller):
        raise TypeError(
            "`controller` must be an instance with `init` and `update`, such as "
            f"`mrijax.HTol()`, but is {controller!r}."
        )
    getattr(controller, "_check", lambda: None)()

    def in_precision(leaf: PyTree) -> PyTree:
        is_real = is_number(leaf) and jnp.result_type(leaf).kind != "b"
        return as_real("controller", leaf, dtype) if is_real else leaf

    return freeze(jax.tree.map(in_precision, controller), "controller")


def check_function(name: str, function: PyTree, parameters: str = "t, y, args") -> None:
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


def nonnegative_mask(nonnegative: PyTree, y0: PyTree) -> list[Array] | None:
    """For each leaf of the state, booleans that broadcast to it; None if there are no true ones."""
    if nonnegative is None:
        return None
    leaves = jax.tree.leaves(with_arrays(y0))
    masks = _masks_like(nonnegative, y0)
    if masks is None or not all(map(_fits, masks, leaves)):
        raise ValueError(
            f"`nonnegative` must be True, or booleans shaped like `y0`, but is {nonnegative!r}."
        )
    for mask, leaf in zip(masks, leaves, strict=True):
        if jnp.iscomplexobj(leaf) and (not is_known(mask) or mask.any()):
            raise ValueError("`nonnegative` covers a complex leaf of `y0`. Mark real entries only.")
        if is_known((mask, leaf)) and (mask & (np.real(np.asarray(leaf)) < 0)).any():
            raise ValueError(
                f"`y0` holds {np.min(np.asarray(leaf))} where `nonnegative` is true. "
                "Start at zero or above."
            )
    return None if is_known(masks) and not any(mask.any() for mask in masks) else masks


def _masks_like(nonnegative: PyTree, y0: PyTree) -> list[Array] | None:
    """An array for each leaf of the state, or None if the structures differ."""
    structure: PyTreeDef = jax.tree.structure(y0)
    is_scalar = isinstance(nonnegative, bool) or getattr(nonnegative, "ndim", None) == 0
    try:
        if is_scalar:
            parts = [nonnegative] * structure.num_leaves
        else:
            parts = structure.flatten_up_to(nonnegative)
        return [_as_array(part) for part in parts]
    except (TypeError, ValueError):
        return None


def _fits(mask: Array, leaf: Array) -> bool:
    try:
        shape = np.broadcast_shapes(mask.shape, np.shape(leaf))
    except ValueError:
        return False
    return mask.dtype == bool and shape == np.shape(leaf)
