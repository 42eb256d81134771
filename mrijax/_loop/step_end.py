"""Where the next slow step ends."""

import jax.numpy as jnp
from jax import Array

from mrijax._jax.trees import read_row
from mrijax._loop.grid import smallest_step, spacing
from mrijax._loop.state import Problem, Solver, State
from mrijax._slow.contract import Outlook

_STRETCH = 0.05  # A step may be this much longer than asked, if that saves one.
# Stages are evenly spaced, so steps that divide a round span could see a periodic term as constant.
_UNEVEN = 1.0137


def choose_end(solver: Solver, problem: Problem, state: State) -> tuple[Array, Array]:
    """The clock at the end of the next step, and its lag."""
    grid = problem.grid
    goal = read_row(grid.stops, state.stop)
    rounding = 4 * jnp.maximum(spacing(goal), spacing(read_row(grid.stops, state.stop - 1)))
    next_save = read_row(grid.saves, state.saved)
    outlook = Outlook(
        proposed_step=jnp.minimum(state.proposal.step, problem.max_step),
        age=state.clock - grid.first,
        span=grid.last - grid.first,
        steps=state.steps,
        work=state.work,
        to_next_save=next_save - state.clock,
        save_spacing=read_row(grid.saves, read_row(grid.next_save, state.saved)) - next_save,
    )
    plan = solver.method.plan(state.slow, outlook)
    step = jnp.minimum(plan.step, problem.max_step)
    if solver.traits.even_steps:
        # With events, the inside of every step is observed anyway.
        if plan.ends_on_save is not None and solver.looks_inside and problem.events is None:
            goal = jnp.where(plan.ends_on_save, jnp.minimum(goal, next_save), goal)
        even = _even_step(step, goal - state.clock, problem.max_step, solver.checks)
        step = even if plan.is_exact is None else jnp.where(plan.is_exact, step, even)
    step = jnp.maximum(step + state.lag, smallest_step(state.clock))
    end = state.clock + step
    # Rounding must not leave a sliver of a step before the goal.
    lands = end >= goal - jnp.minimum(rounding, step / 100)
    return jnp.where(lands, goal, end), jnp.where(lands, 0, step - (end - state.clock))


def _even_step(step: Array, distance: Array, max_step: Array, uneven: bool) -> Array:
    """A step near this one that about divides the distance."""
    fewest = distance / max_step * (1 - 4 * jnp.finfo(step.dtype).eps)
    steps = jnp.maximum(jnp.ceil(jnp.maximum(distance / step - _STRETCH, fewest)), 1)
    even = distance / steps
    if uneven:
        even = jnp.where(steps > 1, jnp.minimum(_UNEVEN * even, jnp.maximum(max_step, even)), even)
    return jnp.where(steps < 1000, even, step)
