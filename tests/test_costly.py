"""The mark `slow`, and the cut of a right-hand side into its costly part and the rest."""

import copy

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from experiments import costly, models, structured, workloads
from mrijax import slow
from mrijax._ir.cost import cost
from mrijax._jax.hoisting import hoist
from mrijax._structure.analysis import analyse
from mrijax._structure.costly import Additive, InnerPart, cut

T = np.float64(0.3)
Y = np.array([0.5, -0.2, 0.9, 0.4])
RNG = np.random.default_rng(0)
WEIGHTS = [RNG.normal(size=shape) / 8 for shape in [(4, 128), (128, 128), (128, 4)]]


def network(x, weights=WEIGHTS):
    return jnp.tanh(jnp.tanh(x @ weights[0]) @ weights[1]) @ weights[2]


marked = slow(network)


def joined(pieces, t, y):
    if isinstance(pieces, Additive):
        return pieces.slow(t, y) + pieces.fast(t, y)
    return pieces.rest(t, y, pieces.costly(t, y))


def width(pieces):
    return pieces.costly.jaxpr.outvars[0].aval.size


def cheap_piece(pieces):
    return pieces.fast if isinstance(pieces, Additive) else pieces.rest


def cut_of(f, y=Y):
    """The cut of f(t, y), once its pieces have been seen to make up f."""
    pieces = cut(hoist(f, T, y), y)
    if pieces is not None:
        found, expected = jax.jit(lambda t, y: (joined(pieces, t, y), f(t, y)))(T, y)
        np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-13)
    return pieces


def with_traced_args(inspect, f, y, args):
    """`inspect(term, y)` where, as in a solve, the values of the parameters are not known."""
    found = []
    jax.eval_shape(lambda p: found.append(inspect(hoist(lambda t, y: f(t, y, p), T, y), y)), args)
    return found[0]


def cut_of_model(model):
    return with_traced_args(cut, model.f, model.y0[0], model.args[0])


def several(t, y):
    out = slow(lambda tree: {"a": network(tree[0]), "b": (tree[1] * 2, 7, jnp.ones(4))})((y, t))
    return out["a"] * y * out["b"][0] + out["b"][1] * out["b"][2]


def potential(x):
    return jnp.sum(marked(x) ** 2)


MARKED = {
    "sum": (lambda t, y: marked(y) - y, None),
    "subtracted": (lambda t, y: y**2 - marked(y) / 3 + 1, None),
    "whole": (lambda t, y: marked(y), None),
    "scattered": (lambda t, y: (t * y).at[1:3].add(marked(y)[:2]).at[0].set(5.0), None),
    "mixed": (lambda t, y: WEIGHTS[0][:, :4] @ (marked(y) + jnp.sin(y)), None),
    "einsum": (lambda t, y: jnp.einsum("ij,j", WEIGHTS[0][:, :4], marked(y)) - y, None),
    "masked": (lambda t, y: jnp.where(Y > 0, marked(y), y), None),
    "padded": (lambda t, y: jnp.pad(marked(y)[:2], 1, constant_values=3.0) + y, None),
    "grad": (lambda t, y: jax.grad(lambda x: slow(potential)(x) + x @ x)(y), None),
    "jvp": (lambda t, y: jax.jvp(marked, (y,), (y,))[1] - y, None),
    "jit outside": (lambda t, y: jax.jit(lambda x: marked(x) - x)(y), None),
    "jit inside": (lambda t, y: slow(jax.jit(network))(y) - y, None),
    "checkpoint": (lambda t, y: jax.checkpoint(lambda x: marked(x) - x)(y), None),
    "rate": (lambda t, y: marked(y) * y, 4),
    "timed": (lambda t, y: marked(y) * t, 4),
    "switched": (lambda t, y: jnp.where(y > 0, marked(y), y), 4),
    "applied": (lambda t, y: marked(y).at[0].apply(jnp.cos), 4),
    "filled": (lambda t, y: (marked(y) + y).at[np.arange(1, 5)].get(mode="fill", fill_value=2), 4),
    "twice": (lambda t, y: marked(y) * marked(2 * y), 8),
    "chained": (lambda t, y: marked(marked(y) + y) * y, 4),
    "nested": (lambda t, y: slow(lambda x: marked(x)[0])(y) * y, 1),
    "vmap": (lambda t, y: jax.vmap(marked)(jnp.stack([y, -y])).prod(0), 8),
    "pytrees": (several, 5),
    "complex": (lambda t, y: abs(slow(lambda x: jnp.fft.fft(network(x)))(y)), 8),
    "cond": (lambda t, y: lax.cond(t > 0, marked, jnp.sin, y) * y, 4),
    "scan": (lambda t, y: lax.fori_loop(0, 2, lambda _, x: marked(x), y) * y, 4),
}


