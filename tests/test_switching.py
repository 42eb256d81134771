"""The choice among fast solvers, and the watch on growing modes, on scripted steps."""

import jax.numpy as jnp
import numpy as np
import pytest

from mrijax._fast import switching
from mrijax._fast.growth import GrowthWatch
from mrijax._fast.switching import Lineup, Stiffness, Switch
from mrijax._jax.trees import count

LOW, HIGH, STIFF, COSTLY = range(4)
DIRECT = Lineup(costs=(6, 13, 20), stability_limits=(3.5, 5.2, np.inf), high=HIGH, stiff=(STIFF,))
LARGE = Lineup(
    costs=(6, 13, 10, 1000),
    stability_limits=(3.5, 5.2, 38, np.inf),
    high=HIGH,
    stiff=(STIFF, COSTLY),
)


def follow(lineup, accurate, radius, reviews, *, decays=True, solve_length=1e9, switch=None):
    """Each solver takes the longest step that its accuracy, its stability and the solve allow.

    Returns the last state, the solver before each review, and the cost per unit of time.
    """
    switch = switch or Switch.first(jnp.float64)
    solvers = []
    cost = 0.0
    time = 0.0
    for _ in range(reviews):
        solver = int(switch.solver)
        h = min(accurate[solver], 0.9 * lineup.stability_limits[solver] / radius, solve_length)
        attempts = int(switch.allowance)
        switch = switch._replace(
            attempts=count(attempts),
            solves=count(int(attempts * h / solve_length + 0.5)),
            covered=jnp.asarray(float(attempts * h)),
        )
        measured = radius if switching.needs_stiffness(lineup, switch) else 0.0
        stiffness = Stiffness(jnp.asarray(float(measured)), jnp.asarray(decays), jnp.asarray(0.0))
        switch, _ = switching.review(lineup, switch, stiffness)
        solvers.append(solver)
        cost += attempts * lineup.costs[solver]
        time += attempts * h
    return switch, solvers, cost / time


@pytest.mark.parametrize(
    ("accurate", "radius", "best"),
    [
        ((1, 1.5, 1), 0.1, LOW),
        ((1, 4, 1), 0.1, HIGH),
        ((1, 4, 1), 1e3, STIFF),
        ((1, 1, 0.004), 1e3, LOW),
    ],
    ids=["smooth", "tight", "stiff", "stiff but rough"],
)
def test_the_work_ends_near_that_of_the_best_solver(accurate, radius, best):
    switch, _, _ = follow(DIRECT, accurate, radius, reviews=12)
    _, solvers, cost = follow(DIRECT, accurate, radius, reviews=12, switch=switch)
    h = min(accurate[best], 0.9 * DIRECT.stability_limits[best] / radius)
    assert best in solvers and cost < 1.1 * DIRECT.costs[best] / h


def test_a_failed_trial_leaves_no_mark_on_the_solvers_used():
    switch, solvers, _ = follow(DIRECT, (1, 1, 1), 0.1, reviews=6)
    assert HIGH in solvers and switch.used == 1 << LOW


def test_the_stiff_solver_gives_way_when_the_stiffness_fades():
    switch, _, _ = follow(DIRECT, (1, 1, 1), 1e3, reviews=4)
    assert switch.solver == STIFF
    switch, _, _ = follow(DIRECT, (1, 1, 1), 0.1, reviews=2, switch=switch)
    assert switch.solver == LOW and not switch.on_trial


def test_solves_of_one_step_try_nothing_else():
    _, solvers, _ = follow(DIRECT, (1, 4, 1), 0.1, reviews=10, solve_length=0.5)
    assert set(solvers) == {LOW}


@pytest.mark.parametrize(("decays", "expected"), [(True, STIFF), (False, LOW)])
def test_a_decaying_mode_that_holds_the_slow_step_down_needs_no_trial(decays, expected):
    switch, _, _ = follow(DIRECT, (1, 1, 1), 3.0, reviews=6, decays=decays, solve_length=1)
    assert switch.solver == expected and not switch.on_trial


@pytest.mark.parametrize(("radius", "best"), [(300, STIFF), (1e6, COSTLY)])
def test_the_costly_solver_is_kept_only_where_it_pays(radius, best):
    switch, _, _ = follow(LARGE, (1, 1, 1, 1), radius, reviews=30)
    _, solvers, cost = follow(LARGE, (1, 1, 1, 1), radius, reviews=40, switch=switch)
    h = min(1, 0.9 * LARGE.stability_limits[best] / radius)
    assert best in solvers and cost < 1.2 * LARGE.costs[best] / h


@pytest.mark.parametrize(("time_left", "expected"), [(1e-3, STIFF), (1e3, COSTLY)])
def test_much_work_ahead_pays_for_a_costly_trial_at_once(time_left, expected):
    switch = Switch.first(jnp.float64)._replace(attempts=count(300), covered=jnp.asarray(0.9))
    stiffness = Stiffness(jnp.asarray(1e3), jnp.asarray(True), jnp.asarray(time_left))
    reviewed, factor = switching.review(LARGE, switch, stiffness)
    assert reviewed.solver == expected
    assert factor == pytest.approx(LARGE.costs[expected] / LARGE.costs[LOW])


def watched_steps(rate, attempts, increment=1.0):
    """The accepted steps of a solver with gamma = 1 whose error always asks for ten times more."""
    watch = GrowthWatch.first(jnp.float64)
    h = jnp.asarray(1e-3)
    accepted = []
    for _ in range(attempts):
        watch = watch.after_attempt(h * rate * jnp.ones(1), jnp.full(1, increment))
        if not watch.is_too_long:
            accepted.append(float(h))
        h, watch = watch.limit(h, jnp.minimum(10 * h, 1e3), jnp.asarray(1.0))
    return np.array(accepted)


def test_steps_resolve_a_growing_mode_for_many_foldings_and_then_ignore_it():
    steps = watched_steps(rate=1.0, attempts=120)
    resolved = steps[: np.argmax(steps > 0.5)]
    # With the gamma of a real method, at most 1/4, the mode has grown by over e^100.
    assert 4 * resolved.sum() > 100 and steps[-1] == 1e3


@pytest.mark.parametrize(("rate", "increment"), [(-1.0, 1.0), (1.0, 0.0)])
def test_a_mode_that_decays_or_is_at_rest_holds_no_step_back(rate, increment):
    steps = watched_steps(rate, attempts=7, increment=increment)
    np.testing.assert_allclose(steps, np.geomspace(1e-3, 1e3, 7))
