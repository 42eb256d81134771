"""Choose among a low-order, a high-order and a stiff solver, as the solve goes.

Now and then the steps just taken are reviewed. If they hint that another solver would do better,
it gets a short trial, and stays if it covers more time for its cost. Each review that changes
nothing doubles the wait for the next.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mrijax._fast.contract import ForcedProblem
from mrijax._fast.stiffness import POWER_ITERATIONS, spectral_radius
from mrijax._jax.trees import count, when_any

LOW, HIGH, STIFF = range(3)
_TRIAL, _SHORTEST_WAIT, _LONGEST_WAIT = 6, 10, 320  # attempts
_STABILITY_LIMITS = (3.3, 5.1, jnp.inf)  # of h times the spectral radius
# Beyond this an explicit pair loses order on a mode that decays, well before it is unstable.
_ORDER_LIMIT = 0.5
_MANY_STEPS, _FEW_STEPS = 2.8, 1.4  # to a fast solve


class Switch(NamedTuple):
    """Which solver is at work, and what it has done since the last review."""

    solver: Array
    used: Array  # a bit for each solver that has had a turn
    rival: Array  # the solver last left, or last tried in vain
    rival_cost: Array  # per unit of time, during a trial; otherwise zero
    wait: Array  # attempts between reviews
    attempts: Array
    solves: Array
    covered: Array  # time

    @staticmethod
    def first(dtype: jnp.dtype) -> "Switch":
        """Start with the low-order pair."""
        zero, none = jnp.zeros((), dtype), count(0)
        return Switch(
            count(LOW), count(1), count(LOW), zero, count(_SHORTEST_WAIT), none, none, zero
        )

    @property
    def allowance(self) -> Array:
        """After how many attempts a review interrupts a fast solve."""
        return jnp.where(self.rival_cost > 0, _TRIAL, 2 * self.wait)

    @property
    def is_due(self) -> Array:
        """Whether to review at the end of a fast solve."""
        return self.attempts >= jnp.where(self.rival_cost > 0, _TRIAL, self.wait)


def _of_solver(values: tuple[float, ...], solver: Array, dtype: jnp.dtype) -> Array:
    return lax.select_n(solver, *(jnp.asarray(value, dtype) for value in values))


def review(
    costs: tuple[float, ...],
    switch: Switch,
    problem: ForcedProblem,
    tau: Array,
    x: Array,
    rate: Array,
) -> tuple[Switch, Array, Array]:
    """The new choice, the factor by which to change the step, and the evaluations spent.

    `costs` are those of one attempt of each solver.
    """
    problem, x, rate = lax.stop_gradient((problem, x, rate))
    solver, attempts = switch.solver, switch.attempts.astype(x.dtype)
    own = _of_solver(costs, solver, x.dtype)
    cost = jnp.fmin(own * attempts / switch.covered, jnp.finfo(x.dtype).max)
    per_solve = attempts / jnp.maximum(switch.solves, 1).astype(x.dtype)
    on_trial = switch.rival_cost > 0

    # A stiff solver takes a step in every fast solve, so it cannot gain where they take few.
    may_gain = per_solve * own > 1.2 * costs[STIFF]
    measures = ~on_trial & (may_gain | (solver == STIFF) | (switch.wait >= _LONGEST_WAIT))
    unknown = jnp.zeros_like(cost), jnp.array(False)
    radius, decays = when_any(measures, lambda _: spectral_radius(problem, tau, x, rate), unknown)
    reach = radius * switch.covered / attempts
    unstable = reach > 0.7 * _of_solver(_STABILITY_LIMITS, solver, x.dtype)
    # Unless the slow step is held down: a mode at the edge of stability passes for slow error,
    # and the slow step settles where its longest leg is one such fast step. The gain then comes
    # only as that step grows, which a trial is too short to show.
    held = (solver != STIFF) & ~may_gain & decays & (reach > 0.4 * _STABILITY_LIMITS[LOW])
    stiff = may_gain & (unstable | (decays & (reach > _ORDER_LIMIT)))
    other_pair = jnp.where(
        solver == LOW,
        count(jnp.where(per_solve > _MANY_STEPS, HIGH, LOW)),
        count(jnp.where((per_solve < _FEW_STEPS) | (switch.wait >= _LONGEST_WAIT), LOW, HIGH)),
    )
    gives_way = (switch.rival == STIFF) & (other_pair != solver) & ~unstable
    candidate = jnp.where(
        solver == STIFF,
        count(jnp.where(reach * costs[LOW] < _STABILITY_LIMITS[LOW] * own, LOW, STIFF)),
        jnp.where(held | (stiff & ~gives_way), STIFF, other_pair),
    )

    fails = on_trial & (cost > switch.rival_cost)
    chosen = jnp.where(on_trial, jnp.where(fails, switch.rival, solver), candidate)
    changes, longer = chosen != solver, jnp.minimum(2 * switch.wait, _LONGEST_WAIT)
    wait = jnp.where(changes & ~on_trial, switch.wait, longer)
    reviewed = Switch(
        solver=chosen,
        used=switch.used | jnp.where(changes & ~on_trial & ~held, 0, 1 << chosen),
        rival=jnp.where(changes, solver, switch.rival),
        rival_cost=jnp.where(changes & ~on_trial & ~held, cost, 0),
        wait=jnp.where(on_trial & ~fails, jnp.maximum(switch.wait // 2, _SHORTEST_WAIT), wait),
        attempts=count(0),
        solves=count(0),
        covered=jnp.zeros_like(cost),
    )
    # The step at which the newcomer would just break even.
    growth = _of_solver(costs, chosen, x.dtype) / own
    return reviewed, growth, POWER_ITERATIONS * count(measures)
