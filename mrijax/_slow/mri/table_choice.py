"""Choose between two slow tables as the solve goes.

Which is the cheaper depends on the problem: ERK45a, for one, loses order where a stiff fast term is
strongly coupled to the slow one. So once the error sets the steps, the other table takes one step
now and then, and stays if it would cover more time for its cost. Trials grow rarer as they go.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mrijax._jax.trees import count
from mrijax._methods.legs import EXPLICIT, list_columns
from mrijax._methods.tables import CouplingTable

_FIRST_WAIT, _ROUNDEST, _LONGEST_WAIT = 4, 16, 64  # steps; all are powers of 2
_MARGIN = 1.15  # An estimate is noisy, so a newcomer must win by this.
_SETTLED = 0.02  # Below this error a step was held by something else, and tells little.


class TableChoice(NamedTuple):
    """The table at work, and how it has done."""

    table: Array
    used: Array  # a bit for each table that has had a turn
    on_trial: Array
    pace: Array  # time per cost over the incumbent's last steps; zero if unknown
    wait: Array  # between trials
    countdown: Array

    @staticmethod
    def first(dtype: jnp.dtype) -> "TableChoice":
        """Start with the first table."""
        wait = count(_FIRST_WAIT)
        return TableChoice(count(0), count(1), jnp.array(False), jnp.zeros((), dtype), wait, wait)


def evaluations(table: CouplingTable) -> int:
    """Of the slow term, in a step of an explicit table."""
    return len(list_columns(table, (EXPLICIT,)))


def review(
    choice: TableChoice, attempts: Array, pace: Array, error: Array, accepted: Array, sound: Array
) -> tuple[TableChoice, Array]:
    """The choice after an attempt, and whether to forget that, as it was a failed trial."""
    wins = choice.on_trial & sound & (pace > _MARGIN * choice.pace)
    fails = choice.on_trial & ~wins
    informs = ~choice.on_trial & accepted & (error > _SETTLED)
    mean = jnp.where(choice.pace > 0, jnp.sqrt(choice.pace) * jnp.sqrt(pace), pace)
    countdown = choice.countdown - count(informs)
    # Trials fall on round counts, so that members in step with each other have theirs together.
    is_round = (attempts & (jnp.minimum(choice.wait, _ROUNDEST) - 1)) == 0
    tries = informs & (2 * countdown <= choice.wait) & is_round
    wait = jnp.where(fails, jnp.minimum(4 * choice.wait, _LONGEST_WAIT), choice.wait)
    return TableChoice(
        table=jnp.where(tries | fails, 1 - choice.table, choice.table),
        used=jnp.where(wins, 3, choice.used),
        on_trial=tries,
        pace=jnp.where(wins, 0, jnp.where(informs, mean, choice.pace)),
        wait=wait,
        countdown=jnp.where(choice.on_trial, wait, countdown),
    ), fails
