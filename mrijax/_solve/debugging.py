"""Under `jax.debug_nans`, tell a failed solve from the NaN that pads a sound one."""

from collections.abc import Callable
from typing import TypeVarTuple

import jax
import numpy as np

from mrijax._jax.tracing import is_transformed
from mrijax._solve import report
from mrijax._solve.solution import Solution

Given = TypeVarTuple("Given")


def without_false_alarms(solve: Callable[[*Given], Solution], *arguments: *Given) -> Solution:
    """`solve(*arguments)`. Under a transformation JAX judges the results, padding and all."""
    if not jax.config.values["jax_debug_nans"] or is_transformed():
        return solve(*arguments)
    with jax.debug_nans(False):
        solution = solve(*arguments)
        if not solution.success and any(np.isnan(x).any() for x in jax.tree.leaves(solution.ys)):
            raise FloatingPointError(f"invalid value (nan) in `ys`. {report.failures(solution)}")
    return solution
