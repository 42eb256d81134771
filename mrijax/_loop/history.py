"""The record of the first accepted steps."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from mrijax._jax.trees import write_row
from mrijax._loop.state import Problem, Solver, State
from mrijax._slow.contract import SlowStep


def blank_history(length: int, dtype: Any) -> tuple[Array, ...]:
    """The six columns of `History`, then the indices of the table and the fast solver."""
    return *[jnp.zeros(length + 1, dtype)] * 6, *[jnp.zeros(length + 1, jnp.int32)] * 2


def write_history(
    solver: Solver,
    problem: Problem,
    history: Any,
    state: State,
    end: Array,
    step: SlowStep,
    accepted: Array,
) -> Any:
    """Add the step from the state to the clock reading `end`, if it was accepted."""
    size = end - state.clock
    ratio = state.proposal.ratio
    if ratio is None:
        ratio = solver.method.fast_steps_per_pass(state.slow, step)
    row = (
        problem.grid.direction * end,
        size,
        ratio,
        size / ratio,
        step.slow_error,
        step.fast_error,
        solver.method.in_use(state.slow).method,
        solver.method.in_use(step.state).fast_solver,
    )
    index = jnp.where(accepted, jnp.minimum(state.steps, solver.history), solver.history)
    return write_row(history, index, lax.stop_gradient(row))
