"""The member primitive's own rules, on a loop whose result is x ** 5."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mrijax
from mrijax._batching.member import call_per_member, loop_per_member
from mrijax._jax.trees import write_row


def power(x):
    def advance(state, buffers):
        _, n, product = state
        return (n < 4, n + 1, product * x), buffers

    start = jnp.array(True), jnp.int32(0), jnp.ones_like(x)
    return call_per_member(lambda: loop_per_member(advance, start, ())[0][2])


X = np.array([1.5, 2.0, -0.5])


@pytest.mark.parametrize("between", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_forward_derivatives_nest(between):
    third = jax.jacfwd(between(jax.jacfwd(between(jax.jacfwd(between(power))))))
    expected = np.zeros((3,) * 4)
    expected[np.diag_indices(3, 4)] = 60 * X**2
    np.testing.assert_allclose(jax.jit(third)(X), expected)


def test_a_jacobian_commutes_with_a_batch():
    rows = np.stack([X, 2 * X])
    inside = jax.jit(jax.vmap(jax.jacfwd(power)))(rows)
    outside = jax.jit(jax.jacfwd(jax.vmap(power)))(rows)
    np.testing.assert_allclose(inside, [np.diag(5 * row**4) for row in rows])
    np.testing.assert_allclose(outside.reshape(6, 6), np.diag(5 * rows.ravel() ** 4))


def test_a_batch_of_inner_tangents_leaves_the_outer_ones_unbatched():
    def twice(inner):
        return jax.jvp(lambda x: jax.jvp(power, (x,), (inner,)), (X,), (np.ones(3),))

    axes = (None, 0), (None, 0)
    (_, first), (outer, second) = jax.jit(jax.vmap(jax.jit(twice), out_axes=axes))(np.eye(3))
    np.testing.assert_allclose(outer, 5 * X**4)
    np.testing.assert_allclose(first, np.diag(5 * X**4))
    np.testing.assert_allclose(second, np.diag(20 * X**3))


@pytest.mark.parametrize("function", [power, jax.jit(power)], ids=["plain", "jit"])
def test_it_can_be_linearized_but_not_transposed(function):
    value, linear = jax.linearize(function, jnp.asarray(X))
    np.testing.assert_allclose(value, X**5)
    np.testing.assert_allclose(linear(jnp.ones(3)), 5 * X**4)
    with pytest.raises(TypeError, match="forward derivatives only"):
        jax.grad(function)(1.5)


def test_a_result_that_nothing_moving_reaches_has_no_tangent():
    def pair(x):
        return call_per_member(lambda: (2 * x, jnp.sin(jnp.arange(3.0))))

    program = jax.make_jaxpr(lambda x: jax.jvp(pair, (x,), (x,)))(X)
    (member,) = (one for one in program.eqns if one.primitive.name == "mrijax_member")
    assert len(member.outvars) == 3


@pytest.mark.parametrize("schedule", ["auto", "lockstep"])
def test_tangents_ride_in_the_state_and_the_buffers_of_a_loop(schedule):
    def powers(x, last):
        def advance(state, rows):
            going, n, product = state
            rows = write_row(rows, jnp.where(going, n, 4), product * x)
            return (n < last, n + 1, product * x), rows

        start = jnp.array(True), jnp.int32(0), jnp.ones(())
        return loop_per_member(advance, start, jnp.zeros(5))[1][:4]

    def second(x, last):
        return jax.jacfwd(jax.jacfwd(lambda pair: powers(pair[0], last)))(jnp.stack([x, x]))

    found = mrijax.ensemble(second, schedule=schedule)(X, np.array([3, 1, 2], np.int32))
    expected = [[0, 2, 6 * X[0], 12 * X[0] ** 2], [0, 2, 0, 0], [0, 2, 6 * X[2], 0]]
    np.testing.assert_allclose(found[..., 0, 0], expected)
    assert not found[..., 1].any()
