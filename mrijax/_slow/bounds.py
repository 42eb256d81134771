"""Bounds on a slow step that hold where its error estimate has nothing to say."""

import jax.numpy as jnp
from jax import Array

from mrijax._fast.driver import FastControl, FastMethod
from mrijax._fast.norm import Norm
from mrijax._fast.takeoff import MOST_GROWTH
from mrijax._jax.types import Count, Flag, Time, Vector
from mrijax._slow.contract import Outlook, SlowTask

# An estimate below this, in units of the tolerance, is taken for no error at all.
_NO_ERROR = 1e-9
# With no error to go by, the slow term is still sampled over at least 16 steps. The share of the
# span is no round number, so that those samples do not follow a period that divides it.
_LONGEST_BLIND_STEP = 0.0618
# An entry that decays like a power of t changes in about its own age. Once it is below `atol` no
# error holds the step, and a longer one can carry it through zero, where kinetics run away. The
# first steps are exempt, as they grow from a guess.
_LONGEST_SHARE_OF_AGE = 0.7
_STARTING_STEPS = 10
# A longer slow step should be expected to use no more than this share of a fast solve's budget,
# since running out of it wastes the whole step.
_FULLEST_BUDGET = 0.7
# A save that is nearer than this share of a step costs little to pass over. Ending on it would take
# a step much shorter than its neighbours, which also crowds the past values of a multistep method.
_NEAREST_SAVE = 0.25
# A step aims at this share of the growth that it may hold, so that few have to be taken again.
_AIMED_GROWTH = 0.7


def is_blind(norm: Norm, y: Vector, error: Array) -> Flag:
    """Whether an estimate is no more than rounding, so that it cannot size a step."""
    # An estimate is a difference of two sums, each of which has a few roundings.
    return error <= jnp.maximum(4 * norm.rounding(y), _NO_ERROR)


def cautious_step(outlook: Outlook, blind: Flag) -> Time:
    """The proposed step, within the bounds that guard against what no estimate has seen."""
    step = outlook.proposed_step
    step = jnp.where(blind, jnp.minimum(step, _LONGEST_BLIND_STEP * outlook.span), step)
    earned = _LONGEST_SHARE_OF_AGE * outlook.age
    return jnp.where(outlook.steps >= _STARTING_STEPS, jnp.minimum(step, earned), step)


def is_save_far(outlook: Outlook, step: Time) -> Flag:
    """Whether the next save is far enough away for a step to end on it."""
    return outlook.to_next_save > _NEAREST_SAVE * step


def step_within_budget(task: SlowTask, fast: FastMethod, most_fast_steps: Count) -> Time:
    """The longest next step whose fast solves would fit, given the fullest solve of this one."""
    step = jnp.abs(task.interval.step)
    budget = task.budget if fast.capacity is None else jnp.minimum(task.budget, fast.capacity)
    room = _FULLEST_BUDGET * budget.astype(step.dtype)
    return step * jnp.maximum(room / most_fast_steps.astype(step.dtype), 1)


def is_overgrown(control: FastControl) -> Flag:
    """Whether small entries took off so far in the step's fast solves that it must be rejected.

    Their growth amplifies an error in the slow term that is far below the tolerance. By the step's
    end they may have saturated or burnt out, and the estimate then shows nothing of it.
    """
    return control.sizing.takeoff.growth > MOST_GROWTH


def step_within_growth(task: SlowTask, control: FastControl) -> Time:
    """The longest next step that would not be overgrown, given the fast solves of this one."""
    takeoff = control.sizing.takeoff
    share = jnp.where(is_overgrown(control), takeoff.overgrown_at, MOST_GROWTH / takeoff.growth)
    return _AIMED_GROWTH * share * jnp.abs(task.interval.step)
