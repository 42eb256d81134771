"""Further estimates of the slow error, for what an embedding cannot see.

An embedding weighs the slopes of the stages, and the last of those may lie well before the end. It
is also one number, which a jump or a kink can happen to leave at zero. Null rules on all the
slopes, with the one at the end, close both gaps; see `_methods/null_rules.py`. A third gap is the
fast term's response to a steady drift in the slow one; see `_methods/drift.py`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mrijax._fast.arithmetic import combine
from mrijax._fast.contract import FastTerm, Work
from mrijax._fast.stiffness import damper, rate_along
from mrijax._jax.trees import count, varying, when_any
from mrijax._jax.types import Time, Vector
from mrijax._methods.drift import SHIFT
from mrijax._methods.stacking import stack_drift_errors, stack_null_rules
from mrijax._slow.equation import Equation
from mrijax._slow.mri.stages import Stages, TableTask
from mrijax._slow.mri.step import of_table
from mrijax._slow.mri.stepper import Stepper

# An error below this lets the next step grow by half or more, so it is not worth a Jacobian.
_NEGLIGIBLE = 0.05
# An entry that falls by more than this in one step is not excused by its old size. A smooth decay
# falls by less in any step that a table of order 4 can follow.
_COLLAPSE = 300


class CheckedError(NamedTuple):
    """The slow error of a step, and the work that the checks took."""

    error: Array
    work: Work = Work()


class _Drift(NamedTuple):
    """The drift's error is about R (I - R)^power of `vector`, with R as in `_methods/drift.py`."""

    vector: Vector
    power: int


def check_end(stepper: Stepper, task: TableTask, stages: Stages) -> CheckedError:
    """The largest of the embedding's estimate and the others, if the step was closed."""
    term = task.equation.fast
    t = task.interval.time(1)
    y = stages.stage.value
    embedding_error = stages.estimates.slow_error
    kept = lax.stop_gradient(jnp.fmin(_COLLAPSE * jnp.abs(y / task.y.value), 1))

    def largest(vectors: list[Vector]) -> Array:
        sizes = [task.equation.norm(vector, kept * task.y.value, y) for vector in vectors]
        return jnp.where(stages.estimates.approved, jnp.stack(sizes).max(), 0)

    defects = _defects(stepper, task, stages)
    drift = _drift(stepper, task, stages)

    def with_jacobian(undamped: Array) -> Array:
        # A stiff fast term undoes most of a defect, which then must not cut the step.
        damp = damper(term, t, y, SHIFT * task.interval.step)
        error = jnp.fmin(undamped, largest([damp(defect) for defect in defects]))
        if drift is None:
            return error
        return jnp.fmax(error, largest([_band_pass(damp, drift)]))

    error = largest(defects)
    drift_bound = jnp.zeros_like(error) if drift is None else largest([drift.vector])
    worth_a_look = jnp.maximum(embedding_error, _NEGLIGIBLE)
    work = Work()
    if term.has_jacobian:
        error = when_any(jnp.maximum(error, drift_bound) > worth_a_look, with_jacobian, error)
    elif drift is not None:
        # With no Jacobian to factor, the drift is taken to excite one undamped mode.
        rate, work = _rate_of_mode(term, t, y, drift.vector, needed=drift_bound > worth_a_look)
        z = SHIFT * lax.stop_gradient(jnp.abs(task.interval.step)) * rate
        damping = 1 / jnp.hypot(1, z)
        error = jnp.fmax(error, drift_bound * (z * damping) ** drift.power * damping)
    return CheckedError(jnp.maximum(embedding_error, error), work)


def _defects(stepper: Stepper, task: TableTask, stages: Stages) -> list[Vector]:
    """What each null rule makes of the slopes."""
    H = task.interval.step
    rules = stack_null_rules(stepper.tables, tuple(task.equation.slow_terms)).astype(H.dtype)
    defects = [combine(list(H * rule), stages.columns) for rule in of_table(task.table, rules)]
    return [_damped_by_implicit_part(stepper, stages, defect) for defect in defects]


def _drift(stepper: Stepper, task: TableTask, stages: Stages) -> _Drift | None:
    """The change in the slow term over the step, weighted; None if the tables need no check."""
    H = task.interval.step
    weights, power = stack_drift_errors(stepper.tables, tuple(task.equation.slow_terms))
    if not weights.any():
        return None
    end_slopes = stages.end_slopes(len(task.slopes))
    changes = [last - first for first, last in zip(task.slopes, end_slopes, strict=True)]
    drift = combine(list(H * of_table(task.table, weights.astype(H.dtype))), changes)
    # Where the fast term does not act, a table integrates a drift exactly.
    moved = task.equation.fast.moved
    drift = moved.put(moved.take(drift), jnp.zeros_like(drift))
    return _Drift(_damped_by_implicit_part(stepper, stages, drift), power)


def _damped_by_implicit_part(stepper: Stepper, stages: Stages, vector: Vector) -> Vector:
    if stepper.newton is None:
        return vector
    return stepper.newton.damp(lax.stop_gradient(stages.inner.factors), vector)


def _band_pass(damp: Callable[[Vector], Vector], drift: _Drift) -> Vector:
    """The part of the drift on which the fast term acts about once in a step."""

    def peel(carry: tuple[Vector, Vector], _: None) -> tuple[tuple[Vector, Vector], None]:
        remainder = carry[0]
        damped = damp(remainder)
        return varying((remainder - damped, damped)), None

    first = varying((drift.vector, drift.vector))
    (_, passed), _ = lax.scan(peel, first, length=drift.power + 1)
    return passed


def _rate_of_mode(
    term: FastTerm, t: Time, y: Vector, direction: Vector, needed: Array
) -> tuple[Array, Work]:
    """How fast the fast term acts on a change in this direction; zero if that is not needed."""
    if term.inner is None and term.differentiable:
        return rate_along(term, t, y, direction), Work()
    term, t, y, direction = lax.stop_gradient((term, t, y, direction))
    x = term.moved.take(y)
    norm = term.norm.of_values
    size = term.norm.difference_step(x)

    def by_difference(_: Array) -> Array:
        nearby = y + direction * (size / norm(term.moved.take(direction), x))
        # A loop keeps the program to one more copy of the term.
        rates = lax.map(lambda state: term(t, state), jnp.stack([y, nearby]))
        rate = norm(rates[1] - rates[0], x) / size
        return jnp.where(jnp.isfinite(rate), rate, 0)

    evaluations = 2 * count(needed)
    work = Work(fast_evals=evaluations, middle_evals=(evaluations,) * _middle_levels(term))
    return when_any(needed, by_difference, jnp.zeros_like(size)), work


def _middle_levels(term: FastTerm) -> int:
    return 1 + _middle_levels(term.inner.fast) if isinstance(term.inner, Equation) else 0
