"""The public `solve`."""

from collections.abc import Callable
from typing import Any

from jax import Array
from jax.typing import ArrayLike

from mrijax._control.contract import Controller
from mrijax._linear.newton import Newton
from mrijax._methods.tables import ButcherTable, CouplingTable
from mrijax._solve.assemble import solve_checked
from mrijax._solve.call import Call, run_checked
from mrijax._solve.equation import IMEX, Field
from mrijax._solve.solution import Solution


def solve(
    f_slow: Field | IMEX,
    f_fast: Field,
    y0: Any,
    ts: Any,
    args: Any = None,
    *,
    rtol: ArrayLike | None = None,
    atol: Any = None,
    method: str | CouplingTable | None = None,
    fast_method: str | ButcherTable | None = None,
    controller: Controller | None = None,
    norm: str | Callable[[Any], Array] = "rms",
    first_step: ArrayLike | None = None,
    max_step: ArrayLike | None = None,
    max_steps: ArrayLike = 1_000_000,
    max_fast_steps: ArrayLike = 100_000,
    max_total_fast_steps: ArrayLike = 100_000_000,
    stops: Any = None,
    event: Field | None = None,
    history: int = 0,
    autodiff: str = "reverse",
    newton: Newton | None = None,
    fast_newton: Newton | None = None,
) -> Solution:
    """Solve y' = f_slow(t, y, args) + f_fast(t, y, args) for one member.

    Batch it with `jax.vmap` or `mrijax.ensemble`. It is compiled once for each set of functions,
    shapes and named options; new numbers reuse that program.

    Args:
        f_slow: The costly term, `f(t, y, args)` shaped like `y`, or an `IMEX` pair of them.
        f_fast: The cheap term that needs short steps.
        y0: The state at `ts[0]`: an array or a pytree of arrays, real or complex. Its precision is
            that of the solve.
        ts: The save times, shape (T,), rising or falling. They may repeat.
        args: Any pytree. Its arrays and numbers are traced; other leaves are static.
        rtol: The relative tolerance of each step, a scalar: 1e-6 in float64, 1e-4 in float32.
        atol: The absolute one, a scalar or shaped like `y0`: `rtol / 100`.
        method: A name from `method_names()` or a `CouplingTable`: "ERK45a", or "IMEX-MRI-SR32"
            for an `IMEX` term. A table with implicit stages treats a plain `f_slow` as implicit.
        fast_method: A name from `fast_method_names()` or a `ButcherTable`: "Tsitouras", or, under
            a controller with M sub-cycles, the pair of the method's order.
        controller: What chooses the steps: `HTol()`.
        norm: "rms", "l2", "max", or a function from a pytree like `y0` to a scalar. It is applied
            to |error| / (atol + rtol |y|).
        first_step: The first slow step, positive. By default it is estimated.
        max_step: The largest slow step.
        max_steps: The bound on slow step attempts.
        max_fast_steps: The bound on attempts in one fast solve. Reaching it shortens the slow step.
        max_total_fast_steps: The bound on fast attempts in all, checked after each slow step.
        stops: Times at which a slow step must end, shape (S,), in any order. f may jump there.
        event: `g(t, y, args)`, a scalar or a vector. The solve ends where an entry first changes
            sign. An entry that starts at zero waits until it has a sign.
        history: How many accepted slow steps to record.
        autodiff: "reverse" for `grad` and `vjp`, or "forward" for `jvp` and `jacfwd`.
        newton: How implicit slow stages are solved.
        fast_newton: How implicit fast stages are solved.

    Returns:
        A `Solution`. A numerical failure raises nothing: see its `success` and `status`.

    Examples:
        >>> solution = solve(lambda t, y, _: -y, lambda t, y, _: -50j * y, 1 + 0j, [0, 0.5, 1])
        >>> print(solution.status, solution.ys.shape)
        SUCCESS (3,)
    """
    return run_checked(solve_checked, Call(**locals()))
