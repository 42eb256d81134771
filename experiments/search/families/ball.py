"""A ball that bounces on a floor at any height, which may rise or sink, and is kicked once.

Its bounces often pile up. The right result is then `EVENTS_PILED_UP`, or a ball that rests on the
floor. The answers are parabolas.
"""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from experiments.search.family import (
    Family,
    Kicks,
    Model,
    Outcome,
    Trigger,
    Wrapper,
    chance,
    decades,
    save_fractions,
    sign,
    unwrapped,
)
from experiments.search.pieces import Piece, follow

# The true ball counts as at rest once a bounce is slower than this part of its first.
_AT_REST = 1e-6


class Drop(NamedTuple):
    """The numbers of one problem."""

    ts: np.ndarray
    gravity: float
    height: float  # Above the floor, at the start.
    floor: float
    floor_speed: float
    restitution: float
    kick_time: float
    kick: float
    fast_share: float  # The part of gravity that is in the fast term.


class Ball(Family[Drop]):
    """The state is the height and the velocity."""

    name = "ball"
    parameters = ("gravity", "height", "restitution", "kick time")

    def draw(self, rng: np.random.Generator) -> Drop:
        gravity = decades(rng, -1, 2)
        height = decades(rng, -2, 2)
        restitution = decades(rng, -2.5, 0) if chance(rng, 0.5) else rng.uniform(0.3, 0.95)
        restitution = min(restitution, 0.95)
        fall_time = np.sqrt(2 * height / gravity)
        pile_up_time = fall_time * (1 + restitution) / (1 - restitution)
        span = pile_up_time * (rng.uniform(0.3, 1) if chance(rng, 0.6) else decades(rng, 0, 1))
        origin = chance(rng, 0.3) * span * rng.uniform(-10, 10)
        return Drop(
            ts=origin + span * save_fractions(rng),
            gravity=gravity,
            height=height,
            floor=chance(rng, 0.8) * sign(rng) * height * decades(rng, -2, 2),
            floor_speed=chance(rng, 0.3) * rng.uniform(-1, 1) * height / fall_time,
            restitution=restitution,
            kick_time=origin + span * (rng.random() if chance(rng, 0.3) else -1),
            kick=rng.uniform(0.1, 1) * gravity * fall_time,
            fast_share=chance(rng, 0.5),
        )

    def model(self, xp: ModuleType, numbers: Drop, costly: Wrapper = unwrapped) -> Model:
        def f_slow(t: float, y: np.ndarray, p: Drop) -> np.ndarray:
            return xp.array([0, (p.fast_share - 1) * p.gravity])

        def f_fast(t: float, y: np.ndarray, p: Drop) -> np.ndarray:
            return xp.array([y[1], -p.fast_share * p.gravity])

        def depth(t: float, y: np.ndarray, p: Drop) -> np.ndarray:
            return _floor(t, p) - y[0]

        def bounce(t: float, y: np.ndarray, p: Drop) -> np.ndarray:
            return xp.array([y[0], p.floor_speed - p.restitution * (y[1] - p.floor_speed)])

        def kick(i: int, t: float, y: np.ndarray, p: Drop) -> np.ndarray:
            return xp.array([y[0], y[1] + p.kick])

        return Model(
            f_slow=costly(f_slow),
            f_fast=f_fast,
            y0=xp.array([numbers.floor + numbers.height, numbers.floor_speed]),
            ts=numbers.ts,
            args=numbers,
            impulses=Kicks(xp.array([numbers.kick_time]), kick),
            events=(Trigger(depth, reset=bounce),),
        )

    def truth(self, numbers: Drop) -> Outcome:
        return self._followed(numbers)[0]

    def piles_up(self, numbers: Drop) -> bool:
        return self._followed(numbers)[1]

    def has_derivative(self, numbers: Drop) -> bool:
        return not self.piles_up(numbers)

    def moved(self, numbers: Drop, by: np.ndarray) -> Drop:
        gravity, height, restitution, kick_time = by
        return numbers._replace(
            gravity=numbers.gravity * (1 + gravity),
            height=numbers.height * (1 + height),
            restitution=numbers.restitution * (1 + restitution),
            kick_time=numbers.kick_time + (numbers.ts[-1] - numbers.ts[0]) * kick_time,
        )

    def _followed(self, p: Drop) -> tuple[Outcome, bool]:
        """The outcome, and whether the ball came to rest on the way."""
        rested = False

        def flow(start: float, limit: float, y: np.ndarray) -> Piece:
            nonlocal rested
            height = y[0] - _floor(start, p)
            speed = y[1] - p.floor_speed
            impact_speed = np.sqrt(max(speed**2 + 2 * p.gravity * height, 0))
            if impact_speed < _AT_REST * np.sqrt(2 * p.gravity * p.height):
                rested = True
                return Piece(limit, lambda t: np.array([_floor(t, p), p.floor_speed]))
            impact = start + (speed + impact_speed) / p.gravity

            def state_at(t: float) -> np.ndarray:
                if t == impact:  # Rounding must not feed the next bounce.
                    return np.array([_floor(t, p), p.floor_speed - impact_speed])
                age = t - start
                return np.array([y[0] + age * (y[1] - p.gravity * age / 2), y[1] - p.gravity * age])

            return Piece(impact, state_at, event=0) if impact < limit else Piece(limit, state_at)

        outcome = follow(self.model(np, p), flow)
        return outcome, rested


def _floor(t: float, p: Drop) -> float:
    return p.floor + p.floor_speed * (t - p.ts[0])
