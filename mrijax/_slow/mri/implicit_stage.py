"""The stage of an implicit table: Y = base + H diagonal f_implicit(t, Y)."""

from typing import cast

import jax.numpy as jnp
from jax import Array

from mrijax._fast.contract import Fault, Work, fault_if
from mrijax._jax.hoisting import Hoisted
from mrijax._jax.trees import write_row
from mrijax._jax.types import Vector
from mrijax._methods.legs import IMPLICIT
from mrijax._methods.stacking import NO_COLUMN, LegArrays
from mrijax._slow.mri.stages import Stages, TableTask
from mrijax._slow.mri.stepper import Stepper


def solve_stage(
    stepper: Stepper, task: TableTask, stages: Stages, leg: LegArrays[Array], guess: Vector
) -> Stages:
    """Solve for the stage by Newton's method. The last stage reached is the base."""
    assert stepper.newton is not None
    equation = task.equation
    assert equation.implicit is not None
    t = task.interval.time(leg.end)
    base = stages.stage.value
    gamma = task.interval.step * leg.diagonal
    active = task.active & (stages.estimates.fault == 0)
    root = stepper.newton.solve(
        norm=equation.norm.of_values,
        term=equation.implicit,
        preconditioner=cast(Hoisted | None, equation.preconditioner),
        t=t,
        base=base,
        gamma=gamma,
        guess=guess,
        memory=stages.inner.factors,
        wanted=active,
    )
    # The stage's own equation gives its slope for free, and damps Newton's error.
    slope = (root.z - base) / gamma
    column = leg.column[IMPLICIT]
    row = jnp.where(column == NO_COLUMN, stages.spare_row, column)
    fault = fault_if(active & ~root.converged, Fault.NEWTON, stages.estimates.fault)
    return stages._replace(
        stage=stages.stage.plus(root.z - base),
        slopes=write_row(stages.slopes, row, slope),
        inner=stages.inner._replace(factors=root.memory),
        estimates=stages.estimates._replace(fault=fault),
        work=stages.work.plus(Work(slow_evals=root.evals, jacobian_evals=root.jacobians)),
    )