@pytest.mark.parametrize("name", MARKED)
def test_a_mark_is_cut_out_and_is_a_term_only_where_it_enters_linearly(name):
    f, entries = MARKED[name]
    pieces = cut_of(f)
    assert pieces.marked
    assert isinstance(pieces, Additive) if entries is None else width(pieces) == entries
    assert cost(cheap_piece(pieces)) < 500
    assert pieces.source.startswith(f"{__file__}:")


def test_integer_results_stay_out_of_g():
    def f(t, y):
        rates, largest = slow(lambda x: (network(x), jnp.argmax(x)))(y)
        return rates * y[largest]

    assert width(cut_of(f)) == 4


def test_a_narrower_precision_inside_is_carried_in_that_of_the_state():
    pieces = cut_of(lambda t, y: y * slow(lambda x: x.astype(jnp.float32) ** 2)(y).astype(float))
    assert pieces.costly.jaxpr.outvars[0].aval.dtype == Y.dtype


def test_a_mark_on_what_never_changes_is_ignored():
    assert cut_of(lambda t, y: marked(jnp.ones(4)) * y) is None


def test_a_print_runs_in_the_piece_that_it_was_written_in():
    calls = []

    def g(x):
        jax.debug.callback(lambda: calls.append("g"))
        return x**2

    def f(t, y):
        jax.debug.callback(lambda: calls.append("f"))
        return slow(g)(y) - y

    pieces = cut(hoist(f, T, Y), Y)
    for piece in (pieces.slow, pieces.fast):
        piece(T, Y)
        jax.effects_barrier()
    assert calls == ["g", "f"]


@pytest.mark.parametrize("combine", [jnp.add, jnp.multiply])
def test_the_pieces_share_the_constants_that_they_use_and_pass_derivatives_on(combine):
    def f(weights, gain, decay, y):
        return combine(gain * marked(y, weights), decay * y)

    def through_the_cut(weights, gain, decay):
        pieces = cut(hoist(lambda t, y: f(weights, gain, decay, y), T, Y), Y)
        assert isinstance(pieces, Additive if combine is jnp.add else InnerPart)
        expected = [decay] if combine is jnp.add else [gain, decay]
        assert set(map(id, cheap_piece(pieces).constants)) == set(map(id, expected))
        return joined(pieces, T, Y).sum()

    point = (WEIGHTS, np.float64(2), np.float64(-3))
    found = jax.jit(jax.grad(through_the_cut, (0, 1, 2)))(*point)
    expected = jax.jit(jax.grad(lambda *p: f(*p, Y).sum(), (0, 1, 2)))(*point)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-13), found, expected)


@pytest.mark.parametrize("name", ["chip", "planets", "network", "hybrid"])
def test_a_marked_sum_has_the_structure_of_the_split_made_by_hand(name):
    split = (workloads.WORKLOADS | structured.WORKLOADS)[name](1)
    model = costly.added(name, 1, mark=slow)
    expected = with_traced_args(analyse, split.f_fast, split.y0[0], split.args[0])
    found = with_traced_args(
        lambda term, y: analyse(cut(term, y).fast, y), model.f, model.y0[0], model.args[0]
    )
    np.testing.assert_array_equal(found.moved, expected.moved)
    np.testing.assert_array_equal(found.read, expected.read)
    np.testing.assert_array_equal(found.blocks(), expected.blocks())
    assert (found.affine, found.autonomous) == (expected.affine, expected.autonomous)


