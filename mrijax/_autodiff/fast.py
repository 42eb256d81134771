"""A fast solve with a reverse derivative, for use while a slow step is replayed."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mrijax._autodiff.pullback import Moving, dense, with_pullback
from mrijax._autodiff.tape import SPARE, Slots, walk_back
from mrijax._backend.member import loop_per_member
from mrijax._backend.trees import count, read_row
from mrijax._stepping.equation import Sum, Work
from mrijax._stepping.fast import FastState, FastTask, attempt, solve_fast
from mrijax._stepping.pace import Stride
from mrijax._stepping.runge_kutta import RungeKutta

_SLOTS = Slots((32, 8, 8))


class Projection(NamedTuple):
    """Stands in for the rows of saves: the sum of each save times its cotangent.

    Only the sum's derivative matters, so its value is left at zero.
    """

    weights: Array
    total: Array


class _Place(NamedTuple):
    tau: Array
    saved: Array | None  # Repeated saves take steps that do not move tau.


class _Checkpoint(NamedTuple):
    place: _Place
    v: Array
    stride: Stride


def _checkpoint(state: FastState) -> _Checkpoint:
    return _Checkpoint(_Place(state.tau, state.saved), state.v.value, state.stride)


def _with_parameters(task: FastTask, parameters: Any) -> FastTask:
    term, forcing = parameters
    equation = task.problem.equation._replace(fast=term)
    return task._replace(problem=task.problem._replace(equation=equation, forcing=forcing))


def _record(
    pair: RungeKutta, task: FastTask, state: FastState, tape: Any, first: Any
) -> tuple[FastState, Any]:
    """Solve, and put a checkpoint before each step on the tape. `first` numbers the first."""

    def advance(now: FastState, tape: Any) -> tuple[FastState, Any]:
        tape = _SLOTS.write(tape, first + now.work.fast_steps, _checkpoint(now))
        return attempt(pair, task, now), tape

    return loop_per_member(advance, state, tape)


def _refill(
    pair: RungeKutta,
    task: FastTask,
    tape: Any,
    checkpoint: _Checkpoint,
    number: Array,
    end: _Place,
    wanted: Array,
) -> tuple[Any, Array, Array]:
    (tau, saved), v, stride = checkpoint
    # Without the carried rate each step evaluates its first stage, and a refill that is not
    # wanted evaluates nothing.
    memory = pair.blank_memory(v)
    state = FastState(
        wanted,
        tau,
        tau,
        Sum.of(v),
        None,
        stride,
        memory,
        0 * tau,
        count(0),
        Work.none(),
        saved,
        None,
    )
    # If it is not wanted, its idle writes in lockstep must miss every checkpoint still needed.
    pair, number = replace(pair, forgets_rate=True), jnp.where(wanted, number, SPARE)
    saves = task.saves and task.saves._replace(stop=end.saved)  # type: ignore[arg-type]
    state, tape = _record(pair, task._replace(end=end.tau, saves=saves), state, tape, number)
    return tape, number + state.work.fast_steps, state.fault == 0


def _pull_back(
    pair: RungeKutta, moving: Moving, parameters: Any, constants: Any, record: Any, cotangent: Any
) -> tuple[list[Array], Array]:
    task, _, weights = constants
    steps, end, fault, tape = record
    of_v, of_total = dense(cotangent[0].v.value), dense(cotangent[1])
    replayed = replace(pair, transposable=True)

    def one_step(checkpoint: _Checkpoint, end: _Place, carried: Any, wanted: Array) -> Any:
        (tau, saved), v, _ = checkpoint
        of_parameters, of_v = carried
        if saved is not None:
            of_v += jnp.where(saved != end.saved, of_total * read_row(weights, saved), 0)

        def step(chosen: list[Array], v: Array) -> Array:
            problem = _with_parameters(task, moving.put(parameters, chosen)).problem
            memory = pair.blank_memory(v)
            trial = replayed.step(problem, tau, end.tau - tau, Sum(v, None), None, memory, wanted)
            return trial.v.value

        more, of_v = jax.vjp(step, moving.pick(parameters), v)[1](of_v)
        return jax.tree.map(jnp.add, of_parameters, more), of_v

    first = [jnp.zeros_like(x) for x in moving.pick(parameters)], of_v
    refill = partial(_refill, pair, _with_parameters(task, parameters))
    last = walk_back(_SLOTS, tape, steps, end, first, refill, one_step)
    return jax.tree.map(lambda x: jnp.where(fault == 0, x, jnp.nan), last)


def solve_reversibly(
    pair: RungeKutta, task: FastTask, state: FastState, ys: Projection | None
) -> tuple[FastState, Projection | None]:
    """`solve_fast`, differentiable in the start, the forcing and what f_fast closes over."""

    def unpack(parameters: Any, v: Array, constants: Any) -> tuple[FastTask, FastState]:
        task, state, _ = constants
        return _with_parameters(task, parameters), state._replace(v=state.v._replace(value=v))

    def plain(*inputs: Any) -> tuple[FastState, Array]:
        last, _ = solve_fast(pair, *unpack(*inputs), None)
        return last, jnp.zeros_like(last.tau)

    def recorded(*inputs: Any) -> Any:
        task, state = unpack(*inputs)
        last, tape = _record(pair, task, state, _SLOTS.blank(_checkpoint(state)), 0)
        record = last.work.fast_steps, _checkpoint(last).place, last.fault, tape
        return (last, jnp.zeros_like(last.tau)), record

    constants = lax.stop_gradient((task, state, ys and ys.weights))
    parameters = task.problem.equation.fast, task.problem.forcing
    solve = with_pullback(plain, recorded, partial(_pull_back, pair))
    last, total = solve(parameters, state.v.value, constants)
    # The replay takes each step's first rate from v, so the carried one has no derivative.
    v, last = last.v.value, lax.stop_gradient(last)
    return last._replace(v=last.v._replace(value=v)), ys and ys._replace(total=ys.total + total)
