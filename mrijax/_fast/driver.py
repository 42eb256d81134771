"""The fast solve: steps of any fast solver across one leg.

A solve is a loop over segments. A segment ends at the observer's next save, at the next review of
the solvers, or at the end of the leg. Within it, one solver attempts step after step.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mrijax._batching.member import loop_per_member
from mrijax._fast import switching
from mrijax._fast.arithmetic import Sum
from mrijax._fast.contract import FastSolver, FastTerm, Fault, ForcedProblem, Trial, Work, fault_if
from mrijax._fast.excitation import excite_probe
from mrijax._fast.observer import FastObserver, Rows, WholeState
from mrijax._fast.peaks import Peaks
from mrijax._fast.sizing import FastAttempt, FastVerdict, SizingMemory, StepSizing
from mrijax._fast.stiffness import POWER_ITERATIONS, measure_stiffness
from mrijax._fast.switching import Lineup, Stiffness, Switch
from mrijax._jax.trees import count, select, when, when_any
from mrijax._jax.types import ArrayTree, Count, Flag, Vector

# Up to this many saves, a copy of them all in every leg costs less than keeping them in place.
_MANY_ROWS = 32


@dataclass(frozen=True)
class FastMethod:
    """One solver, or those among which `switching` chooses, with the cost of an attempt of each."""

    solvers: tuple[FastSolver, ...]
    costs: tuple[float, ...]
    advances_embedded: bool = False
    capacity: int | None = None  # the most steps in one solve, where a tape must hold them
    lineup: Lineup | None = None  # of the solvers, if there are several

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

    @property
    def overshoots(self) -> bool:
        """Whether some solver evaluates f beyond the end of its step."""
        return any(solver.overshoots for solver in self.solvers)

    def init(self, term: FastTerm, x: Vector, h: Array) -> "FastControl":
        """The control before the first step, which is of size h."""
        return FastControl(
            h=h,
            sizing=SizingMemory.first(h),
            switch=Switch.first(x.dtype) if self.lineup else None,
            memories=tuple(solver.init(term, x) for solver in self.solvers),
        )


class FastControl(NamedTuple):
    """What one fast solve hands to the next. It bears on their cost, not on their meaning."""

    h: Array  # in units of tau within a slow step, and of time between two
    sizing: SizingMemory
    switch: Switch | None
    memories: tuple[ArrayTree, ...]  # of each solver

    @property
    def solver(self) -> Count:
        """The index of the solver at work."""
        return count(0) if self.switch is None else self.switch.solver


class FastTask(NamedTuple):
    """A forced problem, and how far and how finely to solve it."""

    problem: ForcedProblem
    end: Array
    sizing: StepSizing
    tolerance: Array  # of an adaptive step, as a share of the slow one
    budget: Count  # of attempts
    whole: WholeState | None = None  # for the observer
    observer: FastObserver | None = None
    only_estimates: Flag | bool = False  # The result serves an error estimate, so no tape holds it.


class FastState(NamedTuple):
    """A fast solve in progress."""

    running: Flag
    steps_left: Array  # a guess, by which lockstep gives out its lanes
    tau: Array
    x: Sum
    rate: Vector | None  # at (tau, x), forcing included, if the method carries it
    control: FastControl
    error: Array  # summed over the accepted steps
    fault: Count
    work: Work
    saved: Count | None  # the index of the observer's next time
    search: ArrayTree  # the observer's own state, if it reviews steps
    peaks: Peaks | None = None  # so far, if the slow method asks for them

    @property
    def attempts(self) -> Count:
        """Steps, accepted or not."""
        return count(self.work.fast_steps + self.work.rejected_fast_steps)


Tape = TypeVar("Tape")
# Given the tape and the state before an attempt, the tape with that state on it.
Recorder: TypeAlias = Callable[[Tape, FastState], Tape]
# `solve_fast` with no tape, or what takes its place while a step is replayed for a derivative.
SolveFast: TypeAlias = Callable[
    [FastMethod, FastTask, FastState, ArrayTree], tuple[FastState, ArrayTree, None]
]


def begin(
    method: FastMethod,
    task: FastTask,
    x: Sum,
    rate: Vector | None,
    control: FastControl,
    wanted: Flag,
    saved: Count | None = None,
    search: ArrayTree = None,
    peaks: Peaks | None = None,
) -> FastState:
    """The first state of a solve, where `rate` is f_fast at its start."""
    tau = task.problem.start
    running = wanted & has_more(task, tau, saved)
    takeoff = control.sizing.takeoff.restarted_if(running & (tau == 0))
    control = control._replace(sizing=control.sizing._replace(takeoff=takeoff))
    if control.switch is not None:
        solves = control.switch.solves + count(running)
        control = control._replace(switch=control.switch._replace(solves=solves))
    return FastState(
        running=running,
        steps_left=task.sizing.steps_over(task.end - tau, control.h),
        tau=tau,
        x=x,
        rate=rate + task.problem.forcing[0] if method.carries_rate and rate is not None else None,
        control=control,
        error=0 * tau,
        fault=count(0),
        work=Work.none(method.middle_levels)._replace(fast_solves=count(running)),
        saved=saved,
        search=search,
        peaks=peaks,
    )


def solve_fast(
    method: FastMethod,
    task: FastTask,
    state: FastState,
    rows: Rows,
    record: Recorder[Tape] | None = None,
    tape: Tape | None = None,
) -> tuple[FastState, Rows, Tape | None]:
    """Run the solve to its end. The states at the observer's times are written into `rows`."""
    if state.saved is None and len(method.solvers) == 1:
        state, tape = _step_to(method, task, task.end, record, state, tape)
        return state, rows, tape
    segment = partial(_segment, method, task, record)
    buffers = rows, tape
    state, (rows, tape) = loop_per_member(
        segment, state, buffers, large_buffers=has_many_rows(rows)
    )
    return state, rows, tape


