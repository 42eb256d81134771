"""How far does a giant planet of uncertain mass stir an asteroid belt?

A close-in planet sets the pace of the cheap pulls of the star. The costly pulls between all pairs
change slowly. Positions are relative to the star, in a plane, and G times the star's mass is 1.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure

import mrijax

CLOSE_PLANET = 0
GIANT = 1
BELT = slice(2, None)
SOFTENING = 0.05


def star(t: Array, y: Array, masses: Array) -> Array:
    """Each body falls towards the star, and the star towards them all."""
    position, velocity = y
    field = position / (position**2).sum(axis=0, keepdims=True) ** 1.5
    return jnp.stack([velocity, -field - (field @ masses)[:, None]])


def all_pairs(t: Array, y: Array, masses: Array) -> Array:
    gaps = y[0][:, None, :] - y[0][:, :, None]
    pull = (gaps / ((gaps**2).sum(axis=0, keepdims=True) + SOFTENING**2) ** 1.5) @ masses
    return jnp.stack([jnp.zeros_like(pull), pull])


def draw_systems(members: int, asteroids: int) -> tuple[np.ndarray, np.ndarray]:
    """Circular orbits that all members share, shape (2, 2, bodies), and each member's masses."""
    rng = np.random.default_rng(0)
    radius = np.concatenate([[0.1, 5.2], np.linspace(2.1, 3.3, asteroids)])
    angle = rng.uniform(0, 2 * np.pi, len(radius))
    position = radius * np.stack([np.cos(angle), np.sin(angle)])
    velocity = radius**-0.5 * np.stack([-np.sin(angle), np.cos(angle)])
    masses = np.full((members, len(radius)), 1e-9)
    masses[:, CLOSE_PLANET] = 3e-6
    masses[:, GIANT] = 1e-3 * rng.lognormal(sigma=0.3, size=members)
    return np.stack([position, velocity]), masses


def simulate(y0: np.ndarray, masses: np.ndarray, years: float) -> mrijax.Solution:
    def run(masses: Array) -> mrijax.Solution:
        ts = np.linspace(0, 2 * np.pi * years, 121)
        return mrijax.solve(all_pairs, star, y0, ts, masses, rtol=1e-7, atol=1e-7)

    solutions = mrijax.ensemble(run)(masses)
    solutions.raise_for_status()
    return solutions


def eccentricities(y: Array) -> dict[str, Array]:
    (x, z), (vx, vz) = y[..., BELT]
    momentum = x * vz - z * vx
    radius = jnp.hypot(x, z)
    belt = jnp.hypot(momentum * vz - x / radius, -momentum * vx - z / radius)
    return {"most eccentric asteroid": belt.max(), "mean of the belt": belt.mean()}


def draw(solutions: mrijax.Solution) -> Figure:
    figure = Figure(figsize=(7, 3.5), layout="constrained")
    axes = mrijax.plot.spread(solutions, figure.subplots(), quantity=eccentricities)
    axes.set(xlabel="t, in years / 2π", ylabel="eccentricity")
    axes.set_title("An asteroid belt under a giant of uncertain mass")
    return figure


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    solutions = simulate(*draw_systems(members=32, asteroids=30), years=20)
    print(solutions)
    Path("results").mkdir(exist_ok=True)
    draw(solutions).savefig("results/planets.png")
    print("Saved results/planets.png")
