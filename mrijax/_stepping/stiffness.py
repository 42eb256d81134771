"""Hold the steps of a stabilised pair inside its stability interval.

Such a pair's error stays tiny up to the end of that interval and explodes just beyond, so a rule
that sees only the error overshoots again and again. But the error of a rejected step lies along
the stiffest mode, and a difference of f_fast in that direction measures the mode's rate.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mrijax._backend.trees import when_any
from mrijax._stepping.runge_kutta import ForcedProblem

PROBE_EVALUATIONS = 2
_SAFETY = 0.88
# A probe that lands on a jump in f reads a huge rate, so one probe cuts the step by this at most.
_DEEPEST_CUT = 10.0
# A measured rate is trusted less with each step, so that steps can follow a stiffness that fades.
# It has lost a tenth after 20 steps, and a factor of 1000 after 80.
_FADING = 1 / 25_000


class Stiffness(NamedTuple):
    """What is known of the stiffest mode."""

    rate: Array  # per unit of time, over the length of the pair's stability interval
    age: Array  # in steps

    def review(
        self,
        problem: ForcedProblem,
        interval: float,
        tau: Array,
        h: Array,
        v: Array,
        error: Array,
        rejected: Array,
    ) -> "Stiffness":
        """After a step of size h from (tau, v), by a pair that is stable on [-interval, 0]."""
        problem, tau, h, v, error = lax.stop_gradient((problem, tau, h, v, error))

        def measure(_: Stiffness) -> Stiffness:
            rate = _probe(problem, tau, v, error) / interval
            highest = _DEEPEST_CUT / jnp.abs(h * problem.frame.step)
            return Stiffness(jnp.minimum(rate, highest), jnp.zeros_like(rate))

        older = Stiffness(self.rate / (1 + _FADING * self.age**2), self.age + 1)
        return when_any(rejected, measure, older)

    def limit(self, wish: Array, h: Array, rejected: Array, slow_step: Array) -> Array:
        """The step to follow one of size h, where the error alone asks for `wish`."""
        longest = _SAFETY / (self.rate * jnp.abs(lax.stop_gradient(slow_step)))
        # The error of an unstable step says nothing of how long a stable one may be.
        return jnp.where(rejected & (longest < 0.9 * h), longest, jnp.minimum(wish, longest))


def _probe(problem: ForcedProblem, tau: Array, v: Array, error: Array) -> Array:
    """The rate at which f_fast changes along `error`, or 0 if that cannot be told."""
    equation, t = problem.equation, problem.frame.time(tau)
    size = jnp.sqrt(jnp.finfo(v.dtype).eps) * jnp.maximum(equation.measure(v, v), 1)
    nudge = error * (size / equation.measure(error, v))
    rate = equation.measure(equation.fast(t, v + nudge) - equation.fast(t, v), v) / size
    return jnp.where(jnp.isfinite(rate), rate, 0)
