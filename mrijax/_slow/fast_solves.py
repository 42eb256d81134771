"""What every slow method needs to know of its fast solves."""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from mrijax._fast.contract import FastSolver, Work
from mrijax._fast.driver import FastControl, FastMethod
from mrijax._fast.switching import LOW
from mrijax._jax.trees import count, read_row, when_any
from mrijax._jax.types import Count, Flag, Vector
from mrijax._slow.contract import Expense, MethodsInUse

# Each fast solve starts with a change in its forcing, and a stiff term answers with a transient
# that holds the steps down. On Robertson's kinetics they are about a third of their size without.
_STIFF_REACH = 3.0


def facts_of(fast: FastMethod) -> dict[str, int | tuple[str, ...]]:
    """The attributes of a `SlowMethod` that follow from its fast method."""
    return {
        "fast_order": fast.embedded_order,
        "fast_names": tuple(solver.name for solver in fast.solvers),
        "middle_levels": fast.middle_levels,
        "overshoots": fast.overshoots,
        "observes": True,
    }


def first_rate(
    fast: FastMethod, evaluate: Callable[[], Vector], active: Flag, x: Vector
) -> Vector | None:
    """The fast term at the start of a step, if the method carries it. It is shaped like x."""
    if not fast.carries_rate:
        return None
    return when_any(active, lambda _: evaluate(), jnp.zeros_like(x))


def held_to(fast: FastMethod, capacity: int) -> FastMethod:
    """The fast method, with each of its solves held to so many steps."""
    solvers = tuple(solver.with_capacity(capacity) for solver in fast.solvers)
    return replace(fast, solvers=solvers, capacity=capacity)


def attempt_cost(fast: FastMethod, control: FastControl) -> Array:
    """The estimated cost of one attempt by the solver at work."""
    costs = jnp.asarray(np.array(fast.costs), control.h.dtype)
    return read_row(costs, control.solver)


def expense(fast: FastMethod, control: FastControl, work: Work, slow_cost: float) -> Expense:
    """Of this work, if the solver now in use took all its fast steps."""
    dtype = control.h.dtype
    attempts = jnp.asarray(work.fast_steps + work.rejected_fast_steps, dtype)
    slow_evals = jnp.asarray(work.slow_evals, dtype)
    reach = jnp.asarray(np.array([_reach(solver) for solver in fast.solvers]), dtype)
    each = attempt_cost(fast, control)
    is_stiff = jnp.array(False)
    is_comparable = jnp.array(False)
    if fast.lineup is not None and control.switch is not None:
        is_stiff = control.solver >= fast.lineup.stiff[0]
        is_comparable = (is_stiff | (control.solver == LOW)) & ~control.switch.on_trial
    return Expense(
        cost=attempts * each + slow_evals * slow_cost,
        fast_step=control.h * read_row(reach, control.solver),
        cost_to_compare=jnp.where(is_comparable, each, jnp.inf),
        is_stiff=is_stiff,
    )


def turned_stiff(fast: FastMethod, control: FastControl, condition: Flag) -> FastControl:
    """The control with a stiff solver at work, if the condition holds and there is one."""
    if fast.lineup is None or control.switch is None:
        return control
    solver = jnp.where(condition, count(fast.lineup.stiff[0]), control.switch.solver)
    return control._replace(switch=control.switch._replace(solver=solver))


def _reach(solver: FastSolver) -> float:
    """How many times as long as its last one a solver's step could be, with no slow steps."""
    if solver.is_exact:
        return np.inf
    return _STIFF_REACH if solver.is_implicit else 1.0


def in_use(control: FastControl) -> MethodsInUse:
    """For a slow method that has one name."""
    return MethodsInUse(
        method=count(0),
        fast_solver=control.solver,
        used_methods=count(1),
        used_fast_solvers=_used_solvers(control),
    )


def _used_solvers(control: FastControl) -> Count:
    """A bit for each fast solver that has had a turn."""
    if control.switch is None:
        return count(1)
    return control.switch.used | jnp.left_shift(1, control.switch.solver)
