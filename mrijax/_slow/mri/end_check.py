"""Further estimates of the slow error, for what an embedding cannot see.

An embedding weighs the slopes of the stages, and the last of those may lie well before the end. It
is also one number, which a jump or a kink can happen to leave at zero. Null rules on all the
slopes, with the one at the end, close both gaps; see `_methods/null_rules.py`. A third gap is the
fast term's response to a steady drift in the slow one; see `_methods/drift.py`.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mrijax._fast.arithmetic import combine
from mrijax._fast.stiffness import damper, rate_along
from mrijax._jax.trees import varying, when_any
from mrijax._methods.drift import SHIFT
from mrijax._methods.stacking import stack_drift_errors, stack_null_rules
from mrijax._slow.mri.stepper import Stages, Stepper, TableTask

_NEGLIGIBLE = 0.05  # An error that is at most this is not worth a Jacobian.
_COLLAPSE = 300  # An entry that falls by more than this in one step is not excused by its old size.


def checked_error(stepper: Stepper, task: TableTask, stages: Stages) -> Array:
    """The largest of the embedding's estimate and these, if the step was closed."""
    equation, step, y = task.equation, task.interval.step, stages.stage.value
    term, parts, t = equation.fast, tuple(equation.slow_terms), task.interval.time(1)
    kept = lax.stop_gradient(jnp.fmin(_COLLAPSE * jnp.abs(y / task.y.value), 1))

    def largest(vectors: list[Array]) -> Array:
        return jnp.stack([equation.norm(one, kept * task.y.value, y) for one in vectors]).max()

    rules = _of_table(stack_null_rules(stepper.tables, parts), task)
    defects = [combine(list(step * rule), list(stages.slopes[:-1])) for rule in rules]
    weights, power = stack_drift_errors(stepper.tables, parts)
    drifts = []
    if weights.any() and term.inner is None:
        changes = [b - a for a, b in zip(task.slopes, stages.end_slopes(len(parts)), strict=True)]
        drift = combine(list(step * _of_table(weights, task)), changes)
        drifts.append(term.moved.put(term.moved.take(drift), jnp.zeros_like(y)))
    if stepper.newton is not None:
        factors = lax.stop_gradient(stages.factors)
        defects = [stepper.newton.damp(factors, defect) for defect in defects]
        drifts = [stepper.newton.damp(factors, drift) for drift in drifts]

    def with_jacobian(undamped: Array) -> Array:
        # A stiff fast term undoes most of a defect, which then must not cut the step.
        damp = damper(term, t, y, SHIFT * step)
        error = jnp.fmin(undamped, largest([damp(defect) for defect in defects]))
        if not drifts:
            return error
        return jnp.fmax(error, largest([_band_pass(damp, power, drifts[0])]))

    error = jnp.where(stages.approved, largest(defects), 0)
    bound = jnp.where(stages.approved, largest(drifts), 0) if drifts else 0
    if term.has_jacobian:
        matters = jnp.maximum(error, bound) > jnp.maximum(stages.slow_error, _NEGLIGIBLE)
        error = when_any(matters, with_jacobian, error)
    elif drifts and term.differentiable:
        # With no Jacobian to factor, the drift is taken to excite one undamped mode.
        z = SHIFT * lax.stop_gradient(jnp.abs(step)) * rate_along(term, t, y, drifts[0])
        error = jnp.fmax(error, bound * (z / jnp.hypot(1, z)) ** power / jnp.hypot(1, z))
    return jnp.maximum(stages.slow_error, error)


def _of_table(stacked: np.ndarray, task: TableTask) -> Array:
    choices = stacked.astype(task.interval.step.dtype)
    return choices[0] if len(choices) == 1 else lax.select_n(task.table, *choices)


def _band_pass(damp: Callable[[Array], Array], power: int, vector: Array) -> Array:
    """R (I - R)^power of the vector, where R damps: the part on which the fast term just acts."""

    def peel(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        damped = damp(carry[0])
        return varying((carry[0] - damped, damped)), None

    return lax.scan(peel, varying((vector, vector)), length=power + 1)[0][1]
