"""Block solves, phi functions, GMRES and Newton's method, against NumPy and exact arithmetic."""

from decimal import Decimal, localcontext
from fractions import Fraction
from functools import partial
from math import factorial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import mrijax
from mrijax._batching.hint import fits_one_kernel
from mrijax._jax.hoisting import hoist
from mrijax._jax.probes import has_forward_derivative
from mrijax._jax.rewriting import equations
from mrijax._linear.blocks import Blocks
from mrijax._linear.choice import LinearSolvers, function_traits
from mrijax._linear.dense import DenseSolver
from mrijax._linear.gmres import gmres, solve_accurately
from mrijax._linear.jacobian import FunctionTraits, JacobianEntries
from mrijax._linear.newton import StageSolver
from mrijax._linear.phi import phi_sum
from mrijax._linear.system import shifted_system
from mrijax._structure.analysis import analyse

PATTERNS = {
    "cells last": np.arange(12).reshape(3, 4),
    "cells first": np.arange(12).reshape(4, 3).T,
    "a middle axis": np.arange(12).reshape(2, 3, 2).swapaxes(0, 1).reshape(3, 4),
    "diagonal": np.arange(12)[None],
    "ragged": np.array([[7, 0, 3, 11, 6], [2, 5, -1, 1, 8], [9, -1, -1, 4, 10]]),
}


def primitives(function, *arguments):
    return {one.primitive.name for one in equations(jax.make_jaxpr(function)(*arguments).jaxpr)}


def dense(blocks, differentiable=True):
    return DenseSolver(JacobianEntries(blocks, FunctionTraits(1, differentiable)))


def dense_solve(blocks, matrix, x):
    solver = dense(blocks)
    return solver.solve(solver.factor(np.eye(blocks.size)[:, :, None] - matrix, 1.0), x)


@pytest.mark.parametrize("name", PATTERNS)
def test_blocks_solve_the_system_of_the_dense_jacobian(name):
    rng, blocks = np.random.default_rng(0), Blocks.of(PATTERNS[name], (2, 6))
    coupling = np.zeros((12, 12))
    for block in PATTERNS[name].T:
        block = block[block >= 0]
        coupling[np.ix_(block, block)] = rng.normal(size=(len(block), len(block)))
    x, b = rng.normal(size=(2, 2, 6))

    def solve(x, b, differences=False):
        def f(x):
            return (coupling * jnp.sin(x).reshape(1, 12)).sum(axis=1).reshape(2, 6)

        solver = dense(blocks, differentiable=not differences)
        return solver.solve(solver.factor(solver.form(f, x), 0.7), b)

    expected = np.linalg.solve(np.eye(12) - 0.7 * coupling * np.cos(x.ravel()), b.ravel())
    exact, approximate = jax.jit(lambda x, b: (solve(x, b), solve(x, b, True)))(x, b)
    np.testing.assert_allclose(exact.ravel(), expected, rtol=1e-12)
    np.testing.assert_allclose(approximate.ravel(), expected, rtol=1e-6)
    assert ("gather" in primitives(solve, x, b)) == (name == "ragged")
    assert fits_one_kernel(jax.make_jaxpr(solve)(x, b))


@pytest.mark.parametrize(("size", "count"), [(1, 3), (3, 512), (6, 128), (20, 3), (40, 4), (70, 3)])
def test_blocks_pivot_and_keep_a_singular_one_apart(size, count):
    rng = np.random.default_rng(size)
    blocks = Blocks.of(np.arange(size * count).reshape(size, count), (size, count))
    matrix, b = rng.normal(size=(size, size, count)), rng.normal(size=(size, count))
    if size > 1:
        matrix[np.arange(size), np.arange(size)] = 0
    expected = np.linalg.solve(matrix.transpose(2, 0, 1), b.T[:, :, None])[:, :, 0].T
    matrix[:, -1, 0], matrix[0, 0, 1] = 0, np.inf
    solve = partial(dense_solve, blocks)
    x = np.asarray(jax.jit(solve)(matrix, b))
    assert not np.isfinite(x[:, :2]).all(axis=0).any()
    np.testing.assert_allclose(x[:, 2:], expected[:, 2:], rtol=1e-8, atol=1e-11)
    assert fits_one_kernel(jax.make_jaxpr(solve)(matrix, b)) == (size <= 64)


