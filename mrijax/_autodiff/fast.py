"""The reverse derivative of a fast solve: pull a cotangent back through each accepted step.

A step is taken once more, from its recorded start to its recorded end, under `jax.vjp`. Nothing is
judged or adapted. The steps come from the tape (`tape.py`), or else from a solve that is run again
(`rerun.py`).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import custom_vjp_primal_tree_values

from mrijax._autodiff import explicit, rosenbrock
from mrijax._autodiff.probe import is_symbolic_zero, unprobed
from mrijax._autodiff.projection import Projection
from mrijax._autodiff.stages import OfLeavesAndState, TakenStep
from mrijax._fast.arithmetic import Sum
from mrijax._fast.contract import FastSolver, FastTerm, ForcedProblem
from mrijax._fast.driver import FastMethod, FastState, FastTask, solve_fast
from mrijax._fast.explicit import Explicit
from mrijax._fast.observer import FastObserver, WholeState
from mrijax._fast.rosenbrock import Rosenbrock
from mrijax._jax.anyone import anyone
from mrijax._jax.masks import Mask, picked_leaves, put, with_leaves
from mrijax._jax.trees import is_float, read_row, when, when_any
from mrijax._jax.types import ArrayTree, Count, Flag, Vector

Constants = TypeVar("Constants")
Record = TypeVar("Record")
Rest = TypeVar("Rest")


class StepInputs(NamedTuple):
    """What a fast step is differentiated by, beside x."""

    term: FastTerm
    forcing: tuple[Array, ...]
    inputs: tuple[Array, ...]

    def put_in(self, problem: ForcedProblem) -> ForcedProblem:
        """The problem, with these in place of its own."""
        return problem._replace(**self._asdict())


class SaveInputs(NamedTuple):
    """What a save is differentiated by, beside x. These may be as large as the whole state."""

    whole: WholeState | None
    observer: FastObserver | None


class FastInputs(NamedTuple):
    """The parts of a task that have derivatives. Its times and tolerance have none."""

    of_steps: StepInputs
    of_saves: SaveInputs

    @staticmethod
    def of(task: FastTask) -> "FastInputs":
        """Those of a task."""
        problem = task.problem
        of_steps = StepInputs(problem.term, problem.forcing, problem.inputs)
        return FastInputs(of_steps, SaveInputs(task.whole, task.observer))

    def put_in(self, task: FastTask) -> FastTask:
        """The task, with these in place of its own."""
        problem = self.of_steps.put_in(task.problem)
        return task._replace(problem=problem, **self.of_saves._asdict())


class Landmark(NamedTuple):
    """How far a fast solve has come between two steps."""

    tau: Array
    saved: Count | None  # the index of the observer's next time


class FastStep(NamedTuple):
    """An accepted step, by its start."""

    start: Landmark
    solver: Count
    x: Vector


class FastCotangents(NamedTuple):
    """Those of the inputs are summed over the steps, and list only the leaves that move."""

    of_steps: list[Array]
    of_saves: list[Array]
    of_x: Vector


@jax.tree_util.register_static
@dataclass(frozen=True)
class Moving:
    """Which leaves of the inputs reverse mode differentiates by."""

    of_steps: Mask
    of_saves: Mask


# From a solver, the inputs of a step and x at its start, to x at its end.
TakeStep = Callable[[FastSolver, StepInputs, Vector], Vector]


@dataclass(frozen=True)
class FastPullback:
    """What the pullbacks of all the steps of one solve have in common."""

    method: FastMethod
    task: FastTask
    moving: Moving
    # The cotangents of the saves, which are to be multiplied by that of the projection's total.
    of_rows: Array | None
    of_total: Array

    def first(self, of_x: Vector) -> FastCotangents:
        """The cotangents at the end of the solve."""
        inputs = FastInputs.of(self.task)
        of_steps = picked_leaves(inputs.of_steps, self.moving.of_steps)
        of_saves = picked_leaves(inputs.of_saves, self.moving.of_saves)
        return FastCotangents(
            of_steps=[jnp.zeros_like(leaf) for leaf in of_steps],
            of_saves=[jnp.zeros_like(leaf) for leaf in of_saves],
            of_x=of_x,
        )

    def through_save(
        self, step: FastStep, end: Landmark, x: Vector, carried: FastCotangents, active: Flag
    ) -> FastCotangents:
        """Add the cotangent of the save that a step made on reaching x, if it made one."""
        index = step.start.saved
        if index is None or self.of_rows is None:
            return carried
        of_row = self.of_total * read_row(self.of_rows, index)
        inputs = FastInputs.of(self.task).of_saves
        mask = self.moving.of_saves

        def row(leaves: list[Array], x: Vector) -> Array:
            whole, observer = with_leaves(inputs, mask, leaves)
            assert whole is not None and observer is not None
            return observer.row(index, whole(end.tau, x))

        def add(before: tuple[list[Array], Vector]) -> tuple[list[Array], Vector]:
            _, pull = jax.vjp(row, picked_leaves(inputs, mask), x)
            return jax.tree.map(jnp.add, before, pull(of_row))

        saves = active & (index != end.saved)
        of_saves, of_x = when_any(saves, add, (carried.of_saves, carried.of_x))
        return carried._replace(of_saves=of_saves, of_x=of_x)

    def through_step(
        self, step: FastStep, end: Landmark, take: TakeStep, carried: FastCotangents, active: Flag
    ) -> FastCotangents:
        """The cotangents before a step, from those after it."""
        inputs = FastInputs.of(self.task).of_steps
        mask = self.moving.of_steps
        leaves = picked_leaves(inputs, mask)

        def problem_of(leaves: list[Array]) -> ForcedProblem:
            moved = unprobed(with_leaves(inputs, mask, leaves))
            return moved.put_in(self.task.problem)

        taken = TakenStep(problem_of, leaves, step.start.tau, end.tau - step.start.tau, step.x)

        def pull_through(index: int, of_end: Vector) -> OfLeavesAndState:
            solver = self.method.solvers[index]
            cost = self.method.costs[index]
            if isinstance(solver, Explicit) and explicit.is_cheaper(solver, cost, taken):
                return explicit.pull_through_stages(solver, taken, of_end)
            if isinstance(solver, Rosenbrock) and inputs.term.differentiable:
                return rosenbrock.pull_through_stages(solver, taken, of_end)

            def end_of_step(leaves: list[Array], x: Vector) -> Vector:
                return take(solver, with_leaves(inputs, mask, leaves), x)

            _, pull = jax.vjp(end_of_step, leaves, step.x)
            return pull(of_end)

        def pull_with(index: int, is_own: Flag, after: FastCotangents) -> FastCotangents:
            more, of_start = pull_through(index, after.of_x)
            # With the choice inside the sum, large cotangents are passed over only once.
            pairs = zip(after.of_steps, more, strict=True)
            summed = [total + jnp.where(is_own, share, 0) for total, share in pairs]
            return FastCotangents(summed, [], jnp.where(is_own, of_start, after.of_x))

        now = carried._replace(of_saves=[])
        solvers = self.method.solvers
        for index in range(len(solvers)):
            is_own = active & (step.solver == index)
            pull = partial(pull_with, index, is_own, now)
            now = pull() if len(solvers) == 1 else when(anyone(is_own), pull, now)
        return now._replace(of_saves=carried.of_saves)

    def step_from(
        self,
        start: Landmark,
        end: Landmark,
        memory: ArrayTree,
        active: Flag,
        solver: FastSolver,
        inputs: StepInputs,
        x: Vector,
    ) -> Vector:
        """x after one step of a solver. With its first arguments given, this is a `TakeStep`."""
        trial = solver.step(
            problem=inputs.put_in(self.task.problem),
            tau=start.tau,
            h=end.tau - start.tau,
            x=Sum(x, None),
            rate=None,
            memory=solver.init(inputs.term, x) if memory is None else memory,
            tolerance=self.task.tolerance,
            wanted=active,
        )
        return trial.x.value

    def plain_step(self, start: Landmark, end: Landmark, active: Flag) -> TakeStep:
        """The step of a solver that holds no adaptive solve, and so has no use for the probe."""

        def take(solver: FastSolver, inputs: StepInputs, x: Vector) -> Vector:
            solver = solver.for_replay(solve_fast)
            return self.step_from(start, end, None, active, solver, unprobed(inputs), x)

        return take


class Solved(NamedTuple, Generic[Rest]):
    """The result of a fast solve. Only the first two parts have derivatives."""

    x: Vector
    total: Array  # what its saves add to a `Projection`
    rest: Rest


# The task with no derivatives, the cotangents of the saves, and the caller's constants.
_Fixed: TypeAlias = tuple[FastTask, Array | None, Constants]
_Residuals: TypeAlias = tuple[Moving, FastInputs, _Fixed[Constants], Record]


def with_pullback(
    method: FastMethod,
    task: FastTask,
    x: Vector,
    rows: Projection | None,
    constants: Constants,
    solve: Callable[[FastTask, Vector, Constants], tuple[Vector, Rest, Record]],
    walk: Callable[[FastPullback, Constants, Record, Vector], FastCotangents],
) -> Solved[Rest]:
    """The last x and the rest of what `solve` gives, where `walk` is the reverse derivative.

    `walk` is given the constants, the record that `solve` made, and the cotangent of the last x.
    """

    def recorded(
        inputs: FastInputs, x: Vector, fixed: _Fixed[Constants]
    ) -> tuple[Solved[Rest], Record]:
        task, _, constants = fixed
        last, rest, record = solve(inputs.put_in(task), x, constants)
        return Solved(last, jnp.zeros_like(task.end), rest), record

    @jax.custom_vjp
    def solved(inputs: FastInputs, x: Vector, fixed: _Fixed[Constants]) -> Solved[Rest]:
        return recorded(inputs, x, fixed)[0]

    def forward(
        inputs: FastInputs, x: Vector, fixed: _Fixed[Constants]
    ) -> tuple[Solved[Rest], _Residuals[Constants, Record]]:
        moving = Moving(_perturbed(inputs.of_steps), _perturbed(inputs.of_saves))
        inputs, x, fixed = custom_vjp_primal_tree_values((inputs, x, fixed))
        result, record = recorded(inputs, x, fixed)
        return result, (moving, inputs, fixed, record)

    def backward(
        residuals: _Residuals[Constants, Record], cotangent: Solved[Rest]
    ) -> tuple[FastInputs, Vector, None]:
        moving, inputs, (task, of_rows, constants), record = residuals
        pullback = FastPullback(
            method=method,
            task=inputs.put_in(task),
            moving=moving,
            of_rows=of_rows,
            of_total=_instantiated(cotangent.total),
        )
        found = walk(pullback, constants, record, _instantiated(cotangent.x))
        leaves, structure = jax.tree.flatten(inputs)
        mask = moving.of_steps + moving.of_saves
        of_leaves = put([None] * len(leaves), mask, [*found.of_steps, *found.of_saves])
        return jax.tree.unflatten(structure, of_leaves), found.of_x, None

    solved.defvjp(forward, backward, symbolic_zeros=True)
    of_rows = None if rows is None else rows.cotangents
    return solved(FastInputs.of(task), x, (lax.stop_gradient(task), of_rows, constants))


def with_x(state: FastState, x: Vector) -> FastState:
    """The state, with another value of x."""
    return state._replace(x=state.x._replace(value=x))


def _perturbed(primals: object) -> Mask:
    """Which of the arguments of a `custom_vjp` rule are being differentiated."""
    return tuple(leaf.perturbed and is_float(leaf.value) for leaf in jax.tree.leaves(primals))


def _instantiated(cotangent: Array) -> Array:
    return jnp.zeros(cotangent.shape, cotangent.dtype) if is_symbolic_zero(cotangent) else cotangent
