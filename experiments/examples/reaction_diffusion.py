"""At what feed rate does a ring of reacting chemicals break into stripes?

The Brusselator's kinetics are local and fast. Diffusion is stiff and couples the whole ring, so it
is the slow term, under an implicit method.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure

import mrijax

SOURCE = 2.0
RELAXATION_TIME = 1e-3
DIFFUSIVITIES = np.array([[1.0], [8.0], [0.0]])
SPACING = 0.47
# Linear theory, with instant relaxation, has the uniform state unstable above this feed.
TURING_FEED = (1 + SOURCE * np.sqrt(DIFFUSIVITIES[0, 0] / DIFFUSIVITIES[1, 0])) ** 2


def diffusion(t: Array, y: Array, feed: Array) -> Array:
    return DIFFUSIVITIES * (jnp.roll(y, 1, axis=1) - 2 * y + jnp.roll(y, -1, axis=1)) / SPACING**2


def reaction(t: Array, y: Array, feed: Array) -> Array:
    u, v, w = y
    conversion = u * u * v - u * w
    return jnp.stack([SOURCE - u + conversion, -conversion, (feed - w) / RELAXATION_TIME - u * w])


def simulate(feeds: np.ndarray, cells: int, end: float) -> mrijax.Solution:
    ripple = 1 + 0.05 * np.random.default_rng(0).normal(size=(1, cells))

    def run(feed: Array) -> mrijax.Solution:
        y0 = jnp.array([SOURCE, feed / SOURCE, feed])[:, None] * ripple
        ts = np.linspace(0, end, 41)
        return mrijax.solve(diffusion, reaction, y0, ts, feed, rtol=1e-4, method="ESDIRK34a")

    solutions = mrijax.ensemble(run)(feeds)
    solutions.raise_for_status()
    return solutions


def draw(feeds: np.ndarray, solutions: mrijax.Solution) -> Figure:
    u = np.asarray(solutions.ys)[:, :, 0]
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    sweep, stripes = figure.subplots(1, 2)
    sweep.plot(feeds, np.ptp(u[:, -1], axis=1), marker=".", label="at the end")
    sweep.axvline(TURING_FEED, color="black", linestyle=":", label="onset in theory")
    sweep.set(xlabel="feed", ylabel="contrast of u")
    sweep.legend(loc="lower right", fontsize="small")
    extent = 0, SPACING * u.shape[-1], 0, float(solutions.t_final[-1])
    image = stripes.imshow(u[-1], origin="lower", aspect="auto", extent=extent)
    stripes.set(xlabel="x", ylabel="t", title=f"feed {feeds[-1]:g}")
    figure.colorbar(image, label="u")
    return figure


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    feeds = np.linspace(2.4, 3.6, 25)
    solutions = simulate(feeds, cells=64, end=80)
    print(solutions)
    Path("results").mkdir(exist_ok=True)
    draw(feeds, solutions).savefig("results/reaction_diffusion.png")
    print("Saved results/reaction_diffusion.png")
