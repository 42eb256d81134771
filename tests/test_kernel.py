"""A solve in the kernel gives what XLA gives for one member at a time."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import mrijax
from mrijax._kernel.graph.parts import LONGEST_PART
from mrijax._kernel.targets import loading, ordering
from mrijax.problems import kpr
from tests.equations import blow_up, linear, rotation

pytest.importorskip("llvmlite")

KPR = kpr()
SCALES = np.linspace(0.9, 1.1, 7)  # Seven members fill no vector.


def with_options(**options):
    def run(scale):
        tol = 1e-5 * scale**20
        terms = options.get("f_slow", KPR.f_slow), KPR.f_fast
        others = {name: value for name, value in options.items() if name != "f_slow"}
        return mrijax.solve(*terms, scale * KPR.y0, KPR.ts[:3], rtol=tol, atol=tol, **others)

    return run


def half_slow(t, y, args):
    return KPR.f_slow(t, y, args) / 2


def in_kernel(run):
    return jax.jit(mrijax.ensemble(run, schedule="kernel"))


def kernels_in(run, *members):
    return jax.jit(jax.vmap(run)).lower(*members).as_text().count("@mrijax_kernel")


def assert_matches_xla(run, *members, rtol=1e-9, counts=0):
    found = in_kernel(run)(*members)
    expected = jax.jit(mrijax.ensemble(run, schedule="sequential"))(*members)
    for (path, x), y in zip(
        jax.tree.leaves_with_path(found), jax.tree.leaves(expected), strict=True
    ):
        if x.dtype.kind in "fc":
            np.testing.assert_allclose(x, y, rtol=rtol, atol=rtol / 1000, err_msg=str(path))
        else:
            np.testing.assert_allclose(x, y, rtol=0, atol=counts, err_msg=str(path))
    return found


def exhaustive(name, **options):
    return pytest.param(options, id=name, marks=pytest.mark.exhaustive)


HALVES = mrijax.IMEX(half_slow, half_slow)


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({}, id="default"),
        exhaustive("PIDMR", method="ERK33a", controller=mrijax.PIDMR()),
        exhaustive("Rodas4", fast_method="Rodas4"),
        exhaustive("MERK", method="MERK43", controller=mrijax.Decoupled()),
        exhaustive("implicit-slow", method="ESDIRK34a", controller=mrijax.ConstantConstant()),
        exhaustive("IMEX-SR", f_slow=HALVES, method="IMEX-MRI-SR32", controller=mrijax.PIMR()),
        exhaustive(
            "IMEX-GARK", f_slow=HALVES, method="IMEX3a", controller=mrijax.FixedStep(0.05, 8)
        ),
        exhaustive("implicit-fast", fast_method="ESDIRK43", controller=mrijax.HTol()),
        exhaustive("stabilised", fast_method="Stabilised4", stops=[0.3]),
        exhaustive("LinearLinear", controller=mrijax.LinearLinear()),
    ],
)
def test_every_family_controller_and_fast_solver(options):
    assert assert_matches_xla(with_options(**options), SCALES).success.all()


@pytest.mark.exhaustive
def test_complex_states_with_events_and_many_saves():
    def run(level):
        return rotation(np.linspace(0, 1, 101), event=lambda t, z, _: abs(z) - level)

    # The last bit can decide how many steps the search for an event takes.
    solution = assert_matches_xla(run, np.array([0.9, 0.5, 0.1, 0.7, 0.6]), counts=30)
    np.testing.assert_allclose(
        solution.t_final, np.fmin(-np.log([0.9, 0.5, 0.1, 0.7, 0.6]), 1), 1e-5
    )


@pytest.mark.exhaustive
def test_failing_members_fail_alone():
    y0s = np.array([0.5, 2.0, np.nan, 0.25, np.inf])
    solution = in_kernel(blow_up)(y0s)
    assert solution.success.tolist() == [True, False, False, True, False]
    expected = jax.jit(mrijax.ensemble(blow_up, schedule="sequential"))(y0s)
    np.testing.assert_array_equal(solution.code, expected.code)
    np.testing.assert_allclose(solution.y_final[::3], [1, 1 / 3], rtol=1e-6)


def test_single_precision():
    def run(k):
        return linear((np.float32(-1), -k), np.float32(1), rtol=1e-3, atol=1e-6)

    rates = np.linspace(1, 3, 11, dtype=np.float32)
    solution = assert_matches_xla(run, rates, rtol=1e-4)
    np.testing.assert_allclose(solution.y_final, np.exp(-1 - rates), rtol=1e-2)


def test_a_member_gives_the_same_bits_in_any_lane_and_company():
    run = in_kernel(with_options())
    first = run(SCALES)
    others = run(np.array([np.nan, SCALES[4], 1e9, 0.7, 1.2, SCALES[3], SCALES[0]]))
    for x, y in zip(jax.tree.leaves(first), jax.tree.leaves(others), strict=True):
        np.testing.assert_array_equal(np.asarray(x)[[4, 3, 0]], np.asarray(y)[[1, 5, 6]])


def test_a_batch_that_is_sorted_into_lanes_comes_back_in_its_own_order():
    rates = np.random.default_rng(0).uniform(1, 3, 101)
    assert (np.diff(rates[ordering.order(rates, np.ones((101, 2)))]) > 0).all()
    found = in_kernel(lambda k: linear((-1.0, -k)).y_final)(rates)
    np.testing.assert_allclose(found, np.exp(-1 - rates), rtol=1e-6)


def test_a_grid_keeps_its_order():
    grid = [x.ravel() for x in np.meshgrid(*[np.arange(8.0)] * 3, indexing="ij")]
    np.testing.assert_array_equal(ordering.order(*grid), np.arange(8**3))


@pytest.mark.exhaustive
def test_both_derivative_modes_run_in_the_kernel():
    def end(k, **options):
        return linear((-1.0, -k), **options).y_final

    rates = np.linspace(1, 3, 5)
    gradients = in_kernel(jax.grad(end))(rates)
    tangents = in_kernel(jax.jacfwd(lambda k: end(k, autodiff="forward")))(rates)
    np.testing.assert_allclose([gradients, tangents], [-np.exp(-1 - rates)] * 2, rtol=1e-5)


def test_many_saves_take_no_more_code_than_few(monkeypatch):
    lengths = []
    load = loading.load
    monkeypatch.setattr(
        loading, "load", lambda text: lengths.append(text.count("\n")) or load(text)
    )
    for saves in (3, 1001):
        assert kernels_in(lambda y0, n=saves: linear(y0=y0, ts=np.linspace(0, 1, n)), SCALES) == 1
    assert lengths[1] < 1.2 * lengths[0]


@pytest.mark.exhaustive
def test_xla_runs_what_a_kernel_does_not_take():
    def run(y0):
        def f_fast(t, y, _):
            return -y * (jax.lax.zeta(2.0, t + 1) - jax.lax.zeta(2.0, t + 2)) * (t + 1) ** 2

        return mrijax.solve(lambda t, y, _: -y, f_fast, y0, [0, 1]).ys

    y0s = SCALES[:, None]
    np.testing.assert_allclose(jax.vmap(run)(y0s)[:, -1], y0s * np.exp(-2), rtol=1e-4)
    with pytest.raises(ValueError, match="does not take the operation `zeta`"):
        in_kernel(run)(y0s)


@pytest.mark.exhaustive
def test_members_that_fill_the_vectors_with_their_own_entries():
    rates = np.linspace(1, 3000, 300)

    def run(scale):
        def f_fast(t, y, _):
            return jnp.stack([y[1], -rates * y[1] - y[0] ** 3])

        y0 = scale * jnp.ones((2, 300))
        return mrijax.solve(lambda t, y, _: jnp.roll(y, 1, 1) - y, f_fast, y0, [0, 0.01, 1])

    assert kernels_in(run, SCALES[:2]) == 1
    assert assert_matches_xla(run, SCALES[:2]).success.all()


@pytest.mark.exhaustive
def test_members_that_share_a_large_matrix():
    weights = np.random.default_rng(0).normal(size=(400, 400)) / 20

    def run(scale):
        def f_slow(t, y, _):
            return jnp.tanh(jnp.tile(y, 200) @ weights)[:2]

        return mrijax.solve(f_slow, lambda t, y, _: -30 * y, scale * jnp.ones(2), [0, 1])

    assert kernels_in(run, SCALES) == 1
    assert assert_matches_xla(run, SCALES).success.all()


def test_large_states_and_exported_programs_stay_with_xla():
    assert kernels_in(lambda y0: linear(y0=y0), np.ones((3, 40_000))) == 0
    exported = jax.export.export(jax.jit(jax.vmap(lambda y0: linear(y0=y0).ys)))(SCALES)
    assert "mrijax_kernel" not in exported.mlir_module()


def test_a_kernel_that_was_asked_for_cannot_be_exported():
    with pytest.raises(ValueError, match="export"):
        jax.export.export(in_kernel(lambda y0: linear(y0=y0).ys))(SCALES)


def mechanism(species):
    """Reactions A + B -> C between random species, written with index arrays."""
    rng = np.random.default_rng(0)
    a, b, c = rng.integers(0, species, (3, 2 * species))
    constants = 10 ** rng.uniform(-1, 4, 2 * species)

    def f(t, y, scale):
        rate = scale * constants * y[a] * y[b]
        return jnp.zeros(species).at[a].add(-rate).at[b].add(-rate).at[c].add(rate) + 0.1 * (1 - y)

    return f


@pytest.mark.exhaustive
def test_a_mechanism_of_fifty_species_compiles_in_short_functions(monkeypatch):
    """LLVM's time grows faster than a function's length, which must therefore stay bounded."""
    f = mechanism(50)
    texts = []
    load = loading.load
    monkeypatch.setattr(loading, "load", lambda text: texts.append(text) or load(text))

    def run(scale):
        return mrijax.integrate(f, np.ones(50), [0, 10], scale, rtol=1e-7, atol=1e-10).y_final

    found = in_kernel(run)(SCALES)
    assert max(function.count("\n") for function in texts[0].split("define ")) < 5 * LONGEST_PART
    compiled = jax.jit(f)
    exact = solve_ivp(
        compiled, [0, 10], np.ones(50), "LSODA", args=(SCALES[0],), rtol=1e-10, atol=1e-13
    )
    np.testing.assert_allclose(found[0], exact.y[:, -1], rtol=1e-5)


@pytest.mark.exhaustive
def test_without_llvmlite_xla_runs_and_the_schedule_names_the_remedy():
    program = """
import sys; sys.modules["llvmlite"] = None
import jax, numpy as np, pytest, mrijax, tests.conftest
from tests.equations import linear
run = lambda y0: linear(y0=y0).y_final
np.testing.assert_allclose(jax.vmap(run)(np.ones(3)), np.exp(-3), rtol=1e-6)
with pytest.raises(ValueError, match="pip install llvmlite"):
    mrijax.ensemble(run, schedule="kernel")(np.ones(3))
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=300)
