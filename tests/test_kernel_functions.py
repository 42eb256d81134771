"""The kernel agrees with XLA over the real functions of JAX, or the manual lists the function."""

import inspect
import re
import warnings
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import pytest
import scipy.special
from jax import lax

from mrijax._kernel.graph.elementary import LARGEST_ANGLE
from mrijax._kernel.rules.batch import Capabilities, translate
from mrijax._kernel.unsupported import Unsupported
from tests.test_kernel_operations import assert_agrees, in_a_kernel

pytest.importorskip("llvmlite")

MODULES = {"jnp": jnp, "nn": jax.nn, "special": jax.scipy.special, "linalg": jnp.linalg}
# These touch files or settings, or return memory that nothing has written.
NO_FUNCTIONS = re.compile(
    r"save|load|print|^from|^empty|_config$|_dtype|^can_cast|^array_(repr|str)"
)
EDGES = np.array([-3.0, 0.0, 0.25, 5.0])
# The functions that need more than arrays of floats.
CALLS = {
    "jnp.choose": lambda x, y: jnp.choose((x > 0).astype(int), [x, y], mode="clip"),
    "jnp.einsum": lambda x, y: jnp.einsum("i,j->ij", x, y),
    # Left to choose their own edges, these may put one within rounding of an entry.
    "jnp.histogram": lambda x: jnp.histogram(x, EDGES),
    "jnp.histogram2d": lambda x, y: jnp.histogram2d(x, y, [EDGES, EDGES]),
    "jnp.ldexp": lambda x: jnp.ldexp(x, 3),
    "jnp.nonzero": lambda x: jnp.nonzero(x, size=2),
    "jnp.pad": lambda x: jnp.pad(x, 2, mode="reflect"),
    "jnp.partition": lambda x: jnp.partition(x, 1),
    "jnp.piecewise": lambda x: jnp.piecewise(x, [x < 0], [jnp.exp, jnp.sqrt]),
    "jnp.repeat": lambda x: jnp.repeat(x, 2),
    "jnp.roll": lambda x: jnp.roll(x, 1),
    "jnp.select": lambda x, y: jnp.select([x > 1, y > 1], [x, y]),
    "jnp.take": lambda x, y: jnp.take(x, y.astype(int)),
    "jnp.unique": lambda x: jnp.unique(x, size=2),
    "jnp.where": lambda x, y: jnp.where(x > y, x, y),
    "linalg.matrix_power": lambda x: jnp.linalg.matrix_power(jnp.diag(x), 3),
    "linalg.matrix_rank": lambda x: jnp.linalg.matrix_rank(jnp.diag(x)),
    "nn.glu": lambda x: jax.nn.glu(x[:2]),
    "nn.one_hot": lambda x: jax.nn.one_hot(x.astype(int), 3),
    # JAX's own loops for these two do not end if a parameter is infinite.
    "special.expn": lambda x: jax.scipy.special.expn(2, x),
    "special.hyp2f1": lambda x: jax.scipy.special.hyp2f1(0.5, 1.25, 3.0, x),
    "special.multigammaln": lambda x: jax.scipy.special.multigammaln(x, 2),
    "special.polygamma": lambda x: jax.scipy.special.polygamma(1, x),
}
VECTOR = jax.ShapeDtypeStruct((3,), float)
MATRIX = jax.ShapeDtypeStruct((3, 3), float)
SIGNATURES = [*([VECTOR] * count for count in (1, 2, 3, 4)), [MATRIX], [MATRIX, VECTOR]]
SPECIAL = [0.0, -0.0, 1.0, -1.0, 0.5, -2.5, 3.0, 40.0, np.inf, -np.inf, np.nan]


class Case(NamedTuple):
    traced: jax.extend.core.ClosedJaxpr
    is_taken: bool


def traced(function):
    """The trace for the first kind of arguments that the function accepts."""
    for signature in SIGNATURES:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return jax.make_jaxpr(function)(*signature)
        except Exception:
            continue
    return None


def is_taken(program):
    try:
        translate(program, None, [], Capabilities(width=1, accumulators=8, has_aliases=False))
    except Unsupported:
        return False
    return True


