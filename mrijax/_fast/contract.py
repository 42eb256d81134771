"""What a fast solver is given, and what it gives back."""

from dataclasses import dataclass, field
from enum import IntEnum
from itertools import zip_longest
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mrijax._fast.arithmetic import Sum, horner
from mrijax._fast.norm import Norm
from mrijax._jax.trees import count
from mrijax._linear.blocks import Blocks
from mrijax._structure.selection import Selection


def static(**options: Any) -> Any:
    """A dataclass field that is structure, not a traced number."""
    return field(metadata={"static": True}, **options)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Interval:
    """The times of one slow step, in which tau runs from 0 to 1."""

    start: Array
    step: Array  # H, which is negative when time falls
    # f is evaluated between these only, so rounding cannot carry it across a stop.
    lowest: Array
    highest: Array
    overshoots: bool = static(default=False)  # some table has c > 1

    def time(self, tau: Any) -> Array:
        """The time at which f is evaluated."""
        exact = self.start + tau * self.step
        inside = jnp.minimum(jnp.maximum(exact, self.lowest), self.highest)
        if self.overshoots:
            return jnp.where(tau > 1 + 4 * jnp.finfo(exact.dtype).eps, exact, inside)
        return inside


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FastTerm:
    """f_fast on x, the entries of the state that it moves. It may also read other entries, u."""

    f: Any  # of (t, x, u)
    norm: Norm  # of errors in x
    moved: Selection = static()
    inputs: Selection = static()
    blocks: Blocks | None = static(default=None)  # of df/dx; None if they are too large to store
    differentiable: bool = static(default=True)  # otherwise Jacobians come from differences
    autonomous: bool = static(default=False)
    preconditioner: Any = None  # of (t, x, gamma, residual)
    inner: Any = None  # the equation of the next level down, if the term is split again

    def __call__(self, t: Array, y: Array) -> Array:
        """The term at a whole state, on the entries that it moves."""
        if self.inner is not None:
            return self.inner.slope(t, y)
        return self.f(t, self.moved.take(y), self.inputs.take(y))

    def jacobian(self, t: Array, x: Array, u: Array) -> Array:
        """df/dx in blocks. An entry that is not finite, as that of a root at zero, counts as 0."""
        assert self.blocks is not None
        found = self.blocks.jacobian(lambda x: self.f(t, x, u), x, not self.differentiable)
        return jnp.where(jnp.isfinite(found), found, 0)


class ForcedProblem(NamedTuple):
    """dx/dtau = H (f(t, x, u) + forcing), where u and the forcing are polynomials in tau."""

    term: FastTerm
    interval: Interval
    start: Array  # The polynomials are in powers of tau - start.
    forcing: tuple[Array, ...]
    inputs: tuple[Array, ...]

    def force(self, tau: Array) -> Array:
        """The forcing."""
        return horner(self.forcing, tau - self.start)

    def u(self, tau: Array) -> Array:
        """The entries that f reads and does not move."""
        return horner(self.inputs, tau - self.start)

    def rate(self, tau: Array, x: Array) -> Array:
        """f plus the forcing."""
        return self.term.f(self.interval.time(tau), x, self.u(tau)) + self.force(tau)


class Fault(IntEnum):
    """Why an attempt gave no usable result."""

    NONE = 0
    NOT_FINITE = 1
    FAST_STEP_TOO_SMALL = 2
    FAST_BUDGET = 3
    NEWTON = 4


def fault_if(condition: Array, fault: Fault, earlier: Any = 0) -> Array:
    """The earlier fault if there is one, as it is the cause of any later."""
    return count(jnp.where(earlier != 0, earlier, count(condition) * int(fault)))


class Work(NamedTuple):
    """Counts of what was done."""

    slow_evals: Any = 0
    fast_evals: Any = 0  # of the innermost term
    fast_steps: Any = 0
    rejected_fast_steps: Any = 0
    jacobian_evals: Any = 0
    fast_solves: Any = 0
    middle_evals: tuple[Any, ...] = ()  # of each level between the slowest and the fastest

    @staticmethod
    def none(middle_levels: int, dtype: Any = jnp.int32) -> "Work":
        """All counts zero."""
        zeros = Work(middle_evals=(0,) * middle_levels)
        return jax.tree.map(lambda zero: jnp.asarray(zero, dtype), zeros)

    def plus(self, other: "Work") -> "Work":
        """Both together."""
        middle = zip_longest(self.middle_evals, other.middle_evals, fillvalue=0)
        pairs = zip(self[:-1], other[:-1], strict=True)
        counts = (a if isinstance(b, int) and not b else a + b for a, b in pairs)
        return Work._make((*counts, tuple(a + b for a, b in middle)))


class Trial(NamedTuple):
    """The outcome of one fast step."""

    x: Sum
    error: Array  # like x; or a scalar, if `measures_error`, in units of the tolerance
    work: Work
    rate: Array | None = None  # at the end, if the step was given the rate at its start
    memory: Any = None
    converged: Any = True


class FastSolver:
    """One method for the forced problem. A subclass gives `name`, `embedded_order` and `step`."""

    name: str
    embedded_order: int
    carries_rate: bool = False  # A step ends with the rate that the next one starts from.
    measures_error: ClassVar[bool] = False
    is_exact: ClassVar[bool] = False  # Then one step goes as far as it may.
    middle_levels: int = 0

    def init(self, term: FastTerm, x: Array) -> Any:
        """The solver's own memory before its first step: any pytree."""
        return None

    def step(
        self,
        problem: ForcedProblem,
        tau: Array,
        h: Array,
        x: Sum,
        rate: Array | None,
        memory: Any,
        tolerance: Array,
        wanted: Array,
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
        x: Array,
        trial: Trial,
        rejected: Array,
        wish: Array,
    ) -> tuple[Array, Trial]:
        """The step to follow one of size h, where the error alone asks for `wish`."""
        return wish, trial

    def with_capacity(self, capacity: int) -> "FastSolver":
        """The same steps, where any fast solves inside one are held to so many steps."""
        return self

    def for_replay(self, solve_fast: Any) -> "FastSolver":
        """The same steps, free of what reverse mode cannot pass through."""
        return self
