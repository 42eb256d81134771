"""Hand a step to the slow method, and read from its answer where the step has ended."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from mrijax._fast.norm import Norm
from mrijax._jax.trees import read_row
from mrijax._jax.types import Count, Flag, Time
from mrijax._loop import events
from mrijax._loop.grid import smallest_step, time_within
from mrijax._loop.judge import approves
from mrijax._loop.observer import Observer, Searches, Sought
from mrijax._loop.rows import Rows
from mrijax._loop.state import Crossing, Move, Solver, State, TracedProblem
from mrijax._slow.contract import Observations, SlowStep, SlowTask
from mrijax._slow.equation import Equation

# The fast attempts that closing in on an event may take. Halving a step from 1 down to the square
# of the float spacing takes about 100, and each may need a rejection and a second approach.
_ATTEMPTS_TO_LOCATE = 400
# In smallest steps. A solve gives up at two, so this leaves room for a rejection or two above that.
_SHORTEST_PROBED_STEP = 16


def new_task(
    solver: Solver, problem: TracedProblem, state: State, end: Time, active: Flag
) -> SlowTask:
    """The step from the state to the forward time `end`."""
    observer = None
    if solver.looks_inside:
        first_save_beyond = problem.grid.skip_saves(state.saved, end, inclusive=False)
        observer = _observer_of_saves(problem, state, end, first_save_beyond)
        if problem.has_search:
            norm = None if problem.nonnegative is None else problem.equation.norm
            sought = Sought(problem.events, problem.nonnegative, norm)
            observer = replace(observer, sought=sought, until=jnp.ones_like(end))
    task = _task(solver, problem, state, end, observer, active)
    return task._replace(approve=partial(approves, solver, problem, state, end))


def repeated_task(
    solver: Solver, problem: TracedProblem, state: State, move: Move, active: Flag
) -> SlowTask:
    """The step that this move took. It needs no verdict, and no search for what was found."""
    observer = None
    if solver.looks_inside:
        observer = _observer_of_saves(problem, state, move.end, move.saved)
        if move.tau is not None:
            observer = replace(observer, until=jnp.maximum(observer.until, move.tau))
    return _task(solver, problem, state, move.end, observer, active)._replace(reach=move.reached)


def _observer_of_saves(
    problem: TracedProblem, state: State, end: Time, first_save_beyond: Count
) -> Observer:
    """An observer that needs to see the solution only up to the last save inside the step."""
    saves_inside = first_save_beyond - state.saved
    observer = Observer(
        grid=problem.grid,
        start=state.forward_time,
        end=end,
        first_save_beyond=first_save_beyond,
        until=jnp.zeros_like(end),
        budget=saves_inside + _ATTEMPTS_TO_LOCATE,
        save_function=problem.save,
        sought=None,
        watches=jnp.array(True),
    )
    last_save = observer.next_time(first_save_beyond - 1)
    return replace(observer, until=jnp.where(saves_inside > 0, last_save, 0))


def _task(
    solver: Solver,
    problem: TracedProblem,
    state: State,
    end: Time,
    observer: Observer | None,
    active: Flag,
) -> SlowTask:
    grid = problem.grid
    proposal = state.proposal
    tolerance = jnp.ones_like(end)
    if proposal.ratio is None and proposal.fast_tolerance is not None:
        rounding = problem.equation.norm.rounding(state.y.value)
        tolerance = jnp.fmax(proposal.fast_tolerance, rounding)
    # At a stop the slow term has two values. The step evaluates the one on its own side if it has
    # a use for that, and otherwise the one that the next step will start from.
    sees_inside = False if observer is None else observer.until > 0
    uses_end_slope = solver.checks_end | sees_inside
    stop_for_end = jnp.where(uses_end_slope, state.stop, grid.stop_after(state.stop, end))
    return SlowTask(
        equation=_equation_for_step(solver, problem.equation, state.forward_time, end),
        interval=grid.interval(state.stop, state.forward_time, end, solver.method.overshoots),
        y=state.y,
        ratio=None if proposal.ratio is None else jnp.asarray(proposal.ratio),
        tolerance=tolerance,
        budget=problem.max_fast_steps,
        attempts_left=problem.max_steps - state.steps - state.rejected_steps,
        active=active,
        reach=jnp.ones_like(end),
        approve=_approve_any,
        needs_end_slope=uses_end_slope | (end < grid.last),
        end_time=grid.time(stop_for_end, end),
        observer=observer,
    )


def _equation_for_step(solver: Solver, equation: Equation, start: Time, end: Time) -> Equation:
    """The equation, with norms that let the probe off if the step can hardly be any shorter.

    A kink in f is a jump in the probe's equation. Where the probe starts from zero there, no step
    may be short enough for `atol`, although its error is no more than the rounding of the time.
    """
    if not solver.derivative_order:
        return equation
    heeds_probe = end - start > _SHORTEST_PROBED_STEP * smallest_step(start)

    def is_norm(part: object) -> bool:
        return isinstance(part, Norm)

    def with_flag(part: object) -> object:
        return replace(part, heeds_probe=heeds_probe) if isinstance(part, Norm) else part

    return jax.tree.map(with_flag, equation, is_leaf=is_norm)


def _approve_any(slow_error: Array, fast_error: Array) -> Flag:
    return jnp.array(True)


def take_step(
    solver: Solver, problem: TracedProblem, state: State, task: SlowTask, ys: Rows
) -> SlowStep:
    """Let the slow method take the step. It writes the saves that lie inside into `ys`."""
    if isinstance(task.observer, Observer):
        searches = None if task.observer.sought is None else _searches(problem, state)
        return solver.method.step(task, state.slow, Observations(state.saved, searches, ys))
    if not isinstance(ys, Array):
        # What stands in for the buffer in reverse mode must reach the fast solves in any case.
        return solver.method.step(task, state.slow, Observations(rows=ys))
    step = solver.method.step(task, state.slow, Observations())
    return step._replace(observations=Observations(rows=ys))


def _searches(problem: TracedProblem, state: State) -> Searches:
    y = state.y.value
    event_search = state.event_search
    if event_search is not None and problem.events is not None:
        t = problem.grid.direction * state.forward_time
        event_search = events.begin_step(problem.events, event_search, problem.equation.norm, t, y)
    release_search = None if state.release_search is None else state.release_search.begin_step(y)
    return Searches(event_search, release_search, tau=jnp.zeros_like(state.forward_time))


def move_of(problem: TracedProblem, state: State, end: Time, step: SlowStep) -> Move:
    """Where the step towards `end` has stopped, and why."""
    saved = state.saved if step.observations.saved is None else step.observations.saved

    def time_at(tau: Time) -> Time:
        # Rounding must not carry the time past a save that the step did not reach.
        return jnp.minimum(
            time_within(state.forward_time, end, tau), read_row(problem.grid.saves, saved)
        )

    move = Move(
        end, forward_time=end, reached=jnp.ones_like(end), saved=saved, settles=jnp.array(True)
    )
    if step.reached is not None:
        move = move._replace(forward_time=time_at(step.reached), reached=step.reached)
    searches = step.observations.search
    if not isinstance(searches, Searches):
        return move
    move = move._replace(tau=jnp.where(searches.interrupt, searches.tau, 0))
    if searches.releases is not None:
        found = searches.releases.found
        forward_time = jnp.where(found, time_at(searches.tau), move.forward_time)
        move = move._replace(forward_time=forward_time, leaves_zero=found)
    if searches.events is not None:
        search = searches.events
        forward_time = jnp.where(search.fired.any(), time_at(search.bracket), move.forward_time)
        crossing = Crossing(search.fired, search.before, search.beyond)
        move = move._replace(forward_time=forward_time, crossing=crossing)
    return move
