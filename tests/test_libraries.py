"""Other JAX libraries use a solve with no option. The equation is y' = -y - k y."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mrijax

with warnings.catch_warnings():  # What they think of this release of JAX is their own affair.
    warnings.simplefilter("ignore", DeprecationWarning)
    import equinox
    import numpyro
    import optimistix
    from flax import nnx

TS = np.linspace(0, 1, 5)
DATA = np.exp(-3 * TS)


@pytest.fixture(autouse=True)
def the_promotion_that_these_libraries_need():
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def f_slow(t, y, _):
    return -y


def f_fast(t, y, k):
    return -k * y


def curve(k):
    return mrijax.solve(f_slow, f_fast, 1.0, TS, k).ys


@pytest.mark.exhaustive
def test_levenberg_marquardt_finds_the_rate():
    solver = optimistix.LevenbergMarquardt(rtol=1e-6, atol=1e-6)
    found = optimistix.least_squares(lambda k, _: curve(k) - DATA, solver, jnp.array(0.5))
    np.testing.assert_allclose(found.value, 2, rtol=1e-4)


class EquinoxTerm(equinox.Module):
    layer: equinox.nn.Linear

    def __call__(self, t, y, args):
        return self.layer(y)


def test_an_equinox_module_is_a_term():
    term = EquinoxTerm(equinox.nn.Linear(1, 1, use_bias=False, key=jax.random.key(0)))
    run = equinox.filter_grad(lambda f: mrijax.solve(f, f_fast, jnp.ones(1), TS, 2.0).y_final[0])
    gradient = equinox.filter_jit(run)(term).layer.weight
    np.testing.assert_allclose(gradient, np.exp(term.layer.weight - 2), rtol=1e-4)


@pytest.mark.exhaustive
def test_a_flax_module_goes_in_args():
    layer = nnx.Linear(1, 1, use_bias=False, param_dtype=float, rngs=nnx.Rngs(0))

    def run(layer):
        terms = (lambda t, y, layer: layer(y)), (lambda t, y, _: -2 * y)
        return mrijax.solve(*terms, jnp.ones(1), TS, layer).y_final[0]

    gradient = nnx.jit(nnx.grad(run))(layer)["kernel"][...]
    np.testing.assert_allclose(gradient, np.exp(layer.kernel[...] - 2), rtol=1e-4)


@pytest.mark.exhaustive
def test_nuts_finds_the_posterior_of_the_rate():
    noise, ks = 0.01, np.linspace(1.5, 2.5, 2001)

    def model():
        k = numpyro.sample("k", numpyro.distributions.Uniform(1, 3))
        numpyro.sample("y", numpyro.distributions.Normal(curve(k), noise), obs=DATA)

    sampler = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model), num_warmup=100, num_samples=300, progress_bar=False
    )
    sampler.run(jax.random.key(0))
    samples = sampler.get_samples()["k"]
    density = np.exp(-((np.exp(-np.outer(1 + ks, TS)) - DATA) ** 2).sum(axis=1) / (2 * noise**2))
    mean = np.average(ks, weights=density)
    spread = np.average((ks - mean) ** 2, weights=density) ** 0.5
    assert abs(samples.mean() - mean) < spread / 2
    assert samples.std() == pytest.approx(spread, rel=0.3)
