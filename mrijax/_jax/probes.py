"""Find out, by tracing alone, which of JAX's transformations a function survives.

A missing rule raises whatever its primitive chooses, so any exception counts as a no. The function
has been traced before, and its own errors have been raised there.
"""

from collections.abc import Callable

import jax
from jax import Array

from mrijax._jax.hoisting import Hoisted
from mrijax._jax.releases import is_only_transposable
from mrijax._jax.rewriting import equations
from mrijax._jax.types import PyTree


def has_forward_derivative(term: Hoisted, *examples: PyTree) -> bool:
    """Whether `jax.jvp` of the term, by all its arguments, will trace and lower."""
    try:
        program = jax.make_jaxpr(lambda *point: jax.jvp(term, point, point))(*examples)
    except Exception:
        return False
    return not any(map(is_only_transposable, equations(program.jaxpr)))


def has_transpose(linear: Callable[[Array], Array], example: Array) -> bool:
    """Whether reverse mode passes through a map from arrays like the example to others like it."""
    try:
        jax.make_jaxpr(lambda x: jax.vjp(linear, x)[1](x))(example)
    except Exception:
        return False
    return True