def test_badly_scaled_kinetics_are_solved_entry_by_entry():
    y2, y3 = 8e-13, 1 - 2e-7
    jacobian = [
        [-0.04, 1e4 * y3, 1e4 * y2],
        [0.04, -1e4 * y3 - 6e7 * y2, -1e4 * y2],
        [0, 6e7 * y2, 0],
    ]
    matrix, b = np.eye(3) - 1e10 * np.array(jacobian), np.array([-2e-7, 1e-9, 1.99e-7])
    rows = np.array([[Fraction(x) for x in row] for row in np.column_stack([matrix, b])])
    for k in range(3):
        pivot = rows[k] / rows[k, k]
        rows = rows - np.outer(rows[:, k], pivot)
        rows[k] = pivot
    x = jax.jit(partial(dense_solve, Blocks.whole((3,))))(matrix[:, :, None], b)
    np.testing.assert_allclose(x, rows[:, 3].astype(float), rtol=1e-6)


def second_derivatives(function, x):
    """Forward over forward, and reverse over reverse."""
    return jax.jit(lambda x: [d(d(function))(x) for d in (jax.jacfwd, jax.jacrev)])(x)


@pytest.mark.parametrize("size", [3, pytest.param(20, marks=pytest.mark.exhaustive)])
def test_a_block_solve_has_second_derivatives(size):
    rng = np.random.default_rng(1)
    (matrix, change), b = rng.normal(size=(2, size, size)), rng.normal(size=size)
    step = np.linalg.solve(matrix, change)

    def solve(s):
        f = Partial(jnp.matmul, np.eye(size) - matrix - s * change)
        system = shifted_system(dense(Blocks.whole((size,))), f, b, jnp.ones(()), True)
        return system.solve(jnp.asarray(b)).sum()

    expected = 2 * (step @ step @ np.linalg.solve(matrix, b)).sum()
    np.testing.assert_allclose(second_derivatives(solve, 0.0), expected, rtol=1e-9)


def exact_phi_sum(matrix, vectors):
    """From the exponential of an augmented matrix, by scaling and squaring in 120 digits."""
    size, order = len(matrix), len(vectors)
    augmented = np.zeros((size + order, size + order), object)
    augmented[:size, :size], augmented[:size, size:] = matrix, np.transpose(vectors[::-1])
    augmented[size:, size:] = np.eye(order, k=1)
    with localcontext(prec=120):
        squarings = 30 + int(np.log2(1 + float(np.abs(matrix).max())))
        scaled = np.vectorize(Decimal)(augmented) / 2**squarings
        total = power = np.eye(size + order, dtype=int).astype(object)
        for k in range(1, 9):
            power = power @ scaled
            total = total + power / factorial(k)
        for _ in range(squarings):
            total = total @ total
    return total[:size, -1]


def hard_matrices(size):
    points = [0, 1e-9, 0.3, 0.999, 1, 1.5, 2.999, 3, 3.001, 7, 20]
    points = [*points, *(-x for x in points[1:]), -200, -1e8, -1e25]
    if size == 1:
        return np.reshape(points, (-1, 1, 1))
    matrices = [[[-1e8 / 3, 1e8 / 7], [1e8 / 3, -1e8 / 7]], [[0, 1e-6], [-4e6, 0]]]
    for x in points:
        matrices += [[[x, 5], [0, x]], [[x, 0], [1, 0]], [[x, 1], [0, 0.6 * x]], [[x, -1], [1, x]]]
    matrices += [[[0, x], [-x, 0]] for x in points[:11]] + [[[30, 100], [-9, -30]]]
    return np.concatenate([matrices, 2 * np.random.default_rng(2).normal(size=(20, 2, 2))])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("size", "order"), [(1, 1), (1, 6), (1, 9), (2, 2), (2, 6), (2, 9)])
