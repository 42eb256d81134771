"""What every slow method needs to know of its fast solves."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from mrijax._fast.driver import FastControl, FastMethod
from mrijax._jax.trees import count, read_row
from mrijax._jax.types import Count


def overshoots(fast: FastMethod) -> bool:
    """Whether some fast solver evaluates f beyond the end of its step."""
    tables = [getattr(solver, "table", None) for solver in fast.solvers]
    return any(table is not None and table.c.max() > 1 + 1e-12 for table in tables)


def held_to(fast: FastMethod, capacity: int) -> FastMethod:
    """The fast method, with each of its solves held to so many steps."""
    solvers = tuple(solver.with_capacity(capacity) for solver in fast.solvers)
    return replace(fast, solvers=solvers, capacity=capacity)


def attempt_cost(fast: FastMethod, control: FastControl) -> Array:
    """The estimated cost of one attempt by the solver at work."""
    costs = jnp.asarray(np.array(fast.costs), control.h.dtype)
    return read_row(costs, control.solver)


def used_solvers(control: FastControl) -> Count:
    """A bit for each fast solver that has had a turn."""
    if control.switch is None:
        return count(1)
    return control.switch.used | jnp.left_shift(1, control.switch.solver)
