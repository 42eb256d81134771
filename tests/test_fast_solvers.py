"""With no options, the fast solver fits the fast term."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import mrijax
from mrijax._fast.contract import FastSolver, Trial, Work
from mrijax.problems import brusselator
from tests.equations import TIGHT, zero

TS = np.linspace(0, 2, 5)


def used(solution):
    return {name for name in solution.history.fast_method if name}


def decay(t, y, args):
    return jax.tree.map(lambda leaf: -leaf, y)


LINEAR = {
    "diagonal": np.diag([-1e8, -3, 0]),
    "oscillator": np.array([[0, 1, 0], [-900, -0.1, 0], [0, 0, -2]]),
    "reads a slow entry": np.array([[-1e4, 0, 1e4], [0, 0, 0], [0, 0, 0]]),
    "defective": np.array([[-5, 1, 0], [0, -5, 2], [0, 0, 0]]),
}


@pytest.mark.parametrize("name", LINEAR)
def test_a_small_affine_term_is_solved_exactly(name):
    matrix, source = LINEAR[name].astype(float), np.array([1.0, 0, 0])
    solution = mrijax.solve(decay, lambda t, y, _: matrix @ y + source, np.ones(3), TS, history=200)
    whole = np.block([[matrix - np.eye(3), source[:, None]], [np.zeros((1, 4))]])
    expected = [(expm(t * whole) @ np.ones(4))[:3] for t in TS]
    np.testing.assert_allclose(solution.ys, expected, rtol=2e-4, atol=2e-5)
    assert used(solution) == {"exact"} and "exact (fast)" in str(solution)


def test_a_complex_diagonal_term_in_a_pytree_is_solved_exactly():
    def turn(t, y, rates):
        return {"z": rates * y["z"], "x": jnp.zeros_like(y["x"])}

    rates, y0 = np.array([1e5j, -1e6 + 3j]), {"z": np.ones(2, complex), "x": np.ones(3)}
    solution = mrijax.solve(decay, turn, y0, [0, 1e-3], rates, history=500, **TIGHT)
    np.testing.assert_allclose(solution.y_final["z"], np.exp((rates - 1) * 1e-3), atol=1e-6)
    assert used(solution) == {"exact"}


@pytest.mark.parametrize(
    "term",
    [
        lambda t, y, i: -5 * jnp.clip(y, 0, 0.5),
        lambda t, y, i: -5 * (1 + t) * y,
        lambda t, y, i: jnp.zeros_like(y).at[i].set(-5 * y[2 - i]),
    ],
    ids=["clip", "time", "traced index"],
)
def test_a_term_that_only_looks_linear_takes_the_general_path(term):
    index, y0 = jnp.array(0), np.array([1.0, 2, 3])
    solution = mrijax.solve(decay, term, y0, [0, 1], index, history=500, **TIGHT)
    whole = jax.jit(lambda t, y: term(t, y, index) - y)
    expected = solve_ivp(whole, (0, 1), y0, "DOP853", rtol=1e-11, atol=1e-11).y[:, -1]
    np.testing.assert_allclose(solution.y_final, expected, atol=2e-6)
    assert "exact" not in used(solution)


def test_entries_that_never_move_do_not_dilute_the_fast_norm():
    def pendulum(t, y, args):
        return jnp.zeros_like(y).at[:2].set(jnp.stack([50 * y[1], -50 * jnp.sin(y[0])]))

    def run(size):
        y0 = np.append([1.0, 0], np.ones(size))
        methods = {"method": "ERK45a", "fast_method": "Tsitouras"}
        return mrijax.solve(zero, pendulum, y0, [0, 1], first_step=1, **methods)

    small, large = run(1), run(10_000)
    assert abs(int(large.stats.fast_evals) / int(small.stats.fast_evals) - 1) < 0.2
    energy = large.y_final[1] ** 2 / 2 - np.cos(large.y_final[0])
    assert energy == pytest.approx(-np.cos(1), abs=3e-6)


def relaxation(t, y, args):
    """Draws y to 2 + cos t. The rate is `rate` at t = 1, and falls off to either side."""
    rate, width = args
    goal = 2 + jnp.cos(t)
    return -rate * jnp.exp(-(((t - 1) / width) ** 2)) * (y**3 - goal**3) - jnp.sin(t)


def relax(rate, width=np.inf, term=relaxation, **options):
    rate = jnp.asarray(rate)
    options = {"max_step": 0.05, "history": 200} | options
    return mrijax.solve(zero, term, 3 + 0 * rate, TS, (rate, width), **options)


def test_rodas4_has_order_four_on_a_term_that_depends_on_time():
    def error(ratio):
        options = {"method": "ERK22b", "fast_method": "Rodas4"}
        y = mrijax.step(zero, relaxation, 3.0, 0, 1, ratio, (0.2, 1.0), **options).y
        return abs(y - 2 - np.cos(1))

    coarse, fine = jax.vmap(error)(jnp.array([64.0, 128]))
    assert np.log2(coarse / fine) == pytest.approx(4, abs=0.2)


def test_rodas4_pivots():
    """At h = 4 the matrix I - h J / 4 has a zero in its corner."""
    matrix = np.array([[1.0, 2], [-3, -4]])
    options = {"method": "ERK22b", "fast_method": "Rodas4"}

    def step(H):
        return mrijax.step(zero, lambda t, y, _: matrix @ y, np.ones(2), 0, H, 1, **options).y

    # On a linear problem the method is the Runge-Kutta method with the matrix A + gamma.
    table = mrijax.butcher_table("Rodas4")
    system = np.eye(12) - np.kron(table.A + table.gamma, 4 * matrix)
    stages = np.linalg.solve(system, np.tile(4 * matrix @ np.ones(2), 6)).reshape(6, 2)
    np.testing.assert_allclose(step(4.0), 1 + table.b @ stages, rtol=1e-9)


def test_a_solve_turns_to_the_stiff_solver_and_back():
    solution = relax(1e9, 0.1, rtol=1e-9)
    np.testing.assert_allclose(solution.ys, 2 + np.cos(TS), atol=1e-7)
    names, t = solution.history.fast_method, np.asarray(solution.history.t)
    assert set(names[abs(t - 1) < 0.2]) == {"Rodas4"} and "Rodas4" in str(solution)
    assert "Rodas4" not in set(names[t < 0.4]) | {names[int(solution.stats.steps) - 1]}


@pytest.mark.parametrize(
    ("schedule", "dtype"), [("auto", np.float64), ("auto", np.float32), ("lockstep", np.float64)]
)
@pytest.mark.quick("auto-float32")
def test_each_member_switches_by_itself(schedule, dtype):
    solutions = mrijax.ensemble(relax, schedule=schedule)(np.array([0.1, 1e4, 1e6], dtype))
    np.testing.assert_allclose(solutions.ys, np.tile(2 + np.cos(TS), (3, 1)), atol=1e-3)
    assert (solutions.stats.jacobian_evals > 0).tolist() == [False, True, True]
    assert solutions.stats.fast_evals.max() < 20_000


def test_a_long_oscillation_turns_to_the_high_order_pair():
    def swing(t, y, args):
        return 300 * (y[0] ** 2 + y[1] ** 2) * jnp.stack([y[1], -y[0]])

    auto, low = (
        mrijax.solve(
            zero, swing, np.array([1.0, 0]), [0, 1], history=100, fast_method=name, **TIGHT
        )
        for name in (None, "Tsitouras")
    )
    np.testing.assert_allclose(auto.y_final, [np.cos(300), -np.sin(300)], atol=1e-4)
    assert "Prince-Dormand" in used(auto) and 2 * auto.stats.fast_evals < low.stats.fast_evals


def test_the_table_changes_where_erk45a_loses_order():
    problem, options = brusselator(1e-3), {"fast_method": "Rodas4", "history": 999}
    terms = problem.f_slow, problem.f_fast, problem.y0, problem.ts[::10], problem.args
    auto, fixed = (mrijax.solve(*terms, method=name, **options) for name in (None, "ERK45a"))
    np.testing.assert_allclose(auto.ys, problem.reference(auto.ts), atol=2e-5)
    assert "MERK43" in auto.history.method
    assert int(auto.stats.slow_evals) < 0.7 * int(fixed.stats.slow_evals)


def through_numpy(t, y, args):
    def on_host(t, y, rate):
        return np.asarray(-rate * (y**3 - (2 + np.cos(t)) ** 3) - np.sin(t))

    return jax.pure_callback(on_host, jax.ShapeDtypeStruct((), y.dtype), t, y, args[0])


@pytest.mark.exhaustive
def test_a_stiff_term_that_jax_cannot_differentiate_still_solves():
    solution = relax(1e6, term=through_numpy, max_step=None, rtol=1e-5)
    np.testing.assert_allclose(solution.ys, 2 + np.cos(TS), atol=1e-4)
    assert "Rodas4" in used(solution) and solution.stats.fast_evals < 20_000


def test_steps_land_on_saves_that_are_far_apart_and_pass_over_close_ones():
    def run(saves):
        ts = np.pad(np.linspace(0, 5, saves), (0, 1001 - saves), "edge")
        # With the controller named, the solve keeps its split.
        options = {"controller": mrijax.HTol(), "history": 500}
        return mrijax.solve(lambda t, y, _: -y * jnp.cos(3 * t), decay, 1.0, ts, **options)

    few, many = run(6), run(1001)
    assert {1, 2, 3, 4} <= set(few.history.t.tolist())
    assert int(many.stats.slow_evals) < 1.2 * int(few.stats.slow_evals)


def test_the_solution_says_when_the_split_gains_nothing():
    def run(slow_rate, fast_rate):
        terms = (lambda t, y, rates, i=i: jnp.cos(rates[i] * t) * jnp.cos(y) for i in (0, 1))
        return str(mrijax.solve(*terms, 0.0, [0, 5], (slow_rate, fast_rate)))

    assert "gains nothing" in run(100.0, 1.0)
    assert "gains nothing" not in run(1.0, 1000.0)


class Midpoint(FastSolver):
    """The explicit midpoint rule, with Euler's as its embedding."""

    name, embedded_order = "Midpoint", 1

    def step(self, problem, tau, h, x, rate, memory, tolerance, wanted):
        dt, first = h * problem.interval.step, problem.rate(tau, x.value)
        middle = problem.rate(tau + h / 2, x.value + dt / 2 * first)
        return Trial(x.plus(dt * middle), dt * (middle - first), Work(fast_evals=2))


def test_a_new_fast_solver_gets_saves_events_and_gradients_from_the_loop():
    solver = Midpoint()

    def outcome(rate):
        terms = decay, lambda t, y, rate: -rate * y, 1.0, [0, 0.1, 1], rate
        options = {"fast_method": solver, "event": lambda t, y, _: y - 0.5, "rtol": 1e-5}
        solution = mrijax.solve(*terms, **options)
        return solution.t_final, solution

    slope, solution = jax.grad(outcome, has_aux=True)(2.0)
    assert solution.ys[1] == pytest.approx(np.exp(-0.3), abs=1e-4)
    assert slope == pytest.approx(-np.log(2) / 9, abs=1e-4)
