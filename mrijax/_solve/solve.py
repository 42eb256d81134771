"""The public `solve` and `integrate`."""

import reprlib
from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import ParamSpec

from jax import Array
from jax.typing import ArrayLike

from mrijax._control.contract import Controller
from mrijax._jax.tracing import is_transformed
from mrijax._jax.types import PyTree
from mrijax._linear.newton import Newton
from mrijax._methods.tables import ButcherTable, CouplingTable
from mrijax._solve import arguments, checks
from mrijax._solve.assemble import solve_checked
from mrijax._solve.debugging import without_false_alarms
from mrijax._solve.solution import Solution
from mrijax._solve.terms import IMEX, Event, Field, Impulses, Multirate, Times

Parameters = ParamSpec("Parameters")


def _points_to_integrate(
    function: Callable[Parameters, Solution],
) -> Callable[Parameters, Solution]:
    """Catch the call `solve(f, y0, ts)`, for which Python would only report a missing argument."""

    @wraps(function)
    def checked(*positional: Parameters.args, **named: Parameters.kwargs) -> Solution:
        second = positional[1] if len(positional) > 1 else named.get("f_fast", "nothing")
        is_term = callable(second) or second is None or isinstance(second, Multirate | IMEX)
        if positional and not is_term:
            raise TypeError(
                "`solve` takes two terms, `solve(f_slow, f_fast, y0, ts)`, but `f_fast` is no "
                f"function: it is {reprlib.repr(second)}. For an equation in one function, call "
                "`mrijax.integrate(f, y0, ts, args)`."
            )
        return function(*positional, **named)

    return checked


