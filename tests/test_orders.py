"""Every table converges at its published order, and its embedding sees the error."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mrijax
from mrijax.problems import kpr
from tests.equations import linear, zero

KPR = kpr()
END = np.pi / 2

# (order, embedded order), from the papers that each table's `source` names.
ORDERS = {
    "Forward-Euler": (1, None),
    "Ralston2": (2, 1),
    "KW3": (3, None),
    "ERK22a": (2, 1),
    "ERK22b": (2, 1),
    "ERK33a": (3, 2),
    "Ralston3": (3, 2),
    "ERK45a": (4, 3),
    "ERK45a-FishReynolds": (4, 3),
    "EXP-ARS222": (2, None),
    "EXP-GKC21": (2, 1),
    "Backward-Euler": (1, None),
    "IRK21a": (2, 1),
    "Implicit-Midpoint": (2, None),
    "ESDIRK34a": (3, 2),
    "ESDIRK46a": (4, 3),
    "IMEX-MRI-GARK-Euler": (1, None),
    "IMEX-MRI-GARK-Trapezoidal": (2, None),
    "IMEX-MRI-GARK-Midpoint": (2, None),
    "IMEX-MRI-GARK3a": (3, None),
    "IMEX-MRI-GARK3b": (3, None),
    "IMEX-MRI-GARK4": (4, None),
    "IMEX-MRI-GARK-ARS222": (2, None),
    "IMEX-MRI-GARK-GKC21": (2, 1),
    "IMEX-MRI-SR21": (2, 1),
    "IMEX-MRI-SR32": (3, 2),
    "IMEX-MRI-SR43": (4, 3),
    "MERK21": (2, 1),
    "MERK32": (3, 2),
    "MERK43": (4, 3),
    "MERK54": (5, 4),
}
FAST_ORDERS = {
    "Heun-Euler": (2, 1),
    "Ralston-3-stage": (2, 1),
    "Bogacki-Shampine": (3, 2),
    "Zonneveld": (4, 3),
    "Sofroniou-Spaletta": (4, 3),
    "Dormand-Prince": (5, 4),
    "Tsitouras": (5, 4),
    "Verner-8-stage": (6, 5),
    "Verner-9-stage": (6, 5),
    "Prince-Dormand": (8, 7),
    "Stabilised-3": (3, 2),
    "Stabilised-4": (4, 3),
    "ESDIRK32": (3, 2),
    "ESDIRK43": (4, 3),
    "Rodas4": (4, 3),
    "Rodas5P": (5, 4),
}


def kpr_explicit(t, y, args):
    # Without the second term the implicit part would vanish on the solution, and hide its errors.
    return jnp.stack([0.0, -jnp.sin(t) / (2 * y[1]) + y[1] * jnp.cos(2 * t) / 2])


def kpr_implicit(t, y, args):
    return KPR.f_slow(t, y, args) - kpr_explicit(t, y, args)


def kpr_exact(t):
    return jnp.sqrt(jnp.stack([3 + jnp.cos(20 * t), 2 + jnp.cos(t)]))


def test_every_table_is_listed_here():
    assert {mrijax.coupling_table(name).name for name in ORDERS} == set(mrijax.method_names())
    assert {mrijax.butcher_table(x).name for x in FAST_ORDERS} == set(mrijax.fast_method_names())


@pytest.mark.parametrize("method", ORDERS)
def test_order_of_each_method_and_embedding(method):
    f_slow = mrijax.IMEX(kpr_explicit, kpr_implicit) if "IMEX" in method else KPR.f_slow
    options = {"method": method, "fast_method": "Zonneveld", "rtol": 1e-13, "atol": 1e-13}

    @jax.jit
    def largest_error(steps, embedded):
        def advance(i, carry):
            H = END / steps.astype(float)
            t = i.astype(float) * H
            result = mrijax.step(f_slow, KPR.f_fast, carry[0], t, H, H / 5e-5, **options)
            y = result.y
            if result.y_embedded is not None:
                y = jnp.where(embedded, result.y_embedded, y)
            return y, jnp.maximum(carry[1], jnp.abs(y - kpr_exact(t + H)).max())

        return jax.lax.fori_loop(0, steps, advance, (KPR.y0, 0.0))[1]

    table = mrijax.coupling_table(method)
    assert (table.order, table.embedded_order) == ORDERS[method]
    for embedded, order in zip((False, True), ORDERS[method], strict=True):
        if order is not None:
            steps = 64 if order == 5 else 256
            measured = np.log2(largest_error(steps, embedded) / largest_error(2 * steps, embedded))
            assert measured == pytest.approx(order, abs=0.25 if method == "MERK54" else 0.1)


def forced_spiral(t, y, args):
    """Solved by exp(i (t + sin t)) from 1."""
    return 1j * y * (abs(y) ** 2 + jnp.cos(t)).astype(y.dtype)


@pytest.mark.parametrize("fast_method", FAST_ORDERS)
def test_order_of_each_fast_pair_and_embedding(fast_method):
    order, embedded_order = FAST_ORDERS[fast_method]
    H, t = {8: 0.2, 6: 0.08, 5: 0.02}.get(order, 0.01), 0.5
    options = {"method": "Forward-Euler", "fast_method": fast_method, "rtol": 0, "atol": 1e-15}

    def local_errors(h):
        start, end = (np.exp(1j * (x + np.sin(x))) for x in (t, t + h))
        result = mrijax.step(zero, forced_spiral, start, t, h, 1, **options)
        return np.array([abs(result.y - end), result.fast_error])

    measured, finer = (np.log2(local_errors(2 * h) / local_errors(h)) - 1 for h in (H, H / 4))
    # A pair with tiny leading error terms shows more than its order at these steps.
    assert order - 0.2 < measured[0] < order + 1.7
    assert embedded_order - 0.2 < finer[1] < embedded_order + (1 if order == 8 else 0.3)


@pytest.mark.parametrize("method", [name for name, orders in ORDERS.items() if orders[1]])
def test_error_falls_with_the_tolerance_whichever_term_is_present(method):
    for rates in ((-1.0, -2.0), (-1.0, 0.0), (0.0, -2.0)):
        loose, tight = (
            linear(rates, method=method, fast_method="Zonneveld", rtol=tol, atol=tol)
            for tol in (1e-4, 1e-8)
        )
        errors = [abs(one.ys[-1] - np.exp(sum(rates))) for one in (loose, tight)]
        if method == "ERK45a-FishReynolds" and rates[1] == 0:
            # The paper's embedding cannot see purely slow error, and nor can its controllers.
            blind = linear(rates, method=method, controller=mrijax.ConstantConstant())
            assert abs(blind.ys[-1] - np.exp(-1)) > 1e-6 > errors[1]
        elif method != "ERK45a-FishReynolds":
            # With no slow term, the bound on blind steps may hold the loose solve far below 1e-4.
            assert errors[1] < 1e-7 and errors[1] < max(errors[0] / 30, 1e-9 * (rates[0] == 0))
