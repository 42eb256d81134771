"""One slow step of any family, as a rolled loop over its legs.

After the solution, one more leg may follow the continuous extension for an observer. Being a leg
like the others, it adds no copy of the fast solvers to the program.
"""

from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mrijax._batching.member import call_per_member
from mrijax._fast import driver
from mrijax._fast.contract import Fault, Work, fault_if
from mrijax._jax.trees import count, read_row, varying, when, write_row
from mrijax._jax.types import Count, Flag, Time, Vector
from mrijax._methods.legs import IMPLICIT
from mrijax._methods.stacking import NO_COLUMN, LegArrays, stack_legs
from mrijax._slow import fast_solves
from mrijax._slow.contract import Observations
from mrijax._slow.evaluation import evaluate_if
from mrijax._slow.mri.leg import StepContext, reach_stage
from mrijax._slow.mri.stages import Estimates, InnerSolvers, Stages, TableTask
from mrijax._slow.mri.stepper import Stepper

_UNOBSERVED = Observations()


class _SlopeRequest(NamedTuple):
    """Whether to evaluate one part of the slow term at a stage, and the row for the result."""

    needed: Flag
    row: Count


class _NewSlope(NamedTuple):
    """A slope that is yet to be written into its row."""

    row: Count
    value: Vector


def take_step(
    stepper: Stepper, task: TableTask, inner: InnerSolvers, observations: Observations = _UNOBSERVED
) -> Stages:
    """Take the step, and estimate its slow and fast errors."""
    size = jnp.abs(task.interval.step)
    legs = stack_legs(
        stepper.tables,
        parts=tuple(task.equation.slow_terms),
        embedding=stepper.embedding,
        closes=task.approve is not None,
        extends=task.observer is not None,
    )
    unclosed = task._replace(approve=None, observer=None, watch=None)
    rough = stepper.fast_error.rough_step(partial(take_step, stepper.rough(), unclosed, inner))

    first = _first_stages(stepper, task, inner, observations, columns=legs.correction.shape[-1])
    if rough is not None:
        first = first._replace(work=first.work.plus(rough.work))
    legs = jax.tree.map(lambda x: x.astype(size.dtype) if x.dtype == float else x, legs)
    context = StepContext(stepper=stepper, task=task, legs=legs, first_rate=first.rate)
    nothing = _NewSlope(count(first.spare_row), jnp.zeros_like(task.y.value))
    (last, new_slopes), _ = lax.scan(
        partial(_take_leg, context, rough),
        varying((first, [nothing] * len(task.slopes))),
        count(np.arange(len(legs.start))),
    )
    last = _store(last, new_slopes)
    # Between slow steps, the size of the fast step is kept as a time.
    fast = last.inner.fast._replace(h=last.inner.fast.h * size)
    return last._replace(inner=last.inner._replace(fast=fast))


def _first_stages(
    stepper: Stepper, task: TableTask, inner: InnerSolvers, observations: Observations, columns: int
) -> Stages:
    """The step before its first leg."""
    y = task.y.value
    size = jnp.abs(task.interval.step)
    work = Work.none(stepper.fast.middle_levels)
    evaluate = partial(task.equation.fast, task.interval.time(0), y)
    rate = fast_solves.first_rate(
        stepper.fast, evaluate, task.active, task.equation.fast.moved.take(y)
    )
    if stepper.fast.carries_rate:
        work = work.plus(Work(fast_evals=count(task.active)))
    unknown = [jnp.zeros_like(y)] * (columns - len(task.slopes))
    spare = jnp.zeros_like(y)
    zero = jnp.zeros_like(size)
    fast = inner.fast._replace(h=jnp.fmin(inner.fast.h / size, 1))
    return Stages(
        stage=task.y,
        rate=rate,
        aside=task.y,
        slopes=jnp.stack([*task.slopes, *unknown, spare]),
        inner=inner._replace(fast=fast),
        estimates=Estimates(slow_error=zero, fast_error=zero, fault=count(0), approved=task.active),
        most_fast_steps=count(0),
        work=work,
        observations=observations,
        watch=task.watch,
    )


def _take_leg(
    context: StepContext, rough: Stages | None, carry: tuple[Stages, list[_NewSlope]], index: Count
) -> tuple[tuple[Stages, list[_NewSlope]], None]:
    """Reach the leg's stage, and evaluate the slow term there."""
    stepper = context.stepper
    before = _store(*carry)
    writes_slopes = bool(context.legs.diagonal.any())  # An implicit stage gives its own slope.

    def reach() -> tuple[Stages, Time, list[_SlopeRequest]]:
        after, t, requests = _reach_and_estimate(context, rough, before, index)
        if not writes_slopes:
            # Slopes that passed through the call below would be copied.
            after = after._replace(slopes=jnp.zeros(0, t.dtype))
        return after, t, requests

    # As one call, XLA can compile this as a whole even where it cannot the slow term.
    inline = stepper.replays or writes_slopes or driver.has_many_rows(before.observations.rows)
    after, t, requests = reach() if inline else call_per_member(reach)
    if not writes_slopes:
        after = after._replace(slopes=before.slopes)
    y = after.stage.value
    new_slopes = []
    for term, request in zip(context.task.equation.slow_terms.values(), requests, strict=True):
        slope = evaluate_if(
            request.needed, term, t, y, otherwise=jnp.zeros_like(y), replays=stepper.replays
        )
        new_slopes.append(_NewSlope(request.row, slope))
    return varying((after, new_slopes)), None


