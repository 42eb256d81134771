"""A second estimate of the slow error, which sees the whole step.

An embedding weighs the slopes of the stages, and the last of those may lie well before the end. It
is also one number, which a jump or a kink can happen to leave at zero. Null rules on all the
slopes, with the one at the end, close both gaps; see `_methods/null_rules.py`.
"""

import jax.numpy as jnp
from jax import Array, lax

from mrijax._backend.trees import when_any
from mrijax._fast.arithmetic import combine
from mrijax._fast.stiffness import damp
from mrijax._methods.stacking import stack_null_rules
from mrijax._slow.stages import SlowTask, Stages
from mrijax._slow.stepper import Stepper


def checked_error(stepper: Stepper, task: SlowTask, stages: Stages) -> Array:
    """The larger of the embedding's estimate and the null rules', if the step was closed."""
    equation, step, sizes = task.equation, task.interval.step, (task.y.value, stages.stage.value)
    rules = stack_null_rules(stepper.tables, tuple(equation.slow_terms)).astype(step.dtype)
    weights = rules[0] if len(rules) == 1 else lax.select_n(task.table, *rules)
    defects = [combine(list(step * rule), list(stages.slopes[:-1])) for rule in weights]
    if stepper.newton is not None:
        factors = lax.stop_gradient(stages.factors)
        defects = [stepper.newton.damp(factors, defect) for defect in defects]

    def largest(vectors: list[Array]) -> Array:
        return jnp.stack([equation.norm(vector, *sizes) for vector in vectors]).max()

    def after_damping(undamped: Array) -> Array:
        # A stiff fast term undoes most of a defect, which then must not cut the step.
        damped = damp(equation.fast, task.interval.time(1), sizes[1], step / 2, defects)
        return jnp.fmin(undamped, largest(damped))

    error = jnp.where(stages.approved, largest(defects), 0)
    if equation.fast.blocks is not None:
        error = when_any(error > jnp.maximum(stages.slow_error, 0.05), after_damping, error)
    return jnp.maximum(stages.slow_error, error)
