"""Cox and Matthews' exponential Runge-Kutta method, written for one problem as an expert would."""

import jax
import jax.numpy as jnp
import numpy as np

from experiments.bench.equations import Ensemble
from experiments.bench.solvers import Counts, Solver

State = tuple[jax.Array, jax.Array]


def member(ensemble: Ensemble) -> Solver:
    """For a diagonal, linear `f_fast` and evenly spaced saves.

    The tolerance only sets the number of steps. The weights are Kassam and Trefethen's means over
    a circle, which avoid the cancellation near zero.
    """
    nonlinear = ensemble.f_slow
    linear = ensemble.f_fast
    assert nonlinear is not None and linear is not None
    circle = np.exp(1j * np.pi * (np.arange(16) + 0.5) / 16)

    def solve(
        y0: jax.Array, args: jax.Array, ts: jax.Array, tolerance: jax.Array
    ) -> tuple[jax.Array, Counts]:
        steps = jnp.ceil(tolerance**-0.25).astype(int)
        h = (ts[1] - ts[0]) / steps
        rate = h * linear(ts[0], jnp.ones_like(y0), args)
        whole = jnp.exp(rate)
        half = jnp.exp(rate / 2)
        z = rate[..., None] + circle
        e = jnp.exp(z)

        def weight(function: jax.Array) -> jax.Array:
            return h * function.real.mean(-1)

        stage = weight((jnp.exp(z / 2) - 1) / z)
        first = weight((-4 - z + e * (4 - 3 * z + z * z)) / z**3)
        middle = weight((2 + z + e * (z - 2)) / z**3)
        last = weight((e * (4 - z) - 4 - 3 * z - z * z) / z**3)

        def step(_: jax.Array, state: State) -> State:
            t, y = state
            at_y = nonlinear(t, y, args)
            a = half * y + stage * at_y
            at_a = nonlinear(t + h / 2, a, args)
            at_b = nonlinear(t + h / 2, half * y + stage * at_a, args)
            at_c = nonlinear(t + h, half * a + stage * (2 * at_b - at_y), args)
            return t + h, whole * y + first * at_y + 2 * middle * (at_a + at_b) + last * at_c

        def to_next_save(y: jax.Array, t: jax.Array) -> State:
            _, y = jax.lax.fori_loop(0, steps, step, (t, y))
            return y, y

        _, ys = jax.lax.scan(to_next_save, y0, ts[:-1])
        return jnp.concatenate([y0[None], ys]), {"steps": steps * len(ys)}

    return solve
