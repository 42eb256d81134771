"""The public `step`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from mrijax._batching.member import call_per_member
from mrijax._control.contract import check_numbers
from mrijax._fast.arithmetic import Sum
from mrijax._fast.contract import Interval
from mrijax._jax.partition import thaw
from mrijax._jax.programs import cached_jit
from mrijax._jax.trees import count, varying
from mrijax._linear.newton import Newton
from mrijax._methods.tables import ButcherTable, CouplingTable
from mrijax._slow.mri.stages import TableTask
from mrijax._solve import arguments, checks
from mrijax._solve.arguments import Arguments, Options
from mrijax._solve.assembly import Assembly
from mrijax._solve.layout import Layout, precision_of
from mrijax._solve.levels import level
from mrijax._solve.terms import IMEX, Field

_MOST_SUB_CYCLES = 10**8


class StepResult(NamedTuple):
    """One slow step. The fields after the states are scalars.

    Attributes:
        y: The state at t + H, like the one given; NaN if the step failed.
        y_embedded: The embedded solution there, or None without an embedding.
        slow_error: The norm of their difference in units of the tolerance, or None likewise.
        fast_error: The fast estimate, in the same units.
        success: Whether the step is finite and Newton's method converged.
        slow_evals: Calls of `f_slow`.
        fast_evals: Calls of `f_fast`.
    """

    y: Any
    y_embedded: Any
    slow_error: Any
    fast_error: Array
    success: Array
    slow_evals: Array
    fast_evals: Array


def step(
    f_slow: Field | IMEX,
    f_fast: Field,
    y: Any,
    t: ArrayLike,
    H: ArrayLike,
    M: ArrayLike,
    args: Any = None,
    *,
    rtol: ArrayLike | None = None,
    atol: Any = None,
    method: str | CouplingTable | None = None,
    fast_method: str | ButcherTable | None = None,
    norm: str | Callable[[Any], Array] = "rms",
    fast_error: str = "LASA-mean",
    embedding: bool = True,
    newton: Newton | None = None,
    fast_newton: Newton | None = None,
) -> StepResult:
    """Take one slow step from (t, y), with fast sub-cycles of size H / M.

    It has forward derivatives only. The arguments not listed here are those of `solve`.

    Args:
        y: The state, like `y0` of `solve`.
        t: The time, a scalar.
        H: The slow step, a scalar; negative to go back in time.
        M: The ratio of the slow step to the fast one, a positive scalar.
        fast_error: The strategy of the fast estimate, as in `ConstantConstant`.
        embedding: Whether to compute the embedded solution, if the table has one.

    Examples:
        >>> result = step(lambda t, y, _: -y, lambda t, y, _: -2 * y, 1.0, t=0, H=0.1, M=10)
        >>> print(f"{result.y:.5f}")
        0.74082
    """
    dtype = precision_of(y, "y")
    table = arguments.method_of(method, f_slow, needs_embedding=False)
    options = Options(table, arguments.fast_method_of(fast_method), dtype)
    steering = {"rtol": rtol, "atol": atol, "newton": newton, "fast_newton": fast_newton}
    given = arguments.of_a_step(f_slow, f_fast, y, args, dtype, norm=norm, **steering)
    sizes = {name: checks.as_real(name, x, dtype) for name, x in {"t": t, "H": H, "M": M}.items()}
    for name, value in sizes.items():
        check_numbers(name, value, above=0 if name == "M" else -jnp.inf)
    embedding = bool(embedding) and (table is None or table.embedded_order is not None)
    return _step((options, fast_error, embedding), given, *sizes.values())


@cached_jit
def _step(structure: tuple[Options, str, bool], *traced: Any) -> StepResult:
    (options, fast_error, embedding), (frozen, t, H, M) = structure, varying(traced)
    given: Arguments = thaw(frozen)
    layout = Layout.of(given.y0, t.dtype)
    y = layout.flatten(given.y0)
    equation, stepper, _ = level(
        Assembly(options, given, layout, y, None),
        given.f_slow,
        given.f_fast,
        options.table,
        sub_cycles=True,
        fast_error=fast_error,
        embedding=embedding,
    )
    interval = Interval(t, H, jnp.minimum(t, t + H), jnp.maximum(t, t + H), stepper.overshoots)
    M, sound = lax.stop_gradient(M), (M > 0) & (M <= _MOST_SUB_CYCLES)

    def take() -> Any:
        start = equation, interval, Sum.of(y), equation.slow_slopes(t, y), count(0)
        task = TableTask(*start, M, jnp.ones_like(t), count(2 * _MOST_SUB_CYCLES), sound)
        last = stepper.step(task, *stepper.init(equation, y, jnp.ones_like(t)))
        values = last.stage.value, last.aside.value, last.slow_error, last.fast_error
        return values, last.approved, last.work

    values, success, work = call_per_member(take)
    new, embedded, slow, fast = (jnp.where(success, value, jnp.nan) for value in values)
    return StepResult(
        y=layout.unflatten(new),
        y_embedded=layout.unflatten(embedded) if embedding else None,
        slow_error=slow if embedding else None,
        fast_error=fast,
        success=success,
        slow_evals=work.slow_evals + len(equation.slow_terms),
        fast_evals=work.fast_evals,
    )