@cache
def cases(prefix):
    """Every function of a module that takes real arrays and computes real ones from them."""
    found = {}
    for name, function in inspect.getmembers(MODULES[prefix], callable):
        if name.startswith("_") or inspect.isclass(function) or NO_FUNCTIONS.search(name):
            continue
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            program = traced(CALLS.get(f"{prefix}.{name}", function))
        if program is None or not program.eqns:
            continue
        if not any(jnp.issubdtype(x.dtype, jnp.complexfloating) for x in program.out_avals):
            found[name] = Case(program, is_taken(program))
    return found


def declined_in_the_manual(prefix):
    manual = (Path(__file__).parents[1] / "docs" / "backends.md").read_text()
    row = re.search(rf"^\| `{MODULES[prefix].__name__}` \|(.*)\|$", manual, re.MULTILINE)
    return set(re.findall(r"`(\w+)`", row[1]))


@pytest.mark.parametrize("prefix", MODULES)
@pytest.mark.quick("nn")
def test_the_manual_lists_the_functions_that_a_kernel_declines(prefix):
    """A function that only one release of JAX has may be listed for the other too."""
    found = cases(prefix)
    assert len(found) > 20
    declined = {name for name, case in found.items() if not case.is_taken}
    assert declined == declined_in_the_manual(prefix) & set(found)


def members(prefix):
    """Four vectors and a matrix for each member. Half of the members have special values."""
    rng = np.random.default_rng(0)
    vectors = rng.uniform(-1, 1, (4, 160, 3)) * rng.choice([1, 3], (1, 160, 1))
    vectors[:, :40] = abs(vectors[:, :40])
    vectors[:, 80:] = rng.choice(SPECIAL, (4, 80, 3))
    vectors[:, -4:] = rng.choice([0.0, -0.0], (4, 4, 3))
    vectors[:, -1] = -0.0
    matrices = rng.normal(size=(160, 3, 3))
    if prefix == "linalg":
        # LAPACK promises nothing for a matrix that is not finite.
        return [*vectors[:, :80], matrices[:80] @ matrices[:80].mT + np.eye(3)]
    return [*vectors, matrices]


def disagreement(found, expected):
    """Where two results differ by more than rounding, or in the sign of a zero."""
    found = np.asarray(found)
    expected = np.asarray(expected)
    if found.dtype.kind not in "fc":
        return found != expected
    tolerance = 1e5 * np.finfo(found.dtype).eps
    differs = ~np.isclose(found, expected, tolerance, tolerance / 100, equal_nan=True)
    if found.dtype.kind == "f":
        differs |= (found == 0) & (expected == 0) & (np.signbit(found) != np.signbit(expected))
    return differs


@pytest.mark.parametrize("prefix", MODULES)
@pytest.mark.quick("nn")
def test_every_function_that_is_taken_agrees_with_xla(prefix):
    taken = {name: case.traced for name, case in cases(prefix).items() if case.is_taken}
    arguments = members(prefix)

    def apply_all(*own):
        *vectors, matrix = own
        results = {}
        for name, program in taken.items():
            unused = iter(vectors)
            given = [matrix if x.ndim == 2 else next(unused) for x in program.in_avals]
            results[name] = jax.core.eval_jaxpr(program.jaxpr, program.consts, *given)
        return results

    found = in_a_kernel(apply_all)(*arguments)
    expected = jax.jit(partial(lax.map, lambda own: apply_all(*own)))(arguments)
    faults = []
    for name in taken:
        for ours, theirs in zip(found[name], expected[name], strict=True):
            wrong = np.argwhere(disagreement(ours, theirs))
            if len(wrong):
                k = wrong[0, 0]
                given = [x[k] for x in arguments[: len(taken[name].in_avals)]]
                faults.append(f"{name}{given} is {ours[k]}, not {theirs[k]} ({len(wrong)} such)")
    assert not faults, "\n".join(faults)


def spread_out(rng, low, high, dtype):
    """Numbers of every size from low to high."""
    return np.exp(rng.uniform(np.log(low), np.log(high), 20_000)).astype(dtype)


