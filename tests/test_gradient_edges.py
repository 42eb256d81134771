"""Gradients at failures, events and the ends of the checkpoint tapes."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import mrijax
from tests.equations import TIGHT, blow_up, both_controllers, linear


def slow_until(t, z, args):
    p, end = args["p"], args["end"]
    return (-p + 0 * p * jnp.sqrt(end + 0.001 - t)).astype(z.dtype) * z + args["source"]


def fast_rate(t, z, args):
    return args["rate"] * z


@cache
def gradient_of(controller):
    """One compiled gradient of Re z(end) in (Re z0, p), for every test that can use it."""

    def final(z0, p, end, rate, source, max_step):
        args = {"p": p, "end": end, "rate": rate, "source": source}
        options = {"controller": controller, "max_step": max_step, **TIGHT}
        terms = slow_until, fast_rate, jax.lax.complex(z0, 0.0)
        return mrijax.solve(*terms, [0, end], args, **options).ys[-1].real

    compiled = jax.jit(jax.vmap(jax.grad(final, (0, 1))))

    def gradient(z0=1.0, p=1.0, end=1.0, rate=-2, source=0, max_step=np.inf):
        kinds = [float] * 3 + [complex] * 2 + [float]
        pairs = zip((z0, p, end, rate, source, max_step), kinds, strict=True)
        return np.array(compiled(*(np.broadcast_to(np.asarray(x, k), 2) for x, k in pairs)))

    return gradient


@both_controllers
@pytest.mark.quick("default")
def test_gradient_past_the_end(controller):
    found = gradient_of(controller)(end=[0.5, 1])[1]
    np.testing.assert_allclose(found, [-0.1115650801, -0.0497870684], atol=1e-7)


@both_controllers
def test_complex_gradient(controller):
    np.testing.assert_allclose(gradient_of(controller)(rate=-50j)[0], 0.3549911633, atol=1e-6)


@both_controllers
def test_gradient_over_an_empty_interval(controller):
    found = gradient_of(controller)(end=[0, 1])
    np.testing.assert_allclose(found, [[1, np.exp(-3)], [0, -np.exp(-3)]], atol=1e-7)


@both_controllers
def test_gradient_with_zero_error(controller):
    gradient = gradient_of(controller)
    np.testing.assert_allclose(gradient(z0=0, p=0, rate=0, source=1), [[1, 1], [-0.5, -0.5]])
    # A solution that is exactly zero has no error, so its derivative's must hold the steps.
    free, held = gradient(z0=0, max_step=[np.inf, 0.01])[0]
    assert free == pytest.approx(np.exp(-3), abs=1e-6) and held == pytest.approx(
        np.exp(-3), abs=1e-8
    )


def test_long_solves_recompute_what_the_tapes_cannot_hold():
    """70,000 slow steps in one member; thousands of fast steps to a leg in the other."""
    found = gradient_of(None)(p=[1, 0], rate=[-2, -20_000j], max_step=[1 / 70_000, np.inf])
    np.testing.assert_allclose(found[0], [np.exp(-3), np.cos(20_000)], atol=2e-6)


@pytest.mark.parametrize(
    ("controller", "schedule"),
    [(None, "lockstep"), (mrijax.ConstantConstant(), "auto")],
    ids=["default-lockstep", "H-M"],
)
@pytest.mark.quick("H-M")
def test_gradient_beside_a_failure(controller, schedule):
    run = mrijax.ensemble(
        lambda y0, p: blow_up(y0, p, controller=controller), (0, None), schedule=schedule
    )

    @jax.jit
    @jax.value_and_grad
    def loss(p, masked):
        solutions = run(np.array([0.5, 2, -1]), p)
        return jnp.where(solutions.success | ~masked, solutions.ys[:, -1], 0).sum()

    assert loss(1.0, np.True_)[1] == pytest.approx(1.25, rel=1e-5)
    assert np.isnan(loss(1.0, np.False_)[0])


@pytest.mark.parametrize("autodiff", ["reverse", "forward"])
def test_event_time_and_state(autodiff):
    """y0 exp(-(p + 2) t) meets `level` at t = ln(y0 / level) / (p + 2)."""

    def outcome(point):
        y0, p, level = point
        options = {"event": lambda t, y, _: y - level, "autodiff": autodiff}
        solution = linear((-p, -2.0), y0, (0, 0.1, 1), **options)
        return jnp.stack([solution.t_final, solution.y_final, solution.ys[1]])

    found = (jax.jacrev if autodiff == "reverse" else jax.jacfwd)(outcome)(np.array([1, 1, 0.5]))
    early = np.exp(-0.3)
    expected = [[1 / 3, -np.log(2) / 9, -2 / 3], [0, 0, 1], [early, -0.1 * early, 0]]
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.exhaustive
def test_weights_shared_by_an_ensemble_in_chunks():
    rng = np.random.default_rng(0)
    y0s, size = rng.normal(size=(5, 64)), 64

    def run(y0, matrix):
        terms = lambda t, y, _: matrix @ y, lambda t, y, _: -2 * y  # noqa: E731
        return mrijax.solve(*terms, y0, [0, 1], rtol=1e-8).y_final.sum()

    found = jax.grad(lambda m: mrijax.ensemble(run, (0, None), chunk_size=3)(y0s, m).sum())
    # A multiple of the identity commutes with every change to it.
    expected = np.exp(-3) * np.outer(np.ones(size), y0s.sum(axis=0))
    np.testing.assert_allclose(found(-np.eye(size)), expected, atol=1e-6)


@pytest.mark.exhaustive
def test_the_derivative_by_the_time_of_a_dose_into_a_stiff_exchange():
    """It starts at 60,000 times the dose, and the slow decay acts on it as it collapses."""
    decay = np.diag([-0.05, -0.04])
    exchange = 6e4 * np.array([[-1, 0.9], [1, -0.9]])
    dose = np.array([0.0, 1.0])

    def final(time):
        return mrijax.solve(
            lambda t, y, _: decay @ y,
            lambda t, y, _: exchange @ y,
            np.array([900.0, 1000.0]),
            [0, 1],
            impulses=mrijax.Impulses(time[None], lambda i, t, y, _: y + dose),
            method="ERK45a",
        ).y_final

    matrix = decay + exchange
    expected = -matrix @ expm(0.7 * matrix) @ dose
    np.testing.assert_allclose(jax.jacfwd(final)(jnp.array(0.3)), expected, rtol=1e-3)
