"""Stiff equations through the whole solver: orders, growing modes, and singular Jacobians."""

from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import mrijax
from experiments import models
from mrijax._fast.rosenbrock import Rosenbrock
from mrijax._linear.contract import LinearCost
from tests.equations import zero

exhaustive = pytest.mark.exhaustive


@cache
def trees(order):
    """The rooted trees with so many nodes, each as the tuple of the trees on its root."""
    smaller = [tree for size in range(1, order) for tree in trees(size)]
    forests = (one for n in range(order) for one in combinations_with_replacement(smaller, n))
    return [forest for forest in forests if nodes(forest) == order]


def nodes(tree):
    return 1 + sum(map(nodes, tree))


def density(tree):
    return nodes(tree) * np.prod([density(child) for child in tree])


@pytest.mark.parametrize("name", ["Rodas4", "Rodas5P"])
def test_a_rosenbrock_pair_meets_its_order_conditions_and_is_l_stable(name):
    """The conditions are those of Hairer and Wanner, IV.7, with the diagonal kept in gamma."""
    table = mrijax.butcher_table(name)

    def stage_weights(tree):
        matrix = table.A + table.gamma if len(tree) == 1 else table.A
        return np.prod([np.ones(table.stages), *(matrix @ stage_weights(c) for c in tree)], axis=0)

    def defect(b, order):
        return max(abs(b @ stage_weights(tree) - 1 / density(tree)) for tree in trees(order))

    assert [len(trees(order)) for order in range(1, 6)] == [1, 1, 2, 4, 9]
    for b, order in ((table.b, table.order), (table.b_embedded, table.embedded_order)):
        assert max(defect(b, lower) for lower in range(1, order + 1)) < 1e-12
        assert defect(b, order + 1) > 1e-5
        assert b @ np.linalg.solve(table.A + table.gamma, np.ones(table.stages)) == pytest.approx(1)


@dataclass(frozen=True)
class Diagonal:
    """A linear solver for a diagonal Jacobian, which refuses any gamma over a limit."""

    largest_gamma: float
    description = "scripted"
    is_direct = True
    cost = LinearCost(form=1, factor=1, solve=1)

    def form(self, f, x):
        return jax.jvp(f, (x,), (jnp.ones_like(x),))[1]

    def multiply(self, jacobian, vector):
        return jacobian * vector

    def factor(self, jacobian, gamma):
        return jnp.where(gamma <= self.largest_gamma, 1 - gamma * jacobian, jnp.nan)

    def solve(self, factors, b):
        return b / factors

    solve_transposed = solve

    def growth(self, factors):
        return 1 - factors


def test_a_scripted_linear_solver_runs_through_the_loop_and_its_gradient():
    table = mrijax.butcher_table("Rodas5P")
    solver = Rosenbrock(table, shares_rate=True, linear=Diagonal(largest_gamma=0.01))
    rates = np.array([1.0, 1e6])

    def outcome(k):
        def f(t, y, k):
            return -k * rates * y**2

        solution = mrijax.integrate(f, np.ones(2), [0, 3], k, fast_method=solver)
        return solution.y_final[0], solution

    slope, solution = jax.jit(jax.grad(outcome, has_aux=True))(2.0)
    np.testing.assert_allclose(solution.y_final, 1 / (1 + 6 * rates), rtol=1e-5, atol=1e-8)
    assert slope == pytest.approx(-3 / 49, rel=1e-5)
    assert int(solution.stats.fast_steps) > 3 * table.gamma[0, 0] / 0.01
    assert solution.stats.rejected_fast_steps > 10


def autocatalysis(t, y, rates):
    """A + B -> 2 B with slow initiation, in each column."""
    initiation, branching = rates
    return (initiation + branching * y[1:]) * y[:1] * np.array([[-1.0], [1.0]])


@pytest.mark.parametrize(
    "fast_method",
    [None, *(pytest.param(name, marks=exhaustive) for name in ("Rodas4", "ESDIRK43"))],
)
def test_a_stiff_step_does_not_damp_growth_from_below_the_tolerance(fast_method):
    """Two like cells ignite together, which leaves the sign of the determinant as it was."""
    ts = np.array([0, 100, 1e5])

    def run(initiation):
        y0 = np.array([[1.0, 1], [0, 0]])
        options = {"fast_method": fast_method, "first_step": 50.0}
        return mrijax.integrate(autocatalysis, y0, ts, (initiation, 1e3), **options)

    solutions = jax.vmap(run)(jnp.array([1e-2, 1e-7, 1e-25, 0]))
    np.testing.assert_allclose(solutions.ys[:3, 1:, 1], 1, atol=1e-5)
    # With no initiation nothing grows, and the unstable equilibrium holds no step back.
    assert (solutions.ys[3, :, 1] == 0).all() and solutions.stats.fast_steps[3] < 10