@pytest.mark.skipif(
    np.finfo(np.longdouble).nmant < 63, reason="needs a longer type to compare with"
)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_elementary_functions_are_accurate_to_the_last_places(dtype):
    rng = np.random.default_rng(1)
    limits = np.finfo(dtype)
    signs = rng.choice([-1, 1], 20_000).astype(dtype)
    exponents = signs * spread_out(rng, 1e-6, -np.log(limits.tiny), dtype)
    near_one = 1 + signs * spread_out(rng, limits.eps, 0.9, dtype)
    positive = np.where(
        signs > 0, spread_out(rng, 2 * limits.tiny, limits.max / 2, dtype), near_one
    )
    angles = signs * spread_out(rng, 1e-3, 100 * LARGEST_ANGLE[limits.bits // 8], dtype)
    angles[:5000] = np.arange(5000) * (np.pi / 2)
    bases = spread_out(rng, 1e-3, 1e3, dtype)
    arguments = {
        "exp": [exponents],
        "expm1": [exponents],
        "tanh": [exponents],
        "log": [positive],
        "log2": [positive],
        "log1p": [np.where(signs > 0, positive, -spread_out(rng, 1e-20, 0.99, dtype))],
        "sin": [angles],
        "cos": [angles],
        "power": [bases, rng.uniform(-1, 1, 20_000).astype(dtype) * dtype(limits.maxexp / 11)],
    }
    # On JAX 0.10, `log2` is a quotient of two logarithms.
    ulps = dict.fromkeys(arguments, 2) | {"tanh": 3, "power": 3, "log2": 3}
    found = in_a_kernel(lambda own: {name: getattr(jnp, name)(*own[name]) for name in own})(
        arguments
    )
    errors = {}
    for name, given in arguments.items():
        exact = getattr(np, name)(*(x.astype(np.longdouble) for x in given))
        errors[name] = float(
            np.max(abs(np.asarray(found[name]) - exact) / np.spacing(abs(exact).astype(dtype)))
        )
    assert all(errors[name] <= ulps[name] for name in errors), errors


def test_exponentials_overflow_and_underflow_where_they_should():
    x = np.array([709.78, 709.79, 1e300, -708.3, -746, -1e300, 1e-300])
    found = in_a_kernel(lambda x: [jnp.exp(x), jnp.expm1(x), jnp.tanh(x), 1.5**x, (-2.0) ** x])(x)
    with np.errstate(all="ignore"):
        expected = [np.exp(x), np.expm1(x), np.tanh(x), 1.5**x, (-2.0) ** x]
    np.testing.assert_allclose(found, expected, rtol=1e-15)


def test_special_functions_match_scipy_far_out():
    x = np.geomspace(1e-12, 1e6, 500) * np.resize([1, -1], 500) + 1e-7
    y = np.append(np.geomspace(1e-300, 0.9, 250), -1 + np.geomspace(2e-16, 0.9, 250))
    names = "i0e", "i1e", "digamma", "gammaln"

    def functions(special, x, y):
        return [*(getattr(special, name)(x) for name in names), special.erfinv(y)]

    found = in_a_kernel(partial(functions, jax.scipy.special))(x, y)
    np.testing.assert_allclose(found, functions(scipy.special, x, y), rtol=1e-9)
    np.testing.assert_allclose(found[-1], scipy.special.erfinv(y), rtol=1e-14)


@pytest.mark.parametrize("side", [3, pytest.param(20, marks=pytest.mark.exhaustive)])
def test_small_factorisations_match_lapack(side):
    def factorisations(a, b):
        triangle = a + 9 * jnp.eye(side)
        solves = [
            lax.linalg.triangular_solve(
                triangle, b if left else b.T, left_side=left, lower=lower, transpose_a=transposed
            )
            for left, lower, transposed in np.ndindex(2, 2, 2)
        ]
        gradient = jax.grad(lambda a: jnp.linalg.solve(a, b).sum())(triangle)
        choleskys = jnp.linalg.cholesky(
            jnp.stack([a @ triangle.T @ triangle @ a.T + jnp.eye(side), -a @ a.T])
        )
        return lax.linalg.lu(a), lax.linalg.lu(b), lax.linalg.lu(b.T), solves, gradient, choleskys

    rng = np.random.default_rng(2)
    a = rng.normal(size=(5, side, side))
    assert_agrees(factorisations, a, rng.normal(size=(5, side, 2)), ulps=1e6)
