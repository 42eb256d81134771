"""A chain reaction whose radicals start at zero or far below `atol`, and then take off.

Fuel turns into radicals by slow initiation, by autocatalysis, or by branching through a second
radical. Radicals are lost or recombine, the product may heat the mixture, and the root of a
catalyst, which may be absent, speeds the growth. The answers come from LSODA, at a tolerance that
resolves the smallest seed.
"""

from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple

import numpy as np
from scipy.integrate import odeint

from experiments.search.family import (
    STIFF,
    Family,
    Model,
    Outcome,
    Wrapper,
    chance,
    decades,
    unwrapped,
)

_TRUE_RTOL = 1e-10


class Mixture(NamedTuple):
    """The numbers of one problem. The rates are per unit of time."""

    ts: np.ndarray
    growth: float
    branching_share: float  # The part of the growth that goes through the second radical.
    conversion: float  # From the second radical back to the first.
    initiation: float
    seed: float  # The first radical at the start.
    loss: float
    recombination: float
    heating: float
    catalyst: float
    fast_share: float  # The part of the initiation that is in the fast term.


@dataclass(frozen=True)
class Ignition(Family[Mixture]):
    """The state is the fuel, two radicals, the product and the catalyst."""

    name: str
    nonnegative: bool = False

    def draw(self, rng: np.random.Generator) -> Mixture:
        span = decades(rng, -3, 5)
        e_foldings = decades(rng, 1.5, 9)
        growth = e_foldings / span
        trace = decades(rng, -12, -2)
        seeded = chance(rng, 0.3)
        early_saves = np.sort(e_foldings ** -rng.random(3)) if chance(rng, 0.7) else np.ones(3)
        return Mixture(
            ts=span * np.array([0, *early_saves, 1]),
            growth=growth,
            branching_share=chance(rng, 0.5),
            conversion=growth * decades(rng, -1, 3),
            initiation=(1 - seeded) * trace * growth,
            seed=seeded * trace,
            loss=chance(rng, 0.4) * growth * decades(rng, -4, -0.3),
            recombination=chance(rng, 0.4) * growth * decades(rng, -3, 1),
            heating=chance(rng, 0.3) * rng.uniform(0, 5),
            catalyst=chance(rng, 0.9) * rng.uniform(0.1, 1),
            fast_share=chance(rng, 0.7),
        )

    def model(self, xp: ModuleType, numbers: Mixture, costly: Wrapper = unwrapped) -> Model:
        def f_slow(t: float, y: np.ndarray, p: Mixture) -> np.ndarray:
            initiated = (1 - p.fast_share) * p.initiation * y[0]
            return xp.array([-initiated, initiated, 0, 0, 0])

        def f_fast(t: float, y: np.ndarray, p: Mixture) -> np.ndarray:
            return _reactions(xp, y, p)

        return Model(
            f_slow=costly(f_slow),
            f_fast=f_fast,
            y0=xp.array([1, numbers.seed, 0, 0, numbers.catalyst]),
            ts=numbers.ts,
            args=numbers,
            nonnegative=np.ones(5, bool) if self.nonnegative else None,
        )

    def truth(self, numbers: Mixture) -> Outcome:
        unsplit = numbers._replace(fast_share=1.0)
        trace = numbers.seed + numbers.initiation / numbers.growth
        radical_atol = 1e-10 * trace

        def f(y: np.ndarray, t: float) -> np.ndarray:
            # Rounding in LSODA's linear algebra may take an absent catalyst below zero.
            return _reactions(np, [*y[:-1].tolist(), abs(y[-1])], unsplit)

        ys, report = odeint(
            f,
            self.model(np, numbers).y0,
            numbers.ts,
            rtol=_TRUE_RTOL,
            atol=[1e-14, radical_atol, radical_atol, 1e-14, 1e-14],
            mxstep=50_000,
            full_output=True,
        )
        if report["message"] != "Integration successful.":
            raise RuntimeError(f"LSODA found no answer for {numbers}: {report['message']}")
        return Outcome(ys, numbers.ts[-1])

    def is_stiff(self, numbers: Mixture) -> bool:
        return max(numbers.growth, numbers.conversion) * numbers.ts[-1] > STIFF


def _reactions(xp: ModuleType, y: np.ndarray | list[float], p: Mixture) -> np.ndarray:
    fuel, radical, second_radical, product, catalyst = y
    speed = p.growth * xp.exp(p.heating * product) * (1 + xp.sqrt(catalyst))
    attacks = speed * fuel * radical
    branched = p.branching_share * attacks
    initiated = p.fast_share * p.initiation * fuel
    converted = p.conversion * second_radical
    lost = (p.loss + p.recombination * radical) * radical
    return xp.array(
        [
            -initiated - attacks,
            initiated + attacks - 2 * branched + converted - lost,
            2 * branched - converted,
            lost,
            -catalyst * fuel / p.ts[-1],
        ]
    )
