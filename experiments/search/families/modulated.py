"""A costly part that is no term of a sum: it sets a frequency, and the target of a stiff entry.

It reads a drug, which is given in two doses, and an oscillator's energy. It may have a kink, and it
may ripple quickly, which makes it a bad part to treat as slow. The answers are in closed form.
"""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from experiments.search.family import (
    STIFF,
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
from experiments.search.pieces import Piece, follow


class Modulation(NamedTuple):
    """The numbers of one problem. Rates are per span."""

    ts: np.ndarray
    start: np.ndarray
    frequency: float
    damping: float
    elimination: float
    relaxation: float
    drug_effect: float
    drug_threshold: float  # The drug has no effect on the frequency below this level.
    energy_effect: float
    ripple: float
    ripple_frequency: float
    dose_times: np.ndarray
    dose: float


class Modulated(Family[Modulation]):
    """The state is the oscillator's position and velocity, the drug, and the stiff follower."""

    name = "modulated"
    parameters = ("start", "elimination", "drug effect", "damping", "dose times")

    def draw(self, rng: np.random.Generator) -> Modulation:
        span = decades(rng, -2, 3)
        drug = chance(rng, 0.8) * rng.uniform(0.5, 2)
        return Modulation(
            ts=span * save_fractions(rng),
            start=np.array([*rng.uniform(0.3, 1, 2), drug, chance(rng, 0.5) * drug**2]),
            frequency=decades(rng, 0.5, 2.3),
            damping=decades(rng, -2, 0.3),
            elimination=decades(rng, -1, 1.3),
            relaxation=decades(rng, -1, 5),
            drug_effect=decades(rng, -2, -0.3),
            drug_threshold=chance(rng, 0.5) * rng.uniform(0.1, 1),
            energy_effect=chance(rng, 0.5) * decades(rng, -2, -0.7),
            ripple=chance(rng, 0.4) * decades(rng, -4, -0.5),
            ripple_frequency=decades(rng, 1, 3),
            dose_times=span * (rng.random(2) if chance(rng, 0.6) else -np.ones(2)),
            dose=decades(rng, -2, 0),
        )

    def model(self, xp: ModuleType, numbers: Modulation, costly: Wrapper = unwrapped) -> Model:
        @costly
        def response(t: float, y: np.ndarray, p: Modulation) -> np.ndarray:
            position, velocity, drug, _ = y
            speed_up = (
                p.drug_effect * xp.maximum(drug - p.drug_threshold, 0)
                + p.energy_effect * (position**2 + velocity**2)
                + p.ripple * xp.sin(p.ripple_frequency * t / p.ts[-1]) ** 2
            )
            return xp.array([speed_up, drug**2])

        def f_slow(t: float, y: np.ndarray, p: Modulation) -> np.ndarray:
            return xp.array([0, 0, -p.elimination * y[2] / p.ts[-1], 0])

        def f_fast(t: float, y: np.ndarray, p: Modulation) -> np.ndarray:
            position, velocity, _, follower = y
            speed_up, target = response(t, y, p)
            frequency = p.frequency * (1 + speed_up)
            slope = [
                -frequency * velocity - p.damping * position,
                frequency * position - p.damping * velocity,
                0,
                p.relaxation * (target - follower),
            ]
            return xp.array(slope) / p.ts[-1]

        def give_dose(i: int, t: float, y: np.ndarray, p: Modulation) -> np.ndarray:
            return y + xp.array([0, 0, p.dose, 0])

        return Model(
            f_slow=f_slow,
            f_fast=f_fast,
            y0=numbers.start,
            ts=numbers.ts,
            args=numbers,
            impulses=Kicks(numbers.dose_times, give_dose),
        )

    def truth(self, numbers: Modulation) -> Outcome:
        span = numbers.ts[-1]

        def flow(start: float, limit: float, y: np.ndarray) -> Piece:
            return Piece(limit, lambda t: _later(numbers, y, start / span, (t - start) / span))

        return follow(self.model(np, numbers), flow)

    def is_stiff(self, numbers: Modulation) -> bool:
        return numbers.relaxation > STIFF

    def moved(self, numbers: Modulation, by: np.ndarray) -> Modulation:
        start, elimination, drug_effect, damping, dose_times = by
        return numbers._replace(
            start=numbers.start * (1 + start),
            elimination=numbers.elimination * (1 + elimination),
            drug_effect=numbers.drug_effect * (1 + drug_effect),
            damping=numbers.damping * (1 + damping),
            dose_times=numbers.dose_times + numbers.ts[-1] * dose_times,
        )


def _later(p: Modulation, y: np.ndarray, s: float, age: float) -> np.ndarray:
    """The state at s + age, if it is y at s and no dose comes in between."""

    def integral_of_decay(rate: float, length: float) -> float:
        return -np.expm1(-rate * length) / rate

    position, velocity, drug, follower = y
    if drug <= p.drug_threshold:
        active = 0.0
    elif drug * np.exp(-p.elimination * age) >= p.drug_threshold:
        active = age
    else:
        active = np.log(drug / p.drug_threshold) / p.elimination
    exposure = drug * integral_of_decay(p.elimination, active) - p.drug_threshold * active
    energy = (position**2 + velocity**2) * integral_of_decay(2 * p.damping, age)
    doubled = 2 * p.ripple_frequency
    ripple = age / 2 - (np.sin(doubled * (s + age)) - np.sin(doubled * s)) / (2 * doubled)
    clock = age + p.drug_effect * exposure + p.energy_effect * energy + p.ripple * ripple
    oscillator = (position + 1j * velocity) * np.exp(1j * p.frequency * clock - p.damping * age)
    target_decay = np.exp(-2 * p.elimination * age)
    memory = np.exp(-p.relaxation * age)
    followed = p.relaxation * (target_decay - memory) / (p.relaxation - 2 * p.elimination)
    return np.array(
        [
            oscillator.real,
            oscillator.imag,
            drug * np.exp(-p.elimination * age),
            follower * memory + drug**2 * followed,
        ]
    )
