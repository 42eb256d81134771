"""Fit a drug's kinetics to blood levels, and find out when an unrecorded dose was taken.

Each dose enters the gut as an impulse. Absorption into the blood is fast, and the liver's
saturable clearance is slow. Times are in hours, and amounts in milligrams.
"""

from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import mrijax

DOSE = 100.0
NOISE = 1.0
SAMPLES = np.concatenate([[0], np.linspace(0.2, 35.7, 72)])


class Patient(NamedTuple):
    absorption: float  # per hour
    most_cleared: float  # per hour
    half_saturation: float
    second_dose: float  # It was due at 12, between doses at 0 and 24.


TRUTH = Patient(absorption=4.0, most_cleared=12.0, half_saturation=40.0, second_dose=13.5)
FIRST_GUESS = Patient(absorption=2.0, most_cleared=8.0, half_saturation=20.0, second_dose=12.0)


def absorption(t: Array, y: Array, patient: Patient) -> Array:
    return patient.absorption * y[0] * jnp.array([-1.0, 1.0])


def clearance(t: Array, y: Array, patient: Patient) -> Array:
    return jnp.array([0, -patient.most_cleared * y[1] / (patient.half_saturation + y[1])])


def swallow(index: Array, t: Array, y: Array, patient: Patient) -> Array:
    return y + jnp.array([DOSE, 0])


def predict(patient: Patient, ts: np.ndarray) -> Array:
    """The amount in the blood. It is NaN where the solve has failed."""
    doses = mrijax.Impulses(jnp.array([0, patient.second_dose, 24]), swallow)
    return mrijax.solve(clearance, absorption, jnp.zeros(2), ts, patient, impulses=doses).ys[:, 1]


def observe(noise: float) -> np.ndarray:
    """Blood levels at the sample times. They come from SciPy, restarted at each dose."""
    rate = jax.jit(lambda t, y: absorption(t, y, TRUTH) + clearance(t, y, TRUTH))
    y = np.zeros(2)
    levels = []
    for start, end in pairwise([0, TRUTH.second_dose, 24, 36]):
        piece = solve_ivp(
            rate, (start, end), y + [DOSE, 0], rtol=1e-9, atol=1e-9, dense_output=True
        )
        levels.append(piece.sol(SAMPLES[(start <= SAMPLES) & (end > SAMPLES)])[1])
        y = piece.y[:, -1]
    return np.concatenate(levels) + noise * np.random.default_rng(0).normal(size=len(SAMPLES))


def fit(levels: np.ndarray) -> Patient:
    """By least squares, in the logarithms of the parameters, which keeps them positive."""

    def residuals(logarithms: Array) -> Array:
        return predict(Patient(*jnp.exp(logarithms)), SAMPLES) - levels

    found = least_squares(jax.jit(residuals), np.log(FIRST_GUESS), jax.jit(jax.jacfwd(residuals)))
    return Patient(*np.exp(found.x).tolist())


def draw(levels: np.ndarray, fitted: Patient) -> Figure:
    figure = Figure(figsize=(7, 3.5), layout="constrained")
    axes = figure.subplots()
    ts = np.linspace(0, 36, 721)
    axes.plot(SAMPLES, levels, ".", color="grey", label="measured")
    axes.plot(ts, predict(FIRST_GUESS, ts), ":", label="first guess")
    axes.plot(ts, predict(fitted, ts), label="fitted")
    axes.set(xlabel="t, in hours", ylabel="mg in the blood")
    axes.set_title(f"The dose that was due at 12 h was taken at {fitted.second_dose:.1f} h")
    axes.legend()
    return figure


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    levels = observe(NOISE)
    fitted = fit(levels)
    for name, found, true in zip(Patient._fields, fitted, TRUTH, strict=True):
        print(f"{name}: {found:.2f}; it is {true}.")
    Path("results").mkdir(exist_ok=True)
    draw(levels, fitted).savefig("results/dosing.png")
    print("Saved results/dosing.png")
