"""Explicit pairs that spend their stages on a long stability interval.

Such a pair's error stays tiny up to the end of that interval and explodes just beyond, so a rule
that sees only the error overshoots again and again. But the error of a rejected step lies along
the stiffest mode, and a difference of f_fast in that direction measures the mode's rate.
"""

from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mrijax._fast.contract import FastTerm, ForcedProblem, Trial, Work
from mrijax._fast.explicit import Explicit
from mrijax._fast.stiffness import directional_derivative
from mrijax._jax.trees import count, when_any
from mrijax._methods.tables import ButcherTable

_SAFETY = 0.88
# A difference across a jump in f reads a huge rate, so one of them cuts the step by this at most.
_DEEPEST_CUT = 10.0
# A measured rate is trusted less with each step, so that steps can follow a stiffness that fades.
# It has lost a tenth after 20 steps, and a factor of 1000 after 80.
_FADING = 1 / 25_000


@cache
def stability_interval(table: ButcherTable) -> float:
    """The largest h k, to within 0.1%, up to which steps on y' = -k y do not grow."""
    z = -np.geomspace(0.01, 2 * table.stages**2, 20_000)
    stages = np.zeros((table.stages, len(z)))
    for i, row in enumerate(table.A):
        stages[i] = (1 + z * (row @ stages)) / (1 - z * row[i])
    grows = np.abs(1 + z * (table.b @ stages)) > 1
    return float(-z[max(grows.argmax() - 1, 0)]) if grows.any() else np.inf


class Stabilised(Explicit):
    """Its memory is the stiffest rate over the stability interval, and its age in steps."""

    @staticmethod
    def suits(table: ButcherTable) -> bool:
        """Whether an explicit table is of this kind."""
        return stability_interval(table) > 1.1 * table.stages

    def init(self, term: FastTerm, x: Array) -> tuple[Array, Array]:
        return jnp.zeros((), x.dtype), jnp.zeros((), x.dtype)

    def limit(
        self,
        problem: ForcedProblem,
        tau: Array,
        h: Array,
        x: Array,
        trial: Trial,
        rejected: Array,
        next_h: Array,
    ) -> tuple[Array, Trial]:
        problem, x, error = lax.stop_gradient((problem, x, trial.error))
        slow_step = jnp.abs(problem.interval.step)

        def measure(_: tuple[Array, Array]) -> tuple[Array, Array]:
            image = directional_derivative(problem, tau, x, problem.rate(tau, x), error)
            rate = problem.term.norm.of_values(image, x) / stability_interval(self.table)
            rate = jnp.minimum(jnp.where(jnp.isfinite(rate), rate, 0), _DEEPEST_CUT / h / slow_step)
            return rate, jnp.zeros_like(rate)

        rate, age = trial.memory
        memory = when_any(rejected, measure, (rate / (1 + _FADING * age**2), age + 1))
        longest = _SAFETY / (memory[0] * slow_step)
        # The error of an unstable step says nothing of how long a stable one may be.
        next_h = jnp.where(rejected & (longest < 0.9 * h), longest, jnp.minimum(next_h, longest))
        work = trial.work.plus(Work(fast_evals=2 * count(rejected)))
        return next_h, trial._replace(memory=memory, work=work)