def test_phi_functions_are_accurate_to_rounding(size, order, dtype):
    matrices = hard_matrices(size).astype(dtype)
    vectors = np.random.default_rng(3).uniform(1, 2, (order, size))
    vectors = (vectors * [[factorial(k + 1)] for k in range(order)]).astype(dtype)
    columns = [np.repeat(vector[:, None], len(matrices), axis=1) for vector in vectors]
    found = jax.jit(phi_sum)(matrices.transpose(1, 2, 0), columns)
    assert found.dtype == dtype
    for matrix, one in zip(matrices, np.asarray(found).T, strict=True):
        expected = exact_phi_sum(matrix.tolist(), vectors.tolist()).astype(float)
        error = np.abs(one - expected).max() / np.abs(expected).max()
        assert error < 100 * np.finfo(dtype).eps, matrix
    assert fits_one_kernel(jax.make_jaxpr(phi_sum)(matrices.transpose(1, 2, 0), columns))


@pytest.mark.parametrize("size", [1, pytest.param(2, marks=pytest.mark.exhaustive)])
def test_phi_functions_have_second_derivatives_in_every_case(size):
    matrices, rng = hard_matrices(size), np.random.default_rng(4)
    matrices = matrices[np.abs(matrices).max(axis=(1, 2)) < 1e9]
    change, vectors = rng.uniform(1, 2, (size, size)), rng.uniform(1, 2, (3, size))

    def total(s):
        moved = matrices.transpose(1, 2, 0) + change[:, :, None] * s[None, None]
        return phi_sum(moved, list(vectors[:, :, None] * np.ones(len(matrices)))).sum(axis=0)

    def forward(f):
        return lambda s: jax.jvp(f, (s,), (jnp.ones_like(s),))[1]

    def reverse(f):
        return jax.grad(lambda s: f(s).sum())

    expected, h = [], Decimal(2) ** -60
    with localcontext(prec=120):
        exact = np.vectorize(Decimal)
        for matrix in matrices:
            moved = (exact(matrix) + k * h * exact(change) for k in (-1, 0, 1))
            before, at, after = (exact_phi_sum(one, vectors).sum() for one in moved)
            expected.append(float((before - 2 * at + after) / h**2))
    for d in (forward, reverse):
        found = jax.jit(d(d(total)))(np.zeros(len(matrices)))
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-14)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_gmres_reaches_and_reports_its_true_residual(dtype):
    rng = np.random.default_rng(5)
    matrix = (1e6 * (np.diag(np.geomspace(1, 50, 80)) + np.eye(80, k=1))).astype(dtype)
    solve = jax.jit(lambda b: gmres(lambda x: matrix @ x, b, lambda r: r, 1e-4, restarts=10))
    for scale in (1e-20, 1.0, 1e25, 0.0):
        b = (scale * rng.normal(size=80)).astype(dtype)
        found = jax.tree.map(lambda x: np.asarray(x, float), solve(b))
        residual, length = b - matrix @ found.x, np.linalg.norm(b.astype(float))
        assert np.linalg.norm(residual) <= 1.1e-4 * length
        assert np.linalg.norm(residual - found.residual) <= 1e-5 * length


def test_a_singular_preconditioner_gives_no_solution():
    rates = np.arange(1.0, 6)
    solve = jax.jit(lambda keep: solve_accurately(lambda x: rates * x, rates, lambda r: keep * r))
    np.testing.assert_allclose(solve(np.full(5, 1e-9)), 1, rtol=1e-9)
    assert np.isnan(solve(np.array([1.0, 1, 0, 1, 1]))).all()


@jax.custom_vjp
def reverse_only(y):
    return y**2


reverse_only.defvjp(lambda y: (y**2, y), lambda y, cotangent: (2 * y * cotangent,))


def on_host(y):
    return jax.pure_callback(np.square, jax.ShapeDtypeStruct(y.shape, y.dtype), y)


def in_a_loop(y):
    return jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, c[1] * y), (0, y))[1]


def foreign(y):
    return jax.ffi.ffi_call("unknown", jax.ShapeDtypeStruct(y.shape, y.dtype))(y)


def in_a_scan(y):
    return jax.lax.map(jax.jit(reverse_only), y)


def of_a_constant(y):
    return y * on_host(jnp.ones(2))


@pytest.mark.parametrize("f", [jnp.square, in_a_loop, jax.nn.relu, of_a_constant])
def test_a_forward_derivative_is_found(f):
    assert has_forward_derivative(hoist(f, np.ones(2)), np.ones(2))


@pytest.mark.parametrize("f", [reverse_only, in_a_scan, on_host, foreign])
def test_a_missing_forward_derivative_is_found(f):
    assert not has_forward_derivative(hoist(f, np.ones(2)), np.ones(2))


