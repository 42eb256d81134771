"""When a member leaves its split, and when it returns.

Steps are reviewed in periods. If the slow steps have settled at about the length of the fast ones,
the member takes a few steps as one function, as a trial. It stays so if that covers more time for
its cost. Later it tries the split again in the same way. Each trial that fails makes the next one
rarer, so all of them together are a small share of the work.

A slow part may also be so cheap that the few evaluations which the split saves are not worth its
further fast steps. The sizes of the steps and the cost model show that with no trial.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mrijax._jax.trees import count, select
from mrijax._jax.types import Count, Flag, Time

# The fast solves in a period of the split, which is six steps of Adams or two of a table.
_SPLIT_PERIOD = 12
# The attempts in a trial as one function, in which the fast solvers must find out if it is stiff.
_WHOLE_PERIOD = 40
# A split that is taken up again needs about so many periods to reach its usual steps. Adams must
# rise from order 1, and the guard against aliasing must see a fast period in short steps.
_PERIODS_OF_A_SPLIT_TRIAL = 6
# Neither makes it this many times as slow as one function, so a split that is has lost at once.
_HOPELESS = 30.0
# A table's steps grow from the most cautious first one to a twentieth of the span in two periods.
# If they are still short in the next, it is not for want of time.
_PERIODS_TO_GROW = 3
# Steps that grow by less than this over a period have settled.
_SETTLED_GROWTH = 2.0
# A split is in doubt if one fast step could cover this share of a slow step, as it then saves no
# slow evaluations.
_DOUBTFUL_SHARE = 0.9
# A member returns to its split if that is this many times as fast, since the two speeds are from
# different times.
_RETURN_MARGIN = 2.0
# Where a fast step covers less than this share of a slow one, the split saves nine slow evaluations
# in ten. It is then never left, since the cost model cannot see all that f costs, and in a trial it
# gets the margin in its favour.
_CONVINCING_SHARE = 0.1
# The work that must lie ahead for a trial as one function, in units of what the trial may waste.
_WORK_AHEAD = 6.0
# The work between trials of the split, likewise. Members that share a vector have their trials at
# different times and wait for each other's, so a trial costs several times its own work.
_WORK_BETWEEN = 10.0
# After a trial that fails, the next waits this many times as long. All later failures together then
# waste a third of the share that the first did.
_BACKOFF = 4.0


class WorkDone(NamedTuple):
    """What one turn of the loop has done, or several together."""

    cost: Array
    covered: Time
    attempts: Count
    steps: Count  # accepted
    fast_solves: Count
    fast_share: Array  # of each attempt, the share that one fast step could cover, summed
    foreseen_speed: Array  # as one function, to judge by each attempt's fast steps; summed
    held_by_error: Count  # the attempts that were about as long as the slow error allows

    @staticmethod
    def none(like: Time) -> "WorkDone":
        """Before any turn."""
        zero = jnp.zeros_like(like)
        return WorkDone(
            cost=zero,
            covered=zero,
            attempts=count(0),
            steps=count(0),
            fast_solves=count(0),
            fast_share=zero,
            foreseen_speed=zero,
            held_by_error=count(0),
        )

    def plus(self, other: "WorkDone") -> "WorkDone":
        """Both together."""
        return WorkDone(*(own + more for own, more in zip(self, other, strict=True)))


class Trials(NamedTuple):
    """Whether the member is one function now, and what is known of the other way."""

    is_whole: Flag
    on_trial: Flag
    other_speed: Array  # the time that the other way covered for a unit of cost, when it was left
    period: WorkDone
    periods: Count  # of the split, since it was last taken up
    last_step: Time  # the mean slow step of the period before
    spent: Array  # the cost since the last trial
    backoff: Array
    split_trial_cost: Array

    @staticmethod
    def first(step: Time) -> "Trials":
        """Start with the split."""
        zero = jnp.zeros_like(step)
        return Trials(
            is_whole=jnp.array(False),
            on_trial=jnp.array(False),
            other_speed=zero,
            period=WorkDone.none(step),
            periods=count(0),
            last_step=zero,
            spent=zero,
            backoff=zero + 1,
            split_trial_cost=zero,
        )


def review(
    trials: Trials,
    turn: WorkDone,
    whole_speed: Array,
    is_stiff: Flag,
    remaining: Time,
    whole_attempt_cost: float,
) -> Trials:
    """The choice after one more turn of the loop.

    `whole_speed` is the time that the member covers for a unit of cost, if it is one function now,
    and `is_stiff` says which kind of solver does so. `whole_attempt_cost` is the most that such a
    step costs, and `remaining` the time left to cover.
    """
    trials = trials._replace(period=trials.period.plus(turn), spent=trials.spent + turn.cost)
    of_whole = _review_whole(trials, whole_speed, is_stiff)
    of_split = _review_split(trials, remaining, _WHOLE_PERIOD * whole_attempt_cost)
    return select(trials.is_whole, of_whole, of_split)


def _review_split(trials: Trials, remaining: Time, trial_cost: float) -> Trials:
    period = trials.period
    dtype = period.cost.dtype
    step = period.covered / jnp.maximum(period.steps, 1).astype(dtype)
    speed = period.covered / period.cost
    has_settled = step <= _SETTLED_GROWTH * trials.last_step

    fast_share = period.fast_share / period.attempts.astype(dtype)
    is_in_doubt = fast_share >= _DOUBTFUL_SHARE
    # Steps may be short only for the moment, as in a transient. So a trial waits until the member
    # has spent as much as the trial would, and needs much more work to lie ahead.
    is_earned = trials.spent >= trials.backoff * trial_cost
    may_repay = remaining >= _WORK_AHEAD * trial_cost * speed
    is_convincing = fast_share < _CONVINCING_SHARE
    periods = trials.periods + 1

    # The forecast is for the same stretch of time as the split's speed, which a trial is not. But
    # it is rough, and some period of a long solve would pass by chance. So it is followed only at
    # the start, and never once the split has won a trial.
    is_outrun = period.foreseen_speed / period.attempts.astype(dtype) > speed
    has_its_longest_steps = has_settled & (period.held_by_error == period.attempts)
    will_stay_so = has_its_longest_steps | (is_in_doubt & (periods >= _PERIODS_TO_GROW))
    is_at_start = (trials.other_speed == 0) & (periods <= _PERIODS_OF_A_SPLIT_TRIAL)
    gives_up = is_outrun & will_stay_so & ~is_convincing & is_at_start
    tries = ~trials.on_trial & has_settled & is_in_doubt & is_earned & may_repay & ~gives_up

    margin = jnp.where(is_convincing, 1 / _RETURN_MARGIN, _RETURN_MARGIN)
    has_won = has_settled & (speed > margin * trials.other_speed)
    has_had_its_chance = (periods >= _PERIODS_OF_A_SPLIT_TRIAL) | (
        _HOPELESS * speed < trials.other_speed
    )
    fails = trials.on_trial & has_settled & has_had_its_chance & ~has_won
    is_judged = fails | (trials.on_trial & has_won)

    reviewed = Trials(
        is_whole=gives_up | tries | fails,
        on_trial=tries | (trials.on_trial & ~is_judged),
        other_speed=jnp.where(gives_up | tries, speed, trials.other_speed),
        period=WorkDone.none(step),
        periods=periods,
        last_step=step,
        spent=jnp.where(gives_up | tries | is_judged, 0, trials.spent),
        backoff=_backoff(trials, is_judged, fails),
        split_trial_cost=_PERIODS_OF_A_SPLIT_TRIAL * period.cost,
    )
    return select(period.fast_solves >= _SPLIT_PERIOD, reviewed, trials)


def _review_whole(trials: Trials, speed: Array, is_stiff: Flag) -> Trials:
    is_judged = trials.on_trial & (trials.period.attempts >= _WHOLE_PERIOD)
    fails = is_judged & (speed <= trials.other_speed)
    # Explicit steps that have become far shorter than the slow ones were show that a fast motion
    # has set in. The split then need not wait so long.
    has_quickened = ~is_stiff & (speed > 0) & (speed < _CONVINCING_SHARE * trials.other_speed)
    wait = trials.backoff * jnp.where(has_quickened, 1, _WORK_BETWEEN) * trials.split_trial_cost
    tries = ~trials.on_trial & (trials.spent >= wait)
    zero = jnp.zeros_like(speed)
    reviewed = trials._replace(
        is_whole=~(tries | fails),
        on_trial=tries,
        other_speed=speed,
        period=WorkDone.none(speed),
        periods=count(0),
        last_step=zero,
        spent=zero,
        backoff=_backoff(trials, is_judged, fails),
    )
    return select(is_judged | tries, reviewed, trials)


def _backoff(trials: Trials, is_judged: Flag, fails: Flag) -> Array:
    """Longer after a trial that fails, and short again after one that changes the way."""
    return jnp.where(fails, _BACKOFF * trials.backoff, jnp.where(is_judged, 1, trials.backoff))
