"""A kernel that sums a large result over its members gives what JAX gives by summing afterwards."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import mrijax
from mrijax._batching import layouts
from mrijax._batching.member import call_per_member, loop_per_member
from mrijax._batching.sums import with_pooled_sums
from mrijax._kernel.targets import cpu, host

pytest.importorskip("llvmlite")

# Neither length is a whole number of vectors or blocks, and the batch leaves five lanes over.
ROWS = 23
COLUMNS = 53
MEMBERS = 11


@pytest.fixture(params=["members", "entries"])
def vectors(request, monkeypatch):
    """What fills the kernel's vectors."""
    monkeypatch.setattr(cpu, "across_members", lambda *_: request.param == "members")


def outer(u, v):
    return lax.dot_general(u, v, (((), ()), ((), ())))


def repeated(turns, step, total, in_kernel):
    """`total = step(i, total)` for a number of turns that differs between members."""
    if not in_kernel:
        return lax.fori_loop(0, turns, step, total)

    def advance(state, _):
        _, i, total = state
        return (i + 1 < turns, i + 1, step(i, total)), None

    (_, _, total), _ = loop_per_member(advance, (turns > 0, 0 * turns, total), None)
    return total


def sums(u, v, turns, in_kernel):
    """Each way in which a sum can be followed, and each at which that must stop."""
    zero = jnp.zeros((ROWS, COLUMNS), u.dtype)
    term = outer(u[0], v[0])
    is_even = turns % 2 == 0

    def branching(i, total):
        return lax.cond(i % 2 == 0, lambda: total + outer(u[i], v[i]), lambda: total)

    def gated(i, total):
        # The term that is not chosen is NaN, and must leave no trace.
        spoiled = jnp.where(i == 1, jnp.nan, u[i])
        return total + jnp.where(i == 1, 0, outer(v[i], spoiled).T)

    def scanned(first):
        total, _ = lax.scan(lambda total, row: (total + outer(*row), None), first, (u, v))
        return total

    def with_count(state, row):
        total, positives = state
        return (total + outer(*row), positives + row[0][0]), None

    (counted, positives), _ = lax.scan(with_count, (zero, 0 * u[0, 0]), (u, v))
    read_twice = scanned(zero)
    return {
        "a product of matrices": u.T @ v,
        "branches in a loop": repeated(turns, branching, term, in_kernel),
        "a gate in a loop": repeated(turns, gated, zero, in_kernel),
        "a gate around a loop": jnp.where(is_even, scanned(term), 0),
        "a gate that the loop decides": jnp.where(positives > 0, counted, term),
        "a branch that drops the sum": lax.cond(is_even, lambda: term, lambda: u.T @ v + term),
        "a sum that is scaled": term + repeated(turns, lambda i, x: x / 2 + term, term, in_kernel),
        "a sum that is doubled": repeated(turns, lambda i, x: x + x + term, term, in_kernel) + term,
        "a sum that is also read": read_twice + jnp.sin(read_twice).T.T + term,
        "a term that is no product": term.T + (jnp.cos(term) + 1).T,
        "no failure": term * jnp.where(turns < 9, 1, jnp.nan).astype(u.dtype),
        "one failure": term * jnp.where(turns < 3, 1, jnp.nan).astype(u.dtype),
    }


@pytest.mark.parametrize(
    "dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.exhaustive)]
)
def test_a_pooled_sum_is_the_sum_over_the_members(vectors, dtype):
    rng = np.random.default_rng(0)
    u = rng.normal(size=(MEMBERS, 3, ROWS)).astype(dtype)
    v = rng.normal(size=(MEMBERS, 3, COLUMNS)).astype(dtype)
    turns = np.arange(MEMBERS, dtype=np.int32) % 4

    def member(*own):
        return call_per_member(lambda: jax.tree.leaves(sums(*own, in_kernel=True)))

    def pooled(*batch):
        run = jax.vmap(member, axis_name=layouts.Kernel())
        return with_pooled_sums(lambda: [x.sum(axis=0) for x in run(*batch)])

    assert "reduce_sum" not in [x.primitive.name for x in jax.make_jaxpr(pooled)(u, v, turns).eqns]
    found = jax.jit(pooled)(u, v, turns)
    each = jax.jit(jax.vmap(lambda *own: sums(*own, in_kernel=False)))(u, v, turns)
    for name, total in zip(sorted(each), found, strict=True):
        expected = np.sum(each[name], axis=0)
        np.testing.assert_allclose(total, expected, atol=500 * np.finfo(dtype).eps, err_msg=name)
        assert np.isnan(expected).any() == (name == "one failure")


def test_the_gradient_by_a_shared_matrix_takes_no_matrix_for_each_member():
    size = 33
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(size, size)) / size**0.5
    starts = rng.normal(size=(3, 3, size))

    def loss(matrix):
        def end(y0):
            options = {"fast_method": "Tsitouras", "rtol": 1e-9, "atol": 1e-9}
            return mrijax.integrate(lambda t, y, A: A @ y, y0, [0, 1], matrix, **options).ys[-1]

        return jnp.sum(jax.vmap(jax.vmap(end))(starts) ** 2)

    def exact(matrix):
        return jnp.sum((starts @ jax.scipy.linalg.expm(matrix).T) ** 2)

    lowered = jax.jit(jax.grad(loss)).lower(matrix)
    assert f"3x3x{size}x{size}x" not in lowered.as_text()
    np.testing.assert_allclose(lowered.compile()(matrix), jax.grad(exact)(matrix), atol=1e-6)


@pytest.mark.parametrize("vector_bytes", [16, 32, 64])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.quick("float32-64")
def test_layers_and_a_pooled_sum_on_vectors_of_any_size(dtype, vector_bytes, monkeypatch):
    monkeypatch.setattr(host, "vector_bytes", partial(min, vector_bytes, host.vector_bytes()))
    rng = np.random.default_rng(0)
    matrix = (rng.normal(size=(150, 150)) / 12).astype(dtype)
    starts = rng.normal(size=(19, 150)).astype(dtype)

    def layers(matrix, x):
        def turn(state, _):
            _, i, x, total = state
            return (i < 2, i + 1, jnp.tanh(x @ matrix), total + outer(x, x)), None

        first = jnp.array(True), jnp.array(0), x, jnp.zeros_like(matrix)
        (_, _, x, total), _ = loop_per_member(turn, first, None)
        return x, total

    def pooled(matrix, starts):
        def both():
            member = partial(layers, matrix)
            ends, totals = jax.vmap(lambda x: call_per_member(partial(member, x)))(starts)
            return ends, totals.sum(axis=0)

        return with_pooled_sums(both)

    lowered = jax.jit(pooled).lower(matrix, starts)
    assert "19x150x150" not in lowered.as_text()
    ends, total = lowered.compile()(matrix, starts)
    states = [starts.astype(float)]
    for _ in range(3):
        states.append(np.tanh(states[-1] @ matrix))
    tolerance = 500 * np.finfo(dtype).eps
    np.testing.assert_allclose(ends, states[-1], atol=tolerance)
    np.testing.assert_allclose(total, sum(x.T @ x for x in states[:-1]), atol=tolerance)
