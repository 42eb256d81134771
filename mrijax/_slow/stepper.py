"""One slow step of any family, as a rolled loop over its legs.

`_methods/legs.py` gives the formula of a leg. After the solution, one more leg may follow the
continuous extension for an observer. Being a leg like the others, it adds no copy of the fast
solvers to the program.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mrijax._backend.member import call_per_member
from mrijax._backend.trees import count, read_row, select, varying, when, when_any, write_row
from mrijax._fast import driver
from mrijax._fast.arithmetic import Sum, combine
from mrijax._fast.contract import Fault, Interval, Work, fault_if
from mrijax._fast.driver import FastControl, FastMethod, FastTask
from mrijax._linear.newton import StageSolver
from mrijax._methods.legs import IMPLICIT
from mrijax._methods.stacking import LegArrays, stack_legs
from mrijax._methods.tables import CouplingTable
from mrijax._slow.equation import Equation
from mrijax._slow.forcing import forced_problem, state_after, whole_state

_SMALL_STATE = 64  # Beyond this it pays to pick out the few slopes that a leg weighs.
_VERDICT = ("approved", "slow_error", "fast_error", "fault")


class SlowTask(NamedTuple):
    """A slow step to take."""

    equation: Equation
    interval: Interval
    y: Sum
    slopes: tuple[Array, ...]  # each part of the slow term at y
    table: Array  # an index into the stepper's
    ratio: Array | None  # M, for fast sub-cycles
    tolerance: Array  # of adaptive fast steps, as a share of the slow one
    budget: Array  # of attempts in each fast solve
    wanted: Array  # False for a member that only keeps its batch company
    # If `approve(slow_error, fast_error)`, the slope at the end and the extension follow.
    approve: Callable[[Array, Array], Array] | None = None
    needs_end_slope: Any = True
    end_time: Array | None = None  # at which to evaluate that
    observer: Any = None


class Stages(NamedTuple):
    """A slow step after some of its legs."""

    stage: Sum  # the last one reached, and in the end the solution
    rate: Array | None  # f_fast there, if the fast method carries it
    aside: Sum  # the embedded solution; after the extension, where that ended
    slopes: Any  # a row for each column of the legs, then the end's, then a spare one
    fast: FastControl
    factors: Any  # of the implicit part
    approved: Array
    slow_error: Array
    fast_error: Array
    load: Array  # the most steps that a fast solve took
    fault: Array
    work: Work
    saved: Array | None
    search: Any
    rows: Any

    def end_slopes(self, parts: int) -> tuple[Array, ...]:
        """Each part of the slow term at the solution, if it was evaluated."""
        return tuple(self.slopes[-1 - parts : -1])


@dataclass(frozen=True)
class Stepper:
    """The methods of a solve. A member may change its table from step to step."""

    tables: tuple[CouplingTable, ...]
    fast: FastMethod
    newton: StageSolver | None
    fast_error: str
    embedding: bool
    solve_fast: Callable[..., Any] = driver.solve_fast

    @property
    def overshoots(self) -> bool:
        """Whether f is evaluated beyond the end of a step."""
        fast = [getattr(solver, "table", None) for solver in self.fast.solvers]
        return any(table.c.max() > 1 + 1e-12 for table in (*self.tables, *filter(None, fast)))

    @property
    def replays(self) -> bool:
        """Whether reverse mode is to pass through the step."""
        return self.solve_fast is not driver.solve_fast

    def for_replay(self, solve_fast: Callable[..., Any]) -> "Stepper":
        """The same step with no estimates, and with a fast solve that has a reverse derivative."""
        plain = replace(self, fast_error="LASA-sum", embedding=False, solve_fast=solve_fast)
        return replace(plain, fast=self.fast.for_replay(solve_fast))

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
        task: SlowTask,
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
        last, _ = lax.scan(run_leg, varying(first), count(np.arange(len(legs.start))))
        return last._replace(fast=last.fast._replace(h=last.fast.h * size))

    def _estimate(self, task: SlowTask, coarse: Stages | None, now: Stages) -> dict[str, Array]:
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
        self, task: SlowTask, legs: LegArrays, rate: Any, coarse: Any, now: Stages, index: Array
    ) -> tuple[Stages, None]:
        """Reach the leg's stage, and evaluate the slow term there."""

        def reach() -> tuple[Stages, Array, list[tuple[Array, Array]]]:
            choices = read_row(legs, index)
            leg = jax.tree.map(
                lambda x: x[0] if len(x) == 1 else lax.select_n(task.table, *x), choices
            )
            new = self._advance(task, legs, rate, now, leg)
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
        slopes = now.slopes if new.slopes is None else new.slopes
        for (part, term), (here, row) in zip(task.equation.slow_terms.items(), needs, strict=True):
            if self._evaluates(part, legs).any():
                # Without a checkpoint, reverse mode would copy the term's weights for each leg.
                evaluate = _evaluate_again if self.replays else _evaluate
                slopes = write_row(slopes, row, evaluate(term, here, t, new.stage.value))
        return varying(new._replace(slopes=slopes)), None

    def _evaluates(self, part: int, leg: LegArrays) -> Any:
        """An implicit stage's own equation gives its slope, unless that is solved only roughly."""
        is_free = part == IMPLICIT and self.newton is not None and not self.newton.fixed
        return (leg.column[..., part] >= 0) & (
            (leg.diagonal == 0) | leg.gives_solution | (not is_free)
        )

    def _advance(
        self, task: SlowTask, legs: LegArrays, first_rate: Any, now: Stages, leg: LegArrays
    ) -> Stages:
        new = now
        if legs.restarts.any():
            stage, rate = select(leg.restarts, (task.y, first_rate), (now.stage, now.rate))
            new = now._replace(stage=stage, rate=rate)
        if new.rate is not None and legs.needs_fast_rate.any():
            evaluate = partial(task.equation.fast, task.interval.time(leg.start), new.stage.value)
            work = new.work.plus(Work(fast_evals=count(leg.needs_fast_rate)))
            new = new._replace(rate=when(leg.needs_fast_rate, evaluate, new.rate), work=work)
        new = self._solve_leg(task, new, leg)
        if legs.correction.any():
            guess = new.stage.value
            correction = task.interval.step * combine(list(leg.correction), list(new.slopes[:-1]))
            new = new._replace(stage=new.stage.plus(correction))
        if legs.diagonal.any():
            guess = guess if legs.correction.any() else new.stage.value
            new = when(leg.diagonal != 0, partial(self._solve_stage, task, new, leg, guess), new)
        if not legs.is_aside.any():
            return new
        # The next leg goes on as if the embedding or the extension had not been taken.
        aside = new._replace(aside=new.stage, stage=now.stage, rate=now.rate)
        return select(leg.is_aside, aside, new)

    def _solve_leg(self, task: SlowTask, now: Stages, leg: LegArrays) -> Stages:
        term, slopes, y = task.equation.fast, list(now.slopes[:-1]), now.stage
        if y.value.size > _SMALL_STATE and 3 * len(leg.weighted) < 2 * len(slopes):
            slopes = [read_row(now.slopes, column) for column in leg.weighted]
            leg = leg._replace(
                forcing=jnp.stack([read_row(leg.forcing.T, j) for j in leg.weighted], 1)
            )
        problem = forced_problem(term, task.interval, leg.start, y.value, leg.forcing, slopes)
        sizes = task.ratio, task.tolerance, task.budget, term.moved.take(task.y.value)
        fast_task = FastTask(problem, leg.end, *sizes)
        wanted = task.wanted & (now.fault == 0) & (~leg.extends | now.approved)
        if task.observer is not None:
            observer = task.observer.only_if(leg.extends)
            fast_task = fast_task._replace(
                end=jnp.where(leg.extends, observer.until, leg.end),
                budget=jnp.where(leg.extends, observer.budget, task.budget),
                whole=whole_state(problem, y.value, leg.forcing, slopes),
                observer=observer,
            )
        start = jax.tree.map(term.moved.take, y), now.rate, now.fast, wanted
        first = driver.begin(self.fast, fast_task, *start, now.saved, now.search)
        last, rows, _ = self.solve_fast(self.fast, fast_task, first, now.rows)
        error = jnp.where(leg.counts_locally, last.error, 0)
        work, fault = now.work.plus(last.work), jnp.maximum(now.fault, last.fault)
        if self.fast_error.startswith("SA"):
            method, plain = replace(self.fast, advances_embedded=True), FastTask(*fast_task[:-2])
            first = driver.begin(method, plain, *start[:-1], wanted & ~leg.is_aside)
            again = self.solve_fast(method, plain, first, None)[0]
            error = jnp.where(leg.is_aside, 0, term.norm(last.x.minus(again.x), fast_task.size))
            work, fault = work.plus(again.work), jnp.maximum(fault, again.fault)
        aggregate = jnp.maximum if self.fast_error.endswith("max") else jnp.add
        return now._replace(
            stage=state_after(problem, y, leg.forcing, slopes, last.tau, last.x),
            rate=None if last.rate is None else last.rate - problem.force(last.tau),
            fast=last.control,
            fast_error=aggregate(now.fast_error, error),
            load=jnp.maximum(now.load, last.work.fast_steps),
            fault=fault,
            work=work,
            saved=last.saved,
            search=last.search,
            rows=rows,
        )

    def _solve_stage(self, task: SlowTask, now: Stages, leg: LegArrays, guess: Array) -> Stages:
        equation, gamma = task.equation, task.interval.step * leg.diagonal
        assert self.newton is not None
        base, wanted = now.stage.value, task.wanted & (now.fault == 0)
        functions = equation.norm.of_values, equation.implicit, equation.preconditioner
        t = task.interval.time(leg.end)
        root = self.newton.solve(*functions, t, base, gamma, guess, now.factors, wanted)
        # The stage's own equation gives its slope for free, and damps Newton's error.
        row = jnp.where(leg.column[IMPLICIT] >= 0, leg.column[IMPLICIT], len(now.slopes) - 1)
        return now._replace(
            stage=now.stage.plus(root.z - base),
            slopes=write_row(now.slopes, row, (root.z - base) / gamma),
            factors=root.memory,
            fault=fault_if(wanted & ~root.converged, Fault.NEWTON, now.fault),
            work=now.work.plus(Work(slow_evals=root.evals, jacobian_evals=root.jacobians)),
        )


def _evaluate(term: Any, needed: Array, t: Array, y: Array) -> Array:
    return when_any(needed, lambda _: term(t, y), jnp.zeros_like(y))


_evaluate_again = jax.checkpoint(_evaluate, policy=jax.checkpoint_policies.dots_saveable)
