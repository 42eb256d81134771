"""Fish and Reynolds' strategies for estimating the fast error of a slow step."""

from collections.abc import Callable
from typing import Literal, NamedTuple

from jax import Array


class Strategy(NamedTuple):
    """Where the errors come from, and how they make one estimate.

    "local" sums each leg's sub-step estimates. "stage" solves each leg again with the fast pair's
    embedded weights. "step" takes the whole step again with them.
    """

    source: Literal["local", "stage", "step"]
    aggregate: Callable[[Array, int], Array]  # from the errors and the table's stage count


def _mean(errors: Array, stages: int) -> Array:
    # As the paper's runs did, stages with no fast solve count as zeros.
    return errors.sum() / stages


def _max(errors: Array, stages: int) -> Array:
    return errors.max()


def _sum(errors: Array, stages: int) -> Array:
    return errors.sum()


STRATEGIES = {
    "FS": Strategy("step", _sum),
    "SA-mean": Strategy("stage", _mean),
    "SA-max": Strategy("stage", _max),
    "LASA-mean": Strategy("local", _mean),
    "LASA-max": Strategy("local", _max),
    "LASA-sum": Strategy("local", _sum),
}


def strategy(name: str) -> Strategy:
    """The strategy of this name; letter case is free."""
    for known, found in STRATEGIES.items():
        if isinstance(name, str) and name.lower() == known.lower():
            return found
    raise ValueError(f"Unknown `fast_error` {name!r}. Choose from: {', '.join(STRATEGIES)}.")
