"""A store that runs empty waits at zero, and fills again as soon as its net inflow turns."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mrijax

exhaustive = pytest.mark.exhaustive
TS = np.linspace(0, 3, 7)


def supply(t, y, p):
    return p[1] + 0 * y


def cycle(t, y, p):
    return -p[0] * jnp.sin(p[0] * t) + 0 * y


def both(t, y, p):
    return supply(t, y, p) + cycle(t, y, p)


def held_at_zero(frequency, inflow):
    """The free solution, raised by the deepest that it has been below zero so far."""
    t = np.linspace(0, 3, 3_000_001)
    free = inflow * t + np.cos(frequency * t)
    return (free - np.minimum(np.minimum.accumulate(free), 0))[::500_000]


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ((supply, cycle), {"method": "ERK45a"}),
        pytest.param((supply, cycle), {"method": "Adams"}, marks=exhaustive),
        pytest.param((cycle, supply), {"method": "ERK45a"}, marks=exhaustive),
        pytest.param((None, both), {"event": lambda t, y, p: y - 100}, marks=exhaustive),
    ],
    ids=["table", "Adams", "slow cycle", "one function beside an event"],
)
def test_a_dip_inside_a_step_is_held_at_zero(terms, options):
    def run(p):
        return mrijax.solve(*terms, 1.0, TS, p, nonnegative=True, **options)

    # The fourth only just dips, and the last two run empty in every cycle.
    ps = np.array([[20, 0.7], [25, 1], [500, 2], [10, 3.02], [40, -0.5], [7, -3]])
    solutions = jax.vmap(run)(ps)
    assert solutions.success.all()
    np.testing.assert_allclose(solutions.ys, [held_at_zero(*p) for p in ps], atol=2e-4)


@exhaustive
@pytest.mark.parametrize(
    ("terms", "mode"), [((supply, cycle), jax.grad), ((None, both), jax.jacfwd)]
)
def test_the_inflow_counts_only_since_the_store_was_last_empty(terms, mode):
    def final(inflow):
        p = jnp.array([20.0, inflow])
        return mrijax.solve(*terms, 1.0, [0, 3], p, nonnegative=True).y_final

    last_empty = (np.pi - np.arcsin(0.7 / 20)) / 20
    assert jax.jit(mode(final))(0.7) == pytest.approx(3 - last_empty, rel=1e-4)
