"""From a call of `solve` or `step` to the arguments of its compiled part."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mrijax._control.adaptive_fast import HTol
from mrijax._control.contract import Controller, Traits
from mrijax._fast.contract import FastSolver
from mrijax._jax.partition import freeze, freeze_user_data
from mrijax._jax.types import Count, PyTree, Vector
from mrijax._linear.newton import Newton
from mrijax._loop.status import Status, first_that_holds
from mrijax._methods.catalogue import butcher_table, coupling_table, method_names
from mrijax._methods.tables import ButcherTable, CouplingTable
from mrijax._slow.contract import SlowMethod
from mrijax._solve import checks
from mrijax._solve.layout import precision_of
from mrijax._solve.norm import NORMS
from mrijax._solve.terms import IMEX, Event, Field, Impulses, Multirate, Times

ADAMS = "Adams"
DEFAULT_IMEX_METHOD = "IMEX-MRI-SR32"
DEFAULT_CONTROLLER = HTol()
LIMITS = ("max_steps", "max_fast_steps", "max_total_fast_steps", "max_events")
_UNUSED: PyTree = None


@dataclass(frozen=True)
class Options:
    """The arguments that are structure. A method of None is left for the solver to choose."""

    method: CouplingTable | SlowMethod | str | None  # The one string is `ADAMS`.
    fast_table: ButcherTable | FastSolver | None
    dtype: np.dtype
    history: int = 0
    event_history: int = 0
    dense: int = 0
    stops_at_saves: bool = False
    controller_was_given: bool = False

    @property
    def table(self) -> CouplingTable | None:
        """The method, if it is a table."""
        return self.method if isinstance(self.method, CouplingTable) else None

    @property
    def records_steps(self) -> bool:
        """Whether something is kept of each step."""
        return self.history > 0 or self.dense > 0


class Arguments(NamedTuple):
    """The other arguments, checked, as a pytree whose leaves are numbers or frozen.

    The types are those that the fields have inside the compiled part, once they are thawed.
    """

    f_slow: Field | IMEX | None  # None if the equation is one function, which is then `f_fast`.
    f_fast: Field | Multirate
    y0: PyTree
    args: PyTree
    rtol: Array
    atol: PyTree
    norm: str | Callable[[PyTree], Array]
    newton: Newton
    fast_newton: Newton
    # `step` has no use for the rest, and leaves them None.
    ts: Array = _UNUSED
    # Traced times that differ have become one in the solve's precision.
    collapsed: Array = _UNUSED
    controller: Controller = _UNUSED
    max_step: Array = _UNUSED
    limits: dict[str, Count] = _UNUSED  # By the names in `LIMITS`.
    stops: Array | None = None
    events: tuple[Event, ...] = ()
    impulses: Impulses | None = None
    nonnegative: list[Array] | None = None  # A mask for each leaf of the state.
    first_step: Array | None = None
    save: Field | None = None


def method_of(
    method: str | CouplingTable | None, f_slow: Field | IMEX | None, needs_embedding: bool
) -> CouplingTable | None:
    """The coupling table, if it suits the slow term and the controller; None for a free choice."""
    split = isinstance(f_slow, IMEX)
    if method is None and not split:
        return None
    table = coupling_table(DEFAULT_IMEX_METHOD if method is None else method)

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


def _slow_method_of(
    method: str | CouplingTable | SlowMethod | None, f_slow: Field | IMEX | None, adaptive: bool
) -> CouplingTable | SlowMethod | str | None:
    """The `method` of a solve, which unlike that of a single step may be no table."""
    if isinstance(method, SlowMethod):
        return method
    if not (isinstance(method, str) and method.lower() == ADAMS.lower()):
        return method_of(method, f_slow, needs_embedding=adaptive)
    if isinstance(f_slow, IMEX):
        raise ValueError(
            '`method` "Adams" is explicit, but `f_slow` is a `mrijax.IMEX`. Pass one function, or '
            "leave `method` out."
        )
    return ADAMS


def _no_change(t: Array, y: PyTree, args: PyTree) -> PyTree:
    return jax.tree.map(jnp.zeros_like, y)


def _terms_of(
    f_slow: Field | IMEX | None,
    f_fast: Field | Multirate | None,
    method: str | CouplingTable | None,
) -> tuple[Field | IMEX | None, Field | Multirate, str | CouplingTable | None]:
    """The terms and the method, with an equation of one function always as the fast term."""
    if f_slow is None and f_fast is None:
        raise TypeError("`f_slow` and `f_fast` are both None. Give one of them the equation.")
    if f_slow is None and isinstance(f_fast, Multirate):
        return f_fast.f_slow, f_fast.f_fast, method or f_fast.method
    if f_fast is not None:
        return f_slow, f_fast, method
    if isinstance(f_slow, IMEX):
        return f_slow, _no_change, method
    assert f_slow is not None
    return None, f_slow, method


def _check_terms(f_slow: Field | IMEX | None, f_fast: Field | Multirate) -> None:
    for f in f_slow if isinstance(f_slow, IMEX) else [f_slow]:
        checks.check_function("f_slow", f)
    if isinstance(f_fast, Multirate):
        method_of(f_fast.method, f_fast.f_slow, needs_embedding=True)
        _check_terms(f_fast.f_slow, f_fast.f_fast)
    else:
        checks.check_function("f_fast", f_fast)


def _newton(name: str, options: Newton | None) -> Newton:
    if not isinstance(options, Newton | None):
        raise TypeError(f"`{name}` must be a `mrijax.Newton(...)`, but is {options!r}.")
    return freeze(Newton() if options is None else options, name)


def of_a_step(
    f_slow: Field | IMEX | None,
    f_fast: Field | Multirate,
    y0: PyTree,
    args: PyTree,
    dtype: np.dtype,
    one_function: bool = False,
    **options: PyTree,
) -> Arguments:
    """The arguments that define the equation and its error norm."""
    if f_slow is None and one_function:
        checks.check_function("f", f_fast)
    else:
        _check_terms(f_slow, f_fast)
    norm = options["norm"]
    if not callable(norm) and not (isinstance(norm, str) and norm in NORMS):
        raise ValueError(f"`norm` is {norm!r}; use one of {NORMS}, or a function.")
    rtol, atol = checks.tolerances(options["rtol"], options["atol"], dtype)
    return Arguments(
        f_slow=freeze_user_data(f_slow, "f_slow"),
        f_fast=freeze_user_data(f_fast, "f_fast"),
        y0=jax.tree.map(lambda leaf: checks.as_state(leaf, dtype), y0),
        args=freeze_user_data(args, "args"),
        rtol=rtol,
        atol=atol,
        norm=freeze_user_data(norm, "norm"),
        newton=_newton("newton", options["newton"]),
        fast_newton=_newton("fast_newton", options["fast_newton"]),
    )


def fast_method_of(
    fast_method: str | ButcherTable | FastSolver | None,
) -> ButcherTable | FastSolver | None:
    """The fast pair's table, or None for a free choice."""
    if fast_method is None or isinstance(fast_method, FastSolver):
        return fast_method
    return butcher_table(fast_method)


