"""When a member leaves its split, and when it returns.

Steps are reviewed in periods. If the slow steps have settled at about the length of the fast ones,
the member takes a few steps as one function, as a trial. It stays so if that covers more time for
its cost. Later it tries the split again in the same way. Each trial that fails makes the next one
rarer, so all of them together are a small share of the work.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mrijax._jax.trees import count, select
from mrijax._jax.types import Count, Flag, Time

# The attempts in a period of the split. That is enough to average over a rejection or two.
_SPLIT_PERIOD = 6
# Those in a trial as one function, in which the fast solvers must find out that it is stiff.
_WHOLE_PERIOD = 40
# A multistep method needs about so many steps to rise from order 1 and then settle.
_SPLIT_TRIAL = 3 * _SPLIT_PERIOD
# Steps that grow by less than this over a period have settled.
_SETTLED_GROWTH = 2.0
# A split is in doubt if its fast solves take no more steps than this, on average.
_FEW_FAST_STEPS = 1.5
# Slow steps that are longer than this many steps of one function do save slow evaluations. The
# split is then kept even if the cost model is against it, as that cannot see all that f costs.
_CLEARLY_LONGER = 1.5
# A trial may waste at most about one part in so many of the work.
_WORK_PER_TRIAL = 6.0
_BACKOFF = 3.0


class Effort(NamedTuple):
    """What one turn of the loop has done, or several together."""

    cost: Array
    covered: Time
    attempts: Count
    steps: Count  # accepted
    fast_steps: Count
    fast_solves: Count

    @staticmethod
    def none(like: Time) -> "Effort":
        """Before any turn."""
        zero = jnp.zeros_like(like)
        return Effort(zero, zero, count(0), count(0), count(0), count(0))

    def plus(self, other: "Effort") -> "Effort":
        """Both together."""
        return Effort(*(own + more for own, more in zip(self, other, strict=True)))


class Performance(NamedTuple):
    """How well a way of solving does."""

    step: Time
    time_per_cost: Array


class Trials(NamedTuple):
    """Whether the member is one function now, and what is known of the other way."""

    is_whole: Flag
    on_trial: Flag
    other: Performance  # when the other way was last left
    period: Effort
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
            other=Performance(zero, zero),
            period=Effort.none(step),
            last_step=zero,
            spent=zero,
            backoff=zero + 1,
            split_trial_cost=zero,
        )


def _prefers_whole(whole: Performance, split: Performance) -> Flag:
    is_cheaper = whole.time_per_cost > split.time_per_cost
    return is_cheaper & (_CLEARLY_LONGER * whole.step >= split.step)


def review(
    trials: Trials, turn: Effort, whole: Performance, remaining: Time, whole_attempt_cost: float
) -> Trials:
    """The choice after one more turn of the loop.

    `whole` is how the member now does as one function, if it is one. `whole_attempt_cost` is that
    of the cheapest step that it could take so, and `remaining` is the time left to cover.
    """
    period = trials.period.plus(turn)
    trials = trials._replace(period=period, spent=trials.spent + turn.cost)
    of_whole = _review_whole(trials, whole)
    of_split = _review_split(trials, remaining, whole_attempt_cost)
    return select(trials.is_whole, of_whole, of_split)


def _review_split(trials: Trials, remaining: Time, whole_attempt_cost: float) -> Trials:
    period = trials.period
    dtype = period.cost.dtype
    step = period.covered / jnp.maximum(period.steps, 1).astype(dtype)
    split = Performance(step, period.covered / period.cost)
    has_settled = step <= _SETTLED_GROWTH * trials.last_step

    trial_cost = _WHOLE_PERIOD * whole_attempt_cost
    is_in_doubt = period.fast_steps.astype(dtype) <= _FEW_FAST_STEPS * period.fast_solves.astype(
        dtype
    )
    # Steps may be short only for the moment, as in a transient. So a trial waits until the member
    # has spent as much as the trial would, and needs much more work to lie ahead.
    is_earned = trials.spent >= trials.backoff * trial_cost
    may_repay = remaining >= _WORK_PER_TRIAL * trial_cost * split.time_per_cost
    tries = ~trials.on_trial & has_settled & is_in_doubt & is_earned & may_repay
    is_judged = trials.on_trial & has_settled
    fails = is_judged & _prefers_whole(trials.other, split)

    reviewed = Trials(
        is_whole=tries | fails,
        on_trial=tries | (trials.on_trial & ~is_judged),
        other=split,
        period=Effort.none(step),
        last_step=step,
        spent=jnp.where(tries | is_judged, 0, trials.spent),
        backoff=jnp.where(
            fails, _BACKOFF * trials.backoff, jnp.where(is_judged, 1, trials.backoff)
        ),
        split_trial_cost=_SPLIT_TRIAL * period.cost / period.attempts.astype(dtype),
    )
    reviewed = reviewed._replace(other=select(reviewed.is_whole, split, trials.other))
    return select(period.attempts >= _SPLIT_PERIOD, reviewed, trials)


def _review_whole(trials: Trials, whole: Performance) -> Trials:
    is_judged = trials.on_trial & (trials.period.attempts >= _WHOLE_PERIOD)
    fails = is_judged & ~_prefers_whole(whole, trials.other)
    wait = trials.backoff * _WORK_PER_TRIAL * trials.split_trial_cost
    tries = ~trials.on_trial & (trials.spent >= wait)
    # A trial that fails may have cost more than was foreseen, so it counts towards no later one.
    reviewed = trials._replace(
        is_whole=~(tries | fails),
        on_trial=tries,
        other=whole,
        period=Effort.none(whole.step),
        last_step=jnp.zeros_like(whole.step),
        spent=jnp.zeros_like(trials.spent),
        backoff=jnp.where(
            fails, _WORK_PER_TRIAL * trials.backoff, jnp.where(is_judged, 1, trials.backoff)
        ),
    )
    return select(is_judged | tries, reviewed, trials)
