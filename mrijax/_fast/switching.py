"""Choose among the solvers of a fast method by their cost, as the solve goes.

Now and then the steps just taken are reviewed. If they hint that another solver would do better,
it gets a short trial, and stays if it covers more time for its cost. Each review that changes
nothing doubles the wait for the next.

The solvers are a low-order explicit pair, perhaps a high-order one, and one or two for stiff
problems, of which the second costs more and is stable for longer steps. This module does
arithmetic on counts alone. The driver measures the stiffness when it is asked to.

The numbers below only decide when a trial is made, and the trial decides the rest. Halving or
doubling any one of them changed the evaluations on the benchmark's models by a quarter at most,
and mostly by under 5%.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from mrijax._jax.trees import count
from mrijax._jax.types import Count, Flag

LOW = 0  # The low-order pair comes first, and every solve starts with it.

# These count attempts. A trial lets the step size settle, which takes two or three, and then goes
# on for as long again. A review costs about one step, so the shortest wait keeps reviews to a tenth
# of the work, and the longest keeps failed trials to a few per cent of it.
_TRIAL = 6
_SHORTEST_WAIT = 10
_LONGEST_WAIT = 320
# Steps that stability holds down settle just inside the limit. Rejections and steps that are cut
# short bring their mean down to about this share of it.
_NEAR_LIMIT = 0.7
# Beyond this h times the spectral radius, an explicit pair loses order on a mode that decays.
_ORDER_LIMIT = 0.5
# A mode beyond this share of the low-order pair's limit is damped so badly that it passes for slow
# error.
_POLLUTES_SLOW_ERROR = 0.4
# Another solver must promise to save this factor before it is tried.
_MARGIN = 1.2
# With fewer high-order steps than this to a solve, most solves take a single one.
_FEW_STEPS = 1.4
# A trial of the high-order pair costs as much as thirteen low-order steps, and about half of that
# is lost if it fails. In a solve of fewer steps than this, that is more than an eighth of the work.
_SHORT_SOLVE = 50
# Trials of the costly stiff solver may take this share of the work, done and foreseen.
_COSTLY_TRIALS_SHARE = 1 / 8


@dataclass(frozen=True)
class Lineup:
    """The solvers that take turns.

    Attributes:
        costs: Of one attempt of each.
        stability_limits: The largest h times the spectral radius that each can take.
        high: The index of the high-order pair, or `LOW` if there is none.
        stiff: The indices of the stiff solvers, the cheaper first.
    """

    costs: tuple[float, ...]
    stability_limits: tuple[float, ...]
    high: int
    stiff: tuple[int, ...]


class Switch(NamedTuple):
    """Which solver is at work, and what it has done since the last review."""

    solver: Count
    used: Count  # a bit for each solver that has had a turn
    previous: Count  # the solver last left, or last tried in vain
    cost_to_beat: Array  # that of the previous solver per unit of time in a trial; otherwise zero
    credit: Array  # what trials of the costly stiff solver may still take of the work done
    wait: Count  # attempts between reviews
    attempts: Count
    solves: Count
    covered: Array  # time

    @staticmethod
    def first(dtype: DTypeLike) -> "Switch":
        """Start with the low-order pair."""
        zero = jnp.zeros((), dtype)
        return Switch(
            solver=count(LOW),
            used=count(1 << LOW),
            previous=count(LOW),
            cost_to_beat=zero,
            credit=zero,
            wait=count(_SHORTEST_WAIT),
            attempts=count(0),
            solves=count(0),
            covered=zero,
        )

    @property
    def on_trial(self) -> Flag:
        """Whether the solver has yet to prove itself."""
        return self.cost_to_beat > 0

    @property
    def allowance(self) -> Count:
        """After how many attempts a review interrupts a fast solve."""
        return jnp.where(self.on_trial, _TRIAL, 2 * self.wait)

    @property
    def is_due(self) -> Flag:
        """Whether to review at the end of a fast solve."""
        return self.attempts >= jnp.where(self.on_trial, _TRIAL, self.wait)

    @property
    def attempts_per_solve(self) -> Array:
        """Since the last review."""
        dtype = self.covered.dtype
        return self.attempts.astype(dtype) / jnp.maximum(self.solves, 1).astype(dtype)

    def turned_stiff(self, lineup: Lineup) -> "Switch":
        """With a stiff solver at work, which needs no trial."""
        solver = jnp.maximum(self.solver, lineup.stiff[0])
        return self.restarted()._replace(
            solver=solver,
            used=self.used | (1 << solver),
            cost_to_beat=jnp.zeros_like(self.cost_to_beat),
        )

    def restarted(self) -> "Switch":
        """With nothing counted yet for the next review."""
        return self._replace(
            attempts=count(0), solves=count(0), covered=jnp.zeros_like(self.covered)
        )


class Stiffness(NamedTuple):
    """Of the fast problem, where a review takes place."""

    spectral_radius: Array
    decays: Flag  # whether the fastest mode decays without turning
    time_left: Array  # in this fast solve, or zero if nothing was measured


def needs_stiffness(lineup: Lineup, switch: Switch) -> Flag:
    """Whether the stiffness could bear on this review, and so is worth measuring."""
    is_stiff = switch.solver >= lineup.stiff[0]
    is_overdue = switch.wait >= _LONGEST_WAIT
    return ~switch.on_trial & (_may_gain(lineup, switch, lineup.stiff[0]) | is_stiff | is_overdue)


def review(lineup: Lineup, switch: Switch, stiffness: Stiffness) -> tuple[Switch, Array]:
    """The new choice, and the factor by which to change the step."""
    solver = switch.solver
    dtype = switch.covered.dtype
    attempt_cost = _of_solver(lineup.costs, solver, dtype)
    spent = attempt_cost * switch.attempts.astype(dtype)
    cost_per_time = jnp.fmin(spent / switch.covered, jnp.finfo(dtype).max)
    is_costly_trial = switch.on_trial & (solver > lineup.stiff[0])
    earned = jnp.where(is_costly_trial, -spent, _COSTLY_TRIALS_SHARE * spent)
    switch = switch._replace(credit=switch.credit + earned)
    candidate, needs_no_trial = _candidate(lineup, switch, stiffness)

    fails_trial = switch.on_trial & (cost_per_time > switch.cost_to_beat)
    passes_trial = switch.on_trial & ~fails_trial
    chosen = jnp.where(switch.on_trial, jnp.where(fails_trial, switch.previous, solver), candidate)
    changes = chosen != solver
    is_newcomer = changes & ~switch.on_trial
    starts_trial = is_newcomer & ~needs_no_trial
    wait = jnp.where(is_newcomer, switch.wait, jnp.minimum(2 * switch.wait, _LONGEST_WAIT))
    reviewed = switch.restarted()._replace(
        solver=chosen,
        used=switch.used | jnp.where(starts_trial, 0, 1 << chosen),
        previous=jnp.where(changes, solver, switch.previous),
        cost_to_beat=jnp.where(starts_trial, cost_per_time, 0),
        wait=jnp.where(passes_trial, jnp.maximum(switch.wait // 2, _SHORTEST_WAIT), wait),
    )
    # The next solver starts from the step at which it would just break even.
    return reviewed, _of_solver(lineup.costs, chosen, dtype) / attempt_cost


def _candidate(lineup: Lineup, switch: Switch, stiffness: Stiffness) -> tuple[Count, Flag]:
    """The solver that the last steps point to, and whether it is to take over with no trial."""
    solver = switch.solver
    dtype = switch.covered.dtype
    stiff = lineup.stiff[0]
    h_rho = stiffness.spectral_radius * switch.covered / switch.attempts.astype(dtype)
    is_near_limit = h_rho > _NEAR_LIMIT * _of_solver(lineup.stability_limits, solver, dtype)
    is_explicit = solver < stiff
    may_gain = _may_gain(lineup, switch, stiff)

    # A mode at the edge of stability passes for slow error, and the slow step then settles where
    # its longest leg is one such fast step. The gain from a stiff solver comes only as the slow
    # step grows, which a trial is too short to show.
    pollutes = h_rho > _POLLUTES_SLOW_ERROR * lineup.stability_limits[LOW]
    limits_slow_step = is_explicit & ~may_gain & stiffness.decays & pollutes

    loses_order = stiffness.decays & (h_rho > _ORDER_LIMIT)
    other_pair = _explicit_pair(lineup, switch, stiffness.time_left)
    # If the stiff solver has just failed and stability is no obstacle, the other pair goes first.
    has_had_its_turn = (switch.previous == stiff) & (other_pair != solver)
    turns_stiff = may_gain & (is_near_limit | (loses_order & ~has_had_its_turn))
    candidate = jnp.where(limits_slow_step | turns_stiff, stiff, other_pair)

    for cheaper, own in zip((LOW, *lineup.stiff), lineup.stiff, strict=False):
        # The cheaper solver would need so many steps at its stability limit for each one of these.
        steps = h_rho / lineup.stability_limits[cheaper]
        is_cheaper = steps * lineup.costs[cheaper] < lineup.costs[own]
        candidate = jnp.where(solver == own, jnp.where(is_cheaper, count(cheaper), own), candidate)
    if len(lineup.stiff) > 1:
        costly = lineup.stiff[1]
        steps_left = (
            stiffness.spectral_radius * stiffness.time_left / lineup.stability_limits[stiff]
        )
        foreseen = _COSTLY_TRIALS_SHARE * steps_left * lineup.costs[stiff]
        is_affordable = switch.credit + foreseen > _TRIAL * lineup.costs[costly]
        turns_costly = (candidate == stiff) & is_affordable & _may_gain(lineup, switch, costly)
        # An explicit pair passes over the cheaper stiff solver, unless that has just been in vain.
        is_next = (solver == stiff) | (is_explicit & (switch.previous != costly))
        candidate = jnp.where(turns_costly & is_next, costly, candidate)
    return candidate, limits_slow_step


def _explicit_pair(lineup: Lineup, switch: Switch, time_left: Array) -> Count:
    """The explicit pair to use or to try next, if the solve stays explicit."""
    tries_high = _may_gain(lineup, switch, lineup.high) & ~_ends_soon(switch, time_left)
    # A solve of about one high-order step may need no more than one of low order.
    has_room = switch.attempts_per_solve < _FEW_STEPS
    tries_low = has_room | (switch.wait >= _LONGEST_WAIT)
    is_high = jnp.where(switch.solver == LOW, tries_high, ~tries_low)
    return jnp.where(is_high, count(lineup.high), count(LOW))


def _ends_soon(switch: Switch, time_left: Array) -> Flag:
    """Whether the one solve that the review has seen is too short to repay a trial.

    The wait stands for the steps already taken. As it grows, a long run of such solves gets its
    trial too.
    """
    dtype = switch.covered.dtype
    steps_left = switch.attempts.astype(dtype) * time_left / switch.covered
    is_short = switch.wait.astype(dtype) + steps_left < _SHORT_SOLVE
    return (switch.solves <= 1) & (time_left > 0) & is_short


def _may_gain(lineup: Lineup, switch: Switch, other: int) -> Flag:
    """Any solver takes a step in every fast solve, so it cannot gain where they cost less."""
    own = _of_solver(lineup.costs, switch.solver, switch.covered.dtype)
    return switch.attempts_per_solve * own > _MARGIN * lineup.costs[other]


def _of_solver(values: tuple[float, ...], solver: Count, dtype: DTypeLike) -> Array:
    return lax.select_n(solver, *(jnp.asarray(value, dtype) for value in values))
