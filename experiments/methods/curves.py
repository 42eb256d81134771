"""Work against error over a ladder of tolerances, and the work at a given error."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import mrijax
from mrijax.problems import Problem
from mrijax.tuning import relative_error

_NEIGHBOURS = 7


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
        if np.ptp(errors[near]) < 0.1:
            return np.exp(work.mean(axis=0))
        return np.exp(np.linalg.lstsq(design, work)[0][0])


def curve_maker(problem: Problem, reference: np.ndarray, **options: Any) -> Callable[..., Curve]:
    """A function from arrays of `rtol` and `atol`, and a controller, to the curve."""

    def run(rtol: jax.Array, atol: jax.Array, controller: Any) -> mrijax.Solution:
        terms = problem.f_slow, problem.f_fast, problem.y0, problem.ts, problem.args
        return mrijax.solve(*terms, rtol=rtol, atol=atol, controller=controller, **options)

    sweep = mrijax.ensemble(run, in_axes=(0, 0, None))

    def curve(rtols: np.ndarray, atols: np.ndarray, controller: Any = None) -> Curve:
        solutions = sweep(rtols, atols, controller)
        counts = np.asarray(solutions.stats.slow_evals), np.asarray(solutions.stats.fast_evals)
        return Curve(relative_error(solutions.ys, reference, "pointwise"), *counts)

    return curve


def geometric_mean(values: Any) -> np.ndarray:
    """Along the first axis."""
    return np.exp(np.log(values).mean(axis=0))
