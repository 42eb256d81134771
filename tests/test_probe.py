"""Derivatives that neither the state nor a plain mix of sensitivities would size steps for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import mrijax


def test_a_stiff_species_that_is_absent_leaves_a_gradient_finite():
    def f(t, y, p):
        return jnp.array([p * jnp.cos(60 * t) * y[0], -1e5 * p * y[1] * (1 + y[1])])

    def total(p):
        return mrijax.integrate(f, jnp.array([1.0, 0.0]), [0, 2], p).y_final.sum()

    exposure = np.sin(120) / 60
    expected = exposure * np.exp(20 * exposure)
    assert jax.jit(jax.grad(total))(20.0) == pytest.approx(expected, rel=1e-3)


def test_a_steep_ramp_from_rest_has_a_derivative_by_its_onset():
    rate = 1e3
    slope = 1e12

    def ramp(t, y, onset):
        return slope * jnp.maximum(t - onset, 0)

    def decay(t, y, onset):
        return -rate * y

    def final(onset):
        return mrijax.solve(ramp, decay, 0.0, [0, 1], onset, method="ERK45a").y_final

    assert jax.jit(jax.jacfwd(final))(0.3) == pytest.approx(-slope / rate, rel=1e-4)


def test_the_transient_of_a_stop_is_resolved_beside_far_larger_sensitivities():
    """An infusion into a fast exchange ends. A change in one rate would break its balance."""
    exchange = np.array([[-3e4, 7e4], [3e4, -7e4]])
    inflow = np.array([1.0, 0.0])

    def final(end, matrix):
        def f(t, y, _):
            return matrix @ y + jnp.where(t < end, inflow, 0)

        return mrijax.integrate(f, jnp.array([0.7, 0.3]), [0, 1], stops=end[None]).y_final

    @jax.jit
    def by_end(end):
        return jax.jvp(final, (end, exchange), (1.0, 0 * exchange))[1]

    for end in (0.5, 0.9, 0.99):
        np.testing.assert_allclose(by_end(end), expm((1 - end) * exchange) @ inflow, rtol=1e-4)


@pytest.mark.exhaustive
def test_the_derivative_by_the_time_of_an_impulse_into_a_stiff_split():
    exchange = np.array([[-5e4, 2e5], [5e4, -2e5]])
    decay = np.diag([-3.5e-3, -3.8e-3])
    bolus = np.array([0.7, 0.0])

    def final(time):
        impulses = mrijax.Impulses(time[None], lambda i, t, y, _: y + bolus)
        terms = (lambda t, y, _: decay @ y), (lambda t, y, _: exchange @ y)
        return mrijax.solve(*terms, jnp.array([0.8, 0.2]), [0, 1], impulses=impulses).y_final

    rates, modes = np.linalg.eig(exchange + decay)
    derivative = jax.jit(jax.jacfwd(final))
    for time in (0.1, 0.5, 0.9):
        expected = -modes @ (rates * np.exp(rates * (1 - time)) * np.linalg.solve(modes, bolus))
        np.testing.assert_allclose(derivative(time), expected, atol=1e-4)
