"""A linear system in which infusions, impulses, events and a sign constraint meet.

The state is a pair, a store and a threshold. The pair oscillates, grows or is stiff. It fills and
drains the store, which may be stiff too, and may be held at zero. One event resets the state and
raises the threshold, and another ends the solve. In units of the span and the scale,

    x' = (slow + fast) x + source + wave cos(frequency s + phase) + infusions(s).

Times are often drawn from a grid of tenths, so that stops, impulses, saves and the start coincide,
exactly or to rounding. The answers come from the eigenvectors, piece by piece.
"""

from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from experiments.search.family import (
    STIFF,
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

_STORE = 2
_THRESHOLD = 3
_SIZE = 4
_OUT_OF_REACH = 1e6  # A level that no solution comes near.
# The true solution is searched for crossings at this many times in each period, and at the peaks of
# the parabolas through them. A crossing is then missed only if it is shallower than about 1e-6.
_SAMPLES_PER_PERIOD = 32
_PERIODS_PER_PIECE = 6
# The store counts as empty below minus this, so that rounding cannot empty it as it leaves zero.
_ROUNDING = 1e-11


class Switching(NamedTuple):
    """The numbers of one problem. Times are in the units of t, and the rest in those of s and x."""

    span: float
    scale: float
    ts: np.ndarray
    start: np.ndarray
    slow: np.ndarray
    pair: np.ndarray  # The fast matrix of the pair.
    leak: float  # The fast rate at which the store drains.
    coupling: float  # How strongly the pair's first entry fills the store.
    source: np.ndarray
    wave: np.ndarray
    frequency: float
    phase: float
    fast_share: float  # The part of the coupling, the wave and the infusions in the fast term.
    lag: float  # It delays the infusions and the impulses alike.
    infusion_starts: np.ndarray
    infusion_length: float
    infusions: np.ndarray  # A row for each.
    impulse_times: np.ndarray
    impulse_factors: np.ndarray
    impulse_amounts: np.ndarray
    reset_weights: np.ndarray  # The reset fires when this sum of x rises through the threshold.
    reset_level: float
    reset_factors: np.ndarray
    reset_amounts: np.ndarray
    end_weights: np.ndarray  # The solve ends when this sum, times a cosine, rises through a level.
    end_frequency: float
    end_level: float


@dataclass(frozen=True)
class Switched(Family[Switching]):
    """The fields are what a compiled program is specific to."""

    name: str
    linear: bool = False  # The fast term is one that can be solved exactly.
    warped: bool = False  # The state is asinh(x), which makes both terms nonlinear.
    events: bool = False
    nonnegative: bool = False

    parameters = ("lag", "length", "infusion", "impulse", "source", "start", "rate", "levels")

    def draw(self, rng: np.random.Generator) -> Switching:
        span = decades(rng, -2, 3)
        origin = span * chance(rng, 0.3) * rng.uniform(-3, 3)
        on_grid = chance(rng, 0.7)

        def fractions(count: int) -> np.ndarray:
            return rng.integers(0, 7, count) / 10 if on_grid else rng.uniform(-0.05, 0.9, count)

        pair, swing = _pair(rng)
        leak = chance(rng, 0.5) * decades(rng, -1, 5)
        frequency = decades(rng, 0.5, 2.4)
        store = np.eye(_SIZE)[_STORE]
        moving = np.array([1.0, 1, 1, 0])
        length = rng.integers(1, 4) / 10 if on_grid else decades(rng, -3, -0.5)
        starts = fractions(2)
        if chance(rng, 0.4):
            starts[1] = starts[0] + length
        saves = save_fractions(rng)
        if chance(rng, 0.3):
            saves[1:-1] = np.sort(rng.integers(0, 11, 3)) / 10
        dosed = chance(rng, 0.6 if self.events or self.nonnegative else 1)
        # Times before the start take the infusions and the impulses out of the problem.
        first_time = origin if dosed else origin - 2 * span
        swung_by_wave = chance(rng, 0.5)
        numbers = Switching(
            span=span,
            scale=decades(rng, -2, 3),
            ts=origin + span * saves,
            start=np.array([rng.uniform(0.5, 1), rng.uniform(-1, 1), rng.uniform(0, 2), 0])
            * np.array([1, 1, chance(rng, 0.8), 0]),
            slow=_slow_matrix(rng),
            pair=pair,
            leak=leak,
            coupling=(1 - swung_by_wave) * sign(rng) * rng.uniform(0.3, 1.5) * max(swing, leak),
            source=store * rng.uniform(-0.5, 3) * max(1, leak / 3),
            wave=swung_by_wave * store * rng.uniform(0.3, 1.5) * max(frequency, leak),
            frequency=frequency,
            phase=rng.uniform(0, 2 * np.pi) if chance(rng, 0.5) else np.pi / 2,
            fast_share=0.0 if self.linear else chance(rng, 0.8),
            lag=span * chance(rng, 0.4) * rng.uniform(0, 0.1),
            infusion_starts=first_time + span * starts,
            infusion_length=span * length,
            infusions=np.eye(_SIZE)[rng.integers(0, 3, 2)] * rng.uniform(0.2, 1) / length,
            impulse_times=first_time + span * fractions(2),
            impulse_factors=1 - chance(rng, 0.3) * rng.random((2, _SIZE)) * moving[None],
            impulse_amounts=np.eye(_SIZE)[rng.integers(0, 3, 2)] * rng.uniform(0.1, 1),
            reset_weights=sign(rng) * np.eye(_SIZE)[rng.integers(3)],
            reset_level=_OUT_OF_REACH,
            reset_factors=1 - chance(rng, 0.8) * rng.random(_SIZE) * moving,
            reset_amounts=np.zeros(_SIZE),
            end_weights=sign(rng) * np.eye(_SIZE)[rng.integers(3)],
            end_frequency=chance(rng, 0.3) * decades(rng, 0.5, 2.5),
            end_level=_OUT_OF_REACH,
        )
        if not self.events:
            return numbers
        if chance(rng, 0.4):
            # Nothing slow then follows the pair, so slow steps may span many of its periods,
            # while it grows towards the levels.
            numbers = numbers._replace(
                slow=0 * numbers.slow,
                coupling=0.0,
                wave=0 * numbers.wave,
                pair=_oscillator(decades(rng, 1.5, 3.2), growth=rng.uniform(0.5, 4)),
                reset_weights=sign(rng) * np.eye(_SIZE)[rng.integers(2)],
                end_weights=sign(rng) * np.eye(_SIZE)[rng.integers(2)],
            )
        return self._with_levels(rng, numbers)

    def _with_levels(self, rng: np.random.Generator, p: Switching) -> Switching:
        """Put the events' levels where a simpler solution, with no doses or events, meets them."""
        s = np.linspace(0, 1, 400)
        xs = _LinearSystem(p, held=False).solution(0, p.start, p.source)(s)
        if self.nonnegative:
            xs[_STORE] -= np.minimum(np.minimum.accumulate(xs[_STORE]), 0)

        def level_and_room(values: np.ndarray) -> tuple[float, float]:
            # The level stays clear of the start, and of zero, where a held store would rest on it.
            room = max(values.max() - values[0], 0.1)
            return values[0] + rng.uniform(0.1, 0.98) * room, room

        kind = rng.choice(["reset", "end", "both"])
        if kind != "end":
            level, room = level_and_room(p.reset_weights @ xs)
            rise = room * rng.uniform(0.05, 0.4)
            p = p._replace(reset_level=level, reset_amounts=rise * np.eye(_SIZE)[_THRESHOLD])
        if kind != "reset":
            level, _ = level_and_room(p.end_weights @ xs * np.cos(p.end_frequency * s))
            p = p._replace(end_level=level)
        return p

    def model(self, xp: ModuleType, numbers: Switching, costly: Wrapper = unwrapped) -> Model:
        store = np.eye(_SIZE)[_STORE]

        def drive(t: float, x: np.ndarray, p: Switching) -> np.ndarray:
            wave = p.wave * xp.cos(p.frequency * _fraction(t, p) + p.phase)
            return store * (p.coupling * x[0]) + wave + _inflow(xp, t, p)

        def f_slow(t: float, y: np.ndarray, p: Switching) -> np.ndarray:
            x = self._unwarped(xp, y, p)
            rate = p.slow @ x + p.source + (1 - p.fast_share) * drive(t, x, p)
            return self._slope(xp, y, rate, p)

        def f_fast(t: float, y: np.ndarray, p: Switching) -> np.ndarray:
            x = self._unwarped(xp, y, p)
            rate = xp.concatenate([p.pair @ x[:2], xp.array([-p.leak * x[_STORE], 0])])
            if not self.linear:
                rate = rate + p.fast_share * drive(t, x, p)
            return self._slope(xp, y, rate, p)

        def kick(i: int, t: float, y: np.ndarray, p: Switching) -> np.ndarray:
            x = p.impulse_factors[i] * self._unwarped(xp, y, p) + p.impulse_amounts[i]
            return self._warped(xp, x, p)

        def above_threshold(t: float, y: np.ndarray, p: Switching) -> np.ndarray:
            x = self._unwarped(xp, y, p)
            return p.reset_weights @ x - p.reset_level - x[_THRESHOLD]

        def reset(t: float, y: np.ndarray, p: Switching) -> np.ndarray:
            return self._warped(xp, p.reset_factors * self._unwarped(xp, y, p) + p.reset_amounts, p)

        def above_end_level(t: float, y: np.ndarray, p: Switching) -> np.ndarray:
            modulation = xp.cos(p.end_frequency * _fraction(t, p))
            return p.end_weights @ self._unwarped(xp, y, p) * modulation - p.end_level

        events = (
            Trigger(above_end_level),
            Trigger(above_threshold, reset=reset),
        )
        return Model(
            f_slow=costly(f_slow),
            f_fast=f_fast,
            y0=self._warped(xp, numbers.start, numbers),
            ts=numbers.ts,
            args=numbers,
            stops=xp.concatenate(_infusion_edges(numbers)),
            impulses=Kicks(numbers.impulse_times + numbers.lag, kick),
            events=events if self.events else (),
            nonnegative=store > 0 if self.nonnegative else None,
        )

    def truth(self, numbers: Switching) -> Outcome:
        model = self.model(np, numbers)
        free = _LinearSystem(numbers, held=False)
        held = _LinearSystem(numbers, held=True)

        def flow(start: float, limit: float, y: np.ndarray) -> Piece:
            return self._piece(model, numbers, free, held, start, limit, y)

        return follow(model, flow)

    def _piece(
        self,
        model: Model,
        p: Switching,
        free: "_LinearSystem",
        held: "_LinearSystem",
        start: float,
        limit: float,
        y: np.ndarray,
    ) -> Piece:
        """The solution up to the next event, or until the store runs empty or begins to fill."""
        s0 = _fraction(start, p)
        x0 = self._unwarped(np, y, p)
        source = p.source + _inflow(np, start, p)

        def filling(s: np.ndarray, x: np.ndarray) -> np.ndarray:
            wave = p.wave[_STORE] * np.cos(p.frequency * s + p.phase)
            return free.matrix[_STORE] @ x + source[_STORE] + wave

        is_held = self.nonnegative and x0[_STORE] <= 0 and filling(np.array(s0), x0) <= 0
        system = held if is_held else free
        solution = system.solution(s0, x0, source)

        def conditions(t: np.ndarray) -> np.ndarray:
            s = _fraction(t, p)
            x = solution(s)
            rows = [event.condition(t, self._warped(np, x, p), p) for event in model.events]
            if self.nonnegative:
                rows.append((filling(s, x) / free.fastest if is_held else -x[_STORE]) - _ROUNDING)
            return np.array(rows)

        def state_at(t: float) -> np.ndarray:
            x = solution(_fraction(np.array([t]), p))[:, 0]
            if self.nonnegative:
                x[_STORE] = max(x[_STORE], 0)
            return self._warped(np, x, p)

        if not (self.events or self.nonnegative):
            return Piece(limit, state_at)
        # A product of two oscillations is as quick as the sum of their frequencies.
        period = 2 * np.pi * p.span / (system.quickest + p.end_frequency)
        end = min(limit, start + _PERIODS_PER_PIECE * period)
        evenly = np.linspace(start, end, _PERIODS_PER_PIECE * _SAMPLES_PER_PERIOD)
        transient = start + p.span / free.fastest * 1.25 ** np.arange(-20, 20)
        time, row = _first_crossing(conditions, np.union1d(evenly, transient[transient < end]))
        is_event = row is not None and row < len(model.events)
        return Piece(time, state_at, event=row if is_event else None)

    def is_stiff(self, numbers: Switching) -> bool:
        return max(numbers.leak, -np.trace(numbers.pair)) > STIFF

    def moved(self, numbers: Switching, by: np.ndarray) -> Switching:
        lag, length, infusion, impulse, source, start, rate, levels = by
        second = np.array([0.0, 1.0])
        return numbers._replace(
            lag=numbers.lag + numbers.span * lag,
            infusion_length=numbers.infusion_length + numbers.span * length,
            infusion_starts=numbers.infusion_starts + numbers.span * infusion * second,
            impulse_times=numbers.impulse_times + numbers.span * impulse * second,
            source=numbers.source * (1 + source),
            start=numbers.start * (1 + start),
            pair=numbers.pair * (1 + rate),
            reset_level=numbers.reset_level + levels,
            end_level=numbers.end_level + levels,
        )

    def has_derivative(self, numbers: Switching) -> bool:
        """Just after a jump, a stiff state changes too quickly for a difference quotient."""
        jumps = np.concatenate([*_infusion_edges(numbers), numbers.impulse_times + numbers.lag])
        is_jump_at_end = np.abs(jumps - numbers.ts[-1]).min() < 1e-3 * numbers.span
        return not (is_jump_at_end and self.is_stiff(numbers))

    def _warped(self, xp: ModuleType, x: np.ndarray, p: Switching) -> np.ndarray:
        return p.scale * (xp.arcsinh(x) if self.warped else x)

    def _unwarped(self, xp: ModuleType, y: np.ndarray, p: Switching) -> np.ndarray:
        return xp.sinh(y / p.scale) if self.warped else y / p.scale

    def _slope(self, xp: ModuleType, y: np.ndarray, rate: np.ndarray, p: Switching) -> np.ndarray:
        """dy/dt, from dx/ds."""
        return p.scale / p.span * (rate / xp.cosh(y / p.scale) if self.warped else rate)


def _fraction(t: float | np.ndarray, p: Switching) -> np.ndarray:
    """s, the part of the span that has passed."""
    return (t - p.ts[0]) / p.span


def _infusion_edges(p: Switching) -> tuple[np.ndarray, np.ndarray]:
    starts = p.infusion_starts + p.lag
    return starts, starts + p.infusion_length


def _inflow(xp: ModuleType, t: float, p: Switching) -> np.ndarray:
    starts, ends = _infusion_edges(p)
    return xp.where((t >= starts) & (t < ends), 1.0, 0.0) @ p.infusions


def _oscillator(frequency: float, growth: float) -> np.ndarray:
    return np.array([[growth, frequency], [-frequency, growth]])


def _pair(rng: np.random.Generator) -> tuple[np.ndarray, float]:
    """The fast matrix of the pair, and the rate at which the pair goes on changing."""
    if chance(rng, 0.7):
        frequency = decades(rng, 0.5, 2.5)
        return _oscillator(frequency, growth=rng.uniform(-1, 3)), frequency
    forth = decades(rng, 0, 5)
    back = forth * decades(rng, -1, 1)
    return np.array([[-forth, back], [forth, -back]]), 1.0


def _slow_matrix(rng: np.random.Generator) -> np.ndarray:
    """The pair decays a little, which keeps its eigenvalues apart from the store's."""
    matrix = np.zeros((_SIZE, _SIZE))
    matrix[:2, :2] = -decades(rng, -3, 0) * np.diag(rng.uniform(0.5, 1, 2))
    matrix[_STORE, _STORE] = -chance(rng, 0.5) * decades(rng, -2, 0)
    matrix[_STORE, 1] = chance(rng, 0.3) * rng.uniform(-1, 1)
    matrix[0, _STORE] = chance(rng, 0.3) * rng.uniform(-0.5, 0.5)
    return matrix


class _LinearSystem:
    """The equation between two corners, with the store either free or held at zero."""

    def __init__(self, p: Switching, held: bool) -> None:
        self.matrix = p.slow.copy()
        self.matrix[:2, :2] += p.pair
        self.matrix[_STORE, _STORE] -= p.leak
        self.matrix[_STORE, 0] += p.coupling
        self._moving = np.ones(_SIZE)
        if held:
            self._moving[_STORE] = 0
            self.matrix *= np.outer(self._moving, self._moving)
        rates, self._modes = np.linalg.eig(self.matrix)
        # A rate of 1e-30 in place of zero changes nothing, and spares expm1(z) / z a special case.
        self._rates = np.where(rates == 0, 1e-30, rates)[:, None]
        self._inverse = np.linalg.inv(self._modes)
        self._frequency = p.frequency
        resolvent = np.linalg.inv(1j * p.frequency * np.eye(_SIZE) - self.matrix)
        self._wave_response = resolvent @ (self._moving * p.wave) * np.exp(1j * p.phase)
        self.quickest = max(np.abs(rates.imag).max(), p.frequency * p.wave.any(), 30)
        self.fastest = max(np.abs(rates).max(), self.quickest)

    def solution(
        self, s0: float | np.ndarray, x0: np.ndarray, source: np.ndarray
    ) -> Callable[[np.ndarray], np.ndarray]:
        """x at any s, with a column for each."""

        def periodic(s: np.ndarray) -> np.ndarray:
            return np.outer(self._wave_response, np.exp(1j * self._frequency * s)).real

        free = self._inverse @ (x0[:, None] - periodic(np.array([s0])))
        forced = self._inverse @ (self._moving * source)[:, None] / self._rates

        def x(s: np.ndarray) -> np.ndarray:
            growth = np.expm1(self._rates * (s - s0))
            total = (self._modes @ (free + growth * free + growth * forced)).real + periodic(s)
            return self._moving[:, None] * total

        return x


def _first_crossing(
    conditions: Callable[[np.ndarray], np.ndarray], times: np.ndarray
) -> tuple[float, int | None]:
    """When a row of `conditions` first rises through zero, and which; or else the last time."""
    times = np.union1d(times, _peak_times(times, conditions(times)))
    values = conditions(times)
    rising = (values[:, :-1] < 0) & (values[:, 1:] >= 0)
    if not rising.any():
        return times[-1], None
    sample = rising.any(axis=0).argmax()
    before = times[sample]
    after = times[sample + 1]

    def crossing(row: int) -> float:
        def value(t: float) -> float:
            return conditions(np.array([t]))[row, 0]

        precision = 8 * np.spacing(np.abs(times).max())
        root = brentq(value, before, after, xtol=precision)
        return min(root + 2 * precision, after)  # It is on the far side of zero.

    return min((crossing(int(row)), int(row)) for row in np.flatnonzero(rising[:, sample]))


def _peak_times(times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Where the slopes between samples, interpolated linearly, fall through zero."""
    slopes = np.diff(values) / np.diff(times)[None]
    middles = (times[:-1] + times[1:]) / 2
    rows, samples = np.nonzero((slopes[:, :-1] > 0) & (slopes[:, 1:] < 0))
    rise = slopes[rows, samples]
    fall = slopes[rows, samples + 1]
    return middles[samples] + np.diff(middles)[samples] * rise / (rise - fall)
