"""One slow step of any family, as a rolled loop over its legs.

After the solution, one more leg may follow the continuous extension for an observer. Being a leg
like the others, it adds no copy of the fast solvers to the program.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mrijax._batching.member import call_per_member
from mrijax._fast import driver
from mrijax._fast.contract import Fault, Work, fault_if
from mrijax._fast.driver import FastControl, FastMethod
from mrijax._jax.trees import count, read_row, varying, when, when_any, write_row
from mrijax._linear.newton import StageSolver
from mrijax._methods.legs import IMPLICIT
from mrijax._methods.stacking import LegArrays, stack_legs
from mrijax._methods.tables import CouplingTable
from mrijax._slow import fast_solves
from mrijax._slow.equation import Equation
from mrijax._slow.mri.leg import reach_stage
from mrijax._slow.mri.stages import Stages, TableTask

_VERDICT = ("approved", "slow_error", "fast_error", "fault")


@dataclass(frozen=True)
class Stepper:
    """The methods of a solve. A member may change its table from step to step."""

    tables: tuple[CouplingTable, ...]
    fast: FastMethod
    newton: StageSolver | None
    fast_error: str
    embedding: bool
    solve_fast: Callable[..., Any] = driver.solve_fast
    replays: bool = False  # Reverse mode is to pass through the step.

    @property
    def overshoots(self) -> bool:
        """Whether f is evaluated beyond the end of a step."""
        slow = any(table.c.max() > 1 + 1e-12 for table in self.tables)
        return slow or fast_solves.overshoots(self.fast)

    def for_replay(self, solve_fast: Callable[..., Any]) -> "Stepper":
        """The same step with no estimates, and with a fast solve that has a reverse derivative."""
        return replace(
            self, fast_error="LASA-sum", embedding=False, solve_fast=solve_fast, replays=True
        )

    def with_capacity(self, capacity: int, sub_cycles: bool = False) -> "Stepper":
        """The same step, with every adaptive fast solve held to so many steps."""
        solvers = tuple(one.with_capacity(capacity) for one in self.fast.solvers)
        fast = replace(self.fast, solvers=solvers, capacity=None if sub_cycles else capacity)
        return replace(self, fast=fast)

    def init(self, equation: Equation, y: Array, h: Array) -> tuple[FastControl, Any]:
        """What the first step starts from, if its first fast step is to be of size h."""
        fast = self.fast.init(equation.fast, equation.fast.moved.take(y), h)
        return fast, None if self.newton is None else self.newton.blank(y)

    def step(
        self,
        task: TableTask,
        fast: FastControl,
        factors: Any,
        saved: Array | None = None,
        search: Any = None,
        rows: Any = None,
    ) -> Stages:
        """Take the step, and estimate its slow and fast errors."""
        equation, y, size = task.equation, task.y, jnp.abs(task.interval.step)
        parts, closes = tuple(equation.slow_terms), task.approve is not None
        legs = stack_legs(self.tables, parts, self.embedding, closes, task.observer is not None)
        coarse, work = None, Work.none(self.fast.middle_levels)
        if self.fast_error == "FS":
            method = replace(self.fast, advances_embedded=True)
            again = replace(self, fast=method, fast_error="LASA-sum", embedding=False)
            coarse = again.step(task._replace(approve=None, observer=None), fast, factors)
            work = coarse.work
        rate = None
        if self.fast.carries_rate:
            rate = equation.fast(task.interval.time(0), y.value)
            work = work.plus(Work(fast_evals=count(task.wanted)))
        unknown = [jnp.zeros_like(y.value)] * (legs.correction.shape[-1] + 1 - len(parts))
        slopes, zero = jnp.stack([*task.slopes, *unknown]), jnp.zeros_like(size)
        fast = fast._replace(h=jnp.fmin(fast.h / size, 1))
        first = Stages(
            stage=y,
            rate=rate,
            aside=y,
            slopes=slopes,
            fast=fast,
            factors=factors,
            approved=task.wanted,
            slow_error=zero,
            fast_error=zero,
            load=count(0),
            fault=count(0),
            work=work,
            saved=saved,
            search=search,
            rows=rows,
        )

        rolled = jax.tree.map(lambda x: x.astype(size.dtype) if x.dtype == float else x, legs)
        run_leg = partial(self._leg, task, rolled, rate, coarse)
        nothing = [(count(len(slopes) - 1), jnp.zeros_like(y.value))] * len(parts)
        last = _store(
            *lax.scan(run_leg, varying((first, nothing)), count(np.arange(len(legs.start))))[0]
        )
        return last._replace(fast=last.fast._replace(h=last.fast.h * size))

    def _estimate(self, task: TableTask, coarse: Stages | None, now: Stages) -> dict[str, Array]:
        """Once the solution is known: its errors, and whether to go on with it."""
        norm, stage, fast_error, fault = task.equation.norm, now.stage, now.fast_error, now.fault
        # The paper weighs errors by the state at the start of the step.
        sizes = (task.y.value,) if task.ratio is not None else (task.y.value, stage.value)
        if coarse is not None:
            fast_error = norm(stage.minus(coarse.stage), *sizes)
            fault = jnp.maximum(fault, coarse.fault)
        if self.fast_error.endswith("mean"):
            # As in the paper's runs, stages with no fast solve count as zeros.
            fast_error /= self.tables[0].stages
        # The difference is NaN if the solution is not finite, with or without an embedding.
        slow_error = norm(stage.minus(now.aside if self.embedding else stage), *sizes)
        fault = fault_if(~jnp.isfinite(slow_error + fast_error), Fault.NOT_FINITE, fault)
        approved = task.wanted & (fault == 0)
        if task.approve is not None:
            approved &= task.approve(slow_error, fast_error)
        return dict(zip(_VERDICT, (approved, slow_error, fast_error, fault), strict=True))

    def _leg(
        self, task: TableTask, legs: LegArrays, rate: Any, coarse: Any, carry: Any, index: Array
    ) -> tuple[Any, None]:
        """Reach the leg's stage, and evaluate the slow term there."""
        now = _store(*carry)

        def reach() -> tuple[Stages, Array, list[tuple[Array, Array]]]:
            choices = read_row(legs, index)
            leg = jax.tree.map(
                lambda x: x[0] if len(x) == 1 else lax.select_n(task.table, *x), choices
            )
            new = reach_stage(self, task, legs, rate, now, leg)
            before = {name: getattr(new, name) for name in _VERDICT}
            estimate = partial(self._estimate, task, coarse, new)
            new = new._replace(**when(choices.gives_solution[0], estimate, before))
            t = task.interval.time(leg.end)
            if task.end_time is not None:
                t = jnp.where(leg.gives_solution, task.end_time, t)
            wanted = task.wanted & (~leg.gives_solution | (new.approved & task.needs_end_slope))
            needs = []
            for part in task.equation.slow_terms:
                here = self._evaluates(part, leg) & wanted
                # Tables that take turns agree on the column, so a batch writes its rows as one.
                column = jnp.where(
                    self._evaluates(part, choices), choices.column[:, part], -1
                ).max()
                needs.append((here, jnp.where(column < 0, len(now.slopes) - 1, column)))
                new = new._replace(work=new.work.plus(Work(slow_evals=count(here))))
            return new if legs.diagonal.any() else new._replace(slopes=None), t, needs

        # As one call, XLA can compile this as a whole even where it cannot the slow term.
        inline = self.replays or legs.diagonal.any() or driver.has_many_rows(now.rows)
        new, t, needs = reach() if inline else call_per_member(reach)
        # Without a checkpoint, reverse mode would copy the term's weights for each leg.
        evaluate, terms = _evaluate_again if self.replays else _evaluate, task.equation.slow_terms
        found = [
            (row, evaluate(term, here, t, new.stage.value))
            for term, (here, row) in zip(terms.values(), needs, strict=True)
        ]
        return varying(
            (new._replace(slopes=now.slopes) if new.slopes is None else new, found)
        ), None

    def _evaluates(self, part: int, leg: LegArrays) -> Any:
        """An implicit stage's own equation gives its slope, unless that is solved only roughly."""
        is_free = part == IMPLICIT and self.newton is not None and not self.newton.fixed
        return (leg.column[..., part] >= 0) & (
            (leg.diagonal == 0) | leg.gives_solution | (not is_free)
        )


def _store(stages: Stages, found: list[tuple[Array, Array]]) -> Stages:
    """Write the last leg's slopes. Written after its reads instead, XLA would copy them all."""
    for row, slope in found:
        stages = stages._replace(slopes=write_row(stages.slopes, row, slope))
    return stages


def _evaluate(term: Any, needed: Array, t: Array, y: Array) -> Array:
    return when_any(needed, lambda _: term(t, y), jnp.zeros_like(y))


_evaluate_again = jax.checkpoint(_evaluate, policy=jax.checkpoint_policies.dots_saveable)
