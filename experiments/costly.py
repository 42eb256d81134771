"""Equations with a costly part inside one function. Turn on float64 first.

Such a part need not be a term of a sum. Each builder gives a `Model`, and wraps the costly part in
`mark`: pass `mrijax.slow`, or leave it unmarked. The definitions are fixed, as in `models.py`.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from experiments import structured, workloads
from experiments.models import Model, as_one_function, sweep

Part = Callable[..., jax.Array]
Mark = Callable[[Part], Part]
Weights = list[jax.Array]

LEARNED_SIZES = (6, 256, 256, 8)


def unmarked(function: Part) -> Part:
    return function


def random_weights(sizes: Sequence[int], seed: int = 0) -> Weights:
    """A matrix for each layer, scaled so that a layer keeps the size of its input."""
    rng = np.random.default_rng(seed)
    return [jnp.asarray(rng.normal(size=(m, n)) / m**0.5) for m, n in itertools.pairwise(sizes)]


def perceptron(weights: Weights, x: jax.Array) -> jax.Array:
    for layer in weights[:-1]:
        x = jnp.tanh(x @ layer)
    return x @ weights[-1]


def _network(sizes: Sequence[int]) -> Part:
    weights = random_weights(sizes)

    def network(x: jax.Array) -> jax.Array:
        return perceptron(weights, x)

    return network


def _oscillators(network: Part, y: jax.Array, p: jax.Array) -> jax.Array:
    q = y[:2]
    v = y[2:4]
    x = y[4:]
    out = network(jnp.concatenate([q**2 + v**2, x]))
    rate = p[0] * jnp.array([1, 1.6]) * (1 + 0.2 * out[:2])
    damping = 0.1 * jax.nn.softplus(out[2:4])
    return jnp.concatenate([rate * v - damping * q, -rate * q - damping * v, out[4:] - 0.5 * x])


def learned(members: int = 32, seed: int = 0, mark: Mark = unmarked) -> Model:
    """Two fast oscillators, whose rates and damping a network sets.

    The network reads their energies and their surroundings.
    """
    network = mark(_network(LEARNED_SIZES))

    def f(t: jax.Array, y: jax.Array, p: jax.Array) -> jax.Array:
        return _oscillators(network, y, p)

    return sweep(
        f,
        start=[0.6, -0.4, 0.3, 0.7, 0.5, -0.8, 0.1, 0.4],
        constants=[100],
        ts=np.linspace(0, 5, 11),
        floor=1.0,
        members=members,
        seed=seed,
    )


class Trainable(NamedTuple):
    """An equation that takes a network's weights: f(t, y, (weights, model.args[k]))."""

    f: Callable[[jax.Array, jax.Array, tuple[Weights, jax.Array]], jax.Array]
    weights: Weights
    model: Model  # The same equation with `weights` built in.


def learned_trainable(members: int = 32, seed: int = 0, mark: Mark = unmarked) -> Trainable:
    """`learned`, with its weights as arguments, so that they can be trained."""
    network = mark(perceptron)

    def f(t: jax.Array, y: jax.Array, args: tuple[Weights, jax.Array]) -> jax.Array:
        weights, p = args
        return _oscillators(functools.partial(network, weights), y, p)

    return Trainable(f, random_weights(LEARNED_SIZES), learned(members, seed, mark))


def calcium(
    members: int = 32, seed: int = 0, mark: Mark = unmarked, feedback: float = 0.0
) -> Model:
    """Li and Rinzel's calcium oscillator, J. Theor. Biol. 166 (1994), with a learned pump rate.

    The network reads a drug and a gene's expression, which are ours and slow. With feedback 1,
    calcium drives the gene, so the network's output ripples at the fast period and there is much
    less to gain.
    """
    network = mark(_network([2, 256, 256, 1]))

    def f(t: jax.Array, y: jax.Array, p: jax.Array) -> jax.Array:
        ca, h, drug, expression = y
        pump = 0.9 * jnp.exp(0.1 * network(jnp.array([p[0] * drug, expression]))[0])
        gate = (0.5 / 0.63 * ca / (ca + 0.08234) * h) ** 3
        return jnp.array(
            [
                (6 * gate + 0.11) * (2 - 1.185 * ca) - pump * ca**2 / (ca**2 + 0.01),
                0.2 * (1.049 * 0.63 / 1.4434 * (1 - h) - ca * h),
                -drug / 300,
                (1 + feedback * (ca / 0.3 - 1) - expression) / 300,
            ]
        )

    return sweep(
        f,
        start=[0.15, 0.7, 1.0, 0.5],
        constants=[1.0],
        ts=np.linspace(0, 300, 61),
        floor=0.1,
        members=members,
        seed=seed,
    )


def added(name: str, members: int, seed: int = 0, mark: Mark = unmarked) -> Model:
    """A workload of `workloads.py` or `structured.py`, as one function."""
    workload = (workloads.WORKLOADS | structured.WORKLOADS)[name](members, seed)
    return as_one_function(workload._replace(f_slow=mark(workload.f_slow)), floor=1.0)
