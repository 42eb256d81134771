"""The fast solve: Runge-Kutta steps across one leg."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mrijax._backend.member import loop_per_member
from mrijax._backend.trees import count, select, write_row
from mrijax._linear.newton import Factorisation
from mrijax._stepping.equation import Fault, Sum, Work, fault_if
from mrijax._stepping.pace import Adaptive, Pace, Stride
from mrijax._stepping.runge_kutta import ForcedProblem, RungeKutta, Trial
from mrijax._stepping.stiffness import PROBE_EVALUATIONS
from mrijax._stepping.watch import Lookout, Saves


class FastTask(NamedTuple):
    """A forced problem, and how far and how finely to solve it."""

    problem: ForcedProblem
    end: Array
    pace: Pace
    budget: Array  # of step attempts
    y: Array  # at the start of the slow step
    saves: Saves | None = None


class FastState(NamedTuple):
    """A fast solve in progress."""

    running: Array
    steps_left: Array  # a guess, by which lockstep gives out its lanes
    tau: Array
    v: Sum
    rate: Array | None  # at (tau, v), forcing included, if the pair carries it
    stride: Stride
    memory: Factorisation | None
    error: Array  # summed over the accepted steps
    fault: Array
    work: Work
    saved: Array | None  # the index of the next save
    lookout: Lookout | None


# From a pair, a task, a first state and the rows for saves, to the last state and the rows.
FastSolve = Callable[[RungeKutta, FastTask, FastState, Any], tuple[FastState, Any]]


def begin(
    task: FastTask,
    v: Sum,
    fast_rate: Array | None,
    stride: Stride,
    memory: Factorisation | None,
    wanted: Array,
    saved: Array | None = None,
    lookout: Lookout | None = None,
) -> FastState:
    """The first state of a solve, where `fast_rate` is f_fast at its start."""
    tau = task.problem.start
    rate = None if fast_rate is None else fast_rate + task.problem.forcing[0]
    state = FastState(
        wanted, tau, tau, v, rate, stride, memory, 0 * tau, count(0), Work.none(), saved, lookout
    )
    return _with_outlook(task, state, wanted)


def _with_outlook(task: FastTask, state: FastState, going: Array) -> FastState:
    unfinished = state.tau < task.end
    if task.saves is not None and state.saved is not None:
        unfinished |= task.saves.tau(task.problem.frame, state.saved) <= task.end
    pace = task.pace
    per_tau = 1 / state.stride.h if isinstance(pace, Adaptive) else pace.ratio
    return state._replace(running=going & unfinished, steps_left=(task.end - state.tau) * per_tau)


def _next_end(task: FastTask, state: FastState) -> Array:
    goal = task.end
    if task.saves is not None and state.saved is not None:
        goal = jnp.clip(task.saves.tau(task.problem.frame, state.saved), state.tau, goal)
    end = task.pace.reach(state.stride, state.tau, goal)
    return end if state.lookout is None else state.lookout.limit(state.tau, end)


def attempt(
    pair: RungeKutta, task: FastTask, state: FastState, end: Array | None = None
) -> FastState:
    """Try one step, to where the pace says unless `end` is given."""
    equation, frame, tau = task.problem.equation, task.problem.frame, state.tau
    end = _next_end(task, state) if end is None else end
    trial = pair.step(
        task.problem, tau, end - tau, state.v, state.rate, state.memory, state.running
    )

    # Sub-cycles weigh errors as the paper does, by the state at the start of the slow step.
    size = jnp.maximum(jnp.abs(state.v.value), jnp.abs(trial.v.value))
    error = equation.measure(trial.error, size if isinstance(task.pace, Adaptive) else task.y)
    error = jnp.where(trial.converged, error, jnp.nan)
    order = pair.table.embedded_order
    accepted, stride, fault = task.pace.judge(state.stride, tau, end - tau, error, order)
    fault = fault_if((fault != 0) & ~trial.converged, Fault.NEWTON) | fault * count(trial.converged)
    if stride.stiffness is not None and isinstance(task.pace, Adaptive):
        stride, trial = _keep_stable(pair, task, state, end - tau, trial, ~accepted, stride)

    lookout, going = state.lookout, jnp.array(True)
    if lookout is not None and equation.event is not None:
        values = equation.event(frame.time(end), trial.v.value)
        stands, reviewed = lookout.review(values, tau, end)
        fault = fault_if(accepted & jnp.isnan(values).any(), Fault.NOT_FINITE, fault)
        lookout, accepted = select(accepted, reviewed, lookout), accepted & stands
        going = lookout.fired < 0

    rate = trial.rate
    if pair.newton is not None:
        # An implicit stage's rate is a difference quotient, which a sliver of a step would spoil.
        rate = select(end - tau > 1e-6 * state.stride.h, rate, state.rate)
    work = trial.work._replace(fast_steps=count(accepted), rejected_fast_steps=count(~accepted))
    tau, v, rate = select(accepted, (end, trial.v, rate), (tau, state.v, state.rate))
    saved = state.saved
    if task.saves is not None and saved is not None:
        saved = saved + count(accepted & (task.saves.tau(frame, saved) <= end))
    state = state._replace(
        tau=tau,
        v=v,
        rate=rate,
        stride=stride,
        memory=trial.memory,
        error=state.error + jnp.where(accepted, task.pace.tally(error), 0),
        work=state.work.plus(work),
        saved=saved,
        lookout=lookout,
    )
    state = _with_outlook(task, state, going)
    spent = state.work.fast_steps + state.work.rejected_fast_steps >= task.budget
    fault = fault_if(state.running & spent, Fault.FAST_BUDGET, fault)
    return state._replace(running=state.running & (fault == 0), fault=fault)


def _keep_stable(
    pair: RungeKutta,
    task: FastTask,
    state: FastState,
    h: Array,
    trial: Trial,
    rejected: Array,
    stride: Stride,
) -> tuple[Stride, Trial]:
    """The stride within a stabilised pair's interval, and the trial with what that cost."""
    assert stride.stiffness is not None
    problem, interval, rejected = task.problem, pair.stability_interval, rejected & state.running
    known = stride.stiffness.review(
        problem, interval, state.tau, h, state.v.value, trial.error, rejected
    )
    following = known.limit(stride.h, h, rejected, problem.frame.step)
    work = trial.work.plus(Work(fast_evals=PROBE_EVALUATIONS * count(rejected)))
    return stride._replace(h=following, stiffness=known), trial._replace(work=work)


def solve_fast(
    pair: RungeKutta, task: FastTask, state: FastState, ys: Any
) -> tuple[FastState, Any]:
    """Run the solve to its end, writing the saves that it passes into `ys`."""

    def advance(now: FastState, ys: Any) -> tuple[FastState, Any]:
        new = attempt(pair, task, now)
        # The row of the next save is scratch until a step lands on it.
        return new, None if ys is None or now.saved is None else write_row(
            ys, now.saved, new.v.value
        )

    return loop_per_member(advance, state, ys, refill=True)
