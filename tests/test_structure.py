"""What is read from a term's trace agrees with its dense Jacobian, and restricting it is exact."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.ad_checkpoint import checkpoint_name

from experiments import structured, workloads
from mrijax._ir.cost import cost
from mrijax._jax.hoisting import hoist
from mrijax._jax.rewriting import equations
from mrijax._structure.analysis import analyse
from mrijax._structure.selection import Selection, restrict

N = 12
T = np.array(0.3)


def read(f, y):
    term = hoist(f, T, y)
    return term, analyse(term, y)


def restricted(term, y, found):
    moved, inputs = (Selection.of(m, y.shape) for m in (found.moved, found.read & ~found.moved))
    return restrict(term, y, moved, inputs), moved, inputs


def block_sets(table):
    return sorted(column[column >= 0].tolist() for column in table.T)


def names(function, *arguments):
    return {one.primitive.name for one in equations(jax.make_jaxpr(function)(*arguments).jaxpr)}


@jax.custom_jvp
def shifted_rule(x):
    return 2 * x


shifted_rule.defjvp(lambda x, dx: (shifted_rule(*x), jnp.roll(dx[0], 1)))


@jax.custom_vjp
def reversed_rule(x):
    return 2 * x


reversed_rule.defvjp(lambda x: (2 * x, None), lambda _, g: (g[::-1],))


def as_complex(x):
    return lax.complex(x[:6], x[6:])


def as_real(z):
    return jnp.concatenate([z.real, z.imag])


def random_operation(rng):
    """A map from two vectors, the time and a traced number to a vector, with its constants."""
    mask, index = rng.random(N) < rng.choice([0.2, 0.5]), rng.integers(0, N, N)
    weights, k = rng.normal(size=N) * mask, int(rng.integers(1, N - 1))
    matrix = rng.normal(size=(N, N)) * (rng.random((N, N)) < 0.08)
    cells = rng.normal(size=(4, 3, 3)) * (rng.random((4, 3, 3)) < 0.3)
    few = rng.permutation(N)[:3]
    choices = [
        lambda a, b, t, p: a + b,
        lambda a, b, t, p: a * b,
        lambda a, b, t, p: p * a - 1.5 * b,
        lambda a, b, t, p: a / (2 + b**2),
        lambda a, b, t, p: a * weights,
        lambda a, b, t, p: weights * jnp.log(a**2 + 1) + weights[::-1] * b,
        lambda a, b, t, p: jnp.sin(a) * jnp.cos(t),
        lambda a, b, t, p: jnp.exp(-(a**2)),
        lambda a, b, t, p: jnp.clip(a, -0.5, 0.5),
        lambda a, b, t, p: jnp.where(mask, a, 0),
        lambda a, b, t, p: jnp.where(jnp.arange(N) % 3 == k % 3, a, b),
        lambda a, b, t, p: jnp.where(a > 0.1, a, b),
        lambda a, b, t, p: jnp.floor(3 * a),
        lambda a, b, t, p: jnp.concatenate([a[:k], jnp.zeros(N - k)]),
        lambda a, b, t, p: jnp.concatenate(jnp.split(a, [k])[::-1]),
        lambda a, b, t, p: jnp.roll(a.reshape(3, 4), k, k % 2).ravel(),
        lambda a, b, t, p: a.reshape(2, 3, 2).transpose(2, 0, 1).ravel()[::-1],
        lambda a, b, t, p: jnp.stack([*a.reshape(3, 4)[:2], jnp.zeros(4)], axis=k % 2).ravel(),
        lambda a, b, t, p: jnp.tile(a[::4], 4),
        # JAX 0.10 cannot transpose the padding of a constant.
        lambda a, b, t, p: lax.pad(a[:6] + 0 * p, b[0], [(-1, 2, 1)]),
        lambda a, b, t, p: jnp.pad(a[k:], (k, 0)),
        lambda a, b, t, p: a[index],
        lambda a, b, t, p: a.reshape(3, 4)[:, index[:4] % 4].ravel(),
        lambda a, b, t, p: jnp.take_along_axis(a.reshape(3, 4), index.reshape(3, 4) % 4, 1).ravel(),
        lambda a, b, t, p: a.at[index + 3].get(mode="fill", fill_value=1.0),
        lambda a, b, t, p: a.at[index + 3].get(mode="clip"),
        lambda a, b, t, p: jnp.zeros_like(a).at[few].set(b[:3]),
        lambda a, b, t, p: a.reshape(3, 4).at[k % 3].set(b[:4]).ravel(),
        lambda a, b, t, p: jnp.zeros_like(a).at[index[:6]].add(b[:6]),
        lambda a, b, t, p: a.at[few].multiply(b[:3], unique_indices=True),
        lambda a, b, t, p: lax.dynamic_update_slice(a, lax.dynamic_slice(b, (k,), (4,)), (k + 2,)),
        lambda a, b, t, p: jnp.roll(a, jnp.asarray(4 * p, int)),
        lambda a, b, t, p: matrix @ a,
        lambda a, b, t, p: jnp.einsum("cij,cj->ic", cells, a.reshape(4, 3)).ravel(),
        lambda a, b, t, p: (a.reshape(3, 4) @ jnp.outer(b[:4], weights[:4])).ravel(),
        lambda a, b, t, p: jnp.repeat(a.reshape(4, 3).sum(axis=1), 3),
        lambda a, b, t, p: weights * jnp.sum(weights[::-1] * a),
        lambda a, b, t, p: jnp.tile(a.reshape(2, 6).max(axis=0), 2),
        lambda a, b, t, p: lax.cumsum(a.reshape(3, 4), k % 2, reverse=k > 5).ravel(),
        lambda a, b, t, p: as_real((0.5 + 2j) * as_complex(a)),
        lambda a, b, t, p: as_real(1j * as_complex(a) / (3 + as_complex(jnp.tanh(b)))),
        lambda a, b, t, p: as_real(jnp.exp(as_complex(jnp.tanh(a)).conj())),
        lambda a, b, t, p: as_real(jnp.fft.fft(as_complex(a))),
        lambda a, b, t, p: jax.checkpoint(jax.jit(jnp.tanh))(a),
        lambda a, b, t, p: jax.nn.softplus(a) * jax.nn.relu(b),
        lambda a, b, t, p: shifted_rule(a),
        lambda a, b, t, p: reversed_rule(a),
        lambda a, b, t, p: lax.stop_gradient(a) + b,
        lambda a, b, t, p: lax.cond(p > 0, lambda: weights * a, lambda: weights * b),
        lambda a, b, t, p: lax.cond(b[0] > 0, lambda: a, lambda: weights * a),
        lambda a, b, t, p: lax.scan(lambda c, x: (x, c * x), b[0], a)[1],
        lambda a, b, t, p: jnp.sort(a),
    ]
    return choices[rng.integers(len(choices))]


def random_term(seed):
    rng = np.random.default_rng(seed)
    steps = [(random_operation(rng), rng.integers(i + 1)) for i in range(rng.integers(1, 6))]
    mask = (rng.random(N) < rng.choice([0.2, 0.6, 1.0])).astype(float)

    def f(t, y, p):
        values = [y.ravel()]
        for operation, other in steps:
            values.append(operation(values[-1], values[other], t, p))
        return (mask * values[-1]).reshape(y.shape)

    return f, rng.normal(size=(2, *[(N,), (3, 4)][seed % 2]))


def check_term(f, y, other):
    """Compare all findings on f(t, y, p), and its restriction, with XLA's values and Jacobian."""
    findings = []

    def both(t, y, p):
        term, found = read(lambda t, y: f(t, y, p), y)
        findings.append(found)
        part, moved, inputs = restricted(term, y, found)
        x, u = moved.take(y), inputs.take(y)
        return term(t, y).ravel(), part(t, x, u).ravel()

    @jax.jit
    def evaluate(t, y, p):
        values, pullback = jax.vjp(both, t, y, p)
        rows = [np.eye(len(one)) for one in values]
        return values, [
            jax.vmap(lambda row: pullback((row, jnp.zeros_like(values[1]))))(rows[0]),
            jax.vmap(lambda row: pullback((jnp.zeros_like(values[0]), row)))(rows[1]),
        ]

    (value, part), (derivatives, part_derivatives) = jax.device_get(evaluate(T, y, 0.7))
    found, jacobian = findings[0], derivatives[1].reshape(N, N)
    close = {"rtol": 1e-11, "atol": 1e-11}
    assert not value[~found.moved].any() and not jacobian[~found.moved].any()
    assert not jacobian[:, ~found.read].any()
    np.testing.assert_allclose(part, value[found.moved], **close)
    for ours, theirs in zip(part_derivatives, derivatives, strict=True):
        np.testing.assert_allclose(ours, theirs[found.moved], **close)

    def at(t, y):
        return np.asarray(evaluate(t, y, 0.7)[0][0])

    np.testing.assert_array_equal(at(T, np.where(found.read.reshape(y.shape), y, other)), value)
    if found.autonomous:
        np.testing.assert_array_equal(at(np.array(2.0), y), value)
    if found.affine:
        assert not found.switches
        np.testing.assert_allclose(at(T, other), value + jacobian @ (other - y).ravel(), **close)
    for among in (found.moved, found.moved | found.read):
        coupled, blocks = jacobian[np.ix_(among, among)].copy(), block_sets(found.blocks(among))
        assert sorted(sum(blocks, [])) == list(range(among.sum()))
        for block in blocks:
            coupled[np.ix_(block, block)] = 0
        assert not coupled.any()


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.quick(*map(str, range(16)))
def test_findings_on_a_random_term_agree_with_its_dense_jacobian(seed):
    f, (y, other) = random_term(seed)
    check_term(f, y, other)


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", range(40, 160))
def test_findings_on_more_random_terms(seed):
    f, (y, other) = random_term(seed)
    check_term(f, y, other)


