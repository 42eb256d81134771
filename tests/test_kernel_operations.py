"""The translator gives what XLA gives, operation by operation, on ordinary and special values."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from mrijax._batching import layouts
from mrijax._batching.member import call_per_member, loop_per_member
from mrijax._jax.trees import read_row, when_any, write_row
from mrijax._jax.weights import weighted_sum
from mrijax._kernel.graph import parts
from mrijax._kernel.rules import batch
from mrijax._kernel.targets import cpu, host, loading

pytest.importorskip("llvmlite")

SPECIAL = [0.0, -0.0, 1.0, -1.0, 0.5, -2.5, 3.0, 1e30, -1e30, np.inf, -np.inf, np.nan]
PAIRS = [x.ravel() for x in np.meshgrid(SPECIAL, SPECIAL)]


@pytest.fixture(params=["members", "entries"])
def vectors(request, monkeypatch):
    """What fills the kernel's vectors."""
    monkeypatch.setattr(cpu, "across_members", lambda *_: request.param == "members")


def in_a_kernel(function):
    def member(*arguments):
        return call_per_member(lambda: function(*arguments))

    return jax.jit(jax.vmap(member, axis_name=layouts.Kernel()))


def assert_agrees(function, *arguments, ulps=64):
    found = in_a_kernel(function)(*arguments)
    expected = jax.jit(partial(lax.map, lambda own: function(*own)))(arguments)
    for (path, x), y in zip(
        jax.tree.leaves_with_path(found), jax.tree.leaves(expected), strict=True
    ):
        assert (x.shape, x.dtype) == (y.shape, y.dtype)
        if x.dtype.kind in "fc":
            tolerance = ulps * np.finfo(x.dtype).eps
            np.testing.assert_allclose(x, y, tolerance, tolerance, err_msg=str(path))
        else:
            np.testing.assert_array_equal(x, y, err_msg=str(path))


UNARY = """abs neg sign floor ceil round sqrt rsqrt cbrt square exp exp2 expm1 log log1p logistic
sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf erfc is_finite""".split()  # noqa: SIM905
BINARY = "add sub mul div rem max min pow atan2 eq ne lt le gt ge".split()  # noqa: SIM905


def every_real_operation(x, y):
    return {
        **{name: getattr(lax, name)(x) for name in UNARY},
        **{name: getattr(lax, name)(x, y) for name in BINARY},
        "powers": [x**3, x**-2, x**0, x**1.5, 2.0**x],
        "identities": [0 * x, x - x, x + 0, x * 1, 0 / x, jnp.maximum(x, 0), jnp.minimum(1, x)],
        "others": [jnp.rint(x), jnp.clip(x, -1, y), jnp.fmax(x, y), jax.nn.softplus(x)],
        "conversions": [x.astype(kind) for kind in (bool, "int32", "int64", "uint8", "float32")],
    }


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_real_operations_keep_special_values(dtype):
    assert_agrees(every_real_operation, *(x.astype(dtype) for x in PAIRS))


@pytest.mark.parametrize("pair", [(-2.5, 0.0), (np.nan, 1.0), (1e30, -np.inf)])
def test_constants_fold_to_the_same_values(pair):
    folded = in_a_kernel(lambda x: (every_real_operation(*lax.optimization_barrier(pair)), x))
    computed = in_a_kernel(every_real_operation)(*np.array(pair)[:, None])
    for x, y in zip(*map(jax.tree.leaves, (folded(np.ones(1))[0], computed)), strict=True):
        np.testing.assert_allclose(x, y, rtol=1e-14)


def plain_lanes(lanes, width, stride):
    return lanes(width, stride)._replace(has_fma=False)


def test_the_larger_of_two_zeros_is_positive():
    def extremes(x, y):
        pairs = [(x, y), (y, x), (x, 0.0), (0.0, x), (x, -0.0), (-0.0, 0.0), (abs(x), abs(y))]
        return [1 / extreme(*pair) for extreme in (lax.max, lax.min) for pair in pairs]

    assert_agrees(extremes, *PAIRS)


def test_a_processor_without_vector_maths_gets_the_same(monkeypatch):
    monkeypatch.setattr(host, "_vector_library", lambda: None)
    monkeypatch.setattr(host, "vector_bytes", lambda: 16)
    monkeypatch.setattr(host, "lanes", partial(plain_lanes, host.lanes))
    assert_agrees(lambda x, y: [jnp.sin(x), jnp.exp(x), x**y, jnp.arctan(x)], *PAIRS)