@_points_to_integrate
def solve(
    f_slow: Field | IMEX | None,
    f_fast: Field | Multirate | None,
    y0: PyTree,
    ts: Times,
    args: PyTree = None,
    *,
    rtol: ArrayLike | None = None,
    atol: PyTree = None,
    method: str | CouplingTable | None = None,
    fast_method: str | ButcherTable | None = None,
    controller: Controller | None = None,
    norm: str | Callable[[PyTree], Array] = "rms",
    first_step: ArrayLike | None = None,
    max_step: ArrayLike | None = None,
    max_steps: ArrayLike = 1_000_000,
    max_fast_steps: ArrayLike = 100_000,
    max_total_fast_steps: ArrayLike = 100_000_000,
    stops: Times | None = None,
    event: Field | Event | tuple[Field | Event, ...] | None = None,
    history: int = 0,
    autodiff: str = "reverse",
    newton: Newton | None = None,
    fast_newton: Newton | None = None,
    max_events: ArrayLike = 100_000,
    event_history: int = 0,
    impulses: Impulses | None = None,
    nonnegative: PyTree = None,
    save: Field | None = None,
    dense: int = 0,
) -> Solution:
    """Solve y' = f_slow(t, y, args) + f_fast(t, y, args) for one member.

    Batch it with `jax.vmap` or `mrijax.ensemble`. It is compiled once for each set of functions,
    shapes and named options; new numbers reuse that program.

    Args:
        f_slow: The costly term, `f(t, y, args)` shaped like `y`, or an `IMEX` pair of them.
        f_fast: The cheap term that needs short steps, or a `Multirate` split of it. If either term
            is None, the other is the whole equation, as in `integrate`.
        y0: The state at `ts[0]`: an array or a pytree of arrays, real or complex. Its precision is
            that of the solve.
        ts: The save times, shape (T,), rising or falling. They may repeat.
        args: Any pytree. Its arrays and floats are traced; other leaves, ints too, are static.
        rtol: The relative tolerance of each step, a scalar: 1e-6 in float64, 1e-4 in float32.
        atol: The absolute one, a scalar or shaped like `y0`: `rtol / 100`.
        method: The slow method: "Adams", a name from `method_names()` or a `CouplingTable`. By
            default the solve chooses, and takes "IMEX-MRI-SR32" for an `IMEX` term. A table with
            implicit stages treats a plain `f_slow` as implicit.
        fast_method: A name from `fast_method_names()` or a `ButcherTable`, for the fastest term.
            By default the solve chooses as it goes, or, under a controller with M sub-cycles,
            takes the pair of the method's order.
        controller: What chooses the steps: `HTol()`. If one is given, a sum is stepped by a table
            unless `method` says otherwise, and no member leaves its split.
        norm: "rms", "l2", "max", or a function from a pytree like `y0` to a scalar. It is applied
            to |error| / (atol + rtol |y|).
        first_step: The first slow step, positive. By default it is estimated.
        max_step: The largest slow step.
        max_steps: The bound on slow step attempts.
        max_fast_steps: The bound on attempts in one fast solve. Reaching it shortens the slow step.
        max_total_fast_steps: The bound on fast attempts in all, checked after each slow step.
        stops: Times at which a slow step must end, shape (S,), in any order. f may jump there.
        event: An `Event`, a function `g(t, y, args)` that ends the solve where an entry changes
            sign, or a tuple of these. An entry that starts at zero waits until it has a sign.
        history: How many accepted slow steps to record.
        autodiff: "reverse" or "forward". It has no effect, as every solve serves both modes.
        newton: How implicit slow stages are solved.
        fast_newton: How implicit fast stages are solved.
        max_events: The bound on events that reset the state.
        event_history: How many events to record, each with its time, index and state.
        impulses: `Impulses`, changes of the state at given times.
        nonnegative: True, or booleans shaped like `y0`: the entries that never go below zero.
        save: `save(t, y, args)`, any pytree of arrays, to keep in `ys` and in the event history in
            place of the state. `y_final` is still the state.
        dense: How many accepted steps to keep, so that `Solution.evaluate` can give the state at
            any time within them.

    Returns:
        A `Solution`. A numerical failure raises nothing: see its `success` and `status`.

    Examples:
        >>> solution = solve(lambda t, y, _: -y, lambda t, y, _: -50j * y, 1 + 0j, [0, 0.5, 1])
        >>> print(solution.status, solution.ys.shape)
        SUCCESS (3,)
    """
    options, given = arguments.of_a_solve(
        f_slow=f_slow,
        f_fast=f_fast,
        y0=y0,
        ts=ts,
        args=args,
        rtol=rtol,
        atol=atol,
        method=method,
        fast_method=fast_method,
        controller=controller,
        norm=norm,
        first_step=first_step,
        max_step=max_step,
        max_steps=max_steps,
        max_fast_steps=max_fast_steps,
        max_total_fast_steps=max_total_fast_steps,
        stops=stops,
        event=event,
        history=history,
        autodiff=autodiff,
        newton=newton,
        fast_newton=fast_newton,
        max_events=max_events,
        event_history=event_history,
        impulses=impulses,
        nonnegative=nonnegative,
        save=save,
        dense=dense,
    )
    solution = without_false_alarms(solve_checked, options, given)
    if solution.dense is not None and is_transformed():
        # Only here can it be seen which of `args` are known, and so the same for every member.
        solution = replace(solution, dense=solution.dense.sharing(given.args))
    return solution


def integrate(f: Field, y0: PyTree, ts: Times, args: PyTree = None, **options: PyTree) -> Solution:
    """Solve y' = f(t, y, args) for one member, with no split.

    If f has a costly part, one that is marked with `slow` or one that stands out in its trace, that
    part is evaluated only on long steps. Otherwise this is a single-rate solve, which changes
    between explicit and stiff solvers as it goes. Its steps are then those that `max_step`,
    `max_steps`, `history` and `stats.steps` speak of, and `stats.fast_evals` counts the calls of f.

    Args:
        f: The right-hand side, `f(t, y, args)`, shaped like `y`.
        y0: The state at `ts[0]`: an array or a pytree of arrays, real or complex.
        ts: The save times, shape (T,), rising or falling.
        args: Any pytree.
        **options: Those of `solve`. `fast_method` names the single-rate solver. If a slow `method`
            is named and f has no part for it, it takes all of f.

    Returns:
        A `Solution`. A numerical failure raises nothing: see its `success` and `status`.

    Examples:
        >>> solution = integrate(lambda t, y, rate: -rate * y**2, 1.0, [0, 1], 3.0)
        >>> print(f"{solution.y_final:.4f}")
        0.2500
    """
    checks.check_function("f", f)
    return solve(None, f, y0, ts, args, **options)