@pytest.mark.parametrize(("build", "entries"), [(costly.learned, 8), (costly.calcium, 1)])
def test_with_no_mark_g_is_the_output_of_the_network(build, entries):
    model = build(1)
    y = model.y0[0]
    found = cut_of(lambda t, y: model.f(t, y, model.args[0]), y)
    expected = cut_of(lambda t, y: build(1, mark=slow).f(t, y, model.args[0]), y)
    assert not found.marked
    assert width(found) == entries
    np.testing.assert_allclose(found.costly(T, y), expected.costly(T, y), rtol=1e-13)


@pytest.mark.parametrize(("name", "moved"), [("hybrid", 4), ("planets", 384), ("network", 1024)])
def test_with_no_mark_a_costly_term_is_found(name, moved):
    model = costly.added(name, 1)

    def inspect(term, y):
        pieces = cut(term, y)
        return analyse(pieces.slow, y).moved.sum(), cost(pieces.fast) / cost(term)

    entries, share = with_traced_args(inspect, model.f, model.y0[0], model.args[0])
    assert entries == moved
    assert share < 0.02


@pytest.mark.parametrize("name", models.MODELS)
def test_a_model_with_no_costly_part_is_left_whole(name):
    assert cut_of_model(models.MODELS[name](1)) is None


def energy(x):
    return network(x).sum()


@pytest.mark.parametrize("f", [network, jax.grad(energy), lambda y: 2 * jnp.tanh(network(y**2))])
def test_a_plain_neural_ode_is_left_whole(f):
    assert cut_of(lambda t, y: f(y)) is None


def convolved(y):
    return jnp.convolve(jnp.repeat(y, 256), WEIGHTS[1][0]).mean()


def on_the_host(y):
    return jax.pure_callback(np.sin, jax.ShapeDtypeStruct(y.shape, y.dtype), y)


FOUND = {
    "stoichiometry after": (lambda t, y: WEIGHTS[0] @ (WEIGHTS[2] @ (network(y) * y)), 4),
    "no further than it must": (lambda t, y: y * jnp.sum(network(y) * y), 4),
    "narrowed": (lambda t, y: y * jnp.sum(network(y)), 1),
    "two networks": (lambda t, y: network(y) * y + network(-y) * t, 8),
    "gradient": (lambda t, y: jax.grad(energy)(y) * y, 4),
    "convolution": (lambda t, y: convolved(y) * y, 1),
    "fft": (lambda t, y: abs(jnp.fft.fft(jnp.tile(y, 256))).mean() * y, 1),
    "scan": (lambda t, y: lax.fori_loop(0, 200, lambda _, x: jnp.cos(x), y) * y, 4),
    "callback": (lambda t, y: on_the_host(y) * y, 4),
}


@pytest.mark.parametrize("name", FOUND)
def test_the_cut_is_at_the_narrowest_place_before_the_fast_dynamics(name):
    f, entries = FOUND[name]
    assert width(cut_of(f)) == entries


def test_outside_a_solve_a_marked_function_is_the_function():
    class Model:
        @slow
        def scaled(self, x, *, by):
            """Its docstring."""
            return by * x

    assert Model().scaled("ab", by=2) == "abab"
    assert Model.scaled.__doc__ == "Its docstring."
    with pytest.raises(TypeError, match=r"Write `slow\(g\)\(x\)`"):
        slow(Y)


def test_a_marked_module_keeps_its_weights_as_leaves():
    layer = eqx.nn.Linear(4, 4, key=jax.random.key(0))
    module = copy.deepcopy(slow(layer))
    gradient = jax.grad(lambda module: module(Y).sum())(module)
    np.testing.assert_allclose(gradient.weight, np.tile(Y, (4, 1)))
    pieces = cut_of(lambda t, y: module(y) * y)
    assert pieces.marked
    assert pieces.source.startswith(f"{__file__}:")


@pytest.mark.parametrize(
    "function, name, stays_outside",
    [(jax.nn.softplus, "log1p", False), (jnp.exp, "exp", False), (jnp.sin, "sin", True)],
)
def test_a_monotone_function_of_the_part_joins_it(function, name, stays_outside):
    def f(t, y):
        out = slow(lambda y: y @ WEIGHTS[0] @ WEIGHTS[2])(y)
        return jnp.concatenate([function(2 * out[:2]), out[2:]]) * y

    pieces = cut_of(f)
    assert width(pieces) == 4
    assert (f" {name} " in str(pieces.rest.jaxpr)) == stays_outside