def has_many_rows(rows: ArrayTree) -> bool:
    """Whether the saves are too many to copy in every leg."""
    return any(jnp.ndim(leaf) > 0 and len(leaf) > _MANY_ROWS for leaf in jax.tree.leaves(rows))


def _observer(task: FastTask) -> tuple[FastObserver, WholeState]:
    """Of a solve that has saves or a search."""
    assert task.observer is not None and task.whole is not None
    return task.observer, task.whole


def has_more(task: FastTask, tau: Array, saved: Count | None) -> Flag:
    """Whether a solve at tau has yet to reach its end, or a save that lies there."""
    if saved is None:
        return tau < task.end
    observer, _ = _observer(task)
    return (tau < task.end) | (observer.next_time(saved) <= task.end)


def _segment(
    method: FastMethod,
    task: FastTask,
    record: Recorder[Tape] | None,
    old: FastState,
    buffers: tuple[Rows, Tape | None],
) -> tuple[FastState, tuple[Rows, Tape | None]]:
    """Go on to the observer's next time, the end, or the next review of the solvers."""
    rows, tape = buffers
    goal = task.end
    if old.saved is not None:
        observer, _ = _observer(task)
        save_at = observer.next_time(old.saved)
        goal = jnp.clip(save_at, old.tau, goal)
    new, tape = _step_to(method, task, goal, record, old, tape)
    is_live = old.running
    if new.search is not None:
        observer, _ = _observer(task)
        is_live &= ~observer.ends(new.search)
    running = is_live & (new.fault == 0)
    if new.saved is not None:
        observer, whole = _observer(task)
        has_stepped = new.work.fast_steps > old.work.fast_steps
        saves = running & (new.tau >= save_at) & has_stepped
        rows = observer.save(rows, new.saved, saves, whole, new.tau, new.x.value)
        new = new._replace(saved=jnp.where(saves, observer.after(new.saved), new.saved))
    if new.control.switch is not None:
        # A solve that has used its budget is taken up again by the next, with the same solvers.
        is_paused = is_live & (new.fault == Fault.FAST_BUDGET.value)
        new = _review_solvers(method, task, old, new, running, is_paused)
    return new._replace(running=running & has_more(task, new.tau, new.saved)), (rows, tape)


