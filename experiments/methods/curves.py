"""Work against error over a ladder of tolerances, and the work at a given error."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

import mrijax
from mrijax.problems import Problem
from mrijax.tuning import relative_error

# A line through so many runs spans about two decades of tolerance, and evens out their luck.
_NEIGHBOURS = 7
# Errors whose logarithms differ by less than this give no slope.
_LEAST_SPREAD = 0.1


class Curve(NamedTuple):
    """One entry per tolerance. The error of a failed run is NaN."""

    error: np.ndarray
    slow_evals: np.ndarray
    fast_evals: np.ndarray

    def work_at(self, error: float) -> np.ndarray:
        """Slow and fast evaluations, from a log-log line through the runs nearest in error.

        A line, unlike the cheapest run that is accurate enough, takes no credit for lucky runs.
        Beyond the loosest run it stays level. It is NaN if no run is that accurate.
        """
        sound = np.isfinite(self.error) & (self.error > 0)
        errors = np.log(self.error[sound])
        if len(errors) < 2 or np.log(error) < errors.min():
            return np.full(2, np.nan)
        target = min(np.log(error), errors.max())
        near = np.argsort(np.abs(errors - target))[:_NEIGHBOURS]
        work = np.log(np.stack([self.slow_evals, self.fast_evals], axis=1)[sound][near])
        design = np.stack([np.ones(len(near)), errors[near] - target], axis=1)
        if np.ptp(errors[near]) < _LEAST_SPREAD:
            return np.exp(work.mean(axis=0))
        return np.exp(np.linalg.lstsq(design, work)[0][0])


def curve_maker(
    problem: Problem, reference: np.ndarray, method: str | None, fast_method: str | None
) -> Callable[..., Curve]:
    """A function from arrays of `rtol` and `atol`, and a controller, to the curve."""

    def run(
        rtol: jax.Array, atol: jax.Array, controller: mrijax.Controller | None
    ) -> mrijax.Solution:
        return mrijax.solve(
            problem.f_slow,
            problem.f_fast,
            problem.y0,
            problem.ts,
            problem.args,
            rtol=rtol,
            atol=atol,
            controller=controller,
            method=method,
            fast_method=fast_method,
        )

    sweep = mrijax.ensemble(run, in_axes=(0, 0, None))

    def curve(
        rtols: np.ndarray, atols: np.ndarray, controller: mrijax.Controller | None = None
    ) -> Curve:
        solutions = sweep(rtols, atols, controller)
        return Curve(
            error=relative_error(solutions.ys, reference, "pointwise"),
            slow_evals=np.asarray(solutions.stats.slow_evals),
            fast_evals=np.asarray(solutions.stats.fast_evals),
        )

    return curve


def geometric_mean(values: ArrayLike) -> np.ndarray:
    """Along the first axis."""
    return np.exp(np.log(values).mean(axis=0))
