"""What the loop and a slow method say to each other.

A slow method takes one step of the loop. The loop chooses where the step ends, asks the controller
for a verdict, and applies events and impulses. The derivatives take accepted steps again. Neither
knows more of a method than this file says.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import jax.numpy as jnp
from jax import Array

from mrijax._fast.arithmetic import Sum
from mrijax._fast.contract import Interval, Work
from mrijax._fast.driver import SolveFast
from mrijax._fast.observer import FastObserver
from mrijax._jax.trees import count
from mrijax._jax.types import ArrayTree, Count, Flag, Time, Vector
from mrijax._slow.aliasing.watch import Watch
from mrijax._slow.equation import Equation

# The two parts of a method's state, and what its steps tell its own `review`. All are pytrees.
Values = TypeVar("Values")
Memory = TypeVar("Memory")
Details = TypeVar("Details")


class StepObserver(FastObserver, Protocol):
    """What watches the inside of a step for saves and events. A method hands it to one fast solve.

    That solve must start at tau = 0, and follow the solution as accurately as the step's end.
    """

    @property
    def until(self) -> Array:
        """The tau up to which it needs to see the solution; zero if it needs nothing."""

    @property
    def budget(self) -> Count:
        """The attempts that it may add to the solve, to land on saves and close in on an event."""

    def only_if(self, condition: Flag) -> Self:
        """An observer that asks for nothing unless the condition holds."""

    def with_budget(self, budget: Count) -> Self:
        """The same observer with another `budget`."""


class SlowState(NamedTuple, Generic[Values, Memory]):
    """What a method carries from step to step."""

    # Floats on which the next step's result depends, such as past values of the slow term. They
    # are differentiated along with y, and are kept only if the step is accepted.
    values: Values
    # What bears on the choice and the cost of steps alone, such as the size of the next fast step.
    # It has no derivative, and is kept whether or not the step is accepted.
    memory: Memory


class SlowStart(NamedTuple, Generic[Values, Memory]):
    """How a method begins a solve."""

    state: SlowState[Values, Memory]
    step: Time  # the size of the first step
    work: Work


class Observations(NamedTuple):
    """What the observer has gathered. A method hands these to the fast solve that it watches."""

    saved: Count | None = None  # the index of the next save
    search: ArrayTree = None  # the state of the search for events
    rows: ArrayTree = None  # the saves so far


class SlowTask(NamedTuple):
    """A step to take. Within it, tau runs from 0 to 1."""

    equation: Equation
    interval: Interval
    y: Sum
    ratio: Array | None  # M, if the controller asks for M fast sub-cycles
    tolerance: Array  # of an adaptive fast step, as a share of the solve's tolerance
    budget: Count  # of attempts in each fast solve
    attempts_left: Count  # before the solve reaches `max_steps`
    # False for a member that only keeps its batch company. It must then start no fast solve.
    active: Flag
    # Whether the controller would accept these slow and fast errors. If not, the rest of the
    # step's work can be spared.
    approve: Callable[[Array, Array], Flag]
    # Where the step is to end early, because it did so when it was first taken. Otherwise 1.
    reach: Array
    # Whether anything will use the slow term at the step's end, and the time to evaluate it at.
    needs_end_slope: Flag
    end_time: Time
    observer: StepObserver | None  # of the saves and events inside the step
    watch: Watch | None = None  # of the fast motion, if the guard against aliasing is around


class SlowStep(NamedTuple, Generic[Values, Memory, Details]):
    """The outcome of a `SlowTask`. Errors are in units of the tolerance."""

    y: Sum
    state: SlowState[Values, Memory]
    slow_error: Array
    fast_error: Array
    approved: Flag  # False if the step was left unfinished, as it would be rejected
    fault: Count
    work: Work
    observations: Observations
    observed_y: Vector  # where the observer stopped, which is just before an event if one fired
    # The rest are for methods that need them.
    reached: Array | None = None  # the tau of `y`, if the step may end early
    steering_error: Array | None = None  # what the controller sees in place of `slow_error`
    inner_attempts: tuple[Count, Count] | None = None  # accepted and rejected, to count as steps
    details: Details = None  # type: ignore[assignment]
    watch: Watch | None = None  # the task's, after the step


class Review(NamedTuple, Generic[Memory]):
    """What a method makes of the controller's verdict."""

    memory: Memory
    longest_step: Time | None = None  # a bound on the controller's next proposal
    # The attempt says nothing of the slow step's size, so the controller goes on as before it.
    keeps_proposal: Flag | None = None


class Outlook(NamedTuple):
    """What the loop knows when it asks for the next step's size. Times here are positive."""

    proposed_step: Time  # by the controller
    age: Time  # since the start of the solve
    span: Time  # of the whole solve
    steps: Count  # accepted so far
    work: Work
    to_next_save: Time
    save_spacing: Time  # from the next save to the one after it


class StepPlan(NamedTuple):
    """The size for the next step, and whether steps are to end on the next save."""

    step: Time
    ends_on_save: Flag | None = None
    is_exact: Flag | None = None  # The loop is not to adjust the size so that steps come out even.


