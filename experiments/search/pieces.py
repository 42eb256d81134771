"""Join smooth pieces of a solution across stops, impulses and events, by the manual's rules.

The closed forms and SciPy both supply such pieces. No code of mrijax's has a part in this.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from experiments.search.family import Model, Outcome

# Far more than any family needs, unless its events pile up.
MAX_PIECES = 2000


class Piece(NamedTuple):
    """A smooth part of a solution."""

    end: float
    state_at: Callable[[float], np.ndarray]
    event: int | None = None  # The position of the event that ends it, if one does.


# From (start, limit, y) to a piece that ends at `limit` or before. f is smooth in between.
Flow: TypeAlias = Callable[[float, float, np.ndarray], Piece]


class Unfinished(Exception):
    """The solution could not be followed to its end."""


def follow(model: Model, flow: Flow) -> Outcome:
    """The outcome of a model whose saves rise."""
    t = model.ts[0]
    y, ended = _after_impulses(model, t, model.y0)
    ys = np.tile(y, (len(model.ts), 1))
    corners = _corners(model)
    for _ in range(MAX_PIECES):
        ys[model.ts >= t] = y
        if ended or t >= model.ts[-1]:
            return Outcome(ys, t)
        piece = flow(t, corners[corners > t].min(), y)
        for save in np.flatnonzero((model.ts > t) & (model.ts < piece.end)):
            ys[save] = piece.state_at(model.ts[save])
        t = piece.end
        y = piece.state_at(t)
        if piece.event is not None:
            y, ended = _after_events(model, [piece.event], t, y)
        if not ended:
            y, ended = _after_impulses(model, t, y)
    raise Unfinished(f"{MAX_PIECES} pieces reached only t = {t}.")


def _corners(model: Model) -> np.ndarray:
    """The times at which a piece must end."""
    corners = [model.ts[-1:]]
    if model.stops is not None:
        corners.append(model.stops)
    if model.impulses is not None:
        corners.append(model.impulses.times)
    return np.concatenate(corners)


def _after_impulses(model: Model, t: float, y: np.ndarray) -> tuple[np.ndarray, bool]:
    """The state after the impulses at t, and whether they set off an event that ends the solve."""
    if model.impulses is None:
        return y, False
    for index in np.flatnonzero(model.impulses.times == t):
        kicked = model.impulses.apply(index, t, y, model.args)
        y, ended = _after_events(model, _crossed(model, t, before=y, after=kicked), t, kicked)
        if ended:
            return y, True
    return y, False


def _after_events(
    model: Model, fired: list[int], t: float, y: np.ndarray
) -> tuple[np.ndarray, bool]:
    """The state after some events that fire together, and whether the solve ends there."""
    if not fired:
        return y, False
    resets = [model.events[index].reset for index in fired]
    after = y
    for reset in filter(None, resets):
        after = reset(t, after, model.args)
    if None in resets:
        return after, True
    set_off = [index for index in _crossed(model, t, before=y, after=after) if index not in fired]
    return _after_events(model, set_off, t, after)


def _crossed(model: Model, t: float, before: np.ndarray, after: np.ndarray) -> list[int]:
    """The events whose conditions a jump of the state has carried across zero."""
    return [
        index
        for index, event in enumerate(model.events)
        if event.condition(t, before, model.args) < 0 <= event.condition(t, after, model.args)
    ]
