"""Where the next slow step ends."""

import jax.numpy as jnp
from jax import Array

from mrijax._jax.trees import read_row
from mrijax._loop.grid import smallest_step, spacing
from mrijax._loop.state import Problem, Solver, State

_STRETCH = 0.05  # A step may be this much longer than asked, if that saves one.
# Stages are evenly spaced, so steps that divide a round span could see a periodic term as constant.
_UNEVEN = 1.0137
_LONGEST_BLIND_STEP = 0.0618  # of the span
# An entry that decays like a power of t changes in about its own age. Once it is below `atol` no
# error holds the step, and a longer one can carry it through zero, where kinetics run away.
_LONGEST_SHARE_OF_AGE, _STARTING_STEPS = 0.7, 10
_NEAREST_SAVE = 0.25  # of a step. One that is nearer costs little to pass over.


def choose_end(solver: Solver, problem: Problem, state: State) -> tuple[Array, Array]:
    """The clock at the end of the next step, and its lag."""
    grid = problem.grid
    goal, step = (
        read_row(grid.stops, state.stop),
        jnp.minimum(state.proposal.step, problem.max_step),
    )
    rounding = 4 * jnp.maximum(spacing(goal), spacing(read_row(grid.stops, state.stop - 1)))
    if solver.checks:
        longest = _LONGEST_BLIND_STEP * (grid.last - grid.first)
        step = jnp.where(state.blind, jnp.minimum(step, longest), step)
        earned = _LONGEST_SHARE_OF_AGE * (state.clock - grid.first)
        step = jnp.where(state.steps >= _STARTING_STEPS, jnp.minimum(step, earned), step)
    if solver.traits.even_steps:
        if solver.checks and solver.looks_inside and problem.events is None:
            goal = jnp.minimum(goal, _save_to_land_on(solver, problem, state, step))
        step = _even_step(step, goal - state.clock, problem.max_step, solver.checks)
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


def _save_to_land_on(solver: Solver, problem: Problem, state: State, step: Array) -> Array:
    """The next save, if ending steps on the saves costs less than a second fast pass over each.

    Saves that lie closer than the steps would add slow evaluations in the ratio of the two. That
    pays while the spacing's share of a step is above the slow term's share of the cost.
    """
    saves, work, dtype = problem.grid.saves, state.work, step.dtype
    ahead = read_row(saves, state.saved)
    gap = read_row(saves, read_row(problem.grid.next_save, state.saved)) - ahead
    slow = solver.slow_cost * work.slow_evals.astype(dtype)
    fast = solver.stepper.fast.costs[0] * work.fast_steps.astype(dtype) / 2
    pays = gap >= step * jnp.maximum(0.5, slow / (slow + fast))
    return jnp.where(
        pays & ~state.blind & (ahead - state.clock > _NEAREST_SAVE * step), ahead, jnp.inf
    )
