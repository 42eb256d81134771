"""Choose where the next slow step ends."""

from typing import NamedTuple

import jax.numpy as jnp

from mrijax._jax.trees import read_row
from mrijax._jax.types import Time
from mrijax._loop.grid import smallest_step
from mrijax._loop.state import Solver, State, TracedProblem
from mrijax._slow.contract import Outlook

# A step may be this much longer than asked, if that saves one. That raises its error by less
# than a controller's safety factor allows for.
_STRETCH = 0.05
# Stages are evenly spaced, so steps that divide a round span could see a periodic term as constant.
# Any factor just above 1 that is no simple fraction prevents that.
_UNEVEN = 1.0137
# With more steps than this to go, evening them out would change each by less than a thousandth.
_FAR = 1000
# A step is stretched over a gap of a few floats only if the gap is at most this share of it.
_LARGEST_GAP = 0.01


class StepEnd(NamedTuple):
    """The end of a step, in forward time."""

    end: Time
    lag: Time  # By which rounding has kept it behind the sum of the steps.


def choose_end(solver: Solver, problem: TracedProblem, state: State) -> StepEnd:
    """The end of the next step: as the controller and the method ask, but not past a stop."""
    grid = problem.grid
    now = state.forward_time
    next_stop = read_row(grid.stops, state.stop)
    next_save = read_row(grid.saves, state.saved)
    outlook = Outlook(
        proposed_step=jnp.minimum(state.proposal.step, problem.max_step),
        age=now - grid.first,
        span=grid.last - grid.first,
        steps=state.steps,
        work=state.work,
        to_next_save=next_save - now,
        save_spacing=read_row(grid.saves, read_row(grid.next_save, state.saved)) - next_save,
    )
    plan = solver.method.plan(state.slow, outlook)
    step = jnp.minimum(plan.step, problem.max_step)
    goal = next_stop
    if solver.traits.even_steps:
        # Ending on a save spares a look inside the step, unless a search needs that look anyway.
        if plan.ends_on_save is not None and solver.looks_inside and not problem.has_search:
            goal = jnp.where(plan.ends_on_save, jnp.minimum(goal, next_save), goal)
        even = _even_step(step, goal - now, problem.max_step, uneven=solver.checks_end)
        step = even if plan.is_exact is None else jnp.where(plan.is_exact, step, even)
    step = jnp.maximum(step + state.lag, smallest_step(now))
    end = now + step

    # Rounding must not leave a sliver of a step before the goal.
    last_stop = read_row(grid.stops, state.stop - 1)
    rounding = jnp.maximum(smallest_step(next_stop), smallest_step(last_stop))
    lands = end >= goal - jnp.minimum(rounding, _LARGEST_GAP * step)
    return StepEnd(end=jnp.where(lands, goal, end), lag=jnp.where(lands, 0, step - (end - now)))


def _even_step(step: Time, distance: Time, max_step: Time, uneven: bool) -> Time:
    """A step near this one that about divides the distance."""
    fewest_steps = distance / max_step * (1 - 4 * jnp.finfo(step.dtype).eps)
    steps = jnp.maximum(jnp.ceil(jnp.maximum(distance / step - _STRETCH, fewest_steps)), 1)
    even = distance / steps
    if uneven:
        stretched = jnp.minimum(_UNEVEN * even, jnp.maximum(max_step, even))
        even = jnp.where(steps > 1, stretched, even)
    return jnp.where(steps < _FAR, even, step)


def time_scale(problem: TracedProblem, state: State) -> Time:
    """The length of the next slow step, more or less."""
    return jnp.minimum(state.proposal.step, problem.grid.last - problem.grid.first)
