"""Choose between two slow tables as the solve goes.

Which is the cheaper depends on the problem: ERK45a, for one, loses order where a stiff fast term is
strongly coupled to the slow one. So once the error sets the steps, the other table takes one step
now and then, and stays if it would cover more time for its cost. Trials grow rarer as they fail.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from mrijax._jax.trees import count
from mrijax._jax.types import Count, Flag

# None of these numbers is sharp. On eight problems at six tolerances, halving or doubling any of
# them moved the mean count of slow evaluations by about 2% or less, where never changing the table
# added 21%. Asking a newcomer to win by a margin only added evaluations, so there is none.

# The steps from one trial to the next: at first, the factor after each that fails, and at most.
_FIRST_WAIT = 4
_BACK_OFF = 4
_LONGEST_WAIT = 64
# Trials fall on multiples of the wait, or of this if it is less. All are powers of 2.
_ROUNDEST = 16
# A step whose error is below this was held by something else, and tells little of its table.
_SETTLED = 0.02
_BOTH_TABLES = 0b11


class TableChoice(NamedTuple):
    """The table at work, and how it has done."""

    table: Count
    used: Count  # a bit for each table that has been more than tried
    on_trial: Flag
    efficiency: Array  # of the table in office, over its last steps; zero if unknown
    wait: Count  # the steps from one trial to the next
    countdown: Count  # the steps of that wait that are left

    @staticmethod
    def first(dtype: DTypeLike) -> "TableChoice":
        """Start with the first table."""
        return TableChoice(
            table=count(0),
            used=count(1),
            on_trial=jnp.array(False),
            efficiency=jnp.zeros((), dtype),
            wait=count(_FIRST_WAIT),
            countdown=count(_FIRST_WAIT),
        )


class TableReport(NamedTuple):
    """How an attempt went."""

    efficiency: Array  # the time that the table would cover for a unit of cost
    error: Array
    accepted: Flag
    sound: Flag  # It had no fault, so its error means something even if it was rejected.


def choose(choice: TableChoice, report: TableReport, attempts: Count) -> tuple[TableChoice, Flag]:
    """The choice after an attempt, and whether that attempt was a trial that failed."""
    wins = choice.on_trial & report.sound & (report.efficiency > choice.efficiency)
    fails = choice.on_trial & ~wins
    is_telling = ~choice.on_trial & report.accepted & (report.error > _SETTLED)
    # The geometric mean gives the newest step half of the weight.
    mean = jnp.sqrt(choice.efficiency) * jnp.sqrt(report.efficiency)
    mean = jnp.where(choice.efficiency > 0, mean, report.efficiency)
    efficiency = jnp.where(is_telling, mean, choice.efficiency)

    countdown = choice.countdown - count(is_telling)
    # Trials fall on round counts, so that members in step with each other have theirs together.
    # Waiting for such a count takes half of the wait on average, so it starts halfway.
    is_round = (attempts & (jnp.minimum(choice.wait, _ROUNDEST) - 1)) == 0
    tries = is_telling & (2 * countdown <= choice.wait) & is_round
    wait = jnp.where(fails, jnp.minimum(_BACK_OFF * choice.wait, _LONGEST_WAIT), choice.wait)
    new = TableChoice(
        table=jnp.where(tries | fails, 1 - choice.table, choice.table),
        used=jnp.where(wins, _BOTH_TABLES, choice.used),
        on_trial=tries,
        efficiency=jnp.where(wins, 0, efficiency),
        wait=wait,
        countdown=jnp.where(choice.on_trial, wait, countdown),
    )
    return new, fails
