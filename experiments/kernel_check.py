"""Solve one batch in the kernel on this machine, and compare it with a closed form.

`make arm` runs this under emulation, which is some thirty times slower, so one solve must cover
much. It has explicit and stiff members, a linear solve, calls of the maths library, a member that
fails, and lanes that are left over.
"""

import platform

import jax
import jax.numpy as jnp
import numpy as np

import mrijax

TS = np.linspace(0, 2, 5)


def f(t: jax.Array, y: jax.Array, stiffness: jax.Array) -> jax.Array:
    """Pulls the state towards (sin t, exp(-t)), which solves the equation at any stiffness."""
    first_gap = y[0] - jnp.sin(t)
    second_gap = jnp.log(y[1]) + t
    return jnp.array([jnp.cos(t) - stiffness * (first_gap + second_gap), first_gap - y[1]])


def run(stiffness: jax.Array) -> mrijax.Solution:
    return mrijax.integrate(f, jnp.array([0.0, 1.0]), TS, stiffness, rtol=1e-8)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    stiffnesses = np.append(np.geomspace(1, 1e6, 10), np.nan)
    solutions = jax.device_get(mrijax.ensemble(run, schedule="kernel")(stiffnesses))
    np.testing.assert_array_equal(solutions.success, np.isfinite(stiffnesses))
    exact = np.stack([np.sin(TS), np.exp(-TS)], axis=1)
    error = np.abs(solutions.ys[:-1] - exact).max()
    np.testing.assert_array_less(error, 1e-6)
    assert solutions.stats.jacobian_evals[-2] > 0, "The stiffest member took no stiff solver."
    print(
        f"On {platform.machine()}, with JAX {jax.__version__}, the kernel's error is {error:.0e}."
    )


if __name__ == "__main__":
    main()
