"""The cache of compiled programs, on functions that cost nothing to compile."""

import gc
import weakref
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mrijax
from mrijax._ir.cost import program_cost
from mrijax._ir.program import flatten
from mrijax._jax import programs
from mrijax._jax.hoisting import hoist
from mrijax._jax.partition import freeze_user_data, thaw


@pytest.fixture
def apply():
    def call(_, frozen):
        traces.append(None)
        function, argument = thaw(frozen)
        return hoist(lambda: function(argument))()

    def apply(*pair):
        return cached(None, freeze_user_data(pair, "args"))

    apply.traces = traces = []
    cached = programs.cached_jit(call)
    return apply


class Owner:
    def double(self, x):
        return 2 * x


@dataclass(frozen=True)
class Scale:
    by: float

    def __call__(self, x):
        return self.by * x


@pytest.mark.parametrize("make", [lambda owner: owner.double, lambda _: Scale(2.0)])
def test_an_equal_function_is_traced_once(apply, make):
    owner = Owner()
    assert [apply(make(owner), x) for x in (1.0, 2.0)] == [2, 4]
    assert len(apply.traces) == 1


def test_what_a_dead_function_closed_over_is_freed(apply):
    def once():
        weights = jnp.arange(3.0)
        assert apply(lambda x: x * weights, 2.0)[2] == 4
        return weakref.ref(weights)

    weights = once()
    gc.collect()
    assert weights() is None


def test_functions_that_cannot_die_are_bounded(apply, monkeypatch):
    monkeypatch.setattr(programs, "_MOST_PROGRAMS", 2)
    for by in (1.0, 2.0, 1.0, 3.0, 1.0, 2.0):
        assert apply(Scale(by), 1.0) == by
    assert len(apply.traces) == 4


def test_an_int_is_traced_only_if_it_must_be(apply):
    assert apply(lambda n: jnp.float64(10**n), -3) == 1e-3

    def as_array(n):
        return n.astype(float)

    apply.traces.clear()
    assert [apply(as_array, n) for n in (3, 3, 4)] == [3, 3, 4]
    assert len(apply.traces) == 3  # Each value fails once, and one program serves both.


def test_an_error_that_tracing_the_int_does_not_mend_is_the_first_one(apply):
    with pytest.raises(IndexError):
        apply(lambda n: [1.0, 2.0][n], 5)


def test_numpy_constants_keep_the_values_that_were_traced():
    vector, scalar = np.ones(2), np.array(2.0)
    traced = hoist(lambda x: x * vector * scalar, 1.0)
    vector[:], scalar[...] = 5, 5
    np.testing.assert_array_equal(jax.jit(lambda x: traced(x))(1.0), [2, 2])


def test_index_tables_stay_in_the_program_and_floats_become_leaves():
    order, mask, weights = jnp.array([2, 0, 1]), np.array([True, False, True]), np.arange(3.0)
    traced = hoist(lambda x: jnp.where(mask, x[order], weights), np.ones(3))
    (leaf,) = jax.tree.leaves(traced)
    np.testing.assert_array_equal(leaf, weights)
    found = jax.jit(lambda traced, x: traced(x))(traced, np.array([4.0, 5, 6]))
    np.testing.assert_array_equal(found, [6, 1, 5])


def test_an_ensemble_lowers_once_for_each_type_and_setting(monkeypatch):
    lowered = []
    lower = jax.stages.Traced.lower
    monkeypatch.setattr(jax.stages.Traced, "lower", lambda self: lowered.append(1) or lower(self))

    def square(x):
        return x * x

    for x in (np.arange(3.0), np.ones(3)):
        np.testing.assert_array_equal(mrijax.ensemble(square)(x), x * x)
    assert len(lowered) == 1
    with jax.enable_x64(False):
        assert mrijax.ensemble(square)(np.ones(3)).dtype == np.float32
    assert len(lowered) == 2


def test_results_of_every_shape_and_type_come_back_from_pieces():
    def results(x):
        small = {"flag": x > 2, "pair": jnp.stack([x, -x]), "none": jnp.zeros(0), "same": x}
        return small, x.astype(jnp.int32), x * jnp.ones((2, 3)), x + jnp.arange(100.0)

    x = np.arange(7.0)
    found = mrijax.ensemble(results, chunk_size=3)(x)
    expected = jax.jit(jax.vmap(results))(x)
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), found, expected)


def test_a_program_is_read_with_or_without_the_values_of_its_constants():
    closed = jax.make_jaxpr(lambda x: np.ones((3, 3)) @ x)(np.ones(3))
    assert [program_cost(flatten(one)) for one in (closed, closed.jaxpr)] == [18, 18]
