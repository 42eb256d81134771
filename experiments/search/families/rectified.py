"""A bad split: the slow term gathers some function of a steady fast oscillation.

The function is a rectifier, a power or a steep sigmoid, so its mean is not that of a few samples.
The answers come from quadrature over one period, and over what is left of the last.
"""

from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple

import numpy as np

from experiments.search.family import (
    Family,
    Kicks,
    Model,
    Outcome,
    Wrapper,
    chance,
    decades,
    save_fractions,
    unwrapped,
)

# The midpoint rule has an error of about 1e-7 on a kink with this many points to a period.
_MIDPOINTS = (np.arange(8000) + 0.5) / 8000

# Each takes NumPy or jax.numpy, the oscillation scaled to amplitude 1, and a level from 0 to 0.9.
_RESPONSES: tuple[Callable[[ModuleType, np.ndarray, float], np.ndarray], ...] = (
    lambda xp, u, level: xp.maximum(u - level, 0) ** 2 / (1 - level) ** 2,
    lambda xp, u, level: xp.maximum(u - level, 0) / (1 - level),
    lambda xp, u, level: xp.abs(u - level),
    lambda xp, u, level: u**2,
    lambda xp, u, level: u**8,
    lambda xp, u, level: xp.exp((1 + 30 * level) * (u - 1)),
    lambda xp, u, level: (1 + xp.tanh(20 * (u - level))) / 2,
)


class Rectifier(NamedTuple):
    """The numbers of one problem. Rates are per span."""

    ts: np.ndarray
    frequency: float
    amplitude: float
    phase: float
    onset: float  # The part of the span after which the oscillator is struck.
    response: int  # A position in `_RESPONSES`.
    level: float
    weight: float
    background: float
    leak: float
    start: float


@dataclass(frozen=True)
class Rectified(Family[Rectifier]):
    """The state is the oscillator's position and velocity, and the amount gathered."""

    name: str
    # The oscillator is at rest until an impulse, and its frequency depends on its energy.
    struck: bool = False

    parameters = ("frequency", "level", "leak")

    def draw(self, rng: np.random.Generator) -> Rectifier:
        periods = decades(rng, 0.5, 2.3)
        weight = decades(rng, -2, 2)
        return Rectifier(
            ts=decades(rng, -3, 3) * save_fractions(rng),
            frequency=2 * np.pi * (np.ceil(periods) if chance(rng, 0.2) else periods),
            amplitude=decades(rng, -1, 2),
            phase=rng.uniform(0, 2 * np.pi) if chance(rng, 0.5) else np.pi / 2 * rng.integers(4),
            onset=self.struck * chance(rng, 0.7) * rng.uniform(0, 0.8),
            response=int(rng.integers(len(_RESPONSES))),
            level=chance(rng, 0.6) * rng.uniform(0, 0.9),
            weight=weight,
            background=chance(rng, 0.4) * weight * decades(rng, -1, 1.5),
            leak=chance(rng, 0.5) * decades(rng, -1, 1),
            start=chance(rng, 0.5) * weight * rng.random(),
        )

    def model(self, xp: ModuleType, numbers: Rectifier, costly: Wrapper = unwrapped) -> Model:
        def f_slow(t: float, y: np.ndarray, p: Rectifier) -> np.ndarray:
            return xp.array([0, 0, _supply(xp, y[0] / p.amplitude, p) / p.ts[-1]])

        def f_fast(t: float, y: np.ndarray, p: Rectifier) -> np.ndarray:
            position, velocity, gathered = y
            frequency = p.frequency
            if self.struck:
                energy = (position**2 + velocity**2) / p.amplitude**2
                frequency = frequency * (0.99 + 0.01 * energy)
            slope = xp.array([frequency * velocity, -frequency * position, -p.leak * gathered])
            return slope / p.ts[-1]

        def strike(i: int, t: float, y: np.ndarray, p: Rectifier) -> np.ndarray:
            return y + p.amplitude * xp.array([xp.sin(p.phase), xp.cos(p.phase), 0])

        at_rest = xp.array([0, 0, numbers.start])
        strikes = Kicks(xp.array([numbers.onset * numbers.ts[-1]]), strike)
        return Model(
            f_slow=costly(f_slow),
            f_fast=f_fast,
            y0=at_rest if self.struck else strike(0, 0.0, at_rest, numbers),
            ts=numbers.ts,
            args=numbers,
            impulses=strikes if self.struck else None,
        )

    def truth(self, numbers: Rectifier) -> Outcome:
        at_save = {t: _state(numbers, t / numbers.ts[-1]) for t in set(numbers.ts)}
        return Outcome(np.array([at_save[t] for t in numbers.ts]), numbers.ts[-1])

    def moved(self, numbers: Rectifier, by: np.ndarray) -> Rectifier:
        frequency, level, leak = by
        return numbers._replace(
            frequency=numbers.frequency + frequency,
            level=numbers.level + level / 10,
            leak=numbers.leak + leak,
        )


def _supply(xp: ModuleType, u: np.ndarray, p: Rectifier) -> np.ndarray:
    if xp is np:
        return p.background + p.weight * _RESPONSES[p.response](xp, u, p.level)
    chosen = [p.response == index for index in range(len(_RESPONSES))]
    values = [response(xp, u, p.level) for response in _RESPONSES]
    return p.background + p.weight * xp.select(chosen, values)


def _state(p: Rectifier, s: float) -> np.ndarray:
    def gathered_over(length: float, swing: float) -> float:
        """From nothing, over a time that begins at the oscillator's first phase."""
        ages = length * _MIDPOINTS
        supply = _supply(np, swing * np.sin(p.frequency * ages + p.phase), p)
        return length * np.mean(supply * np.exp(-p.leak * (length - ages)))

    quiet = min(s, p.onset)
    swinging = s - quiet
    period = 2 * np.pi / p.frequency
    periods, rest = divmod(swinging, period)
    period_ages = rest + period * np.arange(periods)
    gathered = (
        p.start * np.exp(-p.leak * s)
        + gathered_over(quiet, swing=0) * np.exp(-p.leak * swinging)
        + gathered_over(period, swing=1) * np.exp(-p.leak * period_ages).sum()
        + gathered_over(rest, swing=1)
    )
    angle = p.frequency * swinging + p.phase
    amplitude = p.amplitude * (s >= p.onset)
    return np.array([amplitude * np.sin(angle), amplitude * np.cos(angle), gathered])