def _events(event: Field | Event | Sequence[Field | Event] | None) -> tuple[Event, ...]:
    if event is None:
        return ()
    # A named tuple with `__call__` is one condition.
    listed: PyTree = event if isinstance(event, tuple | list) and not callable(event) else [event]
    events = tuple(one if isinstance(one, Event) else Event(one) for one in listed)
    for one in events:
        checks.check_function("event", one.condition)
        if one.reset is not None:
            checks.check_function("reset", one.reset)
    return freeze_user_data(events, "event")


def _impulses(impulses: Impulses | None, dtype: np.dtype) -> Impulses | None:
    if impulses is None:
        return None
    if not isinstance(impulses, Impulses):
        raise TypeError(f"`impulses` must be a `mrijax.Impulses(times, apply)`, not {impulses!r}.")
    checks.check_function("impulses.apply", impulses.apply, "i, t, y, args")
    times = checks.times("impulses.times", impulses.times, dtype)
    return Impulses(times, freeze_user_data(impulses.apply, "impulses")) if times.size else None


def _stops(stops: Times | None, dtype: np.dtype) -> Array | None:
    if stops is None:
        return None
    times = checks.times("stops", stops, dtype)
    return times if times.size else None


def _save(save: Field | None) -> Field | None:
    if save is None:
        return None
    checks.check_function("save", save)
    return freeze_user_data(save, "save")


