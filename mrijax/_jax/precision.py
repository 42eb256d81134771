"""The precision of matrix products in the user's functions."""

from contextlib import AbstractContextManager, nullcontext

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

# The precision of TF32, in which a GPU multiplies float32 matrices by default.
_ACCELERATOR_EPSILON = 2.0**-10


def full_precision(dtype: DTypeLike) -> AbstractContextManager[object]:
    """A context in which to trace a function for a solve in `dtype`.

    An accelerator's default products are coarser than the default tolerances, so steps would
    shrink to chase their noise. A precision that the user has chosen stands, whether for one
    product or through `jax.default_matmul_precision`.
    """
    chosen = jax.config.values["jax_default_matmul_precision"] is not None
    if chosen or jnp.finfo(dtype).eps >= _ACCELERATOR_EPSILON:
        return nullcontext()
    return jax.default_matmul_precision("highest")
