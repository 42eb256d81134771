"""Tell whether a reset has turned an event's condition back, as a floor does a ball.

A small rebound does not show in the condition's values, but it does in their rates of change.
`pile_up.py` then knows on which side of zero the condition has to appear next.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mrijax._fast.contract import Work
from mrijax._jax.trees import varying
from mrijax._jax.types import Time, Vector
from mrijax._loop import delays
from mrijax._loop.state import Solver, State, TracedProblem
from mrijax._loop.step_end import time_scale

# A rate that a reset has cut to this many rounding errors of what it was counts as zero.
_ROUNDING_OF_RATE = 16
# The share of a slow step over which to see where an entry at rest is about to go.
_LOOK_AHEAD = 1e-3


def find_rebounds(
    solver: Solver, problem: TracedProblem, before: State, after: State
) -> tuple[Array, Work]:
    """The entries that the resets have turned back, and the solve's work with that of looking.

    An entry also counts if they have stopped it dead and f then presses it on through zero, as it
    does a ball that does not bounce at all.
    """
    assert before.event_search is not None and problem.events is not None
    equation, condition = lax.stop_gradient((problem.equation, problem.events.condition))
    direction = problem.grid.direction
    t = problem.grid.time(after.stop, after.forward_time)

    def rates_at(last_slope: Vector, point: tuple[Vector, Time]) -> tuple[Vector, Array]:
        y, euler_step = point
        y = y + euler_step * last_slope
        slope = direction * equation.slope(t, y)
        _, rates = jax.jvp(condition, (t, y), (direction, slope))
        return varying(delays.finite_part(slope)), rates

    # One loop over the three points keeps the program to one more copy of f.
    states = lax.stop_gradient(jnp.stack([before.y.value, after.y.value, after.y.value]))
    euler_steps = np.array([0, 0, _LOOK_AHEAD], t.dtype) * time_scale(problem, after)
    _, rates = lax.scan(rates_at, varying(jnp.zeros_like(states[0])), (states, euler_steps))
    # These rates are positive towards the side that an entry came from.
    incoming, outgoing, ahead = before.event_search.signs[None] * rates
    rounding = _ROUNDING_OF_RATE * jnp.finfo(t.dtype).eps * jnp.abs(incoming)
    is_pressed_on = (jnp.abs(outgoing) <= rounding) & (ahead < -rounding)
    rebounds = (incoming < 0) & ((outgoing > rounding) | is_pressed_on)

    evaluations = len(states)
    work = Work(
        slow_evals=evaluations * (len(equation.slow_terms) + (equation.costly is not None)),
        fast_evals=evaluations,
        middle_evals=(evaluations,) * solver.method.middle_levels,
    )
    return rebounds, after.work.plus(work)
