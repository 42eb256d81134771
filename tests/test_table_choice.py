"""The choice between two tables, on scripted reports of how their steps went."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mrijax._slow.mri.table_choice import TableChoice, TableReport, choose

STEPS = 400


@jax.jit
def play(efficiencies, errors, accepted, sound):
    """Each argument has a row for each attempt, and a column for each table."""

    def attempt(choice, script):
        number, *by_table = script
        report = TableReport(*(row[choice.table] for row in by_table))
        new, forgotten = choose(choice, report, number)
        return new, (choice.table, forgotten)

    script = jnp.arange(1, STEPS + 1, dtype=jnp.int32), efficiencies, errors, accepted, sound
    last, (tables, forgotten) = jax.lax.scan(attempt, TableChoice.first(jnp.float64), script)
    return tables, forgotten, last.used


def run(efficiencies, errors=0.5, accepted=True, sound=True):
    script = (np.broadcast_to(x, (STEPS, 2)) for x in (efficiencies, errors, accepted, sound))
    return map(np.asarray, play(*script))


def test_a_better_table_takes_over_within_a_few_steps():
    tables, _, used = run([1.0, 2.0])
    assert tables[:10].any() and tables[10:].mean() > 0.95 and used == 0b11


@pytest.mark.parametrize("rival", [0.5, 0.95, 1.0])
def test_a_table_that_is_no_gain_is_tried_ever_more_rarely(rival):
    tables, forgotten, used = run([1.0, rival])
    waits = np.diff(np.flatnonzero(tables), prepend=0)
    assert used == 0b01 and 3 <= len(waits) <= STEPS // 25
    assert waits.min() > 1 and waits[-1] > 4 * waits[0]
    np.testing.assert_array_equal(forgotten, tables == 1)


def test_the_choice_follows_a_change_in_the_problem():
    is_late = (np.arange(STEPS) >= STEPS // 2)[:, None]
    tables, _, _ = run(np.where(is_late, [1.0, 3.0], [3.0, 1.0]))
    assert tables[: STEPS // 2].mean() < 0.05 and tables[-100:].mean() > 0.95


def test_steps_that_the_error_does_not_hold_start_no_trial():
    tables, _, _ = run([1.0, 2.0], errors=1e-6)
    assert not tables.any()


def test_a_trial_wins_though_its_step_was_too_long_but_never_with_a_fault():
    tables, _, _ = run([1.0, 2.0], accepted=[True, False])
    assert tables[-1] == 1
    tables, forgotten, used = run([1.0, 2.0], sound=[True, False])
    assert used == 0b01 and forgotten.sum() == tables.sum() > 0


def test_members_that_are_out_of_step_have_their_later_trials_together():
    first, _, _ = run([1.0, 0.5])
    is_held = (np.arange(STEPS) % 7 == 0)[:, None]
    second, _, _ = run([1.0, 0.5], errors=np.where(is_held, 1e-6, 0.5))
    later = np.concatenate([np.flatnonzero(tables)[2:] for tables in (first, second)])
    assert len(later) > 4 and not (later % 8).any()
