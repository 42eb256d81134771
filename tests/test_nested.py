"""Three and more time scales, on a KPR problem with a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mrijax
from mrijax import Multirate
from tests.equations import TIGHT

COUPLING = np.array([[-1, 0.1, 0.1], [0.5, -5, 0.2], [0.5, 0.5, -10]])
TS = np.linspace(0, 2, 5)


def exact(t, rates):
    return jnp.sqrt(2 + jnp.cos(rates * t) / rates)


def level(index):
    def term(t, y, rates):
        defects = (y * y - exact(t, rates) ** 2) / (2 * y)
        own = (COUPLING[index].astype(y.dtype) * defects).sum() - jnp.sin(rates[index] * t) / (
            2 * y[index]
        )
        return jnp.zeros_like(y).at[index].set(own)

    return term


SLOW, MIDDLE, FAST = map(level, range(3))


def three_scales(fastest, tolerance, method=None):
    rates = jnp.stack([1 + 0 * fastest, 20 + 0 * fastest, fastest])
    inner, y0 = Multirate(MIDDLE, FAST, method=method), exact(0, rates)
    solution = mrijax.solve(SLOW, inner, y0, TS, rates, rtol=tolerance, atol=tolerance)
    return solution, jnp.abs(solution.ys - jax.vmap(exact, (0, None))(solution.ts, rates)).max()


def test_the_error_falls_with_the_tolerance():
    tolerances = np.array([1e-4, 1e-6, 1e-8])
    solutions, errors = jax.vmap(three_scales)(np.full(3, 400.0), tolerances)
    assert solutions.success.all() and (errors < 30 * tolerances).all()
    assert (errors[1:] < errors[:-1] / 10).all()
    np.testing.assert_array_equal(sum(solutions.stats.level_evals[1:]), solutions.stats.fast_evals)


def rotation(index):
    def term(t, z, rates):
        return rates[index] * z * (np.arange(len(z)) == index).astype(z.dtype)

    return term


def test_a_faster_innermost_scale_leaves_the_other_levels_alone():
    def uncoupled_fast(t, y, rates):
        return jnp.zeros_like(y).at[2].set(-10 * (y[2] - y[1]) + jnp.cos(rates[2] * t))

    def only(index, source):
        return lambda t, y, rates: (
            jnp.zeros_like(y).at[index].set(jnp.cos(rates[index] * t) * y[source])
        )

    def run(fastest):
        rates, inner = jnp.stack([1, 20, fastest]), Multirate(only(1, 0), uncoupled_fast)
        return mrijax.solve(only(0, 0), inner, jnp.ones(3), [0, 2], rates).stats.level_evals

    base, tenfold = np.transpose(jax.vmap(run)(jnp.array([1e3, 1e4])))
    assert (tenfold[:2] <= 1.5 * base[:2]).all() and tenfold[2] > 3 * base[2]


@pytest.mark.parametrize(
    ("schedule", "dtype", "method"),
    [
        ("auto", np.float32, "MERK43"),
        pytest.param("lockstep", np.float64, "ESDIRK34a", marks=pytest.mark.exhaustive),
    ],
)
@pytest.mark.exhaustive
def test_members_take_their_own_steps_at_each_level(schedule, dtype, method):
    run = mrijax.ensemble(lambda fastest: three_scales(fastest, 1e-4, method), schedule=schedule)
    solutions, errors = run(np.array([100, 1000], dtype))
    assert solutions.success.all() and (errors < 2e-3).all() and "by level" in str(solutions)
    assert solutions.stats.level_evals[2][0] < solutions.stats.level_evals[2][1]


def test_four_levels():
    rates = np.array([-1, -10j, -100j, -1000j])
    terms = Multirate(rotation(1), Multirate(rotation(2), rotation(3)))
    solution = mrijax.solve(rotation(0), terms, np.ones(4, complex), [0, 1], rates, **TIGHT)
    np.testing.assert_allclose(solution.y_final, np.exp(rates), atol=1e-6)
    assert len(solution.stats.level_evals) == 4


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
@pytest.mark.exhaustive
def test_derivatives_at_each_level_with_an_event(derivative):
    def outcome(rates):
        slow, middle, fast = (lambda t, y, rates, i=i: -rates[i] * y for i in range(3))
        options = {"event": lambda t, y, _: y - 0.1, **TIGHT}
        solution = mrijax.solve(slow, Multirate(middle, fast), 1.0, [0, 0.1, 1], rates, **options)
        return jnp.stack([solution.ys[1], solution.t_final])

    expected = [[-0.1 * np.exp(-0.7)] * 3, [-np.log(10) / 49] * 3]
    np.testing.assert_allclose(derivative(outcome)(jnp.array([1.0, 2, 4])), expected, atol=1e-6)


@pytest.mark.exhaustive
def test_a_gradient_where_the_middle_level_takes_many_steps():
    def final(a):
        middle, fast = (lambda t, y, a, k=k: a * k * jnp.cos(k * t) * y for k in (50, 500))
        terms = lambda t, y, a: jnp.zeros_like(y), Multirate(middle, fast)
        return mrijax.solve(*terms, 1.0, [0, 1], a).y_final

    exponent = np.sin(50) + np.sin(500)
    assert jax.grad(final)(0.1) == pytest.approx(exponent * np.exp(0.1 * exponent), rel=1e-4)


def test_a_level_needs_an_embedding():
    with pytest.raises(ValueError, match="has no embedding"):
        mrijax.solve(SLOW, Multirate(MIDDLE, FAST, method="KW3"), np.ones(3), [0, 1])


def test_a_steady_drift_in_the_slow_term_is_checked_against_a_nested_fast_term():
    """On z' = i w z + t, the embedding of ERK45a makes the same error as its solution."""

    def run(rate):
        terms = Multirate(lambda t, z, w: 0.1j * w * z, lambda t, z, w: 0.9j * w * z)
        drift = lambda t, z, w: t.astype(complex)  # noqa: E731
        return mrijax.solve(drift, terms, 0j, [0, 10], rate.astype(complex), method="ERK45a")

    rates = np.array([0.5, 1.0, 3.0])
    expected = (1 + 10j * rates - np.exp(10j * rates)) / rates**2
    np.testing.assert_allclose(jax.vmap(run)(rates).y_final, expected, rtol=3e-5)