@pytest.mark.parametrize("dtype", ["int32", "uint8"])
def test_integer_operations_never_trap(dtype):
    limits = np.iinfo(dtype)
    values = np.array([0, 1, -1, 7, -7, 31, 32, limits.min, limits.max]).astype(dtype)
    names = """add sub mul div rem max min lt ge bitwise_and bitwise_or bitwise_xor shift_left
    shift_right_logical shift_right_arithmetic"""

    def operations(x, y):
        results = {name: getattr(lax, name)(x, y) for name in names.split()}
        return results, ~x, jnp.sign(x), x // y, x.astype(float), x.astype("int64")

    assert_agrees(operations, *(x.ravel() for x in np.meshgrid(values, values)))


def test_complex_operations():
    def operations(z, w):
        chosen = jnp.where(z.real > 0, z, w.conj())
        functions = jnp.exp(z), jnp.expm1(z), jnp.log(z), abs(z)
        return z * w - z, z / w, z**-2, chosen, functions, z @ w, z == w, jnp.tile(z, 40).sum()

    parts = np.random.default_rng(0).normal(size=(2, 2, 5, 3))
    assert_agrees(operations, *(parts[0] + 1j * parts[1]))


def rearranged(a, i):
    v, rows = a[:, 0], jnp.array([2, 0, 2])
    return {
        "moves": [a.T, a[::-2, 1:], a.reshape(3, -1), jnp.roll(v, 2), jnp.tile(v, 2), *a.T],
        "joins": [jnp.concatenate([a, 2 * a[:2]]), jnp.stack([v, -v], 1), *jnp.split(a, [1])],
        "pad": lax.pad(a, 7.0, [(2, -1, 1), (0, 1, 0)]),
        "sums": [a.sum(0), a.max(), (a > 0).all(1), a[:3].prod(0), jnp.cumsum(a, 0), a[:0].sum()],
        "extremes": [a.argmax(0), v.argmin(), lax.cummax(v, reverse=True)],
        "products": [a.T @ a, v @ a, jnp.einsum("ij,ij->i", a, a), jnp.outer(v, a[0])],
        "reads": [
            a[i],
            a[rows + i, 1],
            a.at[i].get(mode="fill"),
            jnp.take_along_axis(a, i[None, None], 0),
        ],
        "writes": [a.at[i].set(1.0), a.at[rows + i].add(a[:3]), v.at[i].max(0.0, mode="clip")],
        "applied": [
            v.at[i].apply(jnp.tanh),
            a.at[rows].apply(lambda x: 2 * x),
            v.at[1].apply(lambda x: x),
        ],
        "windows": [lax.dynamic_slice(a, (i, i), (2, 2)), write_row(a, i, a[0]), a],
        "sorts": [jnp.sort(a, 0), jnp.argsort(jnp.round(v))],
        "interp": jnp.interp(a[0], jnp.linspace(-1, 1, len(v)), v),
    }


@pytest.mark.parametrize("rows", [4, 70], ids=["in-registers", "in-memory"])
def test_array_operations_with_indices_in_and_out_of_range(rows, vectors):
    arrays = np.random.default_rng(1).normal(size=(7, rows, 3))
    arrays[1, 2, 0] = np.nan
    assert_agrees(rearranged, arrays, np.array([0, 1, 3, -1, rows, -(2**40), 2**40]))


@pytest.mark.parametrize("rows", [3, 80], ids=["in-registers", "in-memory"])
def test_loops_and_branches_that_differ_between_members(rows, vectors):
    def function(tape, n):
        def step(state):
            i, a, b = state
            a = write_row(a, i, read_row(b, i + 1) + 1)
            b = when_any(i % 2 == 0, lambda x: write_row(x, n, read_row(a, i) * 2), b)
            branches = [lambda a, b: (b, a), lambda a, b: (a, b), lambda a, b: (a[::-1], b + a)]
            return i + 1, *lax.switch((i + n) % 3, branches, a, b)

        last = lax.while_loop(lambda state: state[0] < n, step, (0, tape, tape))
        scanned = lax.scan(lambda c, x: (c / 2 + x, c), tape[0], last[1], reverse=True)
        both = lax.cond(n > 2, lambda x: x.at[n].set(0.0), lambda x: x.at[0].mul(3.0), last[2])
        return last, scanned, both, tape, lax.fori_loop(0, 3, lambda i, x: x + tape[i], tape[0])

    assert_agrees(function, np.random.default_rng(2).normal(size=(9, rows, 2)), np.arange(9) % 7)


ORDER = np.random.default_rng(6).integers(-70, 70, 150)


