"""Derivatives of every family, in both modes, against closed forms and SciPy's differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import mrijax

# y0 (a real entry and a complex one), a slow parameter, a closed-over fast one, and three times.
POINT = np.array([1.0, 0.8, 0.3, 0.7, 20.0, 0.1, 0.55, 1.2])


def slow(t, x, z, p, xp=jnp):
    return -p * x**2 + xp.sin(t) + 0.1 * abs(z) ** 2, -(x + 0.0).astype(complex) * z / 2


def fast(t, x, z, omega):
    return -2 * x, -1j * (omega * (1 + 0.1 * x)).astype(complex) * z


def loss_of(xs, zs):
    return (xs**2).sum() + zs[1].real + 2 * zs[2].imag


def independent_loss(point):
    def f(t, y):
        both = slow(t, y[0].real, y[1], point[3], np), fast(t, y[0].real, y[1], point[4])
        return np.sum(both, axis=0)

    y0, ts = [point[0], point[1] + 1j * point[2]], point[5:]
    ys = solve_ivp(f, ts[::2], y0, "DOP853", ts, rtol=1e-13, atol=1e-13).y
    return loss_of(ys[0].real, ys[1])


@pytest.fixture(scope="module")
def expected():
    steps = 1e-5 * np.eye(len(POINT))
    return [(independent_loss(POINT + h) - independent_loss(POINT - h)) / 2e-5 for h in steps]


def whole_slow(t, y, args):
    return slow(t, *y, args["p"])


def half_slow(t, y, args):
    return jax.tree.map(lambda leaf: leaf / args["parts"], whole_slow(t, y, args))


CASES = {
    "explicit": {},
    "sub-cycles": {"method": "ERK33a", "controller": mrijax.PIDMR()},
    "MERK": {"method": "MERK43", "controller": mrijax.Decoupled()},
    "implicit": {"method": "ESDIRK34a", "newton": mrijax.Newton(linear_solver="gmres")},
    "IMEX-GARK": {"method": "IMEX-MRI-GARK4", "controller": mrijax.FixedStep(0.004, 2)},
    "IMEX-SR": {"method": "IMEX-MRI-SR43", "fast_method": "ESDIRK43"},
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("autodiff", ["reverse", "forward"])
@pytest.mark.quick("reverse-sub-cycles", "forward-IMEX-GARK")
def test_derivatives_in_starts_parameters_and_times(expected, case, autodiff):
    f_slow = mrijax.IMEX(half_slow, half_slow) if "IMEX" in case else whole_slow

    def loss(point):
        y0 = point[0], jax.lax.complex(point[1], point[2])
        args = {"p": point[3], "parts": 2, "label": "static"}

        def f_fast(t, y, args):
            return fast(t, *y, point[4])

        options = {"rtol": 1e-8, "atol": 1e-8, "autodiff": autodiff, **CASES[case]}
        return loss_of(*mrijax.solve(f_slow, f_fast, y0, point[5:], args, **options).ys)

    found = (jax.grad if autodiff == "reverse" else jax.jacfwd)(loss)(POINT)
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-5)
