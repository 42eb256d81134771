"""What a call can know about the transformations around it."""

from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state


def is_known(value: Any) -> bool:
    """Whether the value is free of tracers."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def is_transformed() -> bool:
    """Whether this call is under `jit`, `grad`, `vmap` or the like, or `jit` is disabled."""
    state = get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(jax.config.values["jax_disable_jit"] or state != get_opaque_trace_state())
