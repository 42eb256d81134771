"""The pullbacks through the stages of the fast solvers, on an equation with a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mrijax

TS = np.array([0, 0.7, 2.0])
POINT = np.array([0.8, 1.5, 0.6])  # the size of the start, of the decay and of its swing


def mixed(z):
    """Each pair of entries in a skewed basis, so that the Jacobian is not its own transpose."""
    return jnp.stack([z[0], z[1] + 3 * z[0]])


def unmixed(y):
    return jnp.stack([y[0], y[1] - 3 * y[0]])


def f(t, y, args):
    decay, swing = args
    return mixed(-(decay + swing * jnp.cos(3 * t)) * unmixed(y) ** 2)


def start_and_args(point, pairs):
    spread = np.linspace(1, 2, 2 * pairs).reshape(2, pairs)
    return point[0] * spread, (point[1] * spread**2, point[2])


def exact_loss(point, pairs):
    z0, (decay, swing) = start_and_args(point, pairs)
    ys = [mixed(1 / (1 / z0 + decay * t + swing * np.sin(3 * t) / 3)) for t in TS]
    return jnp.sin(jnp.stack(ys)).mean()


def solved_loss(point, pairs, fast_method, rtol):
    z0, args = start_and_args(point, pairs)
    solution = mrijax.integrate(
        f, mixed(z0), TS, args, fast_method=fast_method, rtol=rtol, atol=rtol
    )
    return jnp.sin(solution.ys).mean()


@pytest.mark.parametrize("pairs", [1, 40], ids=["small", "large"])
@pytest.mark.parametrize("fast_method", ["Rodas5P", "Rodas4", "Tsitouras", "Prince-Dormand"])
@pytest.mark.quick("Rodas5P-large", "Prince-Dormand-small")
def test_a_gradient_is_that_of_the_accepted_steps(fast_method, pairs):
    gradient = jax.jit(jax.grad(solved_loss), static_argnums=(1, 2))
    expected = jax.grad(exact_loss)(POINT, pairs)
    np.testing.assert_allclose(gradient(POINT, pairs, fast_method, 1e-9), expected, atol=1e-8)
    # Steps this long would show any term that the pullback had left out.
    forward = jax.jacfwd(solved_loss)(POINT, pairs, fast_method, 1e-2)
    np.testing.assert_allclose(gradient(POINT, pairs, fast_method, 1e-2), forward, rtol=1e-10)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("fast_method", "pairs"), [("Rodas5P", 1), ("Rodas4", 40), ("Tsitouras", 40)]
)
def test_a_hessian_passes_through_the_pullback(fast_method, pairs):
    found = jax.hessian(solved_loss)(POINT, pairs, fast_method, 1e-9)
    np.testing.assert_allclose(found, jax.hessian(exact_loss)(POINT, pairs), atol=1e-7)


@pytest.mark.parametrize("atol", [1e-6, 1e-14])
def test_a_zero_start_beside_a_large_one_has_its_derivative(atol):
    """The oscillator rests, and the first entry alone would allow one step across the span."""
    found = _by_start(np.array([1e3, 0, 0]), atol)
    np.testing.assert_allclose(found, [0, np.cos(100), np.sin(100)], atol=2e-4)


@jax.jit
@jax.grad
def _by_start(y0, atol):
    def pendulum(t, y, args):
        return jnp.stack([-1e-3 * y[0], 20 * y[2], -20 * jnp.sin(y[1])])

    return mrijax.integrate(pendulum, y0, [0, 5], rtol=1e-6, atol=atol).y_final[1]
