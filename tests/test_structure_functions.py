"""What is read from a trace agrees with XLA, for each real function of JAX's numerical modules.

The functions are found by looking through the modules, so a new release's are covered too.
"""

import inspect
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special

from mrijax._jax.hoisting import hoist
from mrijax._structure.analysis import analyse
from mrijax._structure.selection import Selection, restrict

T = np.float64(0.3)
N = 20
# Known zeros test which functions keep a zero. The constants also hold ties and whole numbers.
MASKS = np.array([[1.0, 1, 0, 0], [1, 0, 1, 0], [1, 1, 1, 0]])
CONSTANTS = np.array(
    [
        [[0.0, -1.5, 2, 0.5], [0, 2, 2, -0.25], [1, 0, 3, 0.5]],
        [[-0.0, np.nan, np.inf, -np.inf], [0, 0, np.inf, np.nan], [-0.0, 1, -np.inf, 0]],
    ]
)
# Two points lie in (0, 1), where most functions are finite, and one has both signs.
POINTS = np.random.default_rng(0).uniform([[0.1], [0.1], [-3]], [[0.9], [0.9], [3]], (3, N))
# Three more have signed zeros, infinities and NaN in the entries that no mask hides.
POINTS = np.concatenate([POINTS, POINTS])
POINTS[3:, [0, 4, 8]] = [[-0.0, 0, -0.0], [np.inf, -np.inf, 0], [np.nan, -0.0, np.inf]]
# These read or write files, change settings, or return memory that is not initialised.
NOT_FUNCTIONS_OF_ARRAYS = {"empty_like", "fromfile", "load", "save", "savez", "set_printoptions"}
# JAX 0.10 cannot differentiate a jitted call of this one if its order is traced.
FIXED = {"expn": lambda x: special.expn(2, x)}
GROUPS = 24


def candidates():
    for module in (jnp, jax.nn, special):
        for name, function in sorted(vars(module).items()):
            is_public = not name.startswith("_") and name not in NOT_FUNCTIONS_OF_ARRAYS
            if is_public and callable(function) and not inspect.isclass(function):
                yield f"{module.__name__}.{name}", FIXED.get(name, function)


def as_term(function, count, shape):
    """f(t, y): the function of some entries of y, and then of constants, times other entries."""

    def results(rows):
        leaves = jax.tree.leaves(function(*(row.reshape(shape) for row in rows[:count])))
        if any(map(jnp.iscomplexobj, leaves)):
            raise TypeError("The function is not real.")
        flat = jnp.concatenate([leaf.astype(float).ravel() for leaf in leaves])[:8]
        return jnp.pad(flat, (0, 8 - flat.size))

    def f(t, y):
        of_y = results(MASKS * y[:12].reshape(3, 4))
        of_constants = jax.vmap(results)(CONSTANTS)[:, :4].ravel()
        return jnp.concatenate([of_y, jnp.zeros(4), of_constants * y[12:]])

    return f


def traced(function):
    """The term for the first way to call the function that JAX accepts and can differentiate."""
    for shape in [(4,), (2, 2)]:
        for count in (1, 2, 3):
            try:
                with warnings.catch_warnings(action="error"):
                    term = hoist(as_term(function, count, shape), T, POINTS[0])
                    jax.eval_shape(lambda y, term=term: jax.jvp(term, (T, y), (T, y)), POINTS[0])
            except Exception:
                continue
            return term
    return None


def measure(term, found, points):
    """Values, Jacobians and restricted values: at the points, then with unread entries changed."""
    moved = Selection.of(found.moved, (N,))
    inputs = Selection.of(found.read & ~found.moved, (N,))
    part = restrict(term, POINTS[0], moved, inputs)

    def at(y):
        return term(T, y), jax.jacfwd(term, 1)(T, y), part(T, moved.take(y), inputs.take(y))

    return jax.lax.map(at, jnp.concatenate([points, jnp.where(found.read, points, 0.5)]))


def faults(found, values, jacobians, restricted):
    # A product with a known zero counts as zero, even where XLA makes it NaN.
    finite = np.isfinite(values)
    coupled = (np.isfinite(jacobians) & (jacobians != 0)).any(axis=0)
    close = {"rtol": 1e-9, "atol": 1e-12}
    if (finite & (values != 0))[:, ~found.moved].any() or coupled[~found.moved].any():
        yield "moves more"
    changed = (values[:6] != values[6:]) & finite[:6] & finite[6:]
    if coupled[:, ~found.read].any() or changed.any():
        yield "reads more"
    if not np.isclose(restricted, values[:, found.moved], **close)[finite[:, found.moved]].all():
        yield "is restricted wrongly"
    if found.affine:
        with np.errstate(invalid="ignore"):
            predicted = values[0] + (POINTS[:3] - POINTS[0]) @ jacobians[0].T
        if not np.isclose(predicted, values[:3], **close)[np.isfinite(predicted)].all():
            yield "is not affine"
    for block in found.blocks(np.ones(N, bool)).T:
        coupled[np.ix_(block[block >= 0], block[block >= 0])] = False
    if coupled.any():
        yield "couples its blocks"


@pytest.mark.parametrize("group", range(GROUPS))
@pytest.mark.quick("0")
@jax.numpy_dtype_promotion("standard")
def test_findings_on_each_function_agree_with_xla(group):
    terms = {name: traced(function) for name, function in list(candidates())[group::GROUPS]}
    terms = {name: term for name, term in terms.items() if term is not None}
    assert len(terms) >= 6
    found = {name: analyse(term, POINTS[0]) for name, term in terms.items()}
    measured = jax.jit(
        lambda points: {name: measure(terms[name], found[name], points) for name in terms},
        compiler_options={"xla_backend_optimization_level": 0},
    )(POINTS)
    measured = jax.device_get(measured)
    assert not [
        f"{name} {fault}" for name in terms for fault in faults(found[name], *measured[name])
    ]
