"""An equation in one function, with no costly part, is solved at a single rate."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mrijax
from mrijax import Status
from tests.equations import TIGHT

TS = np.array([0, 0.3, 0.3, 1.1, 2])


def logistic(t, y, rate):
    return rate * y * (1 - y)


def exact(t, rate=3.0, y0=0.1):
    return 1 / (1 + (1 / y0 - 1) * jnp.exp(-rate * t))


def relaxation(t, y, k):
    """y = cos(t) from y = 1, however stiff."""
    return -k * (y**3 - jnp.cos(t) ** 3) - jnp.sin(t)


def methods_of(solution):
    return next(line for line in str(solution).splitlines() if "methods" in line)


@pytest.mark.parametrize("ts", [TS, -TS], ids=["forwards", "backwards"])
def test_one_function_is_solved_in_one_pass(ts):
    solution = mrijax.integrate(logistic, 0.1, ts, 3.0, **TIGHT)
    np.testing.assert_allclose(solution.ys, exact(ts), atol=1e-7)
    stats = solution.stats
    assert (stats.slow_evals, stats.fast_solves, stats.steps) == (0, 1, stats.fast_steps)
    assert "single-rate" in methods_of(solution)


def test_none_for_either_term_is_the_same_solve():
    expected = mrijax.integrate(logistic, 0.1, TS, 3.0, **TIGHT).ys
    for terms in ((None, logistic), (logistic, None)):
        np.testing.assert_array_equal(mrijax.solve(*terms, 0.1, TS, 3.0, **TIGHT).ys, expected)


def test_solve_with_one_function_points_to_integrate():
    for arguments in ((0.1, TS), (0.1, TS, 3.0), (jnp.ones(2), TS, None)):
        with pytest.raises(TypeError, match=r"mrijax\.integrate\(f, y0, ts, args\)"):
            mrijax.solve(logistic, *arguments)
    with pytest.raises(TypeError, match="both None"):
        mrijax.solve(None, None, 0.1, TS)
    with pytest.raises(TypeError, match="`f`"):
        mrijax.integrate(0.1, TS, 3.0)
    with pytest.raises(TypeError, match="rtoll"):
        mrijax.integrate(logistic, 0.1, TS, 3.0, rtoll=1e-3)


def test_max_steps_and_max_step_speak_of_the_single_rate_steps():
    def run(**options):
        return mrijax.integrate(logistic, 0.1, TS, 3.0, **TIGHT, **options)

    cut_off = run(max_steps=5)
    assert cut_off.status == Status.MAX_STEPS
    assert cut_off.stats.steps + cut_off.stats.rejected_steps == 5
    assert cut_off.y_final == pytest.approx(float(exact(cut_off.t_final)), abs=1e-7)
    assert np.isnan(cut_off.ys[-1])
    assert run(max_step=0.01).stats.steps >= 200


def test_a_small_budget_of_fast_steps_only_makes_more_windows():
    solution = mrijax.integrate(logistic, 0.1, TS, 3.0, max_fast_steps=3, **TIGHT)
    np.testing.assert_allclose(solution.ys, exact(TS), atol=1e-7)
    assert solution.stats.fast_solves > 5


def test_a_member_that_blows_up_fails_alone_and_where_it_should():
    starts = jnp.array([0.5, 2, -1, jnp.nan])
    found = jax.vmap(lambda y0: mrijax.integrate(lambda t, y, _: y * y, y0, [0, 1], **TIGHT))(
        starts
    )
    assert found.success.tolist() == [True, False, True, False]
    np.testing.assert_allclose(found.y_final[::2], [1, -0.5], rtol=1e-6)
    assert found.t_final[1] == pytest.approx(0.5, abs=1e-6)
    assert found.stats.fast_evals[1] < 200_000


def test_the_history_holds_each_step_of_a_stiff_solve():
    solution = mrijax.integrate(relaxation, 1.0, [0, 1], 1e7, history=500)
    assert solution.y_final == pytest.approx(np.cos(1), abs=1e-5)
    steps = int(solution.stats.steps)
    assert steps < 500
    np.testing.assert_allclose(np.cumsum(solution.history.H[:steps]), solution.history.t[:steps])
    assert solution.history.t[steps - 1] == 1 and np.isnan(solution.history.t[steps])


def test_events_impulses_and_stops_have_their_derivatives():
    """A store is fed until t = 1, gets a dose at t = 0.5, and ends when it has drained to 0.1."""

    def f(t, y, k):
        return jnp.where(t < 1, 2.0, 0) - k * y

    def emptied(k):
        return mrijax.integrate(
            f,
            0.0,
            [0, 20],
            k,
            stops=[1.0],
            impulses=mrijax.Impulses([0.5], lambda i, t, y, k: y + 1),
            event=mrijax.Event(lambda t, y, k: y - 0.1, direction=-1),
            **TIGHT,
        ).t_final

    def closed_form(k):
        return 1 + jnp.log((2 / k * (1 - jnp.exp(-k)) + jnp.exp(-k / 2)) / 0.1) / k

    found = jax.value_and_grad(emptied)(0.7)
    np.testing.assert_allclose(found, jax.value_and_grad(closed_form)(0.7), rtol=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"fast_method": "Rodas4"},
        {"fast_method": "ESDIRK43"},
        {"method": "Adams"},
        {"method": "ERK45a"},
        {"controller": mrijax.HTol()},
        {"controller": mrijax.ConstantConstant()},
        {"controller": mrijax.FixedStep(0.1, 10)},
    ],
    ids=["Rodas4", "ESDIRK43", "Adams", "ERK45a", "HTol", "H-M", "fixed"],
)
@pytest.mark.quick("Adams", "fixed")
def test_a_named_method_or_controller_is_obeyed(options):
    solution = mrijax.integrate(logistic, 0.1, TS, 3.0, **TIGHT, **options)
    np.testing.assert_allclose(solution.ys, exact(TS), atol=2e-6)
    if isinstance(options.get("controller"), mrijax.FixedStep):
        assert solution.stats.steps == 20
    elif "controller" not in options:
        assert next(iter(options.values()))[:5] in methods_of(solution)


@pytest.mark.exhaustive
def test_a_complex_pytree_in_float32():
    def f(t, y, _):
        return {"z": -1j * y["x"].astype(y["z"].dtype) * y["z"], "x": -y["x"]}

    y0 = {"z": jnp.complex64(1), "x": jnp.float32(20)}
    solution = mrijax.integrate(f, y0, TS)
    assert solution.ys["z"].dtype == jnp.complex64
    np.testing.assert_allclose(solution.ys["z"], np.exp(-20j * -np.expm1(-TS)), atol=2e-3)
