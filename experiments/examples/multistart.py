"""Fit the six rates of Boehm's STAT5 model from many starts, spread over ten decades.

Most starts end in a local minimum, and some are so far out that their solves fail. Each start is a
member of one ensemble, and runs Levenberg and Marquardt's method on the logarithms of the rates.
"""

from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp

import mrijax
from experiments.models import boehm

MODEL = boehm(members=1)
TRUE_RATES = MODEL.args[0]
NOISE = 1.0  # in percentage points
DECADES = 5.0  # Each rate lies between 1e-5 and 1e5.
# Near the true rates a solve takes under half as many steps. A fit cannot afford to follow every
# wild guess to its end, so a solve that needs more counts as failed.
MAX_STEPS = 150
# The first damping, and the factors by which it changes after a good and after a bad update.
FIRST_DAMPING = 100.0
RELIEF = 0.3
CAUTION = 5.0


def observables(t: Array, y: Array, rates: Array) -> Array:
    """In the cytoplasm, the percentages of A and of B that are active, and that of A in all."""
    A, B, AB, AA, BB = y[:5]
    active_a = AB + 2 * AA
    active_b = AB + 2 * BB
    all_a = A + active_a
    all_b = B + active_b
    return 100 * jnp.stack([active_a / all_a, active_b / all_b, all_a / (all_a + all_b)])


def observe(noise: float) -> np.ndarray:
    """The observables at the model's times, with noise. They come from SciPy."""
    f = jax.jit(MODEL.f)
    span = MODEL.ts[0], MODEL.ts[-1]
    states = solve_ivp(
        f, span, MODEL.y0[0], "Radau", MODEL.ts, args=(TRUE_RATES,), rtol=1e-8, atol=1e-10
    ).y.T
    clean = jax.vmap(observables, (0, 0, None))(jnp.asarray(MODEL.ts), states, TRUE_RATES)
    return np.asarray(clean) + noise * np.random.default_rng(0).normal(size=clean.shape)


def predict(exponents: Array, ts: np.ndarray) -> Array:
    """The observables, which are NaN from where a solve has failed."""
    rates = 10**exponents
    return mrijax.integrate(
        MODEL.f, MODEL.y0[0], ts, rates, rtol=1e-5, atol=1e-7, save=observables, max_steps=MAX_STEPS
    ).ys


class Fit(NamedTuple):
    """The best point that one start has found so far."""

    exponents: Array  # of ten, for each rate
    misfit: Array  # the root mean square of the residuals; infinite if no solve has succeeded
    residuals: Array
    jacobian: Array


def evaluate(exponents: Array, data: Array) -> Fit:
    """The residuals and their Jacobian. Forward mode suits so few parameters."""

    def residuals_twice(exponents: Array) -> tuple[Array, Array]:
        residuals = (predict(exponents, MODEL.ts) - data).ravel()
        return residuals, residuals

    jacobian, residuals = jax.jacfwd(residuals_twice, has_aux=True)(exponents)
    # A point whose solve has failed is worse than any other, so the fit steps back from it.
    is_usable = jnp.isfinite(residuals).all() & jnp.isfinite(jacobian).all()
    misfit = jnp.where(is_usable, jnp.sqrt(jnp.mean(residuals**2)), jnp.inf)
    return Fit(exponents, misfit, residuals, jacobian)


def fit_from(start: Array, data: Array, updates: int) -> Fit:
    """The fit from one start. If the start itself fails, its misfit stays infinite."""

    def update(now: tuple[Fit, Array], _: None) -> tuple[tuple[Fit, Array], None]:
        best, damping = now
        matrix = best.jacobian.T @ best.jacobian + damping * jnp.eye(len(start))
        step = jnp.linalg.solve(matrix, -best.jacobian.T @ best.residuals)
        trial = evaluate(jnp.clip(best.exponents + step, -DECADES, DECADES), data)
        is_better = trial.misfit < best.misfit
        best = jax.tree.map(lambda new, old: jnp.where(is_better, new, old), trial, best)
        return (best, damping * jnp.where(is_better, RELIEF, CAUTION)), None

    # With no slope to follow yet, the first update evaluates the start itself.
    unknown = Fit(
        start, jnp.array(np.inf), jnp.zeros(data.size), jnp.zeros((data.size, len(start)))
    )
    (best, _), _ = lax.scan(update, (unknown, jnp.array(FIRST_DAMPING)), length=updates)
    return best


def draw_starts(count: int) -> np.ndarray:
    return np.random.default_rng(1).uniform(-DECADES, DECADES, (count, len(TRUE_RATES)))


def fit(starts: np.ndarray, data: np.ndarray, updates: int) -> Fit:
    """The fit from each start."""
    return mrijax.ensemble(lambda start: fit_from(start, jnp.asarray(data), updates))(starts)


def draw(data: np.ndarray, fits: Fit) -> Figure:
    figure = Figure(figsize=(9, 3.5), layout="constrained")
    ranking, curves = figure.subplots(1, 2)
    misfits = np.sort(fits.misfit)
    failed = np.isinf(misfits).sum()
    ranking.semilogy(misfits, ".")
    ranking.axhline(NOISE, color="black", linestyle=":", label="noise")
    ranking.set(xlabel="start, from best to worst", ylabel="misfit")
    ranking.set_title(f"{failed} of {len(misfits)} starts failed")
    ranking.legend()
    fitted = data + np.reshape(fits.residuals[np.argmin(fits.misfit)], data.shape)
    for column, name in enumerate(["active A", "active B", "A's share"]):
        (line,) = curves.plot(MODEL.ts, fitted[:, column], label=name)
        curves.plot(MODEL.ts, data[:, column], ".", color=line.get_color())
    curves.set(xlabel="t, in minutes", ylabel="percent", title="The best fit")
    curves.legend()
    return figure


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    data = observe(NOISE)
    fits = fit(draw_starts(128), data, updates=80)
    best = np.argmin(fits.misfit)
    print(f"Starts whose solve failed: {np.isinf(fits.misfit).sum()} of {len(fits.misfit)}.")
    print(f"Starts that reached the noise: {(fits.misfit < 1.1 * NOISE).sum()}.")
    print(f"Best misfit: {fits.misfit[best]:.2f}, with noise of {NOISE}.")
    print("Its rates:     ", *(f"{rate:9.3g}" for rate in 10 ** fits.exponents[best]))
    print("The true rates:", *(f"{rate:9.3g}" for rate in TRUE_RATES))
    Path("results").mkdir(exist_ok=True)
    draw(data, fits).savefig("results/multistart.png")
    print("Saved results/multistart.png")
