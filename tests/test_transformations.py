"""Every mode and order of derivative, for every fast solver and slow family, with no option."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mrijax
from tests.equations import TIGHT

exhaustive = pytest.mark.exhaustive
POINT = np.array([0.9, 0.8, 3.0, 0.4])  # y0, the slow and the fast rate, and the event's level
TS = np.array([0, 0.02, 0.05, 0.07, 2])


def slow(t, y, args):
    return -args[0] * y**2


def half_slow(t, y, args):
    return slow(t, y, args) / 2


def linear_fast(t, y, args):
    return -args[1] * y


def general_fast(t, y, args):
    """The same term, in a form that is not seen to be linear."""
    return -args[1] * jnp.sinh(jnp.arcsinh(y))


def level(t, y, args):
    return y - args[2]


def exact(point):
    """Bernoulli's equation: 1 / y + a / k grows as exp(k t)."""
    y0, a, k, goal = point
    ys = 1 / ((1 / y0 + a / k) * jnp.exp(k * TS[1:-1]) - a / k)
    t = jnp.log((1 / goal + a / k) / (1 / y0 + a / k)) / k
    return (ys**2).sum() + t**2 + goal**3


CASES = {
    "exact": {"f_fast": linear_fast},
    "switching": {},
    "Tsitouras, ERK33a": {"fast_method": "Tsitouras", "method": "ERK33a"},
    "Rodas4, MERK43": {"fast_method": "Rodas4", "method": "MERK43"},
    "Stabilised-4, KW3": {
        "fast_method": "Stabilised-4",
        "method": "KW3",
        "controller": mrijax.FixedStep(0.004, 3),
    },
    "ESDIRK43": {"fast_method": "ESDIRK43", "method": "ERK45a"},
    "implicit": {"f_fast": linear_fast, "method": "ESDIRK46a"},
    "IMEX-SR": {"f_fast": linear_fast, "f_slow": mrijax.IMEX(half_slow, half_slow)},
    "IMEX-GARK": {
        "f_slow": mrijax.IMEX(half_slow, half_slow),
        "method": "IMEX-MRI-GARK4",
        "controller": mrijax.FixedStep(0.008, 2),
    },
    "Multirate": {"f_slow": half_slow, "f_fast": mrijax.Multirate(half_slow, linear_fast)},
}


def loss(point, case="exact"):
    options = {"f_slow": slow, "f_fast": general_fast, "event": level} | TIGHT | CASES[case]
    solution = mrijax.solve(y0=point[0], ts=TS, args=point[1:], **options)
    return (solution.ys[1:-1] ** 2).sum() + solution.t_final**2 + solution.y_final**3


def check(derivative, case="exact"):
    found = derivative(lambda point: loss(point, case))(POINT)
    np.testing.assert_allclose(found, derivative(exact)(POINT), rtol=5e-5, atol=1e-5)


def cases(*quick):
    return [pytest.param(name, marks=() if name in quick else exhaustive) for name in CASES]


@pytest.mark.parametrize("case", cases("exact", "switching", "Rodas4, MERK43"))
@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.grad])
@pytest.mark.quick("jacfwd-Rodas4, MERK43", "grad-exact")
def test_first_derivatives(derivative, case):
    check(derivative, case)


@pytest.mark.parametrize("case", cases("exact"))
@pytest.mark.exhaustive
def test_hessian(case):
    check(jax.hessian, case)


def twice(outer, inner):
    return lambda f: outer(inner(f))


@pytest.mark.parametrize(
    "derivative",
    [
        twice(jax.jacfwd, jax.jacfwd),
        pytest.param(twice(jax.jacrev, jax.jacfwd), marks=exhaustive),
        pytest.param(twice(jax.jacrev, jax.jacrev), marks=exhaustive),
    ],
    ids=["forward-forward", "reverse-forward", "reverse-reverse"],
)
@pytest.mark.quick("forward-forward")
def test_the_other_second_derivatives(derivative):
    check(derivative)


@pytest.mark.exhaustive
def test_a_linearised_solve_is_linear_and_transposes_to_the_gradient():
    value, tangent = jax.linearize(jax.jit(loss), POINT)
    assert float(value) == pytest.approx(float(loss(POINT)), rel=1e-14)
    tangent, (u, v) = jax.jit(tangent), np.random.default_rng(0).normal(size=(2, 4))
    np.testing.assert_allclose(tangent(1e-9 * u + v), 1e-9 * tangent(u) + tangent(v), rtol=1e-12)
    gradient = jax.linear_transpose(tangent, POINT)(1.0)[0]
    np.testing.assert_allclose(gradient @ u, tangent(u), rtol=1e-6)


def final(k, **options):
    return mrijax.solve(
        lambda t, y, k: -y, lambda t, y, k: -k * y, 1.0, [0, 1], k, **options
    ).y_final


@pytest.mark.parametrize(
    "slopes",
    [
        lambda ks: jax.vmap(jax.grad(final))(ks),
        lambda ks: jax.grad(lambda ks: jax.jit(mrijax.ensemble(final))(ks).sum())(ks),
        lambda ks: jnp.diag(jax.jacfwd(jax.jit(jax.vmap(final)))(ks)),
        lambda ks: mrijax.ensemble(jax.jacfwd(lambda k: final(k, autodiff="reverse")))(ks),
        lambda ks: jax.grad(lambda ks: jax.lax.map(jax.checkpoint(final), ks).sum())(ks),
    ],
    ids=["vmap-grad", "grad-ensemble", "jacfwd-vmap", "ensemble-jacfwd", "grad-scan"],
)
def test_derivatives_and_batches_in_any_order(slopes):
    ks = jnp.array([0.5, 2.0])
    np.testing.assert_allclose(slopes(ks), -np.exp(-1 - ks), rtol=1e-5)


@exhaustive
def test_a_hessian_at_an_exact_fit():
    """The cotangent is zero there, and its tangent is not."""
    target = final(2.0)
    assert jax.hessian(lambda k: (final(k) - target) ** 2)(2.0) == pytest.approx(
        2 * np.exp(-6), 1e-4
    )


def test_a_third_derivative_by_time_is_refused():
    def at(end):
        return mrijax.solve(slow, linear_fast, 1.0, jnp.stack([0, end]), (1.0, 1.0)).y_final

    def along(f):
        return lambda end: jax.jvp(f, (end,), (1.0,))[1]

    with pytest.raises(NotImplementedError, match="first and second derivatives only"):
        jax.jit(along(along(along(at)))).lower(1.0)


@jax.custom_vjp
def opaque_square(y):
    return y * y


opaque_square.defvjp(lambda y: (y * y, y), lambda y, cotangent: (2 * y * cotangent,))


@pytest.mark.exhaustive
def test_a_gradient_through_terms_with_only_a_reverse_rule():
    def term(t, y, p):
        return p * opaque_square(y) / 2

    slope = jax.grad(lambda p: mrijax.solve(term, term, 0.5, [0, 1], p, **TIGHT).y_final)(1.0)
    assert slope == pytest.approx(1, rel=1e-5)


@pytest.mark.exhaustive
def test_a_derivative_that_its_steps_cannot_reach_is_nan():
    """At rest the solution needs a few steps, and its derivative thousands."""

    def at_rest(a):
        terms = lambda t, y, a: a * jnp.sin(300 * t), lambda t, y, a: -y  # noqa: E731
        return mrijax.solve(*terms, 0.0, [0, 10], a, max_steps=100).y_final

    value, slope = jax.value_and_grad(at_rest)(0.0)
    assert value == 0 and np.isnan(slope) and np.isnan(jax.jacfwd(at_rest)(0.0))
