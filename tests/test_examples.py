"""The examples at small sizes, against SciPy or theory, each with its figure drawn."""

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import mrijax
from experiments.examples import (
    dosing,
    fitting,
    multistart,
    neurons,
    planets,
    reaction_diffusion,
    training,
)


def single_rate(f_slow, f_fast, y0, end, args, **options):
    @jax.jit
    def rate(t, flat):
        y = flat.reshape(y0.shape)
        return (f_slow(t, y, args) + f_fast(t, y, args)).ravel()

    return solve_ivp(rate, (0, end), np.ravel(y0), "DOP853", rtol=1e-10, atol=1e-10, **options)


@pytest.mark.exhaustive
def test_planets_match_scipy():
    y0, masses = planets.draw_systems(members=2, asteroids=3)
    solutions = planets.simulate(y0, masses, years=0.25)
    reference = single_rate(planets.all_pairs, planets.star, y0, np.pi / 2, masses[1])
    final = reference.y[:, -1].reshape(y0.shape)
    np.testing.assert_allclose(solutions.y_final[1], final, atol=1e-3)
    np.testing.assert_allclose(solutions.y_final[1, ..., 1:], final[..., 1:], atol=1e-6)
    planets.draw(solutions).draw_without_rendering()


def test_eccentricity_is_that_of_a_known_orbit():
    # At its closest to the star, a body's speed squared is (1 + e) / r.
    y = np.array([[[2.0] * 3, [0.0] * 3], [[0.0] * 3, [np.sqrt(1.3 / 2)] * 3]])
    np.testing.assert_allclose(list(planets.eccentricities(y).values()), 0.3)


@pytest.mark.exhaustive
def test_stripes_form_only_above_the_turing_threshold():
    feeds = reaction_diffusion.TURING_FEED * np.array([0.9, 1.1])
    solutions = reaction_diffusion.simulate(feeds, cells=16, end=40)
    below, above = np.ptp(solutions.y_final[:, 0], axis=1)
    assert below < 1e-3 and above > 1
    reaction_diffusion.draw(feeds, solutions).draw_without_rendering()


@pytest.mark.exhaustive
def test_only_strongly_coupled_neurons_stop_and_when_scipy_says():
    couplings = np.array([1.0, 35.0])
    y0, networks = neurons.draw_network(couplings, neurons=4)
    solutions = neurons.simulate(y0, networks, end=200)
    assert solutions.status.tolist() == [mrijax.Status.SUCCESS, mrijax.Status.EVENT]
    strong = networks._replace(coupling=35.0)

    def event(t, flat):
        return neurons.runs_away(t, flat.reshape(y0.shape), strong)

    event.terminal = True
    reference = single_rate(neurons.exciting, neurons.spiking, y0, 200, strong, events=event)
    np.testing.assert_allclose(solutions.t_final[1], reference.t_events[0][0], rtol=1e-3)
    neurons.draw(couplings, solutions).draw_without_rendering()


# As the script runs: in float32, and with the implicit promotion that Optax needs.
@pytest.mark.exhaustive
@jax.enable_x64(False)
@jax.numpy_dtype_promotion("standard")
def test_the_fit_recovers_the_frequency_and_reaches_the_noise():
    starts, data = fitting.observe(members=2)
    frequencies, solutions = fitting.fit(starts, data, updates=250)
    np.testing.assert_allclose(frequencies[-1], fitting.TRUE_FREQUENCY, rtol=0.01)
    assert np.sqrt(np.mean((solutions.ys - data) ** 2)) < 1.2 * fitting.NOISE
    fitting.draw(data, frequencies, solutions).draw_without_rendering()


@pytest.mark.exhaustive
def test_the_dosing_fit_recovers_the_kinetics_and_the_time_of_a_dose():
    levels = dosing.observe(noise=0)
    fitted = dosing.fit(levels)
    np.testing.assert_allclose(fitted, dosing.TRUTH, rtol=1e-3)
    dosing.draw(levels, fitted).draw_without_rendering()


@pytest.mark.exhaustive
def test_a_multistart_fit_reaches_the_noise_beside_starts_that_fail():
    data = multistart.observe(multistart.NOISE)
    starts = multistart.draw_starts(32)
    starts[0] = np.nan
    starts[1] = np.log10(multistart.TRUE_RATES) - 1
    fits = multistart.fit(starts, data, updates=60)
    assert np.isinf(fits.misfit[0]) and np.isfinite(fits.misfit).sum() >= 24
    best = np.argmin(fits.misfit)
    assert fits.misfit[best] < multistart.NOISE
    # The data say little about the slowest export and the fastest import.
    identifiable = [0, 2, 3, 5]
    rates = 10 ** np.asarray(fits.exponents[best])
    np.testing.assert_allclose(rates[identifiable], multistart.TRUE_RATES[identifiable], rtol=0.25)
    multistart.draw(data, fits).draw_without_rendering()


# Optax needs the implicit promotion.
@pytest.mark.exhaustive
@jax.numpy_dtype_promotion("standard")
def test_training_brings_a_marked_network_towards_its_data():
    trained = training.train(members=4, updates=10)
    assert trained.losses[-1] < 0.2 * trained.losses[0]
    training.draw(trained).draw_without_rendering()
