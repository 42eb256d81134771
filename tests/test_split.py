"""`suggest_split` finds the costly, smooth terms, and promises nothing where there are none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mrijax
from experiments.splits import WORKLOADS, cut, total
from mrijax.tuning import suggest_split

WAVES = np.linspace(0.5, 1.5, 2000)


def costly_one(x):
    return jnp.mean(jnp.sin(WAVES * x) ** 2 + jnp.cos(WAVES * x) ** 2)


# z' = (i w - 1/2) z and heat' = |z|^2, so |z|^2 = exp(-t) and heat = 1 - exp(-t).
TERMS = {
    "damping": lambda t, y, w: {"z": -0.5 * y["z"], "heat": 0.0},
    "warming": lambda t, y, w: {"z": 0.0, "heat": jnp.abs(y["z"]) ** 2 * costly_one(y["heat"])},
    "spin": lambda t, y, w: {"z": jax.lax.complex(0 * w, w) * y["z"], "heat": 0.0},
}
Y0 = {"z": 1 + 0j, "heat": 0.0}


@pytest.fixture(scope="module")
def found():
    """The split, and the names of the programs that were compiled for it."""
    compiled = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            compiled.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        return suggest_split(TERMS, Y0, [0, 1, 2], 200.0, rtol=1e-5), compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_only_the_costly_smooth_term_is_slow(found):
    split, _ = found
    assert (split.slow, split.fast) == (("warming",), ("damping", "spin"))
    assert split.pays and split.costs["warming"] > 100 * split.costs["spin"]


def test_the_time_scales_are_those_of_the_closed_form(found):
    expected = {"damping": 1 / 200, "warming": 1.0, "spin": 1 / 200}
    assert found[0].time_scales == pytest.approx(expected, rel=0.01)


def test_one_compiled_solve_serves_every_split(found):
    assert sum("solve" in name for name in found[1]) == 1


def test_it_prints_why(found):
    header, *rows, span, verdict = str(found[0]).splitlines()
    assert [(row.split()[0], row.split()[-1]) for row in rows] == [
        ("damping", "f_fast"),
        ("warming", "f_slow"),
        ("spin", "f_fast"),
    ]
    assert "flops" in header and "t = 0 to 2" in span and verdict.startswith("Expect about")


@pytest.mark.exhaustive
def test_the_two_sums_are_the_equation(found):
    solution = mrijax.solve(found[0].f_slow, found[0].f_fast, Y0, [0, 2], 200.0)
    np.testing.assert_allclose(solution.ys["z"][-1], np.exp(400j - 1), atol=1e-4)
    np.testing.assert_allclose(solution.ys["heat"][-1], 1 - np.exp(-2), atol=1e-4)


@pytest.mark.exhaustive
def test_no_gain_is_promised_if_the_costly_term_is_the_quick_one():
    terms = {
        "spring": lambda t, y, _: jnp.stack([100 * y[1], -100 * y[0] * costly_one(y[0]), 0.0]),
        "drift": lambda t, y, _: jnp.stack([0.0, 0.0, -y[2]]),
    }
    split = suggest_split(terms, np.ones(3), [0, -1000], rtol=1e-4)
    assert not split.pays and "no gain" in str(split)
    assert -1000 < split.pilot_span[1] < 0, "the pilot covers only the start of a long span"


@pytest.mark.exhaustive
def test_the_options_reach_the_pilot_and_float32_works():
    terms = {"decay": lambda t, y, k: -k * y, "source": lambda t, y, k: 0 * y}
    split = suggest_split(terms, np.float32(1), [0, 9], 2.0, event=lambda t, y, k: y - 1 / k)
    assert split.pilot_span[1] == pytest.approx(np.log(2) / 2, rel=1e-3)
    assert split.time_scales == pytest.approx({"decay": 0.5, "source": np.inf}, rel=0.01)


@pytest.mark.exhaustive
def test_a_pilot_that_fails_raises():
    terms = {"root": lambda t, y, _: jnp.sqrt(-y), "decay": lambda t, y, _: -y}
    with pytest.raises(mrijax.SolveError, match="NOT_FINITE"):
        suggest_split(terms, 1.0, [0, 1])


def decay(t, y, args):
    return -y


@pytest.mark.parametrize(
    ("terms", "error", "words"),
    [
        ([decay, decay], TypeError, "dict from names"),
        ({"a": decay, "b": 2.0}, TypeError, "dict from names"),
        ({"a": decay}, ValueError, "at least two"),
        ({"a": decay, "b": lambda t, y, _: y[0]}, ValueError, r"'b' returned shape \(\)"),
        ({"a": decay, "b": lambda t, y, _: y.astype(complex)}, TypeError, "'b' is complex"),
    ],
)
def test_bad_terms_are_named(terms, error, words):
    with pytest.raises(error, match=words):
        suggest_split(terms, np.ones(2), [0, 1])


def test_it_refuses_to_be_traced():
    with pytest.raises(TypeError, match="outside `jit`"):
        jax.jit(lambda y0: suggest_split({"a": decay, "b": decay}, y0, [0, 1]))(1.0)


@pytest.mark.parametrize("name", WORKLOADS)
def test_the_pieces_of_each_workload_sum_to_it(name):
    f_slow, f_fast, y0, args, _ = WORKLOADS[name](members=1)
    y = np.asarray(y0)[0] + np.random.default_rng(0).uniform(0, 0.1, y0.shape[1:])
    pieces = list(cut(name, f_slow, f_fast, y.shape).values())
    with jax.numpy_dtype_promotion("standard"):
        both = jax.jit(lambda *x: (total(pieces)(*x), f_slow(*x) + f_fast(*x)))
        np.testing.assert_allclose(*both(0.3, y, np.asarray(args)[0]), rtol=1e-9, atol=1e-9)
    assert len(pieces) >= 3