class Expense(NamedTuple):
    """What a step has cost."""

    cost: Array  # estimated, in flops
    fast_step: Time  # the size that the fast solver would choose by itself
    # Of one such step. It is infinite if the solver is on trial, or if the whole equation has none
    # whose steps would be as long, as for an exact solver or a pair of high order.
    cost_to_compare: Array
    is_stiff: Flag  # The fast solver at work is one for stiff problems.


class MethodsInUse(NamedTuple):
    """Indices into `SlowMethod.names` and `fast_names`, and a bit for each that has had a turn."""

    method: Count
    fast_solver: Count
    used_methods: Count
    used_fast_solvers: Count


class SlowMethod(ABC, Generic[Values, Memory, Details]):
    """A way to take slow steps. A subclass gives `init` and `step`, and whichever of these apply.

    - `order`, if a controller is to size its steps.
    - `restart`, if its values do not hold beyond a jump.
    - `observes`, if it hands `SlowTask.observer` to a fast solve. Otherwise its steps end on every
      save, and it can have no events.
    - `with_capacity`, `with_fast_solve` and `for_replay`, if it makes fast solves. Reverse mode
      records and replays those through them.

    An instance is structure: it holds no traced value. All numbers arrive in the `Equation`.
    """

    # The orders of the slow and the fast error estimates, by which a controller sizes steps.
    order: int = 1
    fast_order: int = 4
    # For `Stats` and `History`.
    names: tuple[str, ...] = ("custom",)
    fast_names: tuple[str, ...] = ()
    middle_levels: int = 0  # how often the fast term is split again
    overshoots: bool = False  # f is evaluated beyond the end of a step.
    observes: bool = False

    @abstractmethod
    def init(
        self, equation: Equation, span: Interval, y: Vector, first_step: Time | None
    ) -> SlowStart[Values, Memory]:
        """Begin at y. `span` covers the whole solve, and `first_step` is the user's, if given."""

    @abstractmethod
    def step(
        self, task: SlowTask, state: SlowState[Values, Memory], observations: Observations
    ) -> SlowStep[Values, Memory, Details]:
        """Attempt one step."""

    def restart(
        self, equation: Equation, t: Time, y: Vector, state: SlowState[Values, Memory]
    ) -> tuple[SlowState[Values, Memory], Work]:
        """The state from which to go on after a jump in y or in f, and the work that took."""
        return state, Work()

    def resume(
        self, equation: Equation, t: Time, y: Vector, state: SlowState[Values, Memory]
    ) -> tuple[SlowState[Values, Memory], Work]:
        """As `restart`, after another method has taken the steps for a while."""
        return self.restart(equation, t, y, state)

    def review(
        self,
        task: SlowTask,
        before: SlowState[Values, Memory],
        step: SlowStep[Values, Memory, Details],
        accepted: Flag,
        attempts: Count,
    ) -> Review[Memory]:
        """Learn from the verdict on a step. `attempts` counts those of the solve, with this one."""
        return Review(step.state.memory)

    def plan(self, state: SlowState[Values, Memory], outlook: Outlook) -> StepPlan:
        """The next step, given the controller's proposal."""
        return StepPlan(outlook.proposed_step)

    def slope(
        self, equation: Equation, t: Time, y: Vector, state: SlowState[Values, Memory]
    ) -> Vector:
        """The whole right-hand side at the y to which the state belongs."""
        return equation.slope(t, y)

    def in_use(self, state: SlowState[Values, Memory]) -> MethodsInUse:
        """Which of the methods and fast solvers are at work."""
        return MethodsInUse(count(0), count(0), count(1), count(1))

    def fast_steps_per_pass(
        self, state: SlowState[Values, Memory], step: SlowStep[Values, Memory, Details]
    ) -> Array:
        """The mean number of fast steps that cover the step once, which `History` calls M."""
        return jnp.maximum(step.work.fast_steps, 1).astype(step.slow_error.dtype)

    def expense(self, step: SlowStep[Values, Memory, Details]) -> Expense:
        """What a step has cost, by which a member may choose another method."""
        evaluations = jnp.asarray(
            step.work.slow_evals + step.work.fast_evals, step.slow_error.dtype
        )
        return Expense(
            cost=evaluations,
            fast_step=jnp.zeros_like(evaluations),
            cost_to_compare=jnp.full_like(evaluations, jnp.inf),
            is_stiff=jnp.array(False),
        )

    def describe(self) -> str:
        """The method in a few words, for `explain`."""
        return " and ".join(self.names)

    def with_capacity(self, capacity: int) -> Self:
        """The same method, with each adaptive fast solve held to as many steps as a tape holds."""
        return self

    def with_fast_solve(self, solve_fast: SolveFast) -> Self:
        """The same method, with this in place of `driver.solve_fast` for every fast solve."""
        return self

    def for_replay(self, solve_fast: SolveFast) -> Self:
        """The same steps with no error estimates, and a fast solve that reverse mode can pass."""
        return self


def can_save_inside_steps(method: SlowMethod, equation: Equation) -> bool:
    """Whether a save may lie inside a step. Otherwise steps must end on all of them."""
    # Inside a step, a stiff slow term is too far from its polynomial for a save to be trusted.
    return method.observes and equation.implicit is None