def _reach_and_estimate(
    context: StepContext, rough: Stages | None, before: Stages, index: Count
) -> tuple[Stages, Time, list[_SlopeRequest]]:
    """The stages after this leg, the time of the new one, and what to evaluate there."""
    task = context.task
    leg_by_table = cast(LegArrays[Array], read_row(context.legs, index))
    leg = jax.tree.map(partial(of_table, task.table), leg_by_table)
    # All tables give the solution in the same leg, so a batch takes the branches on this together.
    gives_solution = leg_by_table.gives_solution[0]
    after = reach_stage(context, before, leg)
    if after.watch is not None:
        x = task.equation.fast.moved.take(after.stage.value)
        is_sample = (leg.column != NO_COLUMN).any()
        watch = after.watch.with_sample(x, is_sample)
        after = after._replace(watch=watch.judged(gives_solution))
    estimate = partial(_estimate, context, rough, after)
    estimates = when(gives_solution, estimate, after.estimates)

    t = task.interval.time(leg.end)
    if task.end_time is not None:
        t = jnp.where(leg.gives_solution, task.end_time, t)
    closes = estimates.approved & task.needs_end_slope
    has_use = task.active & (~leg.gives_solution | closes)
    work = after.work
    requests = []
    for part in task.equation.slow_terms:
        needed = _evaluates(context.stepper, part, leg) & has_use
        # Tables that take turns agree on the column, so a batch writes its rows as one.
        evaluating = _evaluates(context.stepper, part, leg_by_table)
        column = jnp.where(evaluating, leg_by_table.column[:, part], NO_COLUMN).max()
        row = jnp.where(column == NO_COLUMN, before.spare_row, column)
        requests.append(_SlopeRequest(needed, row))
        work = work.plus(Work(slow_evals=count(needed)))
    return after._replace(estimates=estimates, work=work), t, requests


def of_table(table: Count, by_table: Array | np.ndarray) -> Array:
    """The entry of the table at work. A single table's needs no selection."""
    return jnp.asarray(by_table[0]) if len(by_table) == 1 else lax.select_n(table, *by_table)


def _estimate(context: StepContext, rough: Stages | None, stages: Stages) -> Estimates:
    """Once the solution is known: its errors, and whether to close the step."""
    stepper = context.stepper
    task = context.task
    norm = task.equation.norm
    solution = stages.stage
    weights = stepper.stepping.error_weights(task.y.value, solution.value)
    fault = stages.estimates.fault
    if rough is None:
        total = stages.estimates.fast_error
        fast_error = stepper.fast_error.aggregate.finish(total, stepper.tables[0].stages)
    else:
        fast_error = norm(solution.minus(rough.stage), *weights)
        fault = jnp.maximum(fault, rough.estimates.fault)
    # The difference is NaN if the solution is not finite, with or without an embedding.
    embedded = stages.aside if stepper.embedding else solution
    slow_error = norm(solution.minus(embedded), *weights)
    fault = fault_if(~jnp.isfinite(slow_error + fast_error), Fault.NOT_FINITE, fault)
    approved = task.active & (fault == 0)
    if task.approve is not None:
        approved &= task.approve(slow_error, fast_error)
    if stages.watch is not None:
        approved &= ~stages.watch.objects
    return Estimates(slow_error=slow_error, fast_error=fast_error, fault=fault, approved=approved)


def _evaluates(stepper: Stepper, part: int, leg: LegArrays[Array]) -> Flag:
    """Whether this part of the slow term must be evaluated at the leg's end."""
    is_used = leg.column[..., part] != NO_COLUMN
    if part != IMPLICIT or stepper.newton is None or stepper.newton.fixed:
        return is_used
    # An implicit stage's own equation gives its slope, when Newton's method is run to convergence.
    return is_used & ((leg.diagonal == 0) | leg.gives_solution)


def _store(stages: Stages, new_slopes: list[_NewSlope]) -> Stages:
    """Write the slopes of one leg at the start of the next.

    Were they written in the same turn of the loop, after its reads, XLA would copy all the rows.
    """
    for slope in new_slopes:
        stages = stages._replace(slopes=write_row(stages.slopes, slope.row, slope.value))
    return stages