def on_long_rows(a, i):
    v, z = a.ravel(), lax.complex(a[0], a[1])
    return {
        "moves": [a.T, a[::-2, ::-3], a[:, 1:-2], a.T.reshape(a.shape), jnp.roll(a, 3, 1), v[::5]],
        "joins": [jnp.stack([v, -v], 1) * 2, jnp.concatenate([v[:1], v * v]), jnp.tile(a[0], 2)],
        "pads": [jnp.pad(a + 1, ((1, 0), (2, 3))), lax.pad(a, 7.0, [(0, 0, 0), (-2, 1, 1)])],
        "sums": [a.sum(0), a.sum(1), (a * a).sum(), a.max(1), (a < 3).all(), (z * z).sum()],
        "indices": [jnp.arange(v.size, dtype="int32") * 3 - 1, jnp.arange(v.size).sum(), a > 0],
        "maths": [jnp.sin(a) * a[:1], jnp.exp(z) * z, a.astype("float32") + 1, jnp.cumsum(a, 1)],
        "reads": [lax.dynamic_slice(v, (i,), (67,)), v[jnp.arange(70) * i], a[i]],
        "writes": [v.at[3:-2].add(v[5:]), a.at[:, 1:].set(a[:, :-1]), a.at[i].mul(a[0])],
        "convolutions": [jnp.convolve(v, a[0, :3], "same"), jnp.convolve(a[1], a[0, :20], "valid")],
        "tables": [v[ORDER], v[:70].at[ORDER].add(v[ORDER[::-1]]), a[ORDER % 3, ORDER // 2]],
        "repeats": [v.at[jnp.arange(70) // 2].add(v[:70]), lax.stop_gradient(a).sum(0) - a.sum(0)],
    }


@pytest.mark.parametrize("shape", [(3, 69), pytest.param((9, 80), marks=pytest.mark.exhaustive)])
def test_rows_that_fill_whole_vectors_or_do_not(shape, vectors):
    arrays = np.random.default_rng(3).normal(size=(3, *shape))
    arrays[1, 2, -1] = np.nan
    assert_agrees(on_long_rows, arrays, np.array([1, -2, 1000]), ulps=256)


@pytest.mark.parametrize(
    "sides", [(66, 71), (72, 80), pytest.param((20, 512), marks=pytest.mark.exhaustive)]
)
def test_products_with_a_large_matrix(sides, vectors):
    rng = np.random.default_rng(4)
    matrix = rng.normal(size=sides)

    def products(x, y):
        one = x[0] @ matrix, matrix @ y[0], (x[0] * 1j) @ matrix.astype(complex)
        return one, x @ matrix, matrix @ y.T, matrix.T @ x.T, jnp.einsum("ij,kj->ki", matrix, y)

    with jax.numpy_dtype_promotion("standard"):
        assert_agrees(products, *(rng.normal(size=(3, 2, n)) for n in sides), ulps=1024)


@pytest.mark.parametrize(
    "shape", [(6, 21), pytest.param((2, 256), marks=pytest.mark.exhaustive), (1, 2)], ids=str
)
def test_fourier_transforms_match_numpy(shape, vectors):
    def transforms(fft, x, z):
        half = z[:, : x.shape[1] // 2 + 1]
        real = fft.rfft(x), fft.irfft(half, x.shape[1]), fft.irfft2(half, x.shape)
        return *real, fft.fft(z, axis=0), fft.ifft2(z)

    x, y = np.random.default_rng(5).normal(size=(2, 3, *shape))
    found = in_a_kernel(partial(transforms, jnp.fft))(x, x + 1j * y)
    for k in range(3):
        z = x[k] + 1j * y[k]
        for ours, expected in zip(found, transforms(np.fft, x[k], z), strict=True):
            np.testing.assert_allclose(ours[k], expected, atol=1e-12)


def test_batches_inside_and_around_a_member():
    def function(x, y):
        return jax.vmap(lambda z: call_per_member(lambda: z * y + 1))(x)

    xs, ys = np.arange(12.0).reshape(3, 4), np.arange(5.0)
    inner = jax.vmap(
        lambda x, y: call_per_member(lambda: function(x, y)), (0, None), axis_name=layouts.Kernel()
    )
    found = jax.jit(jax.vmap(inner, (None, 0)))(xs, ys)
    np.testing.assert_array_equal(found, ys[:, None, None] * xs + 1)


def random_term(rng, depth):
    """Each operation is well conditioned or exact, so that rounding cannot grow."""
    if not depth:
        i, number = rng.integers(3), rng.choice(SPECIAL)
        return (lambda y: y[i]) if rng.random() < 0.8 else (lambda y: jnp.asarray(number))
    a, b, c = (random_term(rng, rng.integers(depth)) for _ in range(3))
    return rng.choice(
        [
            lambda y: a(y) * b(y),
            lambda y: abs(a(y)) + abs(b(y)),
            lambda y: a(y) / (abs(b(y)) + 1),
            lambda y: jnp.maximum(a(y), b(y)),
            lambda y: jnp.where(a(y) > 0, b(y), c(y)),
            lambda y: jnp.where(jnp.isnan(a(y)), b(y), -c(y)),
            lambda y: jnp.sqrt(a(y)) * jnp.arctan(b(y)),
            lambda y: jnp.exp(jnp.tanh(a(y))),
            lambda y: lax.cond(a(y) < 0, b, c, y),
            lambda y: jnp.stack([a(y), b(y), c(y)]).min(),
        ]
    )


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(i, marks=pytest.mark.exhaustive) for i in range(1, 8))]
)
def test_random_terms_on_special_values(seed):
    rng = np.random.default_rng(seed)
    terms = [random_term(rng, 4) for _ in range(20)]
    ys = np.where(
        rng.random((101, 3)) < 0.4, rng.choice(SPECIAL, (101, 3)), rng.normal(size=(101, 3))
    )
    assert_agrees(lambda y: [term(y) for term in terms], ys)


def random_program(rng, length):
    """Steps that each replace one of three arrays, and often overwrite what others read."""

    def looped(inner):
        return lambda a, b, n: lax.fori_loop(0, n, lambda i, x: inner(x, i), (a, b, a - b))[0]

    def branched(inner):
        return lambda a, b, n: lax.cond(n > 1, inner, lambda x, n: x[::-1], (b, a, a), n)[1]

    simple = [
        lambda a, b, n: jnp.tanh(a * b) + a[::-1],
        lambda a, b, n: jnp.roll(a, 3, 1) - b.T.reshape(a.shape) / 2,
        lambda a, b, n: write_row(a, n, read_row(a, n + 1) + b[0]),
        lambda a, b, n: a.at[1:, 2:-1].add(a[:-1, 3:] - b[1:, :-3]),
        lambda a, b, n: jnp.concatenate([b[:, -9:], a[:, 9:] / 2], 1),
        lambda a, b, n: jnp.where(a > 0, b - b.mean(0, keepdims=True), a.max(1, keepdims=True)),
        lambda a, b, n: lax.scan(lambda c, x: (c / 2 + x, c), b[0], a)[1],
        lambda a, b, n: jnp.concatenate([a[2:] * b[:2], b[2:]]) * a + jnp.roll(b, 2, 0) / 2,
        lambda a, b, n: write_row(jnp.stack([a, b]), n, jnp.concatenate([b[2:], a[:2]]) - 1)[0],
        lambda a, b, n: b,
    ]

    def step():
        if length > 3 and rng.random() < 0.3:
            return rng.choice([looped, branched])(random_program(rng, 3))
        return rng.choice(simple)

    steps = [(step(), *rng.integers(3, size=3)) for _ in range(length)]

    def program(arrays, n):
        arrays = list(arrays)
        for operation, i, j, k in steps:
            arrays[k] = operation(arrays[i], arrays[j], n)
        return tuple(arrays)

    return program


@pytest.mark.quick("members-0", "entries-0")
@pytest.mark.parametrize("seed", range(12))
def test_random_programs_on_arrays_in_memory(seed, vectors):
    rng = np.random.default_rng(seed)
    arrays = tuple(rng.normal(size=(3, 5, 4, rng.integers(25, 80))))
    assert_agrees(random_program(rng, 12), arrays, np.arange(5), ulps=10_000)


@pytest.mark.quick("members-0")
@pytest.mark.parametrize("seed", range(4))
def test_a_program_that_is_cut_into_parts(seed, vectors, monkeypatch):
    """Short parts cut nearly every loop, so that most scalars pass through memory."""
    monkeypatch.setattr(parts, "LONGEST_PART", 40)
    rng = np.random.default_rng(seed)
    program = random_program(rng, 8)

    def function(arrays, n):
        def turn(state):
            i, x, y, z = state
            return i + 1, y, x, lax.cond(i % 2 == 0, lambda: jnp.sin(z) * x, lambda: z + y)

        swapped = lax.while_loop(lambda state: state[0] < n, turn, (0, *(x[0] for x in arrays)))
        return swapped, program(arrays, n)

    arrays = tuple(rng.normal(size=(3, 5, 4, 12 if seed % 2 == 0 else 30)))
    assert_agrees(function, arrays, np.arange(5), ulps=10_000)


def test_a_long_program_gets_loops_and_a_longer_one_is_declined(monkeypatch):
    def function(x, sin=jnp.sin):
        for k in range(20):
            x = sin(x) + k * x[::-1] / 20
        return x

    x = np.random.default_rng(7).normal(size=(3, 60))
    monkeypatch.setattr(batch, "GENEROUS", batch.GENEROUS._replace(most_nodes=1000))
    monkeypatch.setattr(batch, "FRUGAL", batch.FRUGAL._replace(most_nodes=1000))
    np.testing.assert_allclose(in_a_kernel(function)(x), [function(one, np.sin) for one in x], 1e-9)
    with pytest.raises(ValueError, match="more than 1,000 scalar operations"):
        in_a_kernel(lambda x: [function(k * x) for k in range(20)])(x)


def test_updates_in_place_leave_alone_what_is_still_read(vectors):
    def function(a, n):
        def turn(i, state):
            a, total = state
            row = read_row(a, i)
            a = write_row(a, i, read_row(a, i + 1) * 2)
            a = lax.cond(n > i, lambda a: write_row(a, i + 2, read_row(a, n) + 1), lambda a: a, a)
            return a, total + jnp.outer(a[:, 0], row)

        def halved(x):
            return lax.while_loop(lambda x: abs(x) > 0.1, lambda x: x / 2, x)

        return lax.fori_loop(0, 20, turn, (a, a)), jax.vmap(halved)(a[0, :5])

    assert_agrees(
        function, np.random.default_rng(8).normal(size=(5, 24, 72)), np.arange(5), ulps=1e4
    )


def test_a_loop_writes_its_buffers_where_they_lie(vectors):
    def count_down(n, rows):
        def advance(state, rows):
            _, i = state
            return (i > 1, i - 1), write_row(rows, i, read_row(rows, i + 1) + 1)

        return loop_per_member(advance, (n > 0, n), rows)[1]

    run = jax.jit(jax.vmap(count_down, axis_name=layouts.Kernel()))
    counts = np.array([3, 0, 40])
    rows = jnp.zeros((3, 50, 2))
    assert "output_operand_alias" in run.lower(counts, rows).as_text()
    numbers = np.arange(50)
    expected = np.where(numbers > 0, np.maximum(counts[:, None] + 1 - numbers, 0), 0)
    np.testing.assert_array_equal(run(counts, rows), np.stack([expected] * 2, axis=2))
    assert not rows.any()


def test_code_is_shared_by_content_and_bounded(monkeypatch):
    in_a_kernel(lambda x: x + 0.125)(np.ones(2))
    monkeypatch.setattr(loading, "_MOST_BYTES", 0)
    assert in_a_kernel(lambda x: x + 0.125)(np.ones(2))[0] == 1.125
    with pytest.raises(ValueError, match="another program"):
        in_a_kernel(lambda x: x + 0.375)(np.ones(2))


@pytest.mark.exhaustive
def test_a_thousand_kernels_fit_in_one_process():
    for k in range(1000):
        assert in_a_kernel(lambda x, k=k: x + k)(np.ones(2))[1] == k + 1


def test_only_a_weighted_sum_leaves_out_a_term_whose_weight_is_zero():
    def sums(x):
        plain = 0.0 * x[0] + 2 * x[1]
        with weighted_sum():
            return plain, 0.0 * x[0] + 2 * x[1]

    plain, weighted = in_a_kernel(sums)(np.array([[np.nan, 1], [np.inf, 2], [5, 3]]))
    np.testing.assert_array_equal(plain, [np.nan, np.nan, 6])
    np.testing.assert_array_equal(weighted, [2, 4, 6])


def test_the_result_of_a_branch_lasts_through_a_later_loop_that_reads_it(vectors):
    def branch_and_loop(x):
        chosen = lax.cond(x[0] > 0, jnp.sin, jnp.cos, x)

        def turn(state):
            i, total = state
            # The first of these reads the branch's result, and the others want as much room.
            weights = jnp.cumsum(chosen + i)
            for _ in range(3):
                weights = jnp.cumsum(jnp.sin(weights))
            return i + 1, total + weights[-1]

        return lax.while_loop(lambda state: state[0] < 3, turn, (0 * x[0], 0 * x[0]))

    assert_agrees(branch_and_loop, np.random.default_rng(6).normal(size=(3, 80)), ulps=2**20)
