"""What a fast solver is given, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum
from itertools import zip_longest
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import DTypeLike

from mrijax._fast.arithmetic import Sum, horner
from mrijax._fast.norm import Norm
from mrijax._jax.fields import STATIC
from mrijax._jax.hoisting import Hoisted
from mrijax._jax.trees import count
from mrijax._jax.types import ArrayTree, Count, Flag, Time, Vector
from mrijax._linear.contract import LinearSolver
from mrijax._structure.selection import Selection

if TYPE_CHECKING:
    from mrijax._fast.driver import SolveFast


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Interval:
    """The times of one slow step, in which tau runs from 0 to 1."""

    start: Time
    step: Time  # H, which is negative when time falls
    # f is evaluated between these only, so rounding cannot carry it across a stop.
    lowest: Time
    highest: Time
    overshoots: bool = field(default=False, metadata=STATIC)  # Some table has c > 1.

    def time(self, tau: Array | float) -> Time:
        """The time at which f is evaluated."""
        exact = self.start + tau * self.step
        inside = jnp.minimum(jnp.maximum(exact, self.lowest), self.highest)
        if self.overshoots:
            is_past_end = tau > 1 + 4 * jnp.finfo(exact.dtype).eps
            return jnp.where(is_past_end, exact, inside)
        return inside


class InnerEquation(Protocol):
    """A fast term that is itself split into a slow and a fast one."""

    def slope(self, t: Time, y: Vector, /) -> Vector:
        """The sum of all its terms."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FastTerm:
    """f_fast on x, the entries of the state that it moves. It may also read other entries, u."""

    f: Callable[[Time, Vector, Vector], Vector]  # of (t, x, u); a pytree
    norm: Norm  # of errors in x
    moved: Selection = field(metadata=STATIC)
    inputs: Selection = field(metadata=STATIC)
    # It solves with df/dx. There is none if the term is split again.
    linear: LinearSolver | None = field(default=None, metadata=STATIC)
    # If JAX cannot differentiate f forwards, Jacobians come from differences.
    differentiable: bool = field(default=True, metadata=STATIC)
    # Whether a derivative of f may be infinite or NaN where f is finite.
    may_be_singular: bool = field(default=False, metadata=STATIC)
    # Whether f is shown zero in place of the negative values of some entries.
    is_clipped: bool = field(default=False, metadata=STATIC)
    autonomous: bool = field(default=False, metadata=STATIC)
    preconditioner: Hoisted | None = None  # of (t, x, gamma, residual)
    inner: InnerEquation | None = None  # If it is given, it takes the place of f.

    def __call__(self, t: Time, y: Vector) -> Vector:
        """The term at a whole state, on the entries that it moves."""
        if self.inner is not None:
            return self.inner.slope(t, y)
        return self.f(t, self.moved.take(y), self.inputs.take(y))

    @property
    def has_jacobian(self) -> bool:
        """Whether df/dx can be stored and factored, as `stiffness.damper` needs."""
        return self.linear is not None and self.linear.is_direct

    def at(self, t: Time, u: Vector) -> Partial:
        """f as a function of x alone. It is a pytree."""
        return Partial(_of_moved_entries, self.f, t, u)


def _of_moved_entries(
    f: Callable[[Time, Vector, Vector], Vector], t: Time, u: Vector, x: Vector
) -> Vector:
    return f(t, x, u)


class ForcedProblem(NamedTuple):
    """dx/dtau = H (f(t, x, u) + forcing), where u and the forcing are polynomials in tau."""

    term: FastTerm
    interval: Interval
    start: Array  # The polynomials are in powers of tau - start.
    forcing: tuple[Vector, ...]
    inputs: tuple[Vector, ...]

    def force(self, tau: Array) -> Vector:
        """The forcing."""
        return horner(self.forcing, tau - self.start)

    def u(self, tau: Array) -> Vector:
        """The entries that f reads and does not move."""
        return horner(self.inputs, tau - self.start)

    def rate(self, tau: Array, x: Vector) -> Vector:
        """f plus the forcing."""
        return self.term.f(self.interval.time(tau), x, self.u(tau)) + self.force(tau)


class Fault(IntEnum):
    """Why an attempt gave no usable result."""

    NONE = 0
    NOT_FINITE = 1
    FAST_STEP_TOO_SMALL = 2
    FAST_BUDGET = 3
    NEWTON = 4