def of_a_solve(
    f_slow: Field | IMEX | None,
    f_fast: Field | Multirate | None,
    y0: PyTree,
    ts: Times,
    args: PyTree,
    **options: PyTree,
) -> tuple[Options, Arguments]:
    """All arguments of `solve`, checked and parted into structure and the rest."""
    f_slow, f_fast, method = _terms_of(f_slow, f_fast, options["method"])
    dtype = precision_of(y0)
    if options["autodiff"] not in ("reverse", "forward"):
        raise ValueError(
            f'`autodiff` is {options["autodiff"]!r}; use "reverse" or "forward", or leave it out.'
        )
    controller = DEFAULT_CONTROLLER if options["controller"] is None else options["controller"]
    times = checks.times("ts", ts, dtype)
    first_step = options["first_step"]
    max_step = np.inf if options["max_step"] is None else options["max_step"]
    given = of_a_step(f_slow, f_fast, y0, args, dtype, one_function=f_slow is None, **options)
    given = given._replace(
        ts=times,
        stops=_stops(options["stops"], dtype),
        collapsed=checks.collapses(ts, times),
        controller=checks.controller_of(controller, dtype),
        events=_events(options["event"]),
        impulses=_impulses(options["impulses"], dtype),
        nonnegative=checks.nonnegative_mask(options["nonnegative"], y0),
        first_step=None if first_step is None else checks.positive("first_step", first_step, dtype),
        max_step=checks.positive("max_step", max_step, dtype),
        limits={name: checks.limit(name, options[name]) for name in LIMITS},
        save=_save(options["save"]),
    )
    structure = Options(
        method=_slow_method_of(method, f_slow, Traits.of(controller).adaptive),
        fast_table=fast_method_of(options["fast_method"]),
        dtype=dtype,
        history=checks.record_length("history", options["history"]),
        event_history=checks.record_length("event_history", options["event_history"]),
        dense=checks.record_length("dense", options["dense"]),
        stops_at_saves=options["stops"] is ts,
        controller_was_given=options["controller"] is not None,
    )
    return structure, given


def refusal(given: Arguments, y: Vector, nonnegative: Array | None) -> Count:
    """The status that traced arguments have earned before any step; zero if they are sound."""
    bad_start = ~jnp.isfinite(y).all()
    if nonnegative is not None:
        bad_start |= (nonnegative & (y < 0)).any()

    gaps = jnp.diff(given.ts)
    is_sorted = (gaps >= 0).all() | (gaps <= 0).all()
    bad_times = ~jnp.isfinite(given.ts[-1] - given.ts[0]) | ~is_sorted | given.collapsed
    if given.stops is not None:
        bad_times |= jnp.isnan(given.stops).any()
    if given.impulses is not None:
        bad_times |= jnp.isnan(jnp.asarray(given.impulses.times)).any()

    tolerances = jnp.concatenate([x.ravel() for x in jax.tree.leaves((given.rtol, given.atol))])
    is_sound = (jnp.isfinite(tolerances) & (tolerances >= 0)).all() & (tolerances > 0).any()
    for bound in (given.max_step, *given.limits.values()):
        is_sound &= bound > 0
    return first_that_holds(
        (bad_start, Status.BAD_START),
        (bad_times, Status.BAD_TIMES),
        (~is_sound, Status.BAD_OPTION),
    )
