"""The fast solve: steps of any fast solver across one leg.

An observer may watch from outside. Steps then end on the times that it asks for, and it may turn a
step down, or end the solve.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mrijax._batching.member import loop_per_member
from mrijax._fast import step_size, switching
from mrijax._fast.arithmetic import Sum
from mrijax._fast.contract import FastSolver, FastTerm, Fault, ForcedProblem, Trial, Work, fault_if
from mrijax._fast.switching import Switch
from mrijax._jax.trees import count, select, when, when_any

_ERROR_FLOOR = 1e-6  # Fish and Reynolds floor the estimate of every sub-cycle here.
_MANY_ROWS = 32


@dataclass(frozen=True)
class FastMethod:
    """One solver, or the three of `switching` with the cost of an attempt of each."""

    solvers: tuple[FastSolver, ...]
    costs: tuple[float, ...]
    advances_embedded: bool = False
    capacity: int | None = None  # the most steps in one solve, where a tape must hold them

    @property
    def carries_rate(self) -> bool:
        """Whether a step gives the first rate of the next."""
        return self.solvers[0].carries_rate and not self.advances_embedded

    @property
    def embedded_order(self) -> int:
        """That of the first solver. The errors of the others are scaled to stand for its own."""
        return self.solvers[0].embedded_order

    @property
    def middle_levels(self) -> int:
        """How often the fast term is split again."""
        return self.solvers[0].middle_levels

    def init(self, term: FastTerm, x: Array, h: Array) -> "FastControl":
        """The control before the first step, which is of size h."""
        switch = Switch.first(x.dtype) if len(self.solvers) > 1 else None
        memories = tuple(solver.init(term, x) for solver in self.solvers)
        return FastControl(h, jnp.zeros_like(h), switch, memories)


class FastControl(NamedTuple):
    """What one fast solve hands to the next. It bears on their cost, not on their meaning."""

    h: Array  # in units of tau within a slow step, and of time between two
    log_error: Array
    switch: Switch | None
    memories: tuple[Any, ...]  # of each solver

    @property
    def solver(self) -> Array:
        """The index of the solver at work."""
        return count(0) if self.switch is None else self.switch.solver


class FastTask(NamedTuple):
    """A forced problem, and how far and how finely to solve it."""

    problem: ForcedProblem
    end: Array
    ratio: Array | None  # M, for sub-cycles of size H / M
    tolerance: Array  # of an adaptive step, as a share of the slow one
    budget: Array  # of attempts
    size: Array  # x at the start of the slow step, by which the paper weighs sub-cycles' errors
    whole: Any = None  # from (tau, x) to the whole state, for the observer
    observer: Any = None


class FastState(NamedTuple):
    """A fast solve in progress."""

    running: Array
    steps_left: Array  # a guess, by which lockstep gives out its lanes
    tau: Array
    x: Sum
    rate: Array | None  # at (tau, x), forcing included, if the method carries it
    control: FastControl
    error: Array  # summed over the accepted steps
    fault: Array
    work: Work
    saved: Array | None  # the index of the observer's next time
    search: Any  # the observer's own state, if it reviews steps

    @property
    def attempts(self) -> Array:
        """Steps, accepted or not."""
        return self.work.fast_steps + self.work.rejected_fast_steps


# Given the tape and the state before an attempt, the tape with that state on it.
Recorder = Callable[[Any, FastState], Any]


def begin(
    method: FastMethod,
    task: FastTask,
    x: Sum,
    rate: Array | None,
    control: FastControl,
    wanted: Array,
    saved: Array | None = None,
    search: Any = None,
) -> FastState:
    """The first state of a solve, where `rate` is f_fast at its start."""
    tau = task.problem.start
    rate = rate + task.problem.forcing[0] if method.carries_rate and rate is not None else None
    running = wanted & _has_more(task, tau, saved)
    work = Work.none(method.middle_levels)._replace(fast_solves=count(running))
    left = (task.end - tau) * (1 / control.h if task.ratio is None else task.ratio)
    if control.switch is not None:
        solves = control.switch.solves + work.fast_solves
        control = control._replace(switch=control.switch._replace(solves=solves))
    return FastState(running, left, tau, x, rate, control, 0 * tau, count(0), work, saved, search)


def _has_more(task: FastTask, tau: Array, saved: Array | None) -> Array:
    if saved is None:
        return tau < task.end
    return (tau < task.end) | (task.observer.next_time(saved) <= task.end)


def solve_fast(
    method: FastMethod,
    task: FastTask,
    state: FastState,
    rows: Any,
    record: Recorder | None = None,
    tape: Any = None,
) -> tuple[FastState, Any, Any]:
    """Run the solve to its end. The states at the observer's times are written into `rows`."""
    if state.saved is None and len(method.solvers) == 1:
        state, tape = _run_solvers(method, task, task.end, record, state, tape)
        return state, rows, tape

    def segment(old: FastState, buffers: Any) -> tuple[FastState, Any]:
        """Go on to the observer's next time, the end, or the next review of the solvers."""
        (rows, tape), goal = buffers, task.end
        if old.saved is not None:
            wanted_at = task.observer.next_time(old.saved)
            goal = jnp.clip(wanted_at, old.tau, goal)
        now, tape = _run_solvers(method, task, goal, record, old, tape)
        running = old.running & (now.fault == 0)
        if now.search is not None:
            running &= ~task.observer.ends(now.search)
        if now.saved is not None:
            arrived = (now.tau >= wanted_at) & (now.work.fast_steps > old.work.fast_steps)
            saves, following = running & arrived, task.observer.after(now.saved)
            rows = task.observer.save(rows, now.saved, saves, task.whole, now.tau, now.x.value)
            now = now._replace(saved=jnp.where(saves, following, now.saved))
        if now.control.switch is not None:
            now = _review_solvers(method, task, old, now, running)
        return now._replace(running=running & _has_more(task, now.tau, now.saved)), (rows, tape)

    state, (rows, tape) = loop_per_member(
        segment, state, (rows, tape), large_buffers=has_many_rows(rows)
    )
    return state, rows, tape


