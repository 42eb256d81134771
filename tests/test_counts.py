"""`stats` equals the calls made, and new numbers trace nothing again."""

import pickle
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mrijax
from mrijax.problems import kpr
from tests.equations import linear


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "MERK43", "stops": [0.8]},
        {"method": "ERK33", "controller": mrijax.PIMR(fast_error="SA-max")},
        {"method": "IRK21a", "controller": mrijax.ConstantConstant(fast_error="FS")},
        {"method": "IMEX-MRI-SR32", "fast_method": "ESDIRK32"},
        {"fast_method": "Stabilised-4"},
    ],
    ids=["default", "MERK", "SA", "FS", "implicit", "stabilised"],
)
@pytest.mark.quick("default")
def test_stats_match_counted_calls(options):
    problem, calls = kpr(), Counter()

    def counted(name, f):
        @jax.custom_jvp
        def evaluate(t, y):
            jax.debug.callback(lambda _: calls.update([name]), t)
            return f(t, y, None)

        # Jacobians are counted apart, so a derivative must not tick.
        evaluate.defjvp(lambda *both: jax.jvp(lambda t, y: f(t, y, None), *both))
        return lambda t, y, args: evaluate(t, y)

    terms = counted("slow", problem.f_slow), counted("fast", problem.f_fast)
    solution = mrijax.solve(*terms, problem.y0, [0, 0.7, 1], rtol=1e-4, first_step=1, **options)
    jax.block_until_ready(solution), jax.effects_barrier()
    assert solution.success and solution.stats.rejected_steps > 0
    assert (solution.stats.slow_evals, solution.stats.fast_evals) == (calls["slow"], calls["fast"])


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit, jax.vmap, mrijax.ensemble])
def test_new_numbers_trace_nothing_again(wrap):
    traces = Counter()

    def f_slow(t, y, rate):
        traces["slow"] += 1
        return -rate * y

    def f_fast(t, y, rate):
        traces["fast"] += 1
        return -2 * y

    def run(x):
        options = {"rtol": 1e-6 * x, "controller": mrijax.ConstantConstant(k1=0.4 * x)}
        return mrijax.solve(f_slow, f_fast, x, [0, x], x, max_steps=1e4 * x, **options).y_final

    wrapped = wrap(run)
    for x in (1.0, 1.1, 0.9):
        given = jnp.full(3, x) if wrap in (jax.vmap, mrijax.ensemble) else x
        np.testing.assert_allclose(wrapped(given), x * np.exp(-(x + 2) * x), rtol=1e-4)
    assert traces == {"slow": 1, "fast": 1}


def test_the_released_records_unpack_and_map_as_they_did():
    solution = linear(history=3)
    *_, jacobian_evals = jax.tree.map(int, solution.stats)
    t, *_, fast_error = solution.history
    assert (len(solution.stats), len(solution.history), jacobian_evals) == (7, 6, 0)
    assert t is solution.history.t and fast_error is solution.history.fast_error
    assert pickle.loads(pickle.dumps(solution.stats))._replace(steps=0).events == 0
