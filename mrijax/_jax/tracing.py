"""What a call can know about the transformations around it."""

import jax
from jax.extend.core import get_opaque_trace_state

from mrijax._jax.types import PyTree


def is_known(value: PyTree) -> bool:
    """Whether the value is free of tracers."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def is_transformed() -> bool:
    """Whether this call is under `jit`, `grad`, `vmap` or the like, or `jit` is disabled."""
    state = get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(jax.config.values["jax_disable_jit"] or state != get_opaque_trace_state())