def _review_solvers(
    method: FastMethod,
    task: FastTask,
    old: FastState,
    state: FastState,
    running: Flag,
    is_paused: Flag,
) -> FastState:
    """Count a segment's steps to its solver, and change that if a review is due and says so."""
    switch = state.control.switch
    lineup = method.lineup
    assert switch is not None and lineup is not None
    switch = switch._replace(
        attempts=switch.attempts + state.attempts - old.attempts,
        solves=switch.solves - count(is_paused),
        covered=switch.covered + (state.tau - old.tau) * jnp.abs(task.problem.interval.step),
    )
    if task.problem.term.is_clipped:
        switch = select(_must_turn_stiff(old, state), switch.turned_stiff(lineup), switch)
    for index, solver in enumerate(method.solvers):
        is_held_back = solver.is_held_back(state.control.memories[index])
        if is_held_back is not False:
            switch = select(is_held_back & (switch.solver == index), switch.restarted(), switch)

    def measure(_: Stiffness) -> Stiffness:
        x = state.x.value
        rate = task.problem.rate(state.tau, x) if state.rate is None else state.rate
        return measure_stiffness(task.problem, state.tau, task.end, x, rate)

    def review(before: tuple[Switch, Array, Count]) -> tuple[Switch, Array, Count]:
        switch, h, _ = before
        measures = switching.needs_stiffness(lineup, switch)
        zero = jnp.zeros_like(h)
        unknown = Stiffness(spectral_radius=zero, decays=jnp.array(False), time_left=zero)
        switch, factor = switching.review(lineup, switch, when_any(measures, measure, unknown))
        evals = (POWER_ITERATIONS + int(state.rate is None)) * count(measures)
        return switch, jnp.minimum(h * factor, 1), evals

    unchanged = switch, state.control.h, count(0)
    switch, h, evals = when_any((running | is_paused) & switch.is_due, review, unchanged)
    control = state.control._replace(switch=switch, h=h)
    return state._replace(control=control, work=state.work.plus(Work(fast_evals=evals)))


def _must_turn_stiff(old: FastState, new: FastState) -> Flag:
    """Whether the steps between two states were unstable in small entries, again and again.

    Where f sees only the positive swings of such entries, they add up to a growth that is false.
    """
    return new.control.sizing.takeoff.has_run_low(old.control.sizing.takeoff)


def _step_to(
    method: FastMethod,
    task: FastTask,
    goal: Array,
    record: Recorder[Tape] | None,
    state: FastState,
    tape: Tape | None,
) -> tuple[FastState, Tape | None]:
    """Step to the goal. Each solver has a loop of its own, which other members never enter."""
    running = state.running
    if task.problem.term.norm.slack is not None and not method.solvers[0].is_exact:
        state = state._replace(x=excite_probe(task.problem.term.norm, state.x))
    switch = state.control.switch
    most_attempts = task.budget
    if switch is not None:
        until_review = switch.allowance - switch.attempts
        most_attempts = jnp.minimum(most_attempts, state.attempts + until_review)

    def advance(index: int, old: FastState, tape: Tape | None) -> tuple[FastState, Tape | None]:
        new = _attempt(method, index, task, goal, old)
        goes_on = new.running & (new.attempts < most_attempts) & ~_tape_is_full(method, new)
        if switch is not None and task.problem.term.is_clipped:
            goes_on &= ~_must_turn_stiff(old, new)
        if record is not None and tape is not None:
            tape = record(tape, old)
        return new._replace(running=goes_on), tape

    for index in range(len(method.solvers)):
        state = state._replace(running=running & (state.control.solver == index))
        state, tape = loop_per_member(partial(advance, index), state, tape, refill=True)
    is_over_budget = (state.attempts >= task.budget) & (state.tau < task.end)
    is_spent = running & (is_over_budget | _tape_is_full(method, state))
    return state._replace(fault=fault_if(is_spent, Fault.FAST_BUDGET, state.fault)), tape


