"""A bug in a shortcut warns and costs only speed, and a moved private module costs one feature."""

import re
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import Primitive

import mrijax
from mrijax._batching import hint, lowering
from mrijax._batching.member import loop_per_member
from mrijax._ir.primitives import Kind, names
from mrijax._jax.hoisting import hoist
from mrijax._jax.plain import plain_xla
from mrijax._jax.shortcuts import ShortcutWarning
from mrijax._structure import additive, dependence, slicing
from mrijax._structure.analysis import analyse
from mrijax._structure.costly import cut
from mrijax._structure.selection import Selection, restrict

T = np.float64(0)
Y = np.array([1.0, 2, 3, 4])


def broken(*_, **__):
    raise KeyError("a bug")


def reported(activity):
    return pytest.warns(ShortcutWarning, match=f"{activity}.*KeyError.*Please report")


def first_decays(t, y):
    return np.array([-2.0, 0, 0, 0]) * y


def three_times(step, x):
    def advance(state, buffers):
        _, n, value = state
        return (n < 2, n + 1, step(value)), buffers

    def run(x):
        (_, _, value), _ = loop_per_member(advance, (jnp.array(True), jnp.int32(0), x), ())
        return value

    return jax.jit(run)(x)


def test_a_bug_in_the_analysis_warns_once_and_proves_nothing(monkeypatch):
    monkeypatch.setattr(dependence, "elementwise", broken)
    with reported("reading the structure") as shown:
        warnings.simplefilter("default")
        found = [analyse(hoist(first_decays, T, Y), Y) for _ in range(2)]
    assert len(shown) == 1
    assert found[0].moved.all()
    assert not found[0].affine


def test_a_bug_in_the_selection_warns_and_runs_the_whole_term(monkeypatch):
    monkeypatch.setattr(slicing, "assemble", broken)
    moved = Selection.of(Y == 1, Y.shape)
    with reported("leaving out the entries"):
        part = restrict(hoist(first_decays, T, Y), Y, moved, Selection.of(Y < 0, Y.shape))
    np.testing.assert_array_equal(part(T, Y[:1], Y[:0]), [-2])


def test_a_bug_in_the_cut_warns_and_leaves_the_function_whole(monkeypatch):
    monkeypatch.setattr(additive, "linear_path", broken)
    with reported("looking for the costly part"):
        assert cut(hoist(mrijax.slow(first_decays), T, Y), Y) is None


def test_a_bug_in_the_kernel_warns_and_leaves_the_loop_to_xla(monkeypatch):
    pytest.importorskip("llvmlite")
    monkeypatch.setattr(lowering.cpu, "lower", broken)
    with reported("building a kernel"):
        np.testing.assert_array_equal(three_times(lambda x: x * x, Y), Y**8)


@pytest.mark.parametrize("rule", ["_is_safe", "mlir_dialects"])
def test_a_bug_in_the_hint_warns_and_leaves_the_loop_as_it_is(rule, monkeypatch):
    monkeypatch.setattr(hint, rule, broken)
    with plain_xla(True), reported("asking XLA"):
        np.testing.assert_array_equal(three_times(lambda x: x * x, Y), Y**8)


def test_an_unknown_operation_takes_the_general_path_in_silence():
    double = Primitive("double")
    double.def_abstract_eval(lambda x: x)
    rule = jax.interpreters.mlir.lower_fun(lambda x: 2 * x, multiple_results=False)
    jax.interpreters.mlir.register_lowering(double, rule)
    found = analyse(hoist(lambda t, y: double.bind(y), T, Y), Y)
    assert found.blocks().shape == (4, 1)
    assert found.unread.startswith(f"`double` at {__file__}:")
    np.testing.assert_array_equal(three_times(lambda x: x * double.bind(x), Y), 2**7 * Y**8)


@pytest.mark.exhaustive
def test_xla_compiles_each_elementwise_operation_and_reduction_under_the_hint():
    def applies(function, operands):
        try:
            jax.eval_shape(function, *operands)
        except (TypeError, ValueError):
            return False
        return True

    def step(x):
        whole = x.astype(jnp.int32)
        ways = [(x,), (x, x), (x, x, x), (whole,), (whole, whole)]
        results = [jnp.prod(x), jnp.bitwise_xor.reduce(whole), jnp.diagonal(jnp.outer(x, x))]
        for name in sorted(names(Kind.ELEMENTWISE) - {"complex", "conj", "polynomial"}):
            function = getattr(jax.lax, name, None)
            operands = function and next((way for way in ways if applies(function, way)), None)
            if operands:
                results.append(function(*operands))
        assert len(results) > 60
        return (
            x
            + 1
            + 1e-300
            * sum(jnp.nan_to_num(r.astype(float), posinf=0, neginf=0).sum() for r in results)
        )

    with plain_xla(True):
        lowered = jax.jit(lambda x: three_times(step, x)).lower(Y)
    assert "xla_cpu_small_call" in lowered.as_text()
    np.testing.assert_allclose(lowered.compile()(Y), Y + 3)


def test_only_one_module_depends_on_the_release_of_jax():
    package = Path(mrijax.__file__).parent
    private = re.compile(r"jax\._src|__version_info__|mlir\.dialects")
    found = [path for path in package.rglob("*.py") if private.search(path.read_text())]
    assert found == [package / "_jax" / "releases.py"]


def test_the_package_imports_and_runs_without_the_private_modules_of_side_features():
    program = """
import sys, jax, jax.extend, jax.numpy as jnp
for name in ("checkify", "interpreters.ad", "interpreters.batching"):
    sys.modules["jax._src." + name] = None
sys.modules["jax.extend.mlir.dialects"] = None
import mrijax
from mrijax._batching.member import call_per_member
assert call_per_member(lambda: jnp.ones(()) + 1) == 2
"""
    child = subprocess.run([sys.executable, "-c", program], capture_output=True, timeout=200)
    assert child.returncode == 0, child.stderr
