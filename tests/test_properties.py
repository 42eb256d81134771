"""Seeded property tests on random linear systems."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.linalg import expm

import mrijax

quick = settings(max_examples=40, derandomize=True, database=None, deadline=None)
entries = st.floats(-1, 1, allow_subnormal=False)
matrices = arrays(float, (3, 3), elements=entries)
starts = arrays(float, 3, elements=entries)
systems = st.builds(
    lambda slow, fast, rate: (slow, rate * (fast - fast.T - 0.1 * np.eye(3))),
    matrices,
    matrices,
    st.floats(0, 50),
)
times = arrays(float, 4, elements=st.floats(0, 2, allow_subnormal=False)).map(np.sort)
OPTIONS = {"rtol": 1e-8, "atol": 1e-8, "max_steps": 20_000, "max_total_fast_steps": 200_000}


def slow(t, y, system):
    return system[0] @ y


def fast(t, y, system):
    return system[1] @ y


def run(system, y0, ts, **options):
    return mrijax.solve(slow, fast, y0, ts, system, **(OPTIONS | options))


batched = jax.jit(mrijax.ensemble(run, schedule="lockstep", lanes=2))


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, atol=2e-6 * max(1, np.abs(expected).max()))


@quick
@given(systems, starts, times, st.sampled_from([None, mrijax.PIMR()]))
def test_linear_systems_follow_the_matrix_exponential(system, y0, ts, controller):
    expected = [expm((t - ts[0]) * sum(system)) @ y0 for t in ts]
    assert_close(run(system, y0, ts, controller=controller).ys, expected)


@quick
@given(st.lists(st.tuples(systems, starts, times), min_size=3, max_size=3))
@pytest.mark.exhaustive
def test_a_member_ignores_its_neighbours(members):
    together = batched(*jax.tree.map(lambda *leaves: np.stack(leaves), *members))
    for ys, member in zip(together.ys, members, strict=True):
        np.testing.assert_allclose(ys, run(*member).ys, rtol=1e-8, atol=1e-8)


@quick
@given(systems, starts, times, st.floats(-100, 100), st.floats(-9, 9), st.sampled_from([1, -1]))
def test_shifting_scaling_and_reversing_time(system, y0, ts, shift, decades, direction):
    scale = direction * 10**decades
    moved = run(tuple(matrix / scale for matrix in system), y0, scale * (ts + shift))
    assert_close(moved.ys, run(system, y0, ts).ys)


def on_tree(term):
    def f(t, y, system):
        slope = term(t, jnp.append(y["first"], y["last"]), system)
        return {"first": slope[:2], "last": slope[2]}

    return f


tree_slow = on_tree(slow)
tree_fast = on_tree(fast)


@quick
@given(systems, starts, times)
def test_a_pytree_is_its_flat_state(system, y0, ts):
    tree = {"first": y0[:2], "last": y0[2]}
    ys = mrijax.solve(tree_slow, tree_fast, tree, ts, system, **OPTIONS).ys
    flat = np.column_stack([ys["first"], ys["last"]])
    np.testing.assert_allclose(flat, run(system, y0, ts).ys, rtol=1e-8, atol=1e-8)


anything = st.one_of(entries, entries, st.floats())
traced = jax.jit(lambda system, y0, ts, tol: run(system, y0, ts, rtol=tol, atol=tol))


@settings(quick, max_examples=200)
@given(
    st.tuples(*[arrays(float, (3, 3), elements=anything)] * 2),
    arrays(float, 3, elements=anything),
    arrays(float, 4, elements=anything).map(np.sort),
    st.one_of(st.floats(1e-9, 1), st.floats()),
)
def test_no_input_hangs_or_passes_off_a_non_finite_value(system, y0, ts, tol):
    solution = traced(system, y0, ts, tol)
    if solution.success:
        assert np.isfinite(solution.ys).all() and np.isfinite(solution.y_final).all()
    else:
        assert "SUCCESS" not in str(solution)
