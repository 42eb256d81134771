"""The ensembles that the benchmark solves, in one form, whichever file defines them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import mrijax
from experiments import costly, models, published, workloads
from experiments.costly import Mark, Trainable, Weights, unmarked
from experiments.models import Model
from experiments.workloads import Field, Workload

Values = jax.Array | np.ndarray
Term = Callable[..., jax.Array]


class Ensemble(NamedTuple):
    """Member k is y' = f(t, y, args[k]), y(ts[0]) = y0[k], saved at `ts`.

    Attributes:
        floor: The size below which an entry's error counts as absolute. Without one, errors are
            relative in the 2-norm, and each solver keeps its usual `atol`.
        f_slow: With `f_fast`, the same equation split by hand, if there is such a split.
        marked: Builds the same equation with its costly part marked, if it has one.
        weights: If given, `f` takes `(weights, args[k])`, and the result to be computed is the
            gradient of `loss` by these weights.
    """

    f: Term
    y0: Values
    args: Values
    ts: Values
    floor: float | None = None
    f_slow: Field | None = None
    f_fast: Field | None = None
    marked: Callable[[], Term] | None = None
    weights: Weights | None = None

    def error(self, values: Values, reference: np.ndarray) -> float:
        """The median over members of their largest error."""
        if self.floor is None or self.weights is not None:
            return workloads.error(jnp.asarray(values), jnp.asarray(reference))
        model = Model(
            self.f, np.asarray(self.y0), np.asarray(self.args), np.asarray(self.ts), self.floor
        )
        return models.error(model, values, reference)

    def subset(self, members: np.ndarray) -> "Ensemble":
        """The same problem for some of its members."""
        y0 = np.asarray(self.y0)[members]
        args = np.asarray(self.args)[members]
        return self._replace(y0=y0, args=args)


def loss(ys: jax.Array) -> jax.Array:
    """The misfit whose gradient is timed. The offset makes it feel the fast phase."""
    return 0.5 * jnp.sum((ys - 1.0) ** 2)


def _sum(f_slow: Field, f_fast: Field) -> Field:
    return lambda t, y, args: f_slow(t, y, args) + f_fast(t, y, args)


def of_workload(workload: Workload) -> Ensemble:
    """A split ensemble. Its mark goes on the slow term."""
    return Ensemble(
        f=_sum(workload.f_slow, workload.f_fast),
        y0=workload.y0,
        args=workload.args,
        ts=workload.ts,
        f_slow=workload.f_slow,
        f_fast=workload.f_fast,
        marked=lambda: _sum(mrijax.slow(workload.f_slow), workload.f_fast),
    )


def of_model(model: Model) -> Ensemble:
    return Ensemble(f=model.f, y0=model.y0, args=model.args, ts=model.ts, floor=model.floor)


def of_costly(build: Callable[[Mark], Model]) -> Ensemble:
    return of_model(build(unmarked))._replace(marked=lambda: build(mrijax.slow).f)


def of_trainable(build: Callable[[Mark], Trainable]) -> Ensemble:
    f, weights, model = build(unmarked)
    return of_model(model)._replace(f=f, weights=weights, marked=lambda: build(mrijax.slow).f)


def mechanism(members: int = 64, seed: int = 0, species: int = 50) -> Model:
    """Random mass-action kinetics, written with gathers and scatters as a generator would.

    There are three reactions to a species, with constants over six decades. As in real
    mechanisms, a few radicals take part in most of those that have two reactants. Each reaction
    keeps the number of molecules, so the solution stays bounded. `seed` only varies the members.
    """
    rng = np.random.default_rng(0)
    reactions = 3 * species
    radicals = max(2, species // 8)
    nothing = species  # The index of a made-up entry that is always 1.
    has_two = rng.random(reactions) < 0.6
    first_reactant = np.arange(reactions) % species
    first_product = (first_reactant + rng.integers(1, species // 4, reactions)) % species
    second_reactant = np.where(has_two, rng.integers(0, radicals, reactions), nothing)
    second_product = np.where(has_two, rng.integers(0, radicals, reactions), nothing)

    def f(t: jax.Array, y: jax.Array, constants: jax.Array) -> jax.Array:
        padded = jnp.append(y, 1.0)
        rates = constants * padded[first_reactant] * padded[second_reactant]
        change = jnp.zeros_like(padded)
        change = change.at[first_reactant].add(-rates)
        change = change.at[second_reactant].add(-rates)
        change = change.at[first_product].add(rates)
        change = change.at[second_product].add(rates)
        return change[:species]

    return models.sweep(
        f,
        start=rng.uniform(0.1, 1, species),
        constants=10 ** rng.uniform(-2, 4, reactions),
        ts=np.linspace(0, 10, 11),
        floor=1e-6,
        members=members,
        seed=seed,
    )


def neural_ode(members: int = 32, seed: int = 0) -> Trainable:
    """A network that is the whole equation, so that nothing in it is slow."""
    weights = costly.random_weights([8, 256, 256, 8])

    def f(t: jax.Array, y: jax.Array, args: tuple[Weights, jax.Array]) -> jax.Array:
        layers, speed = args
        return speed[0] * costly.perceptron(layers, y)

    model = models.sweep(
        lambda t, y, speed: f(t, y, (weights, speed)),
        start=np.zeros(8),
        constants=[1.0],
        ts=np.linspace(0, 10, 11),
        floor=1.0,
        members=members,
        seed=seed,
    )
    starts = np.random.default_rng(seed).uniform(-1, 1, (members, 8))
    return Trainable(f, weights, model._replace(y0=starts))


def published_split(name: str, members: int = 64, seed: int = 0) -> Ensemble:
    """A problem of the test set with the plausible but poor split of `published.py`.

    Those splits have their constants built in, so the members differ in their start, by 1%.
    """
    f_slow, f_fast, *_ = getattr(published, name)()
    model = models.MODELS[name](members, seed)
    scales = np.random.default_rng(seed).uniform(0.99, 1.01, (members, 1))
    return Ensemble(
        f=_sum(f_slow, f_fast),
        y0=scales * model.y0,
        args=scales,
        ts=model.ts,
        floor=model.floor,
        f_slow=f_slow,
        f_fast=f_fast,
    )


def stiff_slow_term(members: int = 1, seed: int = 0) -> Ensemble:
    """`brusselator_line`, poorly split: its stiff diffusion is the slow term."""
    model = models.brusselator_line(members, seed)
    cells = model.y0.shape[-1]
    edge = jnp.array([[1.0], [3.0]])

    def diffusion(t: jax.Array, y: jax.Array, p: jax.Array) -> jax.Array:
        padded = jnp.concatenate([edge, y, edge], axis=1)
        return p[0] * (cells + 1) ** 2 * (padded[:, :-2] - 2 * y + padded[:, 2:])

    def reaction(t: jax.Array, y: jax.Array, p: jax.Array) -> jax.Array:
        u, v = y
        return jnp.stack([1 + u * u * v - 4 * u, 3 * u - u * u * v])

    return of_model(model)._replace(f_slow=diffusion, f_fast=reaction)
