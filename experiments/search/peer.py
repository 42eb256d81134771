"""A model as SciPy solves it. The solve starts again at each stop, impulse and reset."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy.integrate import solve_ivp

from experiments.search.family import Model, Outcome, Trigger
from experiments.search.pieces import Piece, Unfinished, follow

METHODS = ("RK45", "LSODA")
STIFF_METHODS = ("LSODA", "BDF", "Radau")
# A solve that needs more evaluations counts as failed. This many take a second or two.
MAX_EVALUATIONS = 50_000


def outcome(model: Model, method: str, rtol: float, atol: float) -> Outcome | None:
    """SciPy's outcome, or None if it fails."""
    budget = iter(range(MAX_EVALUATIONS))
    flow = partial(_piece, model=model, budget=budget, method=method, rtol=rtol, atol=atol)
    try:
        with np.errstate(all="ignore"):  # A rejected step may overflow.
            return follow(model, flow)
    except Unfinished:
        return None


def _piece(
    start: float,
    limit: float,
    y: np.ndarray,
    *,
    model: Model,
    budget: Iterator[int],
    method: str,
    rtol: float,
    atol: float,
) -> Piece:
    if limit - start < 100 * np.spacing(limit):  # Two stops differ only by rounding.
        return Piece(limit, lambda t: y)
    # f is evaluated on this piece's side of a jump at either end.
    earliest = np.nextafter(start, limit)
    latest = np.nextafter(limit, start)

    def f(t: float, y: np.ndarray) -> np.ndarray:
        if next(budget, None) is None:
            raise Unfinished(f"{method} ran out of evaluations at t = {t}.")
        return _slope(model, min(max(t, earliest), latest), y)

    events = [_terminal(event, model) for event in model.events]
    try:
        solved = solve_ivp(
            f,
            (start, limit),
            y,
            method=method,
            rtol=rtol,
            atol=atol,
            events=events or None,
            dense_output=True,
        )
    except ValueError as error:  # It met a NaN in a Jacobian, or lost the bracket of an event.
        raise Unfinished(str(error)) from error
    if not solved.success or not np.isfinite(solved.y).all():
        raise Unfinished(solved.message)
    fired = [index for index, times in enumerate(solved.t_events or ()) if len(times)]
    return Piece(
        end=solved.t[-1],
        state_at=lambda t: _clipped(model, solved.sol(t)),
        event=fired[0] if fired else None,
    )


def _clipped(model: Model, y: np.ndarray) -> np.ndarray:
    return y if model.nonnegative is None else np.where(model.nonnegative, np.maximum(y, 0), y)


def _slope(model: Model, t: float, y: np.ndarray) -> np.ndarray:
    """SciPy has no sign constraint, so an entry at zero is held there by its slope."""
    y = _clipped(model, y)
    slope = np.asarray(model.f_slow(t, y, model.args)) + np.asarray(model.f_fast(t, y, model.args))
    if model.nonnegative is None:
        return slope
    return np.where(model.nonnegative & (y == 0), np.maximum(slope, 0), slope)


def _terminal(event: Trigger, model: Model) -> Callable[[float, np.ndarray], float]:
    def condition(t: float, y: np.ndarray) -> float:
        return float(event.condition(t, y, model.args))

    vars(condition).update(terminal=True, direction=1)
    return condition
