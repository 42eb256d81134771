"""The reverse derivative of a fast solve that is not on the tape, and so is run again.

There are two kinds. A solve of sub-cycles may take any number of steps, and a step of a nested
solver holds adaptive solves of its own. Both are run again while their slow step is replayed, and
keep checkpoints until the cotangent comes back through them.

To adapt as it did before, such a solve needs the probe. So the replay is a `jax.vjp` around the
probe's `jax.jvp`. The probe meets the rule here first. That solves with both, and leaves a
`custom_vjp` which pulls back through the accepted steps.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal

from mrijax._autodiff.checkpoints import (
    BEYOND,
    Position,
    Refilled,
    Slots,
    WalkWithGaps,
    nan_unless,
)
from mrijax._autodiff.fast import (
    FastCotangents,
    FastInputs,
    FastPullback,
    FastStep,
    Landmark,
    StepInputs,
    with_pullback,
    with_x,
)
from mrijax._autodiff.probe import Probe, is_symbolic_zero
from mrijax._autodiff.projection import Projection
from mrijax._fast.contract import FastSolver
from mrijax._fast.driver import FastMethod, FastState, FastTask, solve_fast
from mrijax._jax.masks import pick
from mrijax._jax.trees import count, varying
from mrijax._jax.types import ArrayTree, Count, Flag, Vector

# Sub-cycles are taken once more beyond 64 to a solve, and twice more beyond 1024. The paper's
# controllers seldom ask for more than the first.
_SLOTS_OF_SUB_CYCLES = Slots.unbounded(64, 16)


class _Marks(NamedTuple):
    """The parts of a checkpoint that have no derivative."""

    start: Landmark
    solver: Count
    memory: ArrayTree  # of a nested solver, which sizes its inner steps by it


class _Checkpoints(NamedTuple):
    """A row for each slot."""

    marks: _Marks
    x: Array
    probe_of_x: Array


class _Start(NamedTuple):
    """What a solve begins from, beside its task and x."""

    state: FastState
    probe_of_inputs: Probe
    probe_of_x: Vector


class _Record(NamedTuple):
    """What the pullback of a solve needs of it."""

    checkpoints: _Checkpoints
    end: Position[FastStep]
    sound: Flag


_Moving: TypeAlias = tuple[FastInputs, Vector]
_Fixed: TypeAlias = tuple[FastTask, FastState, Projection | None]
_Result: TypeAlias = tuple[FastState, Array]  # the last state, and what the saves add to the loss


def rerun_solve(
    method: FastMethod, task: FastTask, state: FastState, rows: ArrayTree
) -> tuple[FastState, Projection | None, None]:
    """`solve_fast`, with a reverse derivative. It must be called under the probe."""
    assert rows is None or isinstance(rows, Projection)
    moving = FastInputs.of(task), state.x.value
    blank_rows = None if rows is None else Projection.onto(rows.cotangents)
    fixed = lax.stop_gradient(task), lax.stop_gradient(state), blank_rows
    last, total = _solve(method, moving, fixed)
    last = with_x(lax.stop_gradient(last), last.x.value)
    return last, None if rows is None else rows._replace(total=rows.total + total), None


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(method: FastMethod, moving: _Moving, fixed: _Fixed) -> _Result:
    # The probe's rule always takes the place of this, so only the types matter.
    _, x = moving
    _, state, _ = fixed
    return varying((with_x(state, x), jnp.zeros_like(state.tau)))


def _solve_with_probe(
    method: FastMethod, primals: tuple[_Moving, _Fixed], tangents: tuple[_Moving, _Fixed]
) -> tuple[_Result, _Result]:
    (inputs, x), (task, state, rows) = primals
    (change_in_inputs, change_in_x), _ = tangents
    changes = jax.tree.leaves(change_in_inputs.of_steps, is_leaf=is_symbolic_zero)
    mask = tuple(not is_symbolic_zero(change) for change in changes)
    start = _Start(
        state=state,
        probe_of_inputs=Probe(pick(changes, mask), mask),
        # x always has a probe, as the forcing may give it one.
        probe_of_x=jnp.zeros_like(x) if is_symbolic_zero(change_in_x) else change_in_x,
    )
    solved = with_pullback(
        method=method,
        task=inputs.put_in(task),
        x=x,
        rows=rows,
        constants=lax.stop_gradient(start),
        solve=partial(_solve_and_record, method),
        walk=_walk_back,
    )
    last, probe_of_last = lax.stop_gradient(solved.rest)
    result = varying((with_x(last, solved.x), solved.total))
    no_state, no_total = jax.tree.map(partial(zero_from_primal, symbolic_zeros=True), result)
    return result, (with_x(no_state, probe_of_last), no_total)


_solve.defjvp(_solve_with_probe, symbolic_zeros=True)


def _slots(method: FastMethod) -> Slots:
    return Slots((method.capacity,)) if method.capacity else _SLOTS_OF_SUB_CYCLES


def _marks(method: FastMethod, state: FastState) -> _Marks:
    memory = state.control.memories[0] if method.middle_levels else None
    return lax.stop_gradient(_Marks(Landmark(state.tau, state.saved), state.control.solver, memory))


def _as_step(state: FastState) -> FastStep:
    return FastStep(Landmark(state.tau, state.saved), state.control.solver, state.x.value)


def _run(
    method: FastMethod, task: FastTask, x: Vector, start: _Start, kept: _Checkpoints, first: Count
) -> tuple[FastState, Vector, _Checkpoints]:
    """Solve with the probe, and keep a checkpoint before each step, numbered from `first`.

    Returns the last state, the probe of its x, and the checkpoints.
    """
    slots = _slots(method)
    Rows = tuple[_Marks, Array]

    def write(rows: Rows, now: FastState) -> Rows:
        number = first + count(now.work.fast_steps)
        return slots.write(rows, number, (_marks(method, now), now.x.value))

    def solve(
        inputs: StepInputs, values: tuple[Vector, Array]
    ) -> tuple[tuple[Vector, Array], tuple[FastState, _Marks]]:
        x, xs = values
        own = task._replace(problem=inputs.put_in(task.problem))
        state = with_x(start.state, x)
        if method.carries_rate:  # The one that was carried here has lost its derivatives.
            state = state._replace(rate=own.problem.rate(state.tau, x))
        last, _, rows = solve_fast(method, own, state, None, write, (kept.marks, xs))
        assert rows is not None
        marks, xs = rows
        return (last.x.value, xs), (last, marks)

    (_, xs), (probe_of_x, probe_of_xs), (last, marks) = start.probe_of_inputs.along(
        solve, FastInputs.of(task).of_steps, (x, kept.x), (start.probe_of_x, kept.probe_of_x)
    )
    return last, probe_of_x, _Checkpoints(marks, xs, probe_of_xs)


def _solve_and_record(
    method: FastMethod, task: FastTask, x: Vector, start: _Start
) -> tuple[Vector, tuple[FastState, Vector], _Record]:
    blank = _slots(method).blank(_Checkpoints(_marks(method, start.state), x, x))
    last, probe_of_x, checkpoints = _run(method, task, x, start, varying(blank), count(0))
    end = Position(count(last.work.fast_steps), _as_step(last))
    return last.x.value, (last, probe_of_x), _Record(checkpoints, end, last.fault == 0)


def _walk_back(
    pullback: FastPullback, start: _Start, record: _Record, of_x: Vector
) -> FastCotangents:
    walk = _RerunWalk(pullback, start)
    first = pullback.first(of_x)
    if pullback.method.capacity:
        _, found = walk.back_to_a_gap(record.checkpoints, record.end, first, jnp.array(True))
    else:
        found = walk.to_the_start(record.checkpoints, record.end, first)
    return nan_unless(record.sound, found)


@dataclass(frozen=True)
class _RerunWalk(WalkWithGaps[_Checkpoints, FastStep, FastCotangents]):
    pullback: FastPullback
    start: _Start

    @property
    def slots(self) -> Slots:
        return _slots(self.pullback.method)

    def holds(self, storage: _Checkpoints, steps: Count) -> Flag:
        return self.slots.gap_before(steps) == 1

    def pull_through(
        self, storage: _Checkpoints, at: Position[FastStep], carried: FastCotangents, active: Flag
    ) -> tuple[FastCotangents, FastStep]:
        pullback = self.pullback
        marks, x, probe_of_x = self.slots.read(storage, jnp.maximum(at.steps - 1, 0))
        step = FastStep(marks.start, marks.solver, x)
        end = at.ending.start

        def nested_step(solver: FastSolver, inputs: StepInputs, x: Vector) -> Vector:
            solver = solver.for_replay(rerun_solve)
            take = partial(pullback.step_from, step.start, end, marks.memory, active, solver)
            last, _, _ = self.start.probe_of_inputs.along(
                lambda inputs, x: (take(inputs, x), None), inputs, x, probe_of_x
            )
            return last

        is_nested = pullback.method.middle_levels > 0
        take = nested_step if is_nested else pullback.plain_step(step.start, end, active)
        carried = pullback.through_save(step, end, at.ending.x, carried, active)
        return pullback.through_step(step, end, take, carried, active), step

    def refill(
        self, storage: _Checkpoints, target: Count, active: Flag
    ) -> tuple[_Checkpoints, Refilled[FastStep]]:
        """Sub-cycles come out the same every time, from wherever they are begun."""
        method = self.pullback.method
        number = target - self.slots.gap_before(target)
        marks, x, probe_of_x = self.slots.read(storage, number)
        state = self.start.state._replace(running=active, **marks.start._asdict())
        if method.middle_levels:
            state = state._replace(control=state.control._replace(memories=(marks.memory,)))
        start = self.start._replace(state=state, probe_of_x=probe_of_x)
        task = self.pullback.task._replace(budget=target - number)
        # In lockstep an idle member writes too, and must miss every checkpoint that it needs.
        first = jnp.where(active, number, BEYOND)
        last, _, storage = _run(method, task, x, start, storage, first)
        sound = number + count(last.work.fast_steps) == target
        return storage, Refilled(Position(target, _as_step(last)), sound, at_hand=jnp.array(True))
