"""The public `step`."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from mrijax._batching.member import call_per_member
from mrijax._control.contract import check_numbers
from mrijax._fast.arithmetic import Sum
from mrijax._fast.contract import Interval, Work
from mrijax._jax.partition import thaw
from mrijax._jax.programs import cached_jit
from mrijax._jax.trees import count, varying
from mrijax._jax.types import PyTree, Vector
from mrijax._linear.newton import Newton
from mrijax._methods.tables import ButcherTable, CouplingTable
from mrijax._slow.mri.stages import Estimates, TableTask
from mrijax._slow.mri.step import take_step
from mrijax._solve import arguments, checks
from mrijax._solve.arguments import Arguments, Options
from mrijax._solve.assembly import Assembly
from mrijax._solve.layout import Layout, precision_of
from mrijax._solve.levels import level
from mrijax._solve.terms import IMEX, Field

# A larger M fails the step. It would take minutes, and the counts of a step are held in an int32.
_MOST_SUB_CYCLES = 10**8


class _StepStructure(NamedTuple):
    """What a step is compiled for, besides the functions and the shapes."""

    options: Options
    fast_error: str
    embedding: bool


class _StepSizes(NamedTuple):
    t: Array
    H: Array
    M: Array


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

    y: PyTree
    y_embedded: PyTree
    slow_error: Array | None
    fast_error: Array
    success: Array
    slow_evals: Array
    fast_evals: Array


def step(
    f_slow: Field | IMEX,
    f_fast: Field,
    y: PyTree,
    t: ArrayLike,
    H: ArrayLike,
    M: ArrayLike,
    args: PyTree = None,
    *,
    rtol: ArrayLike | None = None,
    atol: PyTree = None,
    method: str | CouplingTable | None = None,
    fast_method: str | ButcherTable | None = None,
    norm: str | Callable[[PyTree], Array] = "rms",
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
    given = arguments.of_a_step(
        f_slow,
        f_fast,
        y,
        args,
        dtype,
        norm=norm,
        rtol=rtol,
        atol=atol,
        newton=newton,
        fast_newton=fast_newton,
    )
    sizes = _StepSizes(
        t=checks.as_real("t", t, dtype),
        H=checks.as_real("H", H, dtype),
        M=checks.as_real("M", M, dtype),
    )
    check_numbers("t", sizes.t)
    check_numbers("H", sizes.H)
    check_numbers("M", sizes.M, above=0)
    has_embedding = table is None or table.embedded_order is not None
    structure = _StepStructure(options, fast_error, embedding=bool(embedding) and has_embedding)
    return _step(structure, given, sizes)


@cached_jit
def _step(structure: _StepStructure, frozen: Arguments, sizes: _StepSizes) -> StepResult:
    given: Arguments = thaw(varying(frozen))
    t, H, M = varying(sizes)
    assert given.f_slow is not None
    layout = Layout.of(given.y0, t.dtype)
    y = layout.flatten(given.y0)
    split = level(
        Assembly(structure.options, given, layout, y, nonnegative=None),
        given.f_slow,
        given.f_fast,
        structure.options.table,
        sub_cycles=True,
        fast_error=structure.fast_error,
        embedding=structure.embedding,
    )
    interval = Interval(
        start=t,
        step=H,
        lowest=jnp.minimum(t, t + H),
        highest=jnp.maximum(t, t + H),
        overshoots=split.stepper.overshoots,
    )

    def take() -> tuple[Vector, Vector, Estimates, Work]:
        task = TableTask(
            equation=split.equation,
            interval=interval,
            y=Sum.of(y),
            slopes=split.equation.slow_slopes(t, y),
            table=count(0),
            ratio=lax.stop_gradient(M),
            tolerance=jnp.ones_like(t),
            # No leg is longer than the step, and each may end with a shortened sub-cycle.
            budget=count(2 * _MOST_SUB_CYCLES),
            active=(M > 0) & (M <= _MOST_SUB_CYCLES),
        )
        inner = split.stepper.init(split.equation, y, fast_step=jnp.ones_like(t))
        stages = take_step(split.stepper, task, inner)
        return stages.stage.value, stages.aside.value, stages.estimates, stages.work

    solution, embedded, estimates, work = call_per_member(take)

    def unless_failed(value: Array) -> Array:
        return jnp.where(estimates.approved, value, jnp.nan)

    return StepResult(
        y=layout.unflatten(unless_failed(solution)),
        y_embedded=layout.unflatten(unless_failed(embedded)) if structure.embedding else None,
        slow_error=unless_failed(estimates.slow_error) if structure.embedding else None,
        fast_error=unless_failed(estimates.fast_error),
        success=estimates.approved,
        slow_evals=count(work.slow_evals + len(split.equation.slow_terms)),
        fast_evals=count(work.fast_evals),
    )
