"""The compiled part of `solve`: put the parts together, run them, and build the solution."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mrijax._autodiff.slow import run_reversibly
from mrijax._autodiff.times import event_time, follow
from mrijax._backend.limits import check_size
from mrijax._backend.partition import thaw
from mrijax._backend.trees import count, varying
from mrijax._control.contract import Traits
from mrijax._linear.newton import StageSolver
from mrijax._loop.itinerary import Itinerary
from mrijax._loop.run import Start, run
from mrijax._loop.state import Course, Limits, Plan, Records, State
from mrijax._loop.status import Status
from mrijax._methods.catalogue import butcher_table
from mrijax._methods.tables import ButcherTable, CouplingTable
from mrijax._solve.arguments import DEFAULT_FAST_METHOD, refusal
from mrijax._solve.equation import Model, flat_equation
from mrijax._solve.layout import Layout
from mrijax._solve.solution import Solution, Stats
from mrijax._stepping.equation import Equation
from mrijax._stepping.fast_error import strategy
from mrijax._stepping.runge_kutta import RungeKutta
from mrijax._stepping.stepper import Stepper


@dataclass(frozen=True)
class Choices:
    """The options that are structure."""

    table: CouplingTable
    fast_table: ButcherTable | None
    dtype: np.dtype
    history: int
    stops_at_saves: bool
    reverse: bool


class Numbers(NamedTuple):
    """The options that are traced, beyond those of the model."""

    y0: Any
    ts: Array
    stops: Array | None
    collapsed: Array
    controller: Any
    first_step: Array | None
    limits: Limits


def build_stepper(
    table: CouplingTable,
    pair: ButcherTable,
    model: Model,
    y: Array,
    fast_error: str,
    embedding: bool,
) -> Stepper:
    """The stepper for states like y."""
    fast = StageSolver.of(model.fast_newton, y, "fast_newton") if pair.implicit else None
    slow = None if model.implicit is None else StageSolver.of(model.newton, y, "newton")
    return Stepper(table, RungeKutta(pair, fast), slow, strategy(fast_error), embedding)


def _plan(choices: Choices, model: Model, numbers: Numbers, y: Array) -> tuple[Plan, bool]:
    """The plan, and whether steps end on the saves."""
    controller = thaw(numbers.controller)
    table, traits = choices.table, Traits.of(controller)
    first = jax.eval_shape(lambda h: controller.init(h)[0], jnp.ones((), y.dtype))
    sub_cycles = getattr(first, "ratio", None) is not None
    default = table.paired_fast_method if sub_cycles else DEFAULT_FAST_METHOD
    pair = choices.fast_table or butcher_table(default)
    stepper = build_stepper(table, pair, model, y, traits.fast_error, traits.adaptive)
    # Inside a step, a stiff slow term is too far from its polynomial for a save to be trusted.
    lands = choices.stops_at_saves or model.implicit is not None
    looks_inside = model.event is not None or (len(numbers.ts) > 2 and not lands)
    return Plan(stepper, traits, looks_inside, numbers.stops is not None, choices.history), lands


@partial(jax.jit, static_argnums=0)
def solve_checked(choices: Choices, model: Model, numbers: Numbers) -> Solution:
    """`solve`, once its arguments are checked."""
    model, numbers = varying((model, numbers))
    model = thaw(model)
    layout = Layout.of(numbers.y0, choices.dtype)
    y, ts = layout.flatten(numbers.y0), numbers.ts
    check_size(len(ts) * y.nbytes, f"{len(ts):,} saves of this state", "Use fewer times in `ts`.")
    history_bytes = choices.history * 6 * y.dtype.itemsize
    check_size(history_bytes, f"A `history` of {choices.history:,} steps", "Record fewer.")

    equation = flat_equation(model, layout, y)
    fixed = lax.stop_gradient(numbers)
    plan, lands = _plan(choices, model, numbers, y)
    itinerary = Itinerary.of(fixed.ts, fixed.stops, lands)
    course = Course(equation, itinerary, fixed.controller, fixed.limits)
    status = refusal(y, ts, fixed.stops, fixed.collapsed, model, fixed.limits)
    # A later start from the same state is an earlier state at the same start.
    given = Start(course, follow(equation, ts[0], y, sign=-1), fixed.first_step, status)
    state, records = (run_reversibly if choices.reverse else run)(plan, given)
    return _solution(layout, equation, itinerary, ts, state, records)


def _solution(
    layout: Layout,
    equation: Equation,
    itinerary: Itinerary,
    ts: Array,
    state: State,
    records: Records,
) -> Solution:
    assert records.ys is not None
    y, status, fired = state.position.y.value, state.status, count(-1)
    clock, saves = lax.stop_gradient(state.position.clock), itinerary.saves[:-1]
    t_final = jnp.where(status == Status.SUCCESS.value, ts[-1], itinerary.direction * clock)
    rows, reached = (
        records.ys[jnp.searchsorted(saves, saves)],
        count(jnp.arange(len(ts))) < state.position.saved,
    )
    along = (slice(None), *[None] * y.ndim)
    if state.watch is not None:
        fired, t = state.watch.fired, lax.stop_gradient(state.watch.t)
        t_final = jnp.where(fired >= 0, event_time(equation, t, y, fired), t_final)
        # Rounding may put a save that is not reached at the event's own time.
        late = (fired >= 0) & ~reached & (saves <= itinerary.direction * t)
        rows, reached = jnp.where(late[along], y[None], rows), reached | late
    finite = jnp.isfinite(jnp.where(reached[along], rows, 0)).all()
    status = jnp.where(finite | (status > Status.EVENT.value), status, Status.NOT_FINITE.value)
    # Saves that were not reached follow the last time that was, so f is never evaluated beyond it.
    times = jnp.where(reached, ts, lax.stop_gradient(t_final))
    rows = jax.vmap(partial(follow, equation))(times, jnp.where(reached[along], rows, y[None]))
    work = state.work._asdict()
    steps = {"steps": state.steps.astype(int), "rejected_steps": state.rejected_steps.astype(int)}
    return Solution(
        ts=ts,
        ys=layout.unflatten(jnp.where(reached[along], rows, jnp.nan)),
        t_final=t_final,
        y_final=layout.unflatten(follow(equation, t_final, y)),
        code=status,
        event_index=fired,
        stats=Stats(**work, **steps),
        history=jax.tree.map(lambda x: lax.stop_gradient(x[:-1]), records.history),
    )