def swing(y):
    return jnp.stack([y[5] * y[1], -y[5] * y[0]])


SPELLINGS = {
    "concatenate": lambda y: jnp.concatenate([swing(y), jnp.zeros(len(y) - 2)]),
    "set": lambda y: jnp.zeros_like(y).at[:2].set(swing(y)),
    "add": lambda y: jnp.zeros_like(y).at[0].add(y[5] * y[1]).at[1].add(-y[5] * y[0]),
    "pad": lambda y: jnp.pad(swing(y), (0, len(y) - 2)),
    "mask": lambda y: np.r_[1, -1, np.zeros(len(y) - 2)] * y[5] * y.reshape(-1, 2)[:, ::-1].ravel(),
    "where": lambda y: (
        jnp.where(
            jnp.arange(len(y)) < 2, y[5] * jax.vmap(lambda c: c[::-1])(y.reshape(-1, 2)).ravel(), 0
        )
        * np.resize([1.0, -1.0], len(y))
    ),
    "matrix": lambda y: np.pad([[0.0, 1], [-1, 0]], (0, len(y) - 2)) @ (y[5] * y),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_entries_that_are_left_alone_cost_nothing(spelling):
    y = np.linspace(1, 2, 600)
    term, found = read(lambda t, y: SPELLINGS[spelling](y), y)
    assert np.flatnonzero(found.moved).tolist() == [0, 1]
    assert np.flatnonzero(found.read).tolist() == [0, 1, 5]
    part, _, _ = restricted(term, y, found)
    np.testing.assert_allclose(jax.jit(part.__call__)(T, y[:2], y[5:6]), swing(y))
    assert cost(part) < 30
    assert not {"scatter", "scatter-add", "gather"} & names(part, T, y[:2], y[5:6])


def test_an_unread_entry_puts_no_nan_in_a_value_or_a_gradient():
    y = np.array([2.0, 3.0, 4.0, 5.0])

    def first(p):
        term, found = read(lambda t, y: np.array([1.0, 0, 0, 0]) * jnp.cumsum(p / y), y)
        return restricted(term, y, found)[0](T, y[:1], y[:0])[0]

    np.testing.assert_allclose(jax.jit(jax.value_and_grad(first))(3.0), (1.5, 0.5))


@pytest.mark.parametrize(
    ("name", "moved", "others", "affine", "blocks"),
    [
        ("planets", 768, 0, False, (6, 128)),
        ("network", 1536, 0, False, (3, 512)),
        ("hybrid", 4, 2, False, (2, 2)),
        ("brusselator", 1, 0, True, (1, 1)),
        ("kpr", 1, 1, False, (1, 1)),
        ("chip", 2, 1, False, (2, 1)),
        ("reactor", 768, 0, False, (3, 256)),
        ("front", 256, 0, True, (1, 256)),
    ],
)
def test_the_fast_terms_of_the_workloads(name, moved, others, affine, blocks):
    w = (workloads.WORKLOADS | structured.WORKLOADS)[name](1)
    y = np.asarray(w.y0)[0]
    found = analyse(hoist(lambda t, y: w.f_fast(t, y, 0.5), T, y), y)
    assert (found.moved.sum(), (found.read & ~found.moved).sum()) == (moved, others)
    assert (found.affine, found.autonomous, found.switches) == (affine, name != "kpr", False)
    assert found.blocks().shape == blocks


@pytest.mark.parametrize(
    ("f", "autonomous", "affine", "switches"),
    [
        (lambda t, y: 1 - jnp.cumsum(y) / 3, True, True, False),
        (lambda t, y: t * y, False, False, False),
        (lambda t, y: y + jnp.where(t > 1, 1.0, 0.0), False, False, False),
        (lambda t, y: y * y[::-1], True, False, False),
        (lambda t, y: jnp.clip(y, 0, 1) + jnp.abs(y), True, False, False),
        (lambda t, y: jax.nn.relu(y) + jax.nn.softplus(y), True, False, False),
        (lambda t, y: lax.stop_gradient(y), True, False, False),
        (lambda t, y: shifted_rule(y), True, False, False),
        (lambda t, y: jnp.sign(y), True, False, True),
        (lambda t, y: y.astype(int).astype(float), True, False, True),
        (lambda t, y: lax.cond(y[0] > 0, lambda: y, lambda: -y), True, False, True),
        (lambda t, y: y[jnp.argmax(y)] * jnp.ones(4), True, False, True),
        (lambda t, y: jax.pure_callback(np.sign, y, y), True, False, False),
    ],
)
def test_what_only_looks_affine_or_smooth(f, autonomous, affine, switches):
    _, found = read(f, np.ones(4))
    assert (found.autonomous, found.affine, found.switches) == (autonomous, affine, switches)


@pytest.mark.parametrize(("rate", "size"), [(-2.0 + 0j, 1), (-2.0 + 3j, 2)])
def test_a_complex_diagonal_term_couples_only_the_two_parts_of_an_entry(rate, size):
    _, found = read(lambda t, y: as_real(rate * as_complex(y)), np.ones(N))
    assert found.affine and found.blocks().shape == (size, N // size)


def test_a_shared_entry_couples_blocks_only_if_it_is_among_them():
    _, found = read(lambda t, y: jnp.append(y[:3] * y[3], 0.0), np.ones(4))
    assert block_sets(found.blocks()) == [[0], [1], [2]]
    assert block_sets(found.blocks(np.ones(4, bool))) == [[0, 1, 2, 3]]


def test_a_mask_that_rounding_could_change_is_not_trusted():
    def f(edge):
        return lambda t, y: jnp.where(jnp.arange(10.0) / 10 < edge, y, 0)

    assert read(f(0.35), np.ones(10))[1].moved.sum() == 4
    assert read(f(0.3), np.ones(10))[1].moved.all()


def test_nothing_is_proved_of_a_term_that_passes_data_through_a_reference():
    def f(t, y):
        reference = jax.new_ref(jnp.zeros(3))
        reference[...] = y[::-1]
        return reference[...]

    y = np.arange(3.0)
    found = analyse(hoist(f, T, y), y)
    assert found.read.all() and not found.affine and found.blocks().shape == (3, 1)


def test_large_terms_are_read_in_bounded_memory():
    def f(t, y):
        pairs = jnp.sin(y[:50_000, None] - y[None, :50_000]).sum(axis=1)
        return jnp.concatenate([pairs, -y[50_000:-7], jnp.zeros(7)])

    _, found = read(f, np.ones(100_000))
    table = found.blocks()
    assert found.moved.sum() == 99_993 and table.shape == (50_000, 2)
    assert table[:, 0].tolist() == list(range(50_000))


INDICES = np.arange(120).reshape(4, 5, 6)
MASKS = {
    "nothing": INDICES < 0,
    "everything": INDICES >= 0,
    "runs": (INDICES < 7) | (INDICES > 100),
    "stride": INDICES % 3 == 2,
    "columns": INDICES % 6 >= 4,
    "box": (INDICES % 6 >= 3) & (INDICES // 6 % 5 >= 2) & (INDICES >= 30),
    "scattered": np.random.default_rng(0).random(INDICES.shape) < 0.5,
}


@pytest.mark.parametrize("pattern", MASKS)
def test_a_selection_takes_and_puts_as_numpy_does(pattern):
    mask, y = MASKS[pattern], INDICES.astype(np.float32)
    selection = Selection.of(mask.ravel(), y.shape)

    def negate(y):
        return selection.take(y), selection.put(-selection.take(y), y)

    taken, put = jax.jit(negate)(y)
    np.testing.assert_array_equal(taken, y if pattern == "everything" else y[mask])
    np.testing.assert_array_equal(put, np.where(mask, -y, y))
    assert selection.size == mask.sum() and "scatter" not in names(negate, y)
    assert "gather" not in names(negate, y) or pattern in ("scattered", "box")


def test_cost_counts_products_loops_and_transforms():
    def cost_of(f, t, y, args):
        return cost(hoist(lambda t, y: f(t, y, args), t, y))

    y, matrix = np.ones(256), np.ones((256, 256))

    def thrice(t, y, a):
        return lax.scan(lambda y, _: (a @ y, None), y, length=3)[0]

    assert cost_of(lambda t, y, a: a @ y, T, y, matrix) == 2 * 256**2
    assert cost_of(thrice, T, y, matrix) == 6 * 256**2
    plain = cost_of(lambda t, y, _: {"u": -y["u"]}, T, {"u": y}, None)
    fourier = cost_of(lambda t, y, _: jnp.fft.irfft(jnp.fft.rfft(y)), T, y, None)
    assert plain < cost_of(lambda t, y, _: jnp.sin(y), T, y, None) < fourier < 256**2


APPLIED = {
    "one entry": (lambda y: jnp.zeros(N).at[2].set(y[2]).at[2].apply(jnp.cos), [2], False),
    "of a zero": (lambda y: jnp.zeros(N).at[np.array([1, 4])].apply(jnp.exp), [1, 4], True),
    "identity": (lambda y: jnp.pad(y[:3], (0, N - 3)).at[:2].apply(lambda x: x), [0, 1, 2], False),
}


@pytest.mark.parametrize("name", APPLIED)
def test_a_function_applied_at_an_index_is_not_read_as_setting_it(name):
    f, moved, affine = APPLIED[name]
    y = np.linspace(1, 2, N)
    term, found = read(lambda t, y: f(y), y)
    assert np.flatnonzero(found.moved).tolist() == moved
    assert found.affine == affine
    part, _, inputs = restricted(term, y, found)
    np.testing.assert_allclose(part(T, y[moved], inputs.take(y)), f(y)[np.array(moved)])


def constrained(x):
    mesh = jax.sharding.Mesh(jax.devices()[:1], ("one",))
    return lax.with_sharding_constraint(x, jax.NamedSharding(mesh, jax.P()))


IDENTITIES = {
    "sharding": constrained,
    "device_put": jax.device_put,
    "barrier": lax.optimization_barrier,
    "name": lambda x: checkpoint_name(x, "x"),
    "copy": jnp.copy,
}


@pytest.mark.parametrize("name", IDENTITIES)
def test_an_identity_hides_no_structure(name):
    y = np.linspace(1, 2, N)
    term, found = read(lambda t, y: IDENTITIES[name](np.where(np.arange(N) < 3, -50.0, 0) * y), y)
    assert found.affine
    assert found.blocks().shape == (1, 3)
    part, _, _ = restricted(term, y, found)
    np.testing.assert_allclose(jax.jit(part.__call__)(T, y[:3], y[:0]), -50 * y[:3])
