"""Checks of the arguments, and their defaults.

A value that is known raises here. One that is traced cannot, and becomes a status in `refusal`.
"""

import inspect
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mrijax._backend.partition import freeze, is_number
from mrijax._control.adaptive_fast import HTol
from mrijax._control.contract import Controller, check_numbers
from mrijax._linear.newton import Newton
from mrijax._loop.state import Limits
from mrijax._loop.status import Status, first_that_holds
from mrijax._methods.catalogue import coupling_table, method_names
from mrijax._methods.tables import CouplingTable
from mrijax._solve.equation import IMEX, Model
from mrijax._solve.norm import NORMS

DEFAULT_METHOD = "ERK45a"
DEFAULT_IMEX_METHOD = "IMEX-MRI-SR32"
DEFAULT_FAST_METHOD = "Tsitouras"
DEFAULT_CONTROLLER = HTol()
_DEFAULT_RTOL = {"float32": 1e-4, "float64": 1e-6}
_LARGEST_COUNT = 10**9


def is_known(value: Any) -> bool:
    """Whether the value is free of tracers."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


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


def history_length(history: Any) -> int:
    """How many steps to record."""
    if isinstance(history, bool) or not isinstance(history, int | np.integer | None):
        raise TypeError(f"`history` must be a Python int, such as 1000, but is {history!r}.")
    if history is not None and history < 0:
        raise ValueError(f"`history` must not be negative, but is {history}.")
    return int(history or 0)


def is_reverse(autodiff: Any) -> bool:
    """Whether derivatives are taken in reverse mode."""
    if autodiff not in ("reverse", "forward"):
        raise ValueError(f'`autodiff` is {autodiff!r}; use "reverse" or "forward".')
    return autodiff == "reverse"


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
    if name == "stops" and cast.ndim == 0:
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


def method_of(method: Any, f_slow: Any, needs_embedding: bool) -> CouplingTable:
    """The coupling table, if it suits the slow term and the controller."""
    split = isinstance(f_slow, IMEX)
    default = DEFAULT_IMEX_METHOD if split else DEFAULT_METHOD
    table = coupling_table(default if method is None else method)

    def fits_split(table: CouplingTable) -> bool:
        return not split or (table.omega is not None and table.gamma is not None)

    def fits_controller(table: CouplingTable) -> bool:
        return not needs_embedding or table.embedded_order is not None

    if fits_split(table) and fits_controller(table):
        return table
    known = map(coupling_table, method_names())
    others = ", ".join(one.name for one in known if fits_split(one) and fits_controller(one))
    if not fits_split(table):
        raise ValueError(
            f"`method` {table.name!r} is no IMEX table, but `f_slow` is a `mrijax.IMEX`. "
            f"Pass one function, or choose from: {others}."
        )
    raise ValueError(
        f"`method` {table.name!r} has no embedding, so its steps cannot adapt. Use "
        f"`controller=mrijax.FixedStep(step, ratio)`, or choose from: {others}."
    )


def _takes_three_arguments(function: Any) -> bool:
    try:
        inspect.signature(function, follow_wrapped=False).bind(None, None, None)
    except TypeError:
        return False
    except ValueError:  # A compiled function need not tell.
        pass
    return True


def model_of(table: CouplingTable, f_slow: Any, f_fast: Any, args: Any, **options: Any) -> Model:
    """The arguments that define the equation, checked and ready to pass through `jit`."""
    explicit, implicit = (f_slow, None) if table.gamma is None else (None, f_slow)
    if isinstance(f_slow, IMEX):
        explicit, implicit = f_slow
    functions = [("f_slow", f) for f in (f_slow if isinstance(f_slow, IMEX) else [f_slow])]
    functions += [("f_fast", f_fast)] + [("event", f) for f in [options["event"]] if f is not None]
    for name, function in functions:
        if not _takes_three_arguments(function):
            raise TypeError(f"`{name}` must be a function of (t, y, args), but is {function!r}.")
    if not callable(options["norm"]) and not (
        isinstance(options["norm"], str) and options["norm"] in NORMS
    ):
        raise ValueError(f"`norm` is {options['norm']!r}; use one of {NORMS}, or a function.")
    for name in ("newton", "fast_newton"):
        options[name] = Newton() if options[name] is None else options[name]
        if not isinstance(options[name], Newton):
            raise TypeError(f"`{name}` must be a `mrijax.Newton(...)`, but is {options[name]!r}.")
    return Model(
        freeze(explicit, "f_slow"),
        freeze(implicit, "f_slow"),
        freeze(f_fast, "f_fast"),
        freeze(args, "args"),
        **{name: freeze(value, name) for name, value in options.items()},
    )


def refusal(
    y: Array, ts: Array, stops: Array | None, collapsed: Array, model: Model, limits: Limits
) -> Array:
    """The status that traced arguments have earned before any step; zero if they are sound."""
    gaps = jnp.diff(ts)
    bad_times = ~jnp.isfinite(ts[-1] - ts[0]) | ~((gaps >= 0).all() | (gaps <= 0).all()) | collapsed
    if stops is not None:
        bad_times |= jnp.isnan(stops).any()
    sizes = jnp.concatenate([x.ravel() for x in jax.tree.leaves((model.rtol, model.atol))])
    sound = (jnp.isfinite(sizes) & (sizes >= 0)).all() & (sizes > 0).any()
    sound &= jnp.stack([bound > 0 for bound in limits]).all()
    return first_that_holds(
        (~jnp.isfinite(y).all(), Status.BAD_START),
        (bad_times, Status.BAD_TIMES),
        (~sound, Status.BAD_OPTION),
    )
