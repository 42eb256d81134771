"""The compiled part of `solve`: put the parts together, run them, and build the solution."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from mrijax._autodiff.solve import solve_differentiably
from mrijax._batching.notes import with_note
from mrijax._control.contract import Controller, Traits
from mrijax._jax.limits import check_size
from mrijax._jax.partition import thaw
from mrijax._jax.programs import cached_jit
from mrijax._jax.trees import varying
from mrijax._jax.types import Vector
from mrijax._loop.grid import TimeGrid
from mrijax._loop.records import StepRows
from mrijax._loop.state import Solver, TracedProblem
from mrijax._slow.contract import can_save_inside_steps
from mrijax._solve.arguments import Arguments, Options, refusal
from mrijax._solve.assembly import Assembly
from mrijax._solve.dense import DenseOutput
from mrijax._solve.description import describe_solve
from mrijax._solve.equation import SaveFunction, trace_events, trace_impulses, trace_save
from mrijax._solve.layout import Layout
from mrijax._solve.results import solution_of
from mrijax._solve.slow_choice import Steering, choose_method
from mrijax._solve.solution import Solution


@cached_jit
def solve_checked(options: Options, frozen: Arguments) -> Solution:
    """`solve`, once its arguments are checked."""
    frozen = varying(frozen)
    # The loop carries the controller as a pytree, so its static parts stay frozen.
    given: Arguments = thaw(frozen)._replace(controller=frozen.controller)
    layout = Layout.of(given.y0, options.dtype)
    y = layout.flatten(given.y0)
    mask = None if given.nonnegative is None else layout.spread(given.nonnegative)
    save = trace_save(given, layout, y, mask)
    _check_memory(options, given, y, save)

    solver, problem = _assemble(Assembly(options, given, layout, y, mask), save)
    outcome = solve_differentiably(solver, problem)
    solution = solution_of(solver, problem, given.ts, outcome, layout, save.layout)
    if not options.dense:
        return solution
    dense = DenseOutput.of(solver, problem, _jump_times(given), outcome, layout, frozen.args)
    return replace(solution, dense=dense)


def _check_memory(options: Options, given: Arguments, y: Vector, save: SaveFunction) -> None:
    saves = len(given.ts)
    row = save.layout.size * y.dtype.itemsize
    # Two of a step's columns are the indices of its methods, and the rest are floats.
    step = (len(StepRows._fields) - 2) * y.dtype.itemsize + 2 * jnp.dtype(jnp.int32).itemsize
    event = row + 2 * y.dtype.itemsize
    check_size(
        saves * row,
        f"{saves:,} saves of this state",
        "Use fewer times in `ts`, or keep less of each state with `save`.",
    )
    check_size(options.history * step, f"A `history` of {options.history:,}", "Record fewer.")
    check_size(
        options.event_history * event,
        f"An `event_history` of {options.event_history:,}",
        "Record fewer, or keep less of each state with `save`.",
    )
    check_size(options.dense * y.nbytes, f"A `dense` of {options.dense:,}", "Keep fewer steps.")


def _jump_times(given: Arguments) -> Array | None:
    """The times at which f or the state may jump."""
    impulse_times = None if given.impulses is None else given.impulses.times
    times = [jnp.asarray(one) for one in (given.stops, impulse_times) if one is not None]
    return jnp.concatenate(times) if times else None


def _asks_for_sub_cycles(controller: Controller, y: Vector) -> bool:
    proposal = jax.eval_shape(lambda step: controller.init(step)[0], jnp.ones((), y.dtype))
    return getattr(proposal, "ratio", None) is not None


def _assemble(assembly: Assembly, save: SaveFunction) -> tuple[Solver, TracedProblem]:
    """Choose the method, and part the solve into its structure and its numbers."""
    options = assembly.options
    given = assembly.given
    layout = assembly.layout
    y = assembly.y
    mask = assembly.nonnegative
    controller = thaw(given.controller)
    steering = Steering(Traits.of(controller), _asks_for_sub_cycles(controller, y))
    choice = choose_method(assembly, steering)

    can_save_inside = can_save_inside_steps(choice.method, choice.equation)
    stops_at_saves = options.stops_at_saves or not can_save_inside
    if not choice.method.observes and (given.events or mask is not None):
        raise ValueError(
            "This `method` does not show the inside of its steps, so it can have no `event` and no "
            "`nonnegative`. Leave them out, or use another method."
        )
    has_saves_inside = len(given.ts) > 2 and not stops_at_saves
    jumps = _jump_times(given)
    grid = TimeGrid.of(given.ts, jumps, stops_at_saves, steering.sub_cycles)
    solver = Solver(
        method=choice.method,
        traits=steering.traits,
        sub_cycles=steering.sub_cycles,
        looks_inside=has_saves_inside or bool(given.events) or mask is not None,
        has_jumps=jumps is not None,
        may_chatter=assembly.may_chatter and steering.is_adaptive,
        history=options.history,
        event_history=options.event_history,
        dense=options.dense,
    )
    limits = lax.stop_gradient(given.limits)
    problem = TracedProblem(
        equation=choice.equation,
        y0=with_note(y, describe_solve(assembly, choice.slow_part, choice.method)),
        grid=grid,
        controller=lax.stop_gradient(given.controller),
        refusal=refusal(given, y, mask),
        events=trace_events(given, layout, y, mask),
        impulses=trace_impulses(given, layout, y, mask, grid.direction),
        nonnegative=mask,
        first_step=lax.stop_gradient(given.first_step),
        max_step=lax.stop_gradient(given.max_step),
        max_steps=limits["max_steps"],
        max_fast_steps=limits["max_fast_steps"],
        max_total_fast_steps=limits["max_total_fast_steps"],
        max_events=limits["max_events"],
        save=save.function,
    )
    return solver, problem
