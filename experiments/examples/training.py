"""Train a network that sits inside fast dynamics, with Optax.

The network of `costly.learned` sets the rates and the damping of two oscillators, so it is no term
of a sum. It is marked as slow. The data come from the model's own weights, and training starts from
weights that have been disturbed.
"""

from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from matplotlib.figure import Figure

import mrijax
from experiments import costly
from experiments.costly import Trainable, Weights

# The size of the disturbance, beside that of the weights.
DISTURBANCE = 0.3
LEARNING_RATE = 3e-4


class Training(NamedTuple):
    losses: np.ndarray  # One before each update.
    first_guess: Array
    fitted: Array
    data: Array


def slow_quantities(t: Array, y: Array, args: tuple[Weights, Array]) -> Array:
    """The two energies and the surroundings. The fast phase would give the loss false minima."""
    energies = y[:2] ** 2 + y[2:4] ** 2
    return jnp.concatenate([energies, y[4:]])


def predict(problem: Trainable, weights: Weights) -> Array:
    """Every member's slow quantities. They are NaN where a solve has failed."""
    model = problem.model

    def member(weights: Weights, y0: Array, frequency: Array) -> Array:
        args = weights, frequency
        return mrijax.integrate(problem.f, y0, model.ts, args, rtol=1e-5, save=slow_quantities).ys

    return mrijax.ensemble(member, in_axes=(None, 0, 0))(weights, model.y0, model.args)


def train(members: int, updates: int) -> Training:
    problem = costly.learned_trainable(members, mark=mrijax.slow)
    # Each member gets a start of its own, so that the data show more of the network.
    starts = np.random.default_rng(0).uniform(-1, 1, problem.model.y0.shape)
    problem = problem._replace(model=problem.model._replace(y0=starts))
    optimiser = optax.adam(LEARNING_RATE)

    def loss(weights: Weights, data: Array) -> tuple[Array, Array]:
        predicted = predict(problem, weights)
        return jnp.mean((predicted - data) ** 2), predicted

    @jax.jit
    def update(
        weights: Weights, state: optax.OptState, data: Array
    ) -> tuple[Weights, optax.OptState, Array]:
        gradient, predicted = jax.grad(loss, has_aux=True)(weights, data)
        change, state = optimiser.update(gradient, state)
        return optax.apply_updates(weights, change), state, predicted

    data = predict(problem, problem.weights)
    noise = costly.random_weights(costly.LEARNED_SIZES, seed=1)
    weights = jax.tree.map(lambda true, other: true + DISTURBANCE * other, problem.weights, noise)
    state = optimiser.init(weights)
    predictions = []
    for _ in range(updates):
        weights, state, predicted = update(weights, state, data)
        if not jnp.isfinite(predicted).all():
            raise RuntimeError("A solve failed during training. Try a lower learning rate.")
        predictions.append(predicted)
    losses = np.array([jnp.mean((predicted - data) ** 2) for predicted in predictions])
    return Training(losses, first_guess=predictions[0], fitted=predictions[-1], data=data)


def draw(training: Training) -> Figure:
    figure = Figure(figsize=(9, 3.5), layout="constrained")
    progress, curves = figure.subplots(1, 2)
    progress.semilogy(training.losses)
    progress.set(xlabel="update", ylabel="mean squared misfit")
    ts = costly.learned(members=1).ts
    measured = curves.plot(ts, training.data[0], ".", color="grey")
    before = curves.plot(ts, training.first_guess[0], ":", color="C0")
    after = curves.plot(ts, training.fitted[0], color="C1")
    curves.legend([measured[0], before[0], after[0]], ["data", "before", "after"])
    curves.set(xlabel="t", ylabel="energies and surroundings")
    return figure


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    training = train(members=4, updates=60)
    print(f"The loss fell from {training.losses[0]:.1e} to {training.losses[-1]:.1e}.")
    Path("results").mkdir(exist_ok=True)
    draw(training).savefig("results/training.png")
    print("Saved results/training.png")
