"""A member whose split does not pay goes on as one function, and returns if things change."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mrijax
from mrijax._slow.fallback import trials
from mrijax._slow.fallback.trials import Trials, WorkDone

TS = np.linspace(0, 6, 5)
FREQUENCY = 2000.0


def pull(t, x, k):
    """It holds x on cos(t), and is stiff until about t = 1."""
    stiffness = 1 + k * jax.nn.sigmoid(40 * (0.7 - t))
    return -stiffness * (x - jnp.cos(t)) - jnp.sin(t)


def f_slow(t, y, k):
    return jnp.stack([pull(t, y[0], k), 0, 0])


def f_fast(t, y, k):
    """An oscillator that wakes at t = 1."""
    x, q, p = y
    rate = 2 * FREQUENCY * jnp.maximum(t - 1, 0) ** 3 / 125 * (1 + 1e-3 * (x - jnp.cos(t)))
    return jnp.stack([0, rate * p, -rate * q])


def marked(t, y, k):
    return mrijax.slow(f_slow)(t, y, k) + f_fast(t, y, k)


def exact(t):
    phase = FREQUENCY * np.maximum(t - 1, 0) ** 4 / 250
    return np.stack([np.cos(t), np.sin(phase), np.cos(phase)], axis=1)


@pytest.mark.parametrize("terms", [(f_slow, f_fast), (None, marked)], ids=["split", "marked"])
@pytest.mark.quick("split")
def test_a_stiff_slow_term_is_left_and_the_split_resumed(terms):
    def run(k):
        return mrijax.solve(*terms, jnp.array([1.0, 0, 1]), TS, k)

    found = jax.vmap(run)(jnp.array([0, 1e8]))
    assert found.success.all()
    np.testing.assert_allclose(found.ys, np.stack([exact(TS)] * 2), atol=2e-3)
    # Explicit slow steps would need 1e8 evaluations, and one function as many as the fast term.
    assert (4 * found.stats.slow_evals < found.stats.fast_evals).all()
    assert found.stats.slow_evals[0] < 2000 and found.stats.slow_evals[1] < 50_000


def stiff_slow(t, y, p):
    return -1e6 * (y - jnp.sin(p * t))


def fast_drive(t, y, p):
    return p * jnp.cos(p * t) + y * y - jnp.sin(p * t) ** 2


@pytest.mark.exhaustive
def test_the_gradient_is_right_across_the_change():
    def loss(p):
        solution = mrijax.solve(stiff_slow, fast_drive, 0.0, TS, p)
        return solution.ys.sum(), solution

    slope, solution = jax.grad(loss, has_aux=True)(1.3)
    assert "single-rate" in str(solution) and solution.stats.slow_evals < 20_000
    assert slope == pytest.approx((TS * np.cos(1.3 * TS)).sum(), rel=1e-4)


def test_a_named_method_is_never_left():
    solution = mrijax.solve(stiff_slow, fast_drive, 0.0, TS, 1.3, method="Adams", max_steps=2000)
    assert solution.status == mrijax.Status.MAX_STEPS


def test_a_cheap_slow_term_is_left_unless_its_split_saves_most_evaluations():
    def warming(t, y, rate):
        return jnp.array([0, 0, 3 * jnp.cos(3 * t)])

    def rotation(t, y, rate):
        return rate * (1 + 0.1 * y[2]) * jnp.array([y[1], -y[0], 0])

    def run(rate, max_steps, f_slow=warming):
        y0 = jnp.array([0, 1.0, 0])
        return mrijax.solve(f_slow, rotation, y0, TS, rate, max_steps=max_steps)

    rates = np.array([3.0, 500, 20, 20])
    found = jax.vmap(run)(rates, np.array([10_000, 10_000, 400, 10_000]))
    assert found.success.all()
    phase = rates[:, None] * (TS + 0.1 * (1 - np.cos(3 * TS)) / 3)
    np.testing.assert_allclose(found.ys[..., 0], np.sin(phase), atol=2e-3)
    np.testing.assert_allclose(found.ys[0, :, 0], np.sin(phase[0]), atol=2e-5)
    # As one function, each evaluation counts as a slow one and as a fast one.
    slow_share = found.stats.slow_evals / found.stats.fast_evals
    assert slow_share[0] > 0.6 and slow_share[1] < 0.1
    # The third member's limit leaves no room for the further steps of one function.
    assert slow_share[2] < 0.2 and slow_share[3] > 0.6
    # A mark is taken at its word.
    marked = run(20.0, 10_000, mrijax.slow(warming))
    assert marked.stats.slow_evals / marked.stats.fast_evals < 0.2


def test_a_smooth_and_costly_slow_term_falls_back_on_a_stiff_solver_alone():
    def costly_and_stiff(t, y, p):
        return jnp.mean(stiff_slow(t, y, p) * jnp.linspace(0.5, 1.5, 4000))

    def with_kink(t, y, p):
        return jax.nn.relu(costly_and_stiff(t, y, p))

    def run(f_slow=costly_and_stiff):
        return mrijax.solve(f_slow, fast_drive, 0.0, TS, 1.3)

    assert "as one function: Rodas5P;" in str(mrijax.explain(run))
    assert "as one function: Tsitouras" in str(mrijax.explain(lambda: run(with_kink)))
    solution = run()
    np.testing.assert_allclose(solution.ys, np.sin(1.3 * TS), atol=1e-5)
    assert solution.stats.slow_evals < 20_000


@jax.jit
def scripted(fast_share, whole_speed, remaining=1e6, foreseen_speed=0.0, held_by_error=1):
    """Whether the member is one function after each turn, when the split has a speed of 1."""

    def turn(now, _):
        one = jnp.int32(1)
        of_split = WorkDone(
            cost=jnp.array(10.0),
            covered=jnp.array(10.0),
            attempts=one,
            steps=one,
            fast_solves=2 * one,
            fast_share=fast_share,
            foreseen_speed=foreseen_speed,
            held_by_error=jnp.int32(held_by_error),
        )
        of_whole = WorkDone.none(jnp.array(0.0))._replace(
            cost=jnp.array(8.0), covered=8 * whole_speed, attempts=8 * one
        )
        effort = jax.tree.map(lambda a, b: jnp.where(now.is_whole, a, b), of_whole, of_split)
        new = trials.review(
            now, effort, whole_speed, jnp.array(False), remaining, whole_attempt_cost=1.0
        )
        return new, new.is_whole

    return jax.lax.scan(turn, Trials.first(jnp.array(1.0)), length=5000)[1]


def test_a_split_with_many_fast_steps_or_little_left_to_do_is_never_tried_against():
    assert not scripted(0.2, 100.0).any()
    assert not scripted(1.0, 100.0, remaining=100.0).any()


def test_the_faster_way_does_nearly_all_the_work_and_the_other_is_tried_ever_more_rarely():
    for whole_speed, expected in ((5.0, True), (0.5, False)):
        is_whole = np.asarray(scripted(1.0, whole_speed))
        assert is_whole[:30].any()
        assert (is_whole == expected).mean() > 0.98
        trial_starts = np.flatnonzero((is_whole[1:] != expected) & (is_whole[:-1] == expected))
        assert len(trial_starts) >= 2
        assert (np.diff(np.diff(trial_starts, prepend=0)) > 0).all()


def test_a_forecast_is_followed_only_where_the_error_holds_a_split_that_saves_little():
    assert scripted(0.2, 2.0, foreseen_speed=2.0)[12:].mean() > 0.98
    assert not scripted(0.05, 2.0, foreseen_speed=2.0).any()
    assert not scripted(0.2, 2.0, foreseen_speed=2.0, held_by_error=0).any()


def test_a_wrong_forecast_is_followed_only_once():
    is_whole = np.asarray(scripted(0.2, 0.1, foreseen_speed=2.0))
    assert is_whole[:30].any() and not is_whole[1000:].any()