def _tape_is_full(method: FastMethod, state: FastState) -> Flag:
    return count(state.work.fast_steps) >= (method.capacity or np.iinfo(np.int32).max)


def _attempt(
    method: FastMethod, index: int, task: FastTask, goal: Array, old: FastState
) -> FastState:
    """Try one step towards the goal."""
    solver = method.solvers[index]
    end = task.sizing.step_end(solver, old.control.h, old.tau, goal)
    if old.peaks is not None and solver.is_exact:
        end = jnp.minimum(end, old.peaks.next_look(old.tau, old.attempts))
    if old.search is not None:
        observer, _ = _observer(task)
        end = observer.limit(old.search, old.tau, end)
    end = lax.optimization_barrier(end)
    h = end - old.tau
    memories = list(old.control.memories)
    trial = solver.step(
        task.problem, old.tau, h, old.x, old.rate, memories[index], task.tolerance, old.running
    )
    if method.advances_embedded and not solver.measures_error:
        trial = trial._replace(x=trial.x.plus(-trial.error))
    verdict, fault = _judge(method, solver, task, old, h, trial)
    trial = verdict.trial
    accepted = verdict.accepted

    search = old.search
    goes_on = jnp.array(True)
    if search is not None:
        observer, whole = _observer(task)
        review = partial(observer.review, search, old.tau, end, whole, old.x, trial.x)
        unseen = jnp.array(True), jnp.array(True), search
        stands, is_finite, search = when(accepted & observer.watches, review, unseen)
        fault = fault_if(~is_finite, Fault.NOT_FINITE, fault)
        accepted &= stands
        goes_on = ~observer.ends(search)

    memories[index] = trial.memory
    control = old.control._replace(
        h=verdict.next_h, sizing=verdict.memory, memories=tuple(memories)
    )
    work = trial.work._replace(fast_steps=count(accepted), rejected_fast_steps=count(~accepted))
    has_arrived = accepted & (end >= goal)
    tau = jnp.where(accepted, end, old.tau)
    x = select(accepted, trial.x, old.x)
    return old._replace(
        running=goes_on & ~has_arrived & (fault == 0),
        tau=tau,
        x=x,
        rate=select(accepted, trial.rate, old.rate),
        control=control,
        error=old.error + jnp.where(accepted, verdict.error, 0),
        fault=fault,
        work=old.work.plus(work),
        search=search,
        peaks=None if old.peaks is None else old.peaks.after(tau, x.value),
    )


def _judge(
    method: FastMethod, solver: FastSolver, task: FastTask, old: FastState, h: Array, trial: Trial
) -> tuple[FastVerdict, Count]:
    """Measure the error of a step, and ask the sizing for its verdict. Also returns any fault."""
    error = trial.error
    converged = jnp.asarray(trial.converged)
    if not solver.measures_error:
        weights = task.sizing.error_weights(old.x.value, trial.x.value)
        # The higher an embedding's order, the less its estimate overstates the error.
        scale = 2.0 ** (solver.embedded_order - method.embedded_order)
        error = scale * task.problem.term.norm(error, *weights, is_implicit=solver.is_implicit)
    # Without the barrier, XLA would compile the norm again for each number that depends on it.
    error = lax.optimization_barrier(jnp.where(converged, error, jnp.nan))
    attempt = FastAttempt(
        solver=solver,
        problem=task.problem,
        number=old.attempts,
        tau=old.tau,
        x=old.x,
        rate=old.rate,
        h=h,
        trial=trial,
        error=error,
        tolerance=task.tolerance,
        wanted=old.running,
    )
    verdict = task.sizing.judge(attempt, old.control.h, old.control.sizing)
    fault = fault_if(verdict.stuck & ~converged, Fault.NEWTON)
    fault = fault_if(verdict.stuck & ~jnp.isfinite(error), Fault.NOT_FINITE, fault)
    return verdict, fault_if(verdict.stuck, Fault.FAST_STEP_TOO_SMALL, fault)
