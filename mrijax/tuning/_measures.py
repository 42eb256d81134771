"""The measures of the paper's section 4.4, on the host and in double precision."""

from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from mrijax.tuning._types import PyTree

FAILURE = 1e10
"""What a failed run adds to the objective."""

# The paper's weights. One slow evaluation costs as much as `SLOW_WEIGHT` fast ones.
SLOW_WEIGHT = 10
ERROR_WEIGHT = 10
ERROR_KINDS = ("spectral", "pointwise")


class Measures(NamedTuple):
    """What some runs achieved and cost, beside what was asked. All arrays have one shape.

    Attributes:
        success: Whether the run finished.
        error: Its relative error; NaN if it failed.
        slow_evals: Its evaluations of the slow term.
        fast_evals: Its evaluations of the fast term.
        steps: Its accepted slow steps.
        rejected_steps: Its rejected ones.
        tol: The tolerance that it was given.
        slow_baseline: The slow evaluations that it is compared with.
        fast_baseline: The fast evaluations that it is compared with.
    """

    success: np.ndarray
    error: np.ndarray
    slow_evals: np.ndarray
    fast_evals: np.ndarray
    steps: np.ndarray
    rejected_steps: np.ndarray
    tol: np.ndarray
    slow_baseline: np.ndarray
    fast_baseline: np.ndarray

    @property
    def error_deviation(self) -> np.ndarray:
        """log10(error / tol): positive where the tolerance was missed, NaN after a failure."""
        # An error of exactly zero would make the objective infinite.
        error = np.maximum(self.error, np.finfo(np.float64).eps)
        return np.where(self.success, np.log10(error / self.tol), np.nan)

    @property
    def slow_cost_deviation(self) -> np.ndarray:
        """Slow evaluations over the baseline's; NaN after a failure."""
        return np.where(self.success, self.slow_evals / self.slow_baseline, np.nan)

    @property
    def fast_cost_deviation(self) -> np.ndarray:
        """Fast evaluations over the baseline's; NaN after a failure."""
        return np.where(self.success, self.fast_evals / self.fast_baseline, np.nan)

    @property
    def objective(self) -> np.ndarray:
        """Each run's term of the objective, or `FAILURE`; sum it over the cases.

        The term is 10 slow_cost_deviation + fast_cost_deviation + 10 error_deviation^2.
        """
        cost = SLOW_WEIGHT * self.slow_cost_deviation + self.fast_cost_deviation
        term = cost + ERROR_WEIGHT * self.error_deviation**2
        return np.where(np.isfinite(term), term, FAILURE)


def in_double_precision(values: ArrayLike) -> np.ndarray:
    """Real values as float64, and complex ones as complex128."""
    array = np.asarray(values)
    return array.astype(np.result_type(array, np.float64))


def check_error_kind(kind: str) -> None:
    """Raise unless `kind` names an error measure."""
    if kind not in ERROR_KINDS:
        raise ValueError(f"{kind!r} is not an error measure; use one of {ERROR_KINDS}.")


def relative_error(ys: PyTree, reference: PyTree, kind: str = "spectral") -> np.ndarray:
    """The error of one solution, or of a batch of them, relative to the true one.

    Args:
        ys: States of shape (*batch, times, ...), or a pytree of such arrays.
        reference: The true states, of shape (times, ...) and the same structure.
        kind: "spectral" divides the spectral norm of the matrix of errors by that of the
            matrix of true states, as the paper's code did. "pointwise" is the largest
            |error| / |state| over the times in the 2-norm, as the paper prints; it skips
            times at which the true state is zero.

    Returns:
        An array of shape `batch`, NaN for a solution that is not finite throughout.
    """
    check_error_kind(kind)
    errors, truth = _as_matrices(ys, reference)
    sizes = np.linalg.norm(truth, axis=-1)
    if not sizes.any():
        raise ValueError("reference is zero at every time, so no error is relative to it.")
    finite = np.isfinite(errors).all(axis=(-2, -1))
    errors = np.where(finite[..., None, None], errors, 0)
    if kind == "spectral":
        ratio = np.linalg.matrix_norm(errors, ord=2) / np.linalg.matrix_norm(truth, ord=2)
    else:
        ratio = np.max(np.linalg.norm(errors, axis=-1)[..., sizes > 0] / sizes[sizes > 0], axis=-1)
    return np.where(finite, ratio, np.nan)


def _as_matrices(ys: PyTree, reference: PyTree) -> tuple[np.ndarray, np.ndarray]:
    """The errors, of shape (*batch, times, size), and the true states, (times, size)."""
    errors = []
    truths = []

    def collect(true_leaf: ArrayLike, leaf: ArrayLike) -> None:
        y = np.asarray(leaf)
        truth = in_double_precision(true_leaf)
        if truth.ndim == 0 or y.shape[-truth.ndim :] != truth.shape:
            raise ValueError(
                f"ys has shape {y.shape} but reference has {truth.shape}; both need the same "
                "time axis and state, and only ys may have batch axes in front."
            )
        errors.append((y - truth).reshape(*y.shape[: -truth.ndim], len(truth), -1))
        truths.append(truth.reshape(len(truth), -1))

    jax.tree.map(collect, reference, ys)
    return np.concatenate(errors, axis=-1), np.concatenate(truths, axis=-1)
