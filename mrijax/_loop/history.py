"""The record of the first accepted steps."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mrijax._jax.trees import read_row, write_row
from mrijax._loop.state import Problem, Solver, State
from mrijax._methods.stacking import coverage
from mrijax._slow.stages import Stages


def blank_history(length: int, dtype: Any) -> tuple[Array, ...]:
    """The six columns of `History`, then the indices of the table and the fast solver."""
    return *[jnp.zeros(length + 1, dtype)] * 6, *[jnp.zeros(length + 1, jnp.int32)] * 2


def write_history(
    solver: Solver,
    problem: Problem,
    history: Any,
    state: State,
    end: Array,
    stages: Stages,
    accepted: Array,
) -> Any:
    """Add the step from the state to the clock reading `end`, if it was accepted."""
    step, ratio, table = end - state.clock, state.proposal.ratio, state.choice.table
    if ratio is None:
        lengths = [coverage(one, solver.stepper.embedding) for one in solver.stepper.tables]
        length = read_row(jnp.asarray(np.array(lengths), step.dtype), table)
        ratio = stages.work.fast_steps.astype(step.dtype) / length
    sizes = problem.grid.direction * end, step, ratio, step / ratio
    row = *sizes, stages.slow_error, stages.fast_error, table, stages.fast.solver
    index = jnp.where(accepted, jnp.minimum(state.steps, solver.history), solver.history)
    return write_row(history, index, lax.stop_gradient(row))