def fault_if(condition: Flag, fault: Fault, earlier: Count | int = 0) -> Count:
    """The earlier fault if there is one, as it is the cause of any later."""
    return count(jnp.where(earlier != 0, earlier, count(condition) * int(fault)))


# A count that is known when the program is traced is a plain integer.
Tally: TypeAlias = Count | int


class Work(NamedTuple):
    """Counts of what was done."""

    slow_evals: Tally = 0
    fast_evals: Tally = 0  # of the innermost term
    fast_steps: Tally = 0
    rejected_fast_steps: Tally = 0
    jacobian_evals: Tally = 0
    fast_solves: Tally = 0
    middle_evals: tuple[Tally, ...] = ()  # of each level between the slowest and the fastest

    @staticmethod
    def none(middle_levels: int, dtype: DTypeLike = jnp.int32) -> "Work":
        """All counts zero."""
        zeros = Work(middle_evals=(0,) * middle_levels)
        return jax.tree.map(lambda zero: jnp.asarray(zero, dtype), zeros)

    def plus(self, other: "Work") -> "Work":
        """Both together."""
        middle = zip_longest(self.middle_evals, other.middle_evals, fillvalue=0)
        return Work(
            slow_evals=_add(self.slow_evals, other.slow_evals),
            fast_evals=_add(self.fast_evals, other.fast_evals),
            fast_steps=_add(self.fast_steps, other.fast_steps),
            rejected_fast_steps=_add(self.rejected_fast_steps, other.rejected_fast_steps),
            jacobian_evals=_add(self.jacobian_evals, other.jacobian_evals),
            fast_solves=_add(self.fast_solves, other.fast_solves),
            middle_evals=tuple(own + more for own, more in middle),
        )


def _add(total: Tally, more: Tally) -> Tally:
    """A plain zero leaves the total as it is, so that a loop can see that it never changes."""
    return total if isinstance(more, int) and more == 0 else total + more


class Trial(NamedTuple):
    """The outcome of one fast step."""

    x: Sum
    error: Array  # like x; or a scalar, if `measures_error`, in units of the tolerance
    work: Work
    rate: Vector | None = None  # at the end, if the step was given the rate at its start
    memory: ArrayTree = None
    converged: Flag | bool = True
    is_too_long: Flag | bool = False  # An adaptive step is then rejected, whatever its error.
    # About h H df/dx times a change in x, with stiff modes damped, if that is cheap to come by.
    feedback: Callable[[Vector], Vector] | None = None


class FastSolver:
    """One method for the forced problem. A subclass gives `name`, `embedded_order` and `step`."""

    name: str
    embedded_order: int
    carries_rate: bool = False  # A step ends with the rate that the next one starts from.
    measures_error: ClassVar[bool] = False
    is_exact: ClassVar[bool] = False  # Then one step goes as far as it may.
    middle_levels: int = 0
    is_implicit: bool = False  # Its stages solve linear systems.
    overshoots: bool = False  # f is evaluated beyond the end of a step.

    def init(self, term: FastTerm, x: Vector) -> ArrayTree:
        """The solver's own memory before its first step."""
        return None

    def step(
        self,
        problem: ForcedProblem,
        tau: Array,
        h: Array,
        x: Sum,
        rate: Vector | None,
        memory: ArrayTree,
        tolerance: Array,
        wanted: Flag,
    ) -> Trial:
        """Advance from tau to tau + h, where h may be zero.

        `tolerance` is the share of the slow tolerance that the step will be held to. `wanted` is
        false for a member that only keeps its batch company.
        """
        raise NotImplementedError

    def limit(
        self,
        problem: ForcedProblem,
        tau: Array,
        h: Array,
        x: Vector,
        trial: Trial,
        rejected: Flag,
        next_h: Array,
    ) -> tuple[Array, Trial]:
        """The step to follow one of size h, where the error alone asks for `next_h`."""
        return next_h, trial

    def is_held_back(self, memory: ArrayTree) -> Flag | bool:
        """Whether its steps are being kept short for now, and so say little of its worth."""
        return False

    def with_capacity(self, capacity: int) -> "FastSolver":
        """The same steps, where any fast solves inside one are held to so many steps."""
        return self

    def for_replay(self, solve_fast: "SolveFast") -> "FastSolver":
        """The same steps, free of what reverse mode cannot pass through."""
        return self
