"""Gradients of whole models, against sensitivity equations that SciPy integrates."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import mrijax
from experiments import costly, models, workloads

TOLERANCES = (1e-4, 1e-6, 1e-8)


def scipy_sensitivity(f, y0, ts, args, change, method, floor):
    """The states, and their derivatives as `args` moves by `change`."""

    @jax.jit
    def rate(t, flat):
        y, sensitivity = flat.reshape(2, *y0.shape)
        both = jax.jvp(lambda y, args: f(t, y, args), (y, args), (sensitivity, change))
        return jnp.stack(both).ravel()

    options = {"jac": jax.jit(jax.jacfwd(rate, 1))} if method != "DOP853" else {}
    start = np.stack([y0, 0 * y0]).ravel()
    found = solve_ivp(
        rate, (ts[0], ts[-1]), start, method, ts, rtol=1e-10, atol=1e-9 * floor, **options
    )
    assert found.success
    return found.y.T.reshape(len(ts), 2, *y0.shape).swapaxes(0, 1)


def errors_in_tolerances(solve, f, y0, ts, args, method, floor):
    """For each tolerance, the error of a gradient in one direction, over the size of its terms.

    The loss weighs each saved entry by one over its size, so that small species count too.
    """
    rng = np.random.default_rng(0)
    change = jax.tree.map(lambda x: x * rng.uniform(-1, 1, np.shape(x)), args)
    ys, sensitivities = scipy_sensitivity(f, np.asarray(y0), ts, args, change, method, floor)
    weights = rng.uniform(-1, 1, ys.shape) / (np.abs(ys) + floor)
    terms = weights * sensitivities

    @jax.jit
    @jax.grad
    def gradient(args, rtol):
        return (weights * solve(y0, ts, args, rtol=rtol, atol=floor * rtol).ys).sum()

    errors = []
    for rtol in TOLERANCES:
        found = sum(jax.tree.leaves(jax.tree.map(np.vdot, gradient(args, rtol), change)))
        errors.append(abs(found - terms.sum()) / np.linalg.norm(terms) / rtol)
    return np.array(errors)


def errors_of_one_function(f, model, args, method):
    def solve(*arguments, **options):
        return mrijax.integrate(f, *arguments, **options)

    return errors_in_tolerances(solve, f, model.y0[0], model.ts, args, method, model.floor)


@pytest.mark.parametrize("name", ["boehm", "pollu"])
@pytest.mark.quick("boehm")
def test_gradients_of_stiff_models(name):
    model = models.MODELS[name](members=1)
    errors = errors_of_one_function(model.f, model, model.args[0], "Radau")
    assert (errors < 10).all(), errors


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("workload", "method"),
    [
        pytest.param(lambda: workloads.hybrid(members=1), "DOP853", id="hybrid"),
        pytest.param(lambda: workloads.network(members=1, nodes=32), "Radau", id="network"),
    ],
)
def test_gradients_of_split_workloads(workload, method):
    f_slow, f_fast, y0, args, ts = workload()

    def f(t, y, args):
        return f_slow(t, y, args) + f_fast(t, y, args)

    def solve(*arguments, **options):
        return mrijax.solve(f_slow, f_fast, *arguments, **options)

    errors = errors_in_tolerances(solve, f, y0[0], np.asarray(ts), args[0], method, floor=1.0)
    assert (errors < 10).all(), errors


@pytest.mark.exhaustive
def test_a_gradient_by_the_weights_of_a_costly_part():
    f, weights, model = costly.learned_trainable(members=1, mark=mrijax.slow)
    errors = errors_of_one_function(f, model, (weights, model.args[0]), "DOP853")
    # The network sets the rate of 800 radians of rotation, so the states are this far off too.
    assert (errors < [1000, 100, 100]).all(), errors


@pytest.mark.exhaustive
def test_a_gradient_by_the_weights_of_a_neural_ode():
    def f(t, y, weights):
        return costly.perceptron(weights, y)

    def solve(*arguments, **options):
        return mrijax.integrate(f, *arguments, fast_method="Tsitouras", **options)

    weights = costly.random_weights([4, 64, 64, 4])
    y0 = np.array([0.5, -1, 0.2, 0.8])
    errors = errors_in_tolerances(solve, f, y0, np.linspace(0, 5, 4), weights, "DOP853", floor=1.0)
    assert (errors < 10).all(), errors


@pytest.mark.exhaustive
def test_the_gradient_of_a_heart_cell():
    """Its rates jump at -40 mV, and SciPy crosses that only with a looser `atol`."""
    model = models.heart_cell(members=1)
    errors = errors_of_one_function(model.f, model._replace(floor=1.0), model.args[0], "LSODA")
    # At the tightest tolerance, small changes to the steps scatter the error between 6 and 13.
    assert (errors < [10, 10, 20]).all(), errors
