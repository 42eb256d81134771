"""No tuning of the compiled loops breaks a valid f."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mrijax
from mrijax._jax.plain import plain_xla

# Each is a roundabout way to write y, for a state that rises along its axis.
IDENTITIES = {
    "sort": lambda y: jnp.sort(y[::-1]),
    "scatter": lambda y: jnp.zeros_like(y).at[jnp.arange(len(y))[::-1]].add(y[::-1]),
    "fft": lambda y: jnp.fft.irfft(jnp.fft.rfft(y), len(y)),
    "solve": lambda y: jnp.linalg.solve((y[0] + 1) * jnp.eye(len(y)), (y[0] + 1) * y),
    "matmul": lambda y: (jnp.outer(y, y) @ jnp.outer(y, y))[0] / (y[0] * (y @ y)),
    "large sum": lambda y: (y[:, None] * jnp.linspace(0, 2, 600)[None] * y[0]).mean(axis=1) / y[0],
    "gather": lambda y: y[jnp.argmin(y) + jnp.arange(len(y))],
    "constant": lambda y: jnp.where(True, y, jnp.cumsum(y)),
}


@pytest.fixture(params=["kernel", pytest.param("XLA", marks=pytest.mark.exhaustive)])
def backend(request):
    with plain_xla(request.param == "XLA"):
        yield


@pytest.mark.parametrize("name", IDENTITIES)
@pytest.mark.quick("kernel-scatter", "kernel-gather", "kernel-sort")
def test_library_calls_in_both_terms(name, backend):
    def f(t, y, args):
        return -IDENTITIES[name](y)

    y0s = np.arange(1.0, 17).reshape(2, 8)
    ys = jax.vmap(lambda y0: mrijax.solve(f, f, y0, [0, 1], fast_method="Zonneveld").ys)(y0s)
    np.testing.assert_allclose(ys[:, -1], y0s * np.exp(-2), rtol=1e-5)


@pytest.mark.parametrize("size", [33, 4095, 4096, 40_000])
@pytest.mark.quick("kernel-33")
def test_states_on_either_side_of_each_size_limit(size, backend):
    terms = lambda t, y, _: -y, lambda t, y, _: jnp.ones_like(y)  # noqa: E731
    solution = mrijax.solve(*terms, np.zeros(size), [0, 1], fast_method="Zonneveld")
    np.testing.assert_allclose(solution.y_final, 1 - np.exp(-1), rtol=1e-5)


def test_the_hint_can_be_turned_off(monkeypatch):
    def has_hint():
        terms = lambda t, y, _: -y, lambda t, y, _: -y  # noqa: E731
        with plain_xla(True):
            lowered = jax.jit(lambda y0: mrijax.solve(*terms, y0, [0, 1]).ys).trace(np.ones(3))
        return "xla_cpu_small_call" in lowered.lower(lowering_platforms=("cpu",)).as_text()

    assert has_hint()
    monkeypatch.setenv("MRIJAX_XLA_HINTS", "0")
    assert not has_hint()
