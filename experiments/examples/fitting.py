"""Learn an unknown slow law and a fast frequency from noisy trajectories.

An oscillator (q, p) warms its surroundings, and the warmth damps and detunes it. That fast physics
is known but for its frequency. A small neural network stands in for the law of the warmth.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.experimental.ode import odeint
from matplotlib.figure import Figure

import mrijax

TRUE_FREQUENCY = 30.0
FIRST_GUESS = 24.0
NOISE = 0.05
TS = np.linspace(0, 2, 81)
WIDTH = 16

# The logarithm of the frequency, and the two layers of the network.
Parameters = dict[str, Array]


def oscillator(t: Array, y: Array, model: Parameters) -> Array:
    q, p, warmth = y
    rate = jnp.exp(model["log_frequency"]) * (1 + 0.1 * warmth)
    damping = 0.5 * warmth
    return jnp.array([rate * p - damping * q, -rate * q - damping * p, 0])


def neural_law(t: Array, y: Array, model: Parameters) -> Array:
    q, p, warmth = y
    hidden = jnp.tanh(jnp.array([q**2 + p**2, warmth, 1]) @ model["hidden"])
    return jnp.array([0, 0, hidden @ model["output"]])


def observe(members: int) -> tuple[Array, Array]:
    """Known starts, and noisy states at TS. They come from another solver."""

    def true_law(y: Array, t: Array) -> Array:
        warming = 2 * jnp.tanh(y[0] ** 2 + y[1] ** 2) - 1.5 * y[2]
        return oscillator(t, y, {"log_frequency": jnp.log(TRUE_FREQUENCY)}).at[2].set(warming)

    rng = np.random.default_rng(0)
    starts = jnp.asarray(rng.uniform([0.5, -0.5, 0], [1.5, 0.5, 1], (members, 3)))
    clean = jax.vmap(lambda y0: odeint(true_law, y0, TS))(starts)
    return starts, clean + NOISE * rng.normal(size=clean.shape)


def predict(model: Parameters, y0: Array, ts: Array) -> mrijax.Solution:
    return mrijax.solve(neural_law, oscillator, y0, ts, model, rtol=1e-4, atol=1e-4)


def loss(
    model: Parameters, starts: Array, data: Array, horizon: Array
) -> tuple[Array, mrijax.Solution]:
    """The mean squared misfit up to the horizon, and the solutions. It is NaN if a member fails."""
    solutions = mrijax.ensemble(predict, (None, 0, None))(model, starts, jnp.minimum(TS, horizon))
    return jnp.mean((solutions.ys - data) ** 2, where=(horizon >= TS)[None, :, None]), solutions


def fit(starts: Array, data: Array, updates: int) -> tuple[np.ndarray, mrijax.Solution]:
    """The frequency before each update, and the solutions before the last."""
    hidden = np.random.default_rng(1).normal(size=(3, WIDTH)) / 2
    model = {
        "log_frequency": jnp.asarray(np.log(FIRST_GUESS)),
        "hidden": jnp.asarray(hidden),
        "output": jnp.zeros(WIDTH),
    }
    optimiser = optax.adam(optax.cosine_decay_schedule(0.03, updates))

    @jax.jit
    def update(
        model: Parameters, state: optax.OptState, horizon: Array
    ) -> tuple[Parameters, optax.OptState, mrijax.Solution]:
        gradient, solutions = jax.grad(loss, has_aux=True)(model, starts, data, horizon)
        change, state = optimiser.update(gradient, state)
        return optax.apply_updates(model, change), state, solutions

    state = optimiser.init(model)
    frequencies = []
    # Over many periods the misfit has false minima in the frequency, so start with about one.
    for horizon in np.interp(np.arange(updates), [0.1 * updates, 0.6 * updates], [0.2, TS[-1]]):
        frequencies.append(np.exp(model["log_frequency"]))
        model, state, solutions = update(model, state, horizon)
        solutions.raise_for_status()
    return np.array(frequencies), solutions


def draw(data: Array, frequencies: np.ndarray, solutions: mrijax.Solution) -> Figure:
    figure = Figure(figsize=(9, 4), layout="constrained")
    axes = figure.subplot_mosaic([["q", "frequency"], ["warmth", "frequency"]], width_ratios=(2, 1))
    for name, entry in ("q", 0), ("warmth", 2):
        axes[name].plot(TS, data[0, :, entry], ".", color="grey", label="observed")
        axes[name].plot(TS, solutions.ys[0, :, entry], label="fitted")
        axes[name].set(xlabel="t", ylabel=name)
    axes["warmth"].legend()
    axes["frequency"].axhline(TRUE_FREQUENCY, color="black", linestyle=":", label="true")
    axes["frequency"].plot(frequencies, label="fitted")
    axes["frequency"].set(xlabel="update", ylabel="frequency")
    axes["frequency"].legend()
    return figure


if __name__ == "__main__":
    starts, data = observe(members=8)
    frequencies, solutions = fit(starts, data, updates=500)
    misfit = np.sqrt(np.mean((solutions.ys - data) ** 2))
    print(
        f"Frequency: {frequencies[-1]:.3f}, from a guess of {FIRST_GUESS}; it is {TRUE_FREQUENCY}."
    )
    print(f"Root-mean-square misfit: {misfit:.3f}, with noise of {NOISE}.")
    Path("results").mkdir(exist_ok=True)
    draw(data, frequencies, solutions).savefig("results/fitting.png")
    print("Saved results/fitting.png")
