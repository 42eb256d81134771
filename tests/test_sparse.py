"""Patterns, Jacobians and sparse factors, against dense NumPy."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import sparse

from mrijax._jax.hoisting import hoist
from mrijax._jax.rewriting import equations
from mrijax._linear import sweeps
from mrijax._linear.blocks import Blocks
from mrijax._linear.choice import LinearSolvers, function_traits
from mrijax._linear.dense import DenseSolver
from mrijax._linear.elimination import eliminate
from mrijax._linear.jacobian import FunctionTraits, JacobianEntries
from mrijax._linear.paths import sum_over_paths
from mrijax._linear.sparse import SparseSolver
from mrijax._linear.system import shifted_system
from mrijax._structure.analysis import analyse
from mrijax._structure.pattern import jacobian_pattern

RNG = np.random.default_rng(0)
FIRST, SECOND, PRODUCT = RNG.integers(0, 30, (3, 70))
STOICHIOMETRY = RNG.integers(-1, 2, (30, 70)) * (RNG.random((30, 70)) < 0.1) * 1.0


def scattered(y):
    rate = y[FIRST] * y[SECOND] / (1 + y[PRODUCT] ** 2)
    return jnp.zeros(30).at[FIRST].add(-rate).at[SECOND].subtract(rate).at[PRODUCT].add(rate) - y


def by_matrix(y):
    rate = jnp.prod(jnp.maximum(y, 0.7)[np.stack([FIRST, SECOND])], axis=0)
    return STOICHIOMETRY @ jnp.where(rate > 1, rate, jax.nn.softplus(rate))


def kinetics(y):
    a, b, c = y
    return jnp.stack([b * c - a, a - b * c - b * b, b * b])


def ring(y):
    return kinetics(y) + jnp.roll(y, 1, axis=1) - 2 * y + jnp.roll(y, -1, axis=1)


def line_by_cell(y):
    padded = jnp.pad(y, ((1, 1), (0, 0)))
    return kinetics(y.T).T + padded[2:] - 2 * y + padded[:-2]


def unlike_blocks(y):
    return jnp.concatenate([line_by_cell(y[:30].reshape(10, 3)).ravel(), -(y[30:] ** 3)])


FUNCTIONS = {
    "small": (kinetics, (3,)),
    "side by side": (kinetics, (3, 100)),
    "scattered": (scattered, (30,)),
    "by matrix": (by_matrix, (30,)),
    "ring": (ring, (3, 40)),
    "line by cell": (line_by_cell, (40, 3)),
    "unlike blocks": (unlike_blocks, (60,)),
}


def solvers_of(f, shape):
    y = jnp.zeros(shape)
    term = hoist(lambda t, y: f(y), jnp.zeros(()), y)
    everything = np.ones(y.size, bool)
    return LinearSolvers(analyse(term, y), everything, shape, function_traits(term, True))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_chosen_solver_solves_with_the_dense_jacobian_and_its_transpose(name):
    f, shape = FUNCTIONS[name]
    solvers = solvers_of(f, shape)
    solver = solvers._sparse(np.inf)[-1]
    x, b = np.random.default_rng(1).uniform(0.5, 1.5, (2, *shape))

    @jax.jit
    def run(x, b):
        jacobian = solver.form(f, x)
        factors = solver.factor(jacobian, jnp.asarray(0.3))
        solutions = solver.solve(factors, b), solver.solve_transposed(factors, b)
        return jax.jacfwd(f)(x), solver.multiply(jacobian, b), solutions

    dense, product, solutions = run(x, b)
    dense = np.reshape(dense, (x.size, x.size))
    matrix = np.eye(x.size) - 0.3 * dense
    pattern = jacobian_pattern(solvers.structure, solvers.among).toarray()
    # A few entries are zero by the value of x, or because two reactions cancel.
    assert not dense[~pattern].any() and pattern.sum() < 1.15 * np.count_nonzero(dense)
    np.testing.assert_allclose(product.ravel(), dense @ b.ravel(), atol=1e-12)
    for found, system in zip(solutions, (matrix, matrix.T), strict=True):
        np.testing.assert_allclose(system @ np.ravel(found), b.ravel(), atol=1e-10)


@pytest.mark.parametrize("name", ["scattered", "by matrix"])
def test_a_mechanism_takes_its_jacobian_along_paths(name):
    f, shape = FUNCTIONS[name]
    entries = solvers_of(f, shape)._sparse(np.inf)[0].entries
    by_colours = replace(entries, traits=entries.traits._replace(path_products=None))
    assert entries.cost < 0.7 * by_colours.cost


def test_paths_are_given_up_at_an_unknown_operation_or_beyond_their_budget():
    def is_found(f, most):
        return jax.eval_shape(lambda x: sum_over_paths(f, x, most) and x, jnp.ones(30)) is not None

    assert is_found(scattered, 1e4)
    assert not is_found(scattered, 100)
    assert not is_found(jnp.cumsum, 1e4)


def test_straight_line_code_gives_what_the_loops_give():
    f, shape = FUNCTIONS["line by cell"]
    solver = solvers_of(f, (4, 3)).cheapest(8)
    schedule = solver._schedule
    rng = np.random.default_rng(2)
    slots = np.append(rng.uniform(1, 2, schedule.zero), [0, 1])
    factors = sweeps._factor_unrolled(schedule, jnp.asarray(slots))
    np.testing.assert_allclose(factors, sweeps.factor(schedule, slots, unroll=False), rtol=1e-9)
    weights, scales = rng.uniform(0.5, 1, (2, schedule.first_pivot))
    weights[schedule.solve.source[:, 0] == schedule.solve.target] = 0
    scales[schedule.solve.divisor == schedule.one] = 1
    arguments = tuple(map(jnp.asarray, (weights, scales, rng.normal(size=12))))
    for transposed in (False, True):
        in_loop = sweeps.solve(schedule, *arguments, unroll=False, transposed=transposed)
        unrolled = sweeps._solve_unrolled(schedule, transposed, *arguments)
        np.testing.assert_allclose(unrolled, in_loop, rtol=1e-12)


@pytest.mark.parametrize(
    ("f", "shape"),
    [(ring, lambda cells: (3, cells)), (line_by_cell, lambda cells: (cells, 3))],
    ids=["ring by species", "line by cell"],
)
def test_the_cost_of_a_band_is_in_line_with_its_cells(f, shape):
    per_cell = [solvers_of(f, shape(n)).cheapest(8).cost.of_step(8) / n for n in (85, 86, 3000)]
    assert max(per_cell) < 1.2 * min(per_cell)


def test_a_band_is_found_however_it_is_numbered():
    band = sparse.csr_array(sparse.diags_array([1.0] * 5, offsets=range(-2, 3), shape=(200, 200)))
    order = np.random.default_rng(3).permutation(200)
    elimination = eliminate(band[order][:, order], most_products=4 * 200)
    assert len(elimination.lower.rows) + len(elimination.upper.rows) == band.nnz - 200
    assert eliminate(band, most_products=200) is None


def test_a_large_grid_in_three_dimensions_gets_gmres():
    def diffusion(y):
        return sum(jnp.roll(y, shift, axis) for shift in (1, -1) for axis in range(3)) - y**3

    assert not solvers_of(diffusion, (12, 12, 12)).cheapest(8).is_direct


def full_solvers(size, count):
    """A sparse and a dense solver, for full blocks side by side."""
    blocks = Blocks.of(np.arange(size * count).reshape(size, count), (size, count))
    pattern = sparse.csr_array(np.ones((size, size), bool))
    entries = JacobianEntries(blocks, FunctionTraits(cost=1))
    sparse_solver = SparseSolver(replace(entries, pattern=pattern), eliminate(pattern, np.inf))
    return sparse_solver, DenseSolver(entries)


def test_factors_that_rounding_may_have_spoilt_give_no_solution():
    big = 1e10
    matrices = [
        [[0, 1, 0], [1, 1, 1], [0, 1, 3]],
        [[1e-12, 1, 0], [1, 1, 1], [0, 1, 3]],
        [[np.inf, 1, 0], [1, 1, 1], [0, 1, 3]],
        [[1, big, big], [-big, 1, 1], [-big, 2, big]],
        # A negative pivot is sound, and so is one that a conservation law has cancelled.
        [[-5, 1, 0], [1, 1, 1], [0, 1, 3]],
        [[1 + big, -big, 0], [-big, 1 + big, 0], [0, 0, 1]],
    ]
    solver, _ = full_solvers(3, len(matrices))
    jacobian = (np.eye(3) - np.array(matrices)).reshape(-1, 9).T
    b = np.ones((3, len(matrices)))
    x = np.asarray(jax.jit(lambda j: solver.solve(solver.factor(j, jnp.ones(())), b))(jacobian))
    assert np.isnan(x[:, :4]).all()
    expected = np.linalg.solve(matrices[4:], np.ones(3))
    np.testing.assert_allclose(x[:, 4:].T, expected, rtol=1e-5, atol=1e-15)


@pytest.mark.parametrize("size", [4, 70])
def test_dense_factors_know_the_sign_of_the_determinant_and_their_transpose(size):
    _, solver = full_solvers(size, 12)
    jacobian = np.random.default_rng(size).normal(size=(size, size, 12))
    b = np.ones((size, 12))

    @jax.jit
    def run(jacobian):
        factors = solver.factor(jacobian, jnp.ones(()))
        return solver.growth(factors), solver.solve_transposed(factors, b)

    growth, x = run(jacobian)
    matrices = np.eye(size) - jacobian.transpose(2, 0, 1)
    is_negative = np.linalg.slogdet(matrices).sign < 0
    assert 0 < is_negative.sum() < 12
    np.testing.assert_array_equal(growth[0], is_negative)
    np.testing.assert_allclose(np.einsum("bij,ib->jb", matrices, x), b, atol=1e-9)


def test_one_singular_entry_spoils_no_other_in_its_row():
    def f(y):
        return jnp.stack([-1e6 * (1 + jnp.sqrt(y[2])) * y[0], -jnp.linalg.norm(y[1:]) * y[1], y[0]])

    solver = solvers_of(f, (3,)).dense
    found = jax.jit(lambda x: solver.form(f, x))(jnp.array([1.0, 0, 0]))[:, :, 0]
    np.testing.assert_allclose(found, [[-1e6, 0, 0], [0, 0, 0], [1, 0, 0]], rtol=1e-6, atol=1e-9)


def scaled_ring(k, y):
    return k * ring(y * k)


def test_derivatives_of_a_solve_reuse_its_factors():
    shape = (3, 40)
    solver = solvers_of(ring, shape).cheapest(8)
    x, b = jnp.asarray(np.random.default_rng(4).uniform(0.5, 1.5, (2, *shape)))

    def by_factors(p):
        system = shifted_system(solver, Partial(scaled_ring, p[0]), p[1] * x, p[2], True)
        return system.solve(p[3] * b).ravel() @ x.ravel()

    def by_numpy(p):
        jacobian = jax.jacfwd(Partial(scaled_ring, p[0]))(p[1] * x).reshape(120, 120)
        return jnp.linalg.solve(jnp.eye(120) - p[2] * jacobian, p[3] * b.ravel()) @ x.ravel()

    p = jnp.array([1.1, 0.9, 0.3, 2.0])
    expected = jax.jit(jax.grad(by_numpy))(p)
    factor_rows = len(solver._schedule.factor.target)
    for derivative in (jax.jacfwd, jax.grad):
        traced = jax.jit(derivative(by_factors)).trace(p)
        lengths = [one.params.get("length") for one in equations(traced.jaxpr.jaxpr)]
        assert lengths.count(factor_rows) == 1
        np.testing.assert_allclose(traced.lower().compile()(p), expected, rtol=1e-9)
