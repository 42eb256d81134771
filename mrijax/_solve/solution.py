"""What a solve returns."""

from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

from mrijax._jax.types import PyTree
from mrijax._loop.status import Status
from mrijax._solve import report
from mrijax._solve.dense import DenseOutput
from mrijax._solve.records import EventHistory, History, Stats
from mrijax._solve.status_names import named
from mrijax._solve.terms import Times


class SolveError(RuntimeError):
    """Raised by `Solution.raise_for_status` when a member has failed."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Solution:
    """The result of a solve, as a pytree. In a batch, every field gains the batch's axes in front.

    Attributes:
        ts: The save times, shape (T,).
        ys: The states there, or what `save` gives there, with a leading axis of T. NaN at times
            not reached.
        t_final: The time at which the solve ended: `ts[-1]`, an event's, or a failure's.
        y_final: The state then, like `y0`.
        code: The integer array behind `status`.
        event_index: The entry of `event` that ended the solve, or -1.
        stats: Counts of the work done.
        history: The first accepted steps, or None if `history` was not asked for.
        error: From `solve_verified`, the estimated global error at each save, shape (T,), in units
            of the tolerance. Otherwise None.
        event_history: The first events, or None if `event_history` was not asked for.
        dense: What `evaluate` works from, or None if `dense` was not asked for. Its fields are
            private.
    """

    ts: Array
    ys: PyTree
    t_final: Array
    y_final: PyTree
    code: Array
    event_index: Array
    stats: Stats
    history: History | None = None
    error: Array | None = None
    event_history: EventHistory | None = None
    dense: DenseOutput | None = None

    @property
    def status(self) -> np.ndarray | Array:
        """How the solve ended: an integer array to compare with `Status`, which prints by name."""
        return named(self.code) if report.is_readable(self.code) else self.code

    @property
    def success(self) -> Array:
        """Whether the solve reached its last time or an event."""
        return self.code <= Status.EVENT.value

    def evaluate(self, t: Times) -> PyTree:
        """The state at any times, to the accuracy of the solve. It needs `dense=` in the solve.

        At the time of a reset or an impulse it gives the new state, as a save does. Outside the
        span, and beyond the steps that were kept, it gives NaN.

        Args:
            t: A time, or an array of times of any shape and in any order.

        Returns:
            A pytree like `y0`, whose leaves have the axes of `t` in front. In a batch, every member
            is evaluated at all of `t`, and the batch's axes come first.

        Examples:
            >>> solution = solve(lambda t, y, _: -y, lambda t, y, _: -y, 1.0, [0, 1], dense=100)
            >>> print(f"{solution.evaluate(0.5):.3f}")
            0.368
        """
        if self.dense is None:
            raise ValueError(
                "`evaluate` needs the steps of the solve, and none were kept. Solve with "
                "`dense=n`, where n is at least `stats.steps`, such as `dense=1000`."
            )
        return self.dense.evaluate(t)

    def raise_for_status(self) -> None:
        """Raise `SolveError` if any member failed, saying which, when, why and what to try."""
        if not report.is_readable(self.code):
            raise TypeError(
                "`raise_for_status` needs values, so call it outside `jit`, `vmap` and `grad`. "
                "Inside them, use `success`."
            )
        if not np.all(self.success):
            raise SolveError(report.failures(self))

    def __repr__(self) -> str:
        if report.is_readable(self.code) and report.is_readable(self.t_final):
            return report.summary(self)
        return f"Solution(ts={self.ts!r}, ys={self.ys!r}, ...)"
