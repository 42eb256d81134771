"""The public `step`."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from mrijax._backend.member import call_per_member
from mrijax._backend.partition import thaw
from mrijax._backend.trees import count, varying
from mrijax._control.contract import check_numbers
from mrijax._linear.newton import Newton
from mrijax._methods.catalogue import butcher_table
from mrijax._methods.tables import ButcherTable, CouplingTable
from mrijax._solve import arguments
from mrijax._solve.assemble import build_stepper
from mrijax._solve.equation import IMEX, Field, Model, flat_equation
from mrijax._solve.layout import Layout, precision_of
from mrijax._stepping.equation import Frame, Sum
from mrijax._stepping.pace import SubCycles
from mrijax._stepping.stepper import Request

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
    pair = butcher_table(table.paired_fast_method if fast_method is None else fast_method)
    rtol, atol = arguments.tolerances(rtol, atol, dtype)
    steering = {"norm": norm, "event": None, "newton": newton, "fast_newton": fast_newton}
    model = arguments.model_of(table, f_slow, f_fast, args, rtol=rtol, atol=atol, **steering)
    sizes = {
        name: arguments.as_real(name, x, dtype) for name, x in {"t": t, "H": H, "M": M}.items()
    }
    for name, value in sizes.items():
        check_numbers(name, value, above=0 if name == "M" else -jnp.inf)
    y = jax.tree.map(lambda leaf: arguments.as_state(leaf, dtype), y)
    embedding = bool(embedding) and table.embedded_order is not None
    return _step(table, pair, fast_error, embedding, model, y, *sizes.values())


@partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _step(
    table: CouplingTable, pair: ButcherTable, fast_error: str, embedding: bool, *traced: Any
) -> StepResult:
    frozen, state, t, H, M = varying(traced)
    model: Model = thaw(frozen)
    layout = Layout.of(state, t.dtype)
    y = layout.flatten(state)
    equation = flat_equation(model, layout, y)
    stepper = build_stepper(table, pair, model, y, fast_error, embedding)
    frame = Frame(t, H, jnp.minimum(t, t + H), jnp.maximum(t, t + H), stepper.overshoots)
    pace, sound = SubCycles(lax.stop_gradient(M)), (M > 0) & (M <= _MOST_SUB_CYCLES)

    def take() -> Any:
        slopes, budget = equation.slopes(t, y), count(2 * _MOST_SUB_CYCLES)
        request = Request(equation, frame, Sum.of(y), slopes, pace, budget, sound)
        outcome = stepper.step(request, stepper.first_handover(y, 1))
        last = outcome.last
        values = last.stage.value, last.embedded.value, outcome.slow_error, outcome.fast_error
        return values, sound & (last.fault == 0), last.work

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