@cache
def linear_system():
    return jax.jit(
        lambda matrix: mrijax.integrate(lambda t, y, m: m @ y, np.ones(3), [0, 5], matrix)
    )


@pytest.mark.parametrize("corner", [1.0, 0.0], ids=["unstable part", "zero on the diagonal"])
def test_a_stable_system_with_awkward_pivots_does_not_stall(corner):
    matrix = np.array([[corner, 2, 1], [-3, -4, 0], [0, 0, -1e-7]]) * 1e7
    solution = linear_system()(matrix)
    np.testing.assert_allclose(solution.y_final, expm(5 * matrix) @ np.ones(3), rtol=1e-5)
    assert solution.stats.fast_steps + solution.stats.rejected_fast_steps < 600


@pytest.mark.parametrize("moves", [True, pytest.param(False, marks=exhaustive)])
def test_the_root_of_an_absent_species_does_not_lose_the_stiff_solver(moves):
    """Where the catalyst never moves, the root spoils the derivative by time instead."""

    def f(t, y, _):
        a, b, c = y
        rate = 1e6 * ((1 + jnp.sqrt(c)) * a * a - b * (2 + jnp.cos(t)))
        return jnp.array([1 - 2 * rate, rate - b, -c * a if moves else 0.0])

    def without_catalyst(t, y):
        rate = 1e6 * (y[0] ** 2 - y[1] * (2 + np.cos(t)))
        return [1 - 2 * rate, rate - y[1]]

    solution = mrijax.solve(zero, f, np.array([1.0, 0, 0]), [0, 3], max_total_fast_steps=20_000)
    expected = solve_ivp(without_catalyst, (0, 3), [1, 0], "LSODA", rtol=1e-10, atol=1e-12)
    np.testing.assert_allclose(solution.y_final[:2], expected.y[:, -1], rtol=1e-5)
    assert solution.stats.fast_evals < 10_000


@exhaustive
def test_a_stiff_ring_takes_long_steps_and_has_a_gradient():
    cells = 300
    wave = np.sin(2 * np.pi * np.arange(cells) / cells)
    eigenvalue = -((2 * cells * np.sin(np.pi / cells)) ** 2)
    exchange = np.array([[-1e6, 1e6], [1e6, -1e6]])

    def f(t, y, diffusivity):
        spread = cells**2 * (jnp.roll(y, 1, axis=1) - 2 * y + jnp.roll(y, -1, axis=1))
        return diffusivity * spread + exchange @ y

    def amplitude(diffusivity):
        solution = mrijax.integrate(f, np.stack([2 * wave, 0 * wave]), [0, 1], diffusivity)
        return 2 * (solution.y_final[1] * wave).mean(), solution

    (found, solution), slope = jax.jit(jax.value_and_grad(amplitude, has_aux=True))(0.05)
    assert found == pytest.approx(np.exp(0.05 * eigenvalue), rel=1e-5)
    assert slope == pytest.approx(eigenvalue * np.exp(0.05 * eigenvalue), rel=1e-4)
    assert solution.stats.fast_steps < 300


@exhaustive
def test_a_mechanism_of_fifty_species_agrees_with_lsoda():
    rng = np.random.default_rng(0)
    first, second, product = rng.integers(0, 50, (3, 120))
    constants = 10 ** rng.uniform(-1, 5, 120)
    stoichiometry = np.eye(50)[product] - np.eye(50)[first] - np.eye(50)[second]

    def f(t, y, _):
        rate = constants * y[first] * y[second]
        return (0.1 * (1 - y)).at[first].add(-rate).at[second].add(-rate).at[product].add(rate)

    def in_numpy(t, y):
        return 0.1 * (1 - y) + (constants * y[first] * y[second]) @ stoichiometry

    solution = mrijax.integrate(f, np.ones(50), [0, 10], atol=1e-10)
    expected = solve_ivp(in_numpy, (0, 10), np.ones(50), "LSODA", rtol=1e-9, atol=1e-13)
    np.testing.assert_allclose(solution.y_final, expected.y[:, -1], rtol=1e-5, atol=1e-9)
    assert solution.stats.jacobian_evals > 0 and solution.stats.fast_steps < 2000


@exhaustive
def test_a_very_stiff_term_that_couples_everything_turns_to_gmres():
    def f(t, y, _):
        return -1e8 * (y - y.mean()) - y.mean() ** 2

    y0 = np.linspace(0.5, 1.5, 2000)
    solution = mrijax.integrate(f, y0, [0, 1], max_total_fast_steps=20_000)
    np.testing.assert_allclose(solution.y_final, 0.5, rtol=1e-5)
    assert "ESDIRK" in str(solution)


def test_a_solve_that_records_every_step_still_turns_stiff():
    model = models.rober(members=1)
    solution = mrijax.integrate(model.f, model.y0[0], model.ts, model.args[0], history=500)
    assert solution.success and solution.stats.fast_steps < 500
    assert "Rodas5P" in set(solution.history.fast_method)
