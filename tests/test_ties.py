"""Derivatives by the times of stops that coincide."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mrijax

exhaustive = pytest.mark.exhaustive
CLEARANCE = 0.4
RATES = np.array([2.0, 3.0])
END = 10.0
# A lag, and how long each of two infusions lasts. The first then starts with the solve and with a
# bolus, and ends just as the second starts.
TIED = np.array([0.0, 4.0])
# The first infusion ends one to three floats before the second starts, as rounding may leave it.
NEARLY_TIED = [np.array([0.0, 4 - floats * np.spacing(3.0)]) for floats in (1, 2, 3)]


def starts_and_ends(p):
    starts = p[0] + np.array([0.0, 4.0])
    return starts, starts + p[1]


def by_comparisons(t, p):
    starts, ends = starts_and_ends(p)
    return jnp.where((t >= starts) & (t < ends), RATES, 0).sum()


def by_signs(t, p):
    starts, ends = starts_and_ends(p)
    return (RATES * (jnp.sign(t - starts) - jnp.sign(t / ends - 1))).sum() / 2


def by_a_table(t, p):
    knots = jnp.stack(starts_and_ends(p), axis=1).ravel()
    return jnp.array([0, RATES[0], 0, RATES[1], 0])[jnp.searchsorted(knots, t)]


def final(inflow, p, split):
    def infusion(t, y, p):
        return inflow(t, p)

    def clearance(t, y, p):
        return -CLEARANCE * y

    def both(t, y, p):
        return infusion(t, y, p) + clearance(t, y, p)

    options = {
        "stops": jnp.concatenate(starts_and_ends(p)),
        "impulses": mrijax.Impulses(p[:1], lambda i, t, y, p: y + 2),
        "method": "ERK33a" if split else None,
        "fast_method": "Dormand-Prince",
    }
    terms = (infusion, clearance) if split else (None, both)
    return mrijax.solve(*terms, 0.0, [0, END], p, **options).y_final


def exact(p):
    starts, ends = starts_and_ends(p)
    infused = jnp.exp(-CLEARANCE * (END - ends)) - jnp.exp(-CLEARANCE * (END - starts))
    return 2 * jnp.exp(-CLEARANCE * (END - p[0])) + (RATES * infused).sum() / CLEARANCE


def hessian(function):
    return jax.jacfwd(jax.jacfwd(function))


@pytest.mark.parametrize(
    ("inflow", "mode", "split"),
    [
        (by_comparisons, jax.jacfwd, False),
        pytest.param(by_a_table, jax.grad, True, marks=exhaustive),
        pytest.param(by_signs, hessian, False, marks=exhaustive),
    ],
)
def test_each_jump_in_f_moves_with_its_own_time(inflow, mode, split):
    derivative = jax.jit(mode(lambda p: final(inflow, p, split)))
    for p in (TIED, np.array([0.1, 3.9]), *NEARLY_TIED):
        np.testing.assert_allclose(derivative(p), mode(exact)(p), rtol=1e-4)


def test_an_impulse_follows_a_stop_that_only_rounding_puts_later():
    """The impulse halves all that has flowed in, up to the end of the infusion."""

    def halved(end):
        def f(t, y, _):
            return jnp.where(t < end, 1.0, 0.0)

        impulses = mrijax.Impulses([3.0], lambda i, t, y, _: y / 2)
        return mrijax.integrate(
            f, 0.0, [0, END], stops=end[None], impulses=impulses, fast_method="Tsitouras"
        ).y_final

    derivative = jax.jit(jax.jacfwd(halved))
    for floats in range(-2, 3):
        assert derivative(3 + floats * np.spacing(3.0)) == pytest.approx(0.5)
    assert derivative(np.float64(3.001)) == pytest.approx(1)
