"""An exponential neuron, v' = gain exp(v) + current, which is reset just short of its blow-up.

The spikes are far apart, but the steps before each become very short. The answers are in closed
form, since exp(-v) obeys a linear equation.
"""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from experiments.search.family import (
    Family,
    Model,
    Outcome,
    Trigger,
    Wrapper,
    chance,
    decades,
    save_fractions,
    unwrapped,
)
from experiments.search.pieces import Piece, follow


class Neuron(NamedTuple):
    """The numbers of one problem."""

    ts: np.ndarray
    gain: float
    current: float
    rest: float
    peak: float
    fast_share: float  # The part of the current that is in the fast term.


class Spiking(Family[Neuron]):
    """The state is the voltage, and the sum of the times of the spikes so far."""

    name = "spiking"

    def draw(self, rng: np.random.Generator) -> Neuron:
        gain = decades(rng, -2, 3)
        current = gain * decades(rng, -1, 1)
        rest = rng.uniform(-8, -1)
        period = np.log1p(current / gain * np.exp(-rest)) / current
        return Neuron(
            ts=period * decades(rng, 0.2, 1.1) * save_fractions(rng),
            gain=gain,
            current=current,
            rest=rest,
            peak=rng.uniform(2, 25),
            fast_share=chance(rng, 0.5),
        )

    def model(self, xp: ModuleType, numbers: Neuron, costly: Wrapper = unwrapped) -> Model:
        def f_slow(t: float, y: np.ndarray, p: Neuron) -> np.ndarray:
            return xp.array([(1 - p.fast_share) * p.current, 0])

        def f_fast(t: float, y: np.ndarray, p: Neuron) -> np.ndarray:
            return xp.array([p.gain * xp.exp(y[0]) + p.fast_share * p.current, 0])

        def above_peak(t: float, y: np.ndarray, p: Neuron) -> np.ndarray:
            return y[0] - p.peak

        def reset(t: float, y: np.ndarray, p: Neuron) -> np.ndarray:
            return xp.array([p.rest, y[1] + t / p.ts[-1]])

        return Model(
            f_slow=costly(f_slow),
            f_fast=f_fast,
            y0=xp.array([numbers.rest, 0]),
            ts=numbers.ts,
            args=numbers,
            events=(Trigger(above_peak, reset=reset),),
        )

    def truth(self, numbers: Neuron) -> Outcome:
        offset = numbers.gain / numbers.current

        def flow(start: float, limit: float, y: np.ndarray) -> Piece:
            # exp(-v) + offset decays at the rate `current`.
            first = np.exp(-y[0]) + offset
            spike = start + np.log(first / (np.exp(-numbers.peak) + offset)) / numbers.current

            def state_at(t: float) -> np.ndarray:
                decayed = first * np.exp(-numbers.current * (t - start))
                return np.array([-np.log(max(decayed - offset, np.exp(-numbers.peak))), y[1]])

            return Piece(spike, state_at, event=0) if spike < limit else Piece(limit, state_at)

        return follow(self.model(np, numbers), flow)
