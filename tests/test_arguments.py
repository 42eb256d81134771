"""Bad input raises before anything runs, and names the argument and the remedy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mrijax
from tests.equations import linear, linear_fast, linear_slow, zero

GMRES_OFF = mrijax.Newton(linear_solver="dense")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "ERK45"}, r"`method` 'ERK45'.*Did you mean 'MRI-GARK-ERK45a'"),
        ({"method": "KW3"}, r"no embedding.*FixedStep.*MERK43"),
        ({"fast_method": 5}, "`fast_method` must be a name"),
        ({"controller": mrijax.HTol}, "`controller` must be an instance"),
        ({"controller": mrijax.PIMR(k1=0.5)}, "`k1` must be 2 numbers"),
        ({"controller": mrijax.PIMR(fast_error="SA")}, "`fast_error` 'SA'.*LASA-mean"),
        ({"controller": mrijax.FixedStep(0, 1)}, "`step` must be finite and above 0"),
        ({"rtol": -1}, "`rtol` must be finite and not negative, but is -1"),
        ({"rtol": [1e-3, 1e-4]}, "`rtol` must be a scalar.*vmap"),
        ({"rtol": 0, "atol": 0}, "both zero"),
        ({"atol": np.ones(3)}, "`atol` must be a scalar or shaped like `y0`"),
        ({"norm": "l1"}, "`norm` is 'l1'"),
        ({"norm": lambda x: jnp.stack([x, x])}, "`norm` must return a scalar"),
        ({"ts": [0, 2, 1]}, "`ts` must rise or fall.*Sort"),
        ({"ts": []}, "`ts` must be a vector"),
        ({"ts": [0, np.inf]}, "`ts` must be finite"),
        ({"ts": [1e9, 1e9 + 1], "y0": np.float32(1)}, "jax_enable_x64"),
        ({"y0": "one"}, "`y0` must be an array"),
        ({"y0": np.zeros(0)}, "holds no numbers"),
        ({"y0": jnp.ones((), jnp.bfloat16)}, "Cast it to float32"),
        ({"first_step": -1}, "`first_step` must be finite and above 0"),
        ({"max_steps": 0}, "`max_steps`"),
        ({"history": 1.5}, "`history` must be a Python int"),
        ({"history": 10**10}, "560 GB.*Record fewer"),
        ({"autodiff": "adjoint"}, "`autodiff` is 'adjoint'"),
        ({"event": lambda t, y, args: y > 1}, "`event` returned bool"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        linear(**options)


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (1.0, "`f_fast` is no function.*integrate"),
        (lambda t, y: y, r"`f_fast` must be a function of \(t, y, args\)"),
        (lambda t, y, args: y[:1], r"`f_fast` returned shape \(1,\) where `y0` has \(2,\)"),
        (lambda t, y, args: {"y": y}, "`f_fast` must return a pytree like `y0`"),
        (lambda t, y, args: y.astype(complex), "Make `y0` complex"),
    ],
)
def test_bad_terms(f, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mrijax.solve(zero, f, np.ones(2), [0, 1])


def test_a_split_term_needs_an_imex_table():
    with pytest.raises(ValueError, match="no IMEX table.*IMEX-MRI-SR32"):
        mrijax.solve(mrijax.IMEX(zero, zero), zero, 1.0, [0, 1], method="ERK45a")


def test_names_are_free_of_case_and_prefix():
    assert mrijax.coupling_table("erk33") is mrijax.coupling_table("MRI-GARK-ERK33a")
    assert mrijax.butcher_table("heun_euler").name == "Heun-Euler"


def test_a_users_own_tables_work():
    midpoint = mrijax.CouplingTable(
        c=[0, 0.5, 1], omega=[[[0, 0, 0], [0.5, 0, 0], [-0.5, 1, 0]]], order=2
    )
    heun = mrijax.ButcherTable(
        A=[[0, 0], [1, 0]], b=[0.5, 0.5], b_embedded=[1, 0], c=[0, 1], order=2, embedded_order=1
    )
    options = {"method": midpoint, "fast_method": heun}
    slow, fast = (
        mrijax.step(linear_slow, linear_fast, 1.0, 0, 0.2, 2, rates, **options).y
        for rates in ((-1.0, 0.0), (0.0, -1.0))
    )
    assert slow == pytest.approx(1 - 0.2 + 0.2**2 / 2, rel=1e-14)
    assert fast == pytest.approx((1 - 0.1 + 0.1**2 / 2) ** 2, rel=1e-14)


def test_a_users_own_tables_are_checked():
    with pytest.raises(ValueError, match="omega"):
        mrijax.CouplingTable(c=[0, 0.5, 1], omega=[[[0, 0, 0], [0.4, 0, 0], [-0.5, 1, 0]]], order=2)
    with pytest.raises(ValueError, match="stated order 2"):
        mrijax.ButcherTable(
            A=[[0, 0], [1, 0]], b=[0.4, 0.6], b_embedded=[1, 0], c=[0, 1], order=2, embedded_order=1
        )


def test_results_too_large_for_any_device_are_refused():
    with pytest.raises(ValueError, match="GB.*fewer"):
        jax.eval_shape(jax.vmap(lambda y0: linear(y0=y0, history=10**6)), jnp.ones(10**4))


def test_a_jacobian_too_large_for_any_device_is_refused():
    def coupled(t, y, args):
        return y.mean() - y

    with pytest.raises(ValueError, match="160 GB.*gmres"):
        mrijax.solve(coupled, coupled, np.ones(10**5), [0, 1], method="IRK21a", newton=GMRES_OFF)
    with pytest.raises(ValueError, match="160 GB.*ESDIRK43"):
        mrijax.solve(coupled, coupled, np.ones(10**5), [0, 1], fast_method="Rodas4")


@pytest.mark.parametrize(
    ("transform", "autodiff"), [(jax.jacfwd, "reverse"), (jax.grad, "forward")]
)
def test_either_value_of_autodiff_serves_both_modes(transform, autodiff):
    slope = transform(lambda y0: linear(y0=y0, autodiff=autodiff).y_final)(1.0)
    assert slope == pytest.approx(np.exp(-3), abs=1e-7)


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({"schedule": "fast"}, (np.ones(2),), "`schedule` is 'fast'"),
        ({"chunk_size": 0}, (np.ones(2),), "`chunk_size` must be a positive int"),
        ({}, (np.ones(2), np.ones(3)), r"one number of members, but got \[2, 3\]"),
        ({}, (1.0,), "mark the argument None"),
        ({"in_axes": (0, 0)}, (np.ones(2),), "`in_axes` is"),
    ],
)
def test_bad_ensembles(options, arguments, message):
    with pytest.raises(ValueError, match=message):
        mrijax.ensemble(lambda *values: values, **options)(*arguments)


class Column:
    """As little of a pandas Series as NumPy needs."""

    def __init__(self, *values):
        self.values = values

    def __array__(self, dtype=None, copy=None):
        return np.array(self.values, dtype)


def test_anything_that_offers_an_array_serves_as_one():
    solution = mrijax.integrate(
        lambda t, y, _: -y,
        Column(1, 2),
        Column(0, 0.5, 2),
        atol=Column(1e-9, 1e-9),
        stops=Column(0.25),
    )
    np.testing.assert_allclose(solution.ys, np.outer(np.exp([0, -0.5, -2]), [1, 2]), rtol=1e-5)
