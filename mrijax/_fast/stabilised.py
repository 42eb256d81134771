"""Explicit pairs that spend their stages on a long stability interval.

Such a pair's error stays tiny up to the end of that interval and explodes just beyond, so a rule
that sees only the error overshoots again and again. But the error of a rejected step lies along
the stiffest mode, and a difference of f_fast in that direction measures the mode's rate.
"""

from functools import cache, partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mrijax._fast.contract import FastTerm, ForcedProblem, Trial, Work
from mrijax._fast.explicit import Explicit
from mrijax._jax.trees import count, when_any
from mrijax._jax.types import Flag, Vector
from mrijax._methods.tables import ButcherTable

# One difference reads the rate a little low, so steps keep to this share of the interval.
_SAFETY = 0.88
# A difference across a jump in f reads a huge rate, so one of them cuts the step by this at most.
_DEEPEST_CUT = 10.0
# A measured rate is trusted less with each step, so that steps can follow a stiffness that fades.
# It has lost a tenth after 20 steps, and a factor of 1000 after 80.
_FADING = 1 / 25_000
# A rejected step is put down to instability if the bound is below this share of it.
_UNSTABLE_SHARE = 0.9
# The usual pairs are stable for less than 1 per stage, and the stabilised ones for well over it.
_INTERVAL_PER_STAGE = 1.1


@cache
def stability_interval(table: ButcherTable) -> float:
    """The largest h k, to within 0.1%, up to which steps on y' = -k y do not grow."""
    # No explicit method of s stages is stable beyond 2 s^2.
    z = -np.geomspace(0.01, 2 * table.stages**2, 20_000)
    stages = np.zeros((table.stages, len(z)))
    for i, row in enumerate(table.A):
        stages[i] = (1 + z * (row @ stages)) / (1 - z * row[i])
    grows = np.abs(1 + z * (table.b @ stages)) > 1
    return float(-z[max(grows.argmax() - 1, 0)]) if grows.any() else np.inf


class _StiffestRate(NamedTuple):
    rate: Array  # over the stability interval
    age: Array  # in steps


class Stabilised(Explicit):
    """An explicit pair that keeps its steps inside its stability interval."""

    @staticmethod
    def suits(table: ButcherTable) -> bool:
        """Whether an explicit table is of this kind."""
        return stability_interval(table) > _INTERVAL_PER_STAGE * table.stages

    def init(self, term: FastTerm, x: Vector) -> _StiffestRate:
        return _StiffestRate(rate=jnp.zeros((), x.dtype), age=jnp.zeros((), x.dtype))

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
        problem, x, error = lax.stop_gradient((problem, x, trial.error))
        slow_step = jnp.abs(problem.interval.step)

        def measure(_: _StiffestRate) -> _StiffestRate:
            norm = problem.term.norm.of_values
            size = problem.term.norm.difference_step(x)
            nearby = x + error * (size / norm(error, x))
            # A loop keeps the program to one more copy of f.
            rates = lax.map(partial(problem.rate, tau), jnp.stack([x, nearby]))
            rate = norm((rates[1] - rates[0]) / size, x) / stability_interval(self.table)
            rate = jnp.where(jnp.isfinite(rate), rate, 0)
            rate = jnp.minimum(rate, _DEEPEST_CUT / h / slow_step)
            return _StiffestRate(rate, age=jnp.zeros_like(rate))

        old = trial.memory
        assert isinstance(old, _StiffestRate)
        faded = _StiffestRate(old.rate / (1 + _FADING * old.age**2), old.age + 1)
        memory = when_any(rejected, measure, faded)
        longest = _SAFETY / (memory.rate * slow_step)
        # The error of an unstable step says nothing of how long a stable one may be.
        was_unstable = rejected & (longest < _UNSTABLE_SHARE * h)
        next_h = jnp.where(was_unstable, longest, jnp.minimum(next_h, longest))
        work = trial.work.plus(Work(fast_evals=2 * count(rejected)))
        return next_h, trial._replace(memory=memory, work=work)