BASE = np.array([1.0, 2.0, 3.0])


def solvers_of(term, y):
    traits = function_traits(term, has_forward_derivative(term, jnp.zeros(()), y))
    return LinearSolvers(analyse(term, y), np.ones(y.size, bool), y.shape, traits)


def stage(k, square, solver, preconditioner=None):
    """The root of z = BASE - k z^2 / 2, its solver and what that keeps."""
    t, gamma, base = jnp.zeros(()), jnp.full((), 0.5), jnp.asarray(BASE)
    term = hoist(lambda t, z: -k * square(z), t, base)
    options = mrijax.Newton(solver, max_iterations=40)
    newton = StageSolver.of(options, solvers_of(term, base), "newton")
    if preconditioner is not None:
        preconditioner = hoist(lambda t, y, gamma, r: preconditioner(r), t, base, gamma, base)

    def norm(error, y):
        return 1e11 * jnp.abs(error).max()

    arguments = t, base, gamma, base, newton.blank(base), jnp.array(True)
    return newton.solve(norm, term, preconditioner, *arguments), newton


def root_and_derivatives(k):
    z = (np.sqrt(1 + 2 * k * BASE) - 1) / k
    first = -(z**2) / 2 / (1 + k * z)
    return z, first, -(2 * z * first + k * first**2) / (1 + k * z)


def halved_on_host(r):
    return jax.pure_callback(lambda r: np.asarray(r) / 2, jax.ShapeDtypeStruct(r.shape, r.dtype), r)


@pytest.mark.parametrize(
    ("square", "solver", "preconditioner", "derivative"),
    [
        (on_host, "dense", None, None),
        (on_host, "gmres", None, None),
        (reverse_only, "dense", None, jax.grad),
        (reverse_only, "gmres", None, jax.grad),
        (in_a_loop, "gmres", None, jax.jacfwd),
        (jnp.square, "gmres", halved_on_host, jax.grad),
    ],
)
def test_a_stage_needs_no_derivative_that_is_not_asked_for(
    square, solver, preconditioner, derivative
):
    def total(k):
        root = stage(k, square, solver, preconditioner)[0]
        return root.z.sum(), root

    z, first, _ = root_and_derivatives(0.8)
    found, root = jax.jit(derivative(total, has_aux=True) if derivative else total)(0.8)
    assert root.converged
    np.testing.assert_allclose(root.z, z, rtol=1e-10)
    assert found == pytest.approx((first if derivative else z).sum(), rel=1e-8)


@pytest.mark.parametrize("solver", ["dense", pytest.param("gmres", marks=pytest.mark.exhaustive)])
def test_a_stage_has_second_derivatives(solver):
    def total(k):  # in a scan, which takes the derivative's rule apart
        return jax.lax.map(lambda k: stage(k, jnp.square, solver)[0].z, k[None]).sum()

    expected = root_and_derivatives(0.8)[2].sum()
    np.testing.assert_allclose(second_derivatives(total, 0.8), expected, rtol=1e-8)


def test_the_kept_factors_damp_a_vector():
    root, newton = stage(0.8, jnp.square, "auto")
    expected = 1 / (1 + 0.8 * root_and_derivatives(0.8)[0])
    np.testing.assert_allclose(newton.damp(root.memory, jnp.ones(3)), expected, rtol=0.2)
    np.testing.assert_array_equal(newton.damp(newton.blank(root.z), root.z), root.z)


def test_a_preconditioner_that_hides_an_entry_does_not_converge():
    hiding = jax.jit(lambda keep: stage(0.8, jnp.square, "gmres", lambda r: keep * r)[0].converged)
    assert hiding(np.full(3, 1e-9)) and not hiding(np.array([1.0, 0, 1]))


def test_small_blocks_are_solved_directly_however_many():
    def linear_solver(f):
        y = jnp.zeros((3, 1000))
        solvers = solvers_of(hoist(lambda t, y: f(y), jnp.zeros(()), y), y)
        return StageSolver.of(mrijax.Newton(), solvers, "newton").linear

    assert linear_solver(lambda y: y * y.sum(axis=0, keepdims=True)).is_direct
    assert not linear_solver(lambda y: y * y.sum()).is_direct
