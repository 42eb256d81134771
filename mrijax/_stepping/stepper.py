"""One slow step of any family, as a rolled loop over its legs."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mrijax._backend.trees import count, select, varying, when, write_row
from mrijax._linear.newton import Factorisation, StageSolver
from mrijax._methods.extension import extension_weights
from mrijax._methods.legs import IMPLICIT, LegArrays, list_legs, stack_legs
from mrijax._methods.tables import CouplingTable
from mrijax._stepping import fast
from mrijax._stepping.equation import Equation, Fault, Frame, Sum, Work, combine, fault_if
from mrijax._stepping.fast import FastSolve, FastState, FastTask
from mrijax._stepping.fast_error import Strategy
from mrijax._stepping.pace import Pace, Stride
from mrijax._stepping.runge_kutta import ForcedProblem, RungeKutta
from mrijax._stepping.stiffness import Stiffness
from mrijax._stepping.watch import Lookout, Saves


class Request(NamedTuple):
    """A slow step to take."""

    equation: Equation
    frame: Frame
    y: Sum
    slopes: tuple[Array, ...]  # each part of the slow term at y
    pace: Pace
    budget: Array  # of fast steps per leg
    wanted: Array  # False for a member that only keeps its batch company


class Handover(NamedTuple):
    """What makes the next step cheaper, and does not bear on what it means."""

    stride: Stride
    slow_memory: Factorisation | None
    fast_memory: Factorisation | None


class Progress(NamedTuple):
    """A slow step after some of its legs."""

    stage: Sum  # the last one reached
    fast_rate: Array | None  # f_fast there, if the fast pair carries it
    embedded: Sum
    slopes: Array  # one row per column of the legs
    handover: Handover
    fault: Array
    work: Work


class Outcome(NamedTuple):
    """A slow step taken."""

    last: Progress
    slow_error: Array
    fast_error: Array
    first_fast_rate: Array | None


@dataclass(frozen=True)
class Stepper:
    """The methods of a solve."""

    table: CouplingTable
    pair: RungeKutta
    newton: StageSolver | None
    strategy: Strategy
    embedding: bool
    solve_fast: FastSolve = fast.solve_fast

    @property
    def overshoots(self) -> bool:
        """Whether f is evaluated beyond the end of a step."""
        return bool(max(self.table.c.max(), self.pair.table.c.max()) > 1 + 1e-12)

    @property
    def fast_length(self) -> float:
        """How far the fast solves of one step go together, in units of tau."""
        return float(sum(leg.end - leg.start for leg in list_legs(self.table, self.embedding)))

    def first_handover(self, y: Array, h: Any) -> Handover:
        """A handover with nothing in it but a fast step size, in units of tau."""
        zero = jnp.zeros((), y.dtype)
        stiffness = Stiffness(zero, zero) if self.pair.stabilised else None
        stride = Stride(jnp.asarray(h, y.dtype), zero, stiffness)
        slow_memory = None if self.newton is None else self.newton.blank(y)
        return Handover(stride, slow_memory, self.pair.blank_memory(y))

    def step(self, request: Request, handover: Handover) -> Outcome:
        """Take the step, and estimate its slow and fast errors."""
        measure = partial(request.equation.measure, y=request.y.value)
        last, errors, first_fast_rate = self._run_legs(request, handover)
        if self.strategy.source == "step":
            coarse = replace(self, pair=replace(self.pair, advances_embedded=True), embedding=False)
            again = coarse._run_legs(request, handover)[0]
            errors = measure(last.stage.minus(again.stage))
            fault = jnp.maximum(last.fault, again.fault)
            last = last._replace(work=last.work.plus(again.work), fault=fault)
        # The difference is NaN if the solution is not finite, with or without an embedding.
        slow_error = measure(last.stage.minus(last.embedded if self.embedding else last.stage))
        fast_error = self.strategy.aggregate(errors, self.table.stages)
        fault = fault_if(~jnp.isfinite(slow_error + fast_error), Fault.NOT_FINITE, last.fault)
        return Outcome(last._replace(fault=fault), slow_error, fast_error, first_fast_rate)

    def _run_legs(self, request: Request, handover: Handover) -> tuple[Progress, Array, Any]:
        equation, y = request.equation, request.y
        legs = stack_legs(self.table, tuple(equation.slow_terms), self.embedding)
        unknown = [jnp.zeros_like(y.value)] * (legs.correction.shape[1] - len(request.slopes))
        rate = equation.fast(request.frame.time(0), y.value) if self.pair.carries_rate else None
        work = Work.none().plus(Work(fast_evals=int(rate is not None)))
        slopes = jnp.stack([*request.slopes, *unknown])
        first = Progress(y, rate, y, slopes, handover, count(0), work)
        last, errors = lax.scan(
            lambda now, leg: varying(self._leg(request, legs, rate, now, leg)),
            varying(first),
            jax.tree.map(lambda x: x.astype(y.value.dtype) if x.dtype == float else x, legs),
        )
        return last, errors, rate

    def _leg(
        self, request: Request, legs: LegArrays, first_rate: Any, now: Progress, leg: LegArrays
    ) -> tuple[Progress, Array]:
        """Solve the fast problem, correct the stage, and evaluate the slow term there."""
        if legs.restarts.any():
            start = (request.y, first_rate)
            stage, rate = select(leg.restarts, start, (now.stage, now.fast_rate))
            now = now._replace(stage=stage, fast_rate=rate)
        if now.fast_rate is not None and legs.needs_fast_rate.any():
            now = _renew_fast_rate(request, now, leg)
        new, error = self._solve_leg(request, now, leg)
        if legs.correction.any():
            correction = request.frame.step * combine(list(leg.correction), list(now.slopes))
            new = new._replace(stage=new.stage.plus(correction))
        if legs.diagonal.any():
            new = when(leg.diagonal != 0, partial(self._solve_stage, request, new, leg), new)
        new = self._evaluate_slow(request, legs, new, leg)
        if not self.embedding:
            return new, error
        # The embedding is a side branch: the next leg goes on as if it had not been taken.
        aside = new._replace(
            embedded=new.stage,
            stage=now.stage,
            fast_rate=now.fast_rate,
            handover=new.handover._replace(stride=now.handover.stride),
        )
        return select(leg.is_embedding, aside, new), error

    def _solve_leg(self, request: Request, now: Progress, leg: LegArrays) -> tuple[Progress, Array]:
        forcing = tuple(combine(list(weights), list(now.slopes)) for weights in leg.forcing)
        problem = ForcedProblem(request.equation, request.frame, forcing, leg.start)
        task = FastTask(problem, leg.end, request.pace, request.budget, request.y.value)
        stride, _, memory = now.handover
        wanted = request.wanted & (now.fault == 0)
        first = fast.begin(task, now.stage, now.fast_rate, stride, memory, wanted)
        last, _ = self.solve_fast(self.pair, task, first, None)
        error = jnp.where(leg.counts_locally, last.error, 0)
        work, fault = now.work.plus(last.work), jnp.maximum(now.fault, last.fault)
        if self.strategy.source == "stage":
            first = first._replace(running=first.running & ~leg.is_embedding, rate=None)
            again, _ = self.solve_fast(
                replace(self.pair, advances_embedded=True), task, first, None
            )
            error = request.equation.measure(last.v.minus(again.v), request.y.value)
            error = jnp.where(leg.is_embedding, 0, error)
            work, fault = work.plus(again.work), jnp.maximum(fault, again.fault)
        return now._replace(
            stage=last.v,
            fast_rate=None if last.rate is None else last.rate - problem.force(leg.end),
            handover=now.handover._replace(stride=last.stride, fast_memory=last.memory),
            fault=fault,
            work=work,
        ), error

    def _solve_stage(self, request: Request, now: Progress, leg: LegArrays) -> Progress:
        equation, gamma = request.equation, request.frame.step * leg.diagonal
        assert self.newton is not None and equation.implicit is not None
        base, wanted = now.stage.value, request.wanted & (now.fault == 0)
        # Newton starts from the stage as it was before its correction.
        guess = base - request.frame.step * combine(list(leg.correction), list(now.slopes))
        root = self.newton.solve(
            equation.measure,
            equation.implicit,
            equation.slow_preconditioner,
            request.frame.time(leg.end),
            base,
            gamma,
            guess,
            now.handover.slow_memory,
            wanted,
        )
        # The stage's own equation gives its slope for free, and damps Newton's error.
        slope = (root.z - base) / gamma
        return now._replace(
            stage=now.stage.plus(root.z - base),
            slopes=_store(now.slopes, leg.column[IMPLICIT], slope),
            handover=now.handover._replace(slow_memory=root.memory),
            fault=fault_if(wanted & ~root.converged, Fault.NEWTON, now.fault),
            work=now.work.plus(Work(slow_evals=root.evals, jacobian_evals=root.jacobians)),
        )

    def _evaluate_slow(
        self, request: Request, legs: LegArrays, now: Progress, leg: LegArrays
    ) -> Progress:
        t = request.frame.time(leg.end)
        for part, term in request.equation.slow_terms.items():
            solved = part == IMPLICIT and self.newton is not None and not self.newton.fixed
            anywhere, here = (
                (x.column[..., part] >= 0) & ((x.diagonal == 0) | (not solved)) for x in (legs, leg)
            )
            if anywhere.any():
                slopes = _evaluate(term, here, t, now.stage.value, now.slopes, leg.column[part])
                now = now._replace(slopes=slopes, work=now.work.plus(Work(slow_evals=count(here))))
        return now

    def trace(
        self,
        request: Request,
        outcome: Outcome,
        end_slopes: tuple[Array, ...],
        stride: Stride,
        end: Array,
        saves: Saves,
        saved: Array,
        lookout: Lookout | None,
        ys: Any,
    ) -> tuple[FastState, Any]:
        """Follow the solution inside a step already taken, up to tau = `end` or an event."""
        weights = extension_weights(self.table, tuple(request.equation.slow_terms))
        slopes = [*outcome.last.slopes, *end_slopes]
        forcing = tuple(combine(row.tolist(), slopes) for row in weights)
        problem = ForcedProblem(request.equation, request.frame, forcing, jnp.zeros_like(end))
        # This solve covers every leg, lands on each save, and may bisect for an event.
        extra = jnp.minimum(request.budget, 2**30 // self.table.stages) * self.table.stages
        budget = extra + (saves.stop - saved) + 400
        task = FastTask(problem, end, request.pace, budget, request.y.value, saves)
        memory = outcome.last.handover.fast_memory
        first = fast.begin(
            task, request.y, outcome.first_fast_rate, stride, memory, request.wanted, saved, lookout
        )
        return self.solve_fast(self.pair, task, first, ys)


def _store(slopes: Array, column: Array, slope: Array) -> Array:
    return jnp.where(column >= 0, write_row(slopes, column, slope), slopes)


# Without the checkpoint, reverse mode would keep a copy of the term's weights for every leg.
@partial(jax.checkpoint, policy=jax.checkpoint_policies.dots_saveable)
def _evaluate(term: Any, needed: Array, t: Array, y: Array, slopes: Array, column: Array) -> Array:
    return when(needed, lambda: write_row(slopes, column, term(t, y)), slopes)


def _renew_fast_rate(request: Request, now: Progress, leg: LegArrays) -> Progress:
    evaluate = partial(request.equation.fast, request.frame.time(leg.start), now.stage.value)
    return now._replace(
        fast_rate=when(leg.needs_fast_rate, evaluate, now.fast_rate),
        work=now.work.plus(Work(fast_evals=count(leg.needs_fast_rate))),
    )