def has_many_rows(rows: Any) -> bool:
    """Whether the saves are too many to copy in every leg."""
    return isinstance(rows, jax.Array) and len(rows) > _MANY_ROWS


def _review_solvers(
    method: FastMethod, task: FastTask, old: FastState, state: FastState, running: Array
) -> FastState:
    """Count a segment's steps to its solver, and change that if a review is due and says so."""
    switch = state.control.switch
    assert switch is not None
    switch = switch._replace(
        attempts=switch.attempts + state.attempts - old.attempts,
        covered=switch.covered + (state.tau - old.tau) * jnp.abs(task.problem.interval.step),
    )

    def review(now: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        rate = task.problem.rate(state.tau, state.x.value) if state.rate is None else state.rate
        point = task.problem, state.tau, state.x.value, rate
        chosen, growth, evals = switching.review(method.costs, now[0], *point)
        return chosen, jnp.minimum(now[1] * growth, 1), evals + int(state.rate is None)

    before = switch, state.control.h, count(0)
    switch, h, evals = when_any(running & switch.is_due, review, before)
    control = state.control._replace(switch=switch, h=h)
    return state._replace(control=control, work=state.work.plus(Work(fast_evals=evals)))


def _run_solvers(
    method: FastMethod,
    task: FastTask,
    goal: Array,
    record: Recorder | None,
    state: FastState,
    tape: Any,
) -> tuple[FastState, Any]:
    """Step to the goal. Each solver has a loop of its own, which other members never enter."""
    running, switch, most = state.running, state.control.switch, task.budget
    if switch is not None:
        most = jnp.minimum(most, state.attempts + switch.allowance - switch.attempts)

    def advance(index: int, now: FastState, tape: Any) -> tuple[FastState, Any]:
        new = _attempt(method, index, task, goal, now)
        goes_on = new.running & (new.attempts < most) & ~_is_full(method, new)
        return new._replace(running=goes_on), record(tape, now) if record else tape

    for index in range(len(method.solvers)):
        state = state._replace(running=running & (state.control.solver == index))
        state, tape = loop_per_member(partial(advance, index), state, tape, refill=True)
    spent = ((state.attempts >= task.budget) & (state.tau < task.end)) | _is_full(method, state)
    return state._replace(fault=fault_if(running & spent, Fault.FAST_BUDGET, state.fault)), tape


def _is_full(method: FastMethod, state: FastState) -> Array:
    return state.work.fast_steps >= (method.capacity or np.iinfo(np.int32).max)


def _attempt(
    method: FastMethod, index: int, task: FastTask, goal: Array, now: FastState
) -> FastState:
    """Try one step towards the goal."""
    solver, problem, tau, control = method.solvers[index], task.problem, now.tau, now.control
    if task.ratio is not None:
        end = step_size.sub_cycle_end(task.ratio, tau, goal)
    else:
        end = goal if solver.is_exact else step_size.even_end(control.h, tau, goal)
    if now.search is not None:
        end = task.observer.limit(now.search, tau, end)
    end = jax.lax.optimization_barrier(end)
    start = now.x, now.rate, control.memories[index]
    trial = solver.step(problem, tau, end - tau, *start, task.tolerance, now.running)
    if method.advances_embedded and not solver.measures_error:
        trial = trial._replace(x=trial.x.plus(-trial.error))
    accepted, error, control, trial, fault = _judge(method, solver, task, now, end - tau, trial)

    search, goes_on = now.search, jnp.array(True)
    if search is not None:
        review = partial(task.observer.review, search, tau, end, task.whole, now.x, trial.x)
        unseen = jnp.array(True), jnp.array(True), search
        stands, finite, search = when(accepted & task.observer.watches, review, unseen)
        fault = fault_if(~finite, Fault.NOT_FINITE, fault)
        accepted, goes_on = accepted & stands, ~task.observer.ends(search)

    work = trial.work._replace(fast_steps=count(accepted), rejected_fast_steps=count(~accepted))
    memories = (*control.memories[:index], trial.memory, *control.memories[index + 1 :])
    tau, x, rate = select(accepted, (end, trial.x, trial.rate), (tau, now.x, now.rate))
    return now._replace(
        running=goes_on & ~(accepted & (end >= goal)) & (fault == 0),
        tau=tau,
        x=x,
        rate=rate,
        control=control._replace(memories=memories),
        error=now.error + jnp.where(accepted, error, 0),
        fault=fault,
        work=now.work.plus(work),
        search=search,
    )


def _judge(
    method: FastMethod, solver: FastSolver, task: FastTask, now: FastState, h: Array, trial: Trial
) -> tuple[Array, Array, FastControl, Trial, Array]:
    """Whether the step stands, its error, the new control and trial, and any fault."""
    error, control, converged = trial.error, now.control, jnp.asarray(trial.converged)
    if not solver.measures_error:
        sizes = (now.x.value, trial.x.value) if task.ratio is None else (task.size,)
        # The higher an embedding's order, the less its estimate overstates the error.
        scale = 2.0 ** (solver.embedded_order - method.embedded_order)
        error = scale * task.problem.term.norm(error, *sizes)
    # Without the barrier, XLA would compile the norm again for each number that depends on it.
    error = jax.lax.optimization_barrier(jnp.where(converged, error, jnp.nan))
    finite = jnp.isfinite(error)
    if solver.is_exact:
        accepted, stuck = finite, ~finite
    elif task.ratio is None:
        accepted = error <= task.tolerance
        past = control.log_error, solver.embedded_order
        wish, log_error = step_size.adapt(control.h, h, error, task.tolerance, *past)
        stuck, rejected = step_size.is_below_spacing(wish, now.tau), now.running & ~accepted
        wish, trial = solver.limit(task.problem, now.tau, h, now.x.value, trial, rejected, wish)
        control = control._replace(h=wish, log_error=log_error)
    else:
        accepted, stuck, error = finite, ~finite, jnp.maximum(error, _ERROR_FLOOR)
    fault = fault_if(stuck & ~converged, Fault.NEWTON)
    fault = fault_if(stuck & ~finite, Fault.NOT_FINITE, fault)
    return accepted, error, control, trial, fault_if(stuck, Fault.FAST_STEP_TOO_SMALL, fault)
