"""A linear system with a forcing of some awkward shape on its first entry.

In units of its span and its scale, each problem is

    x' = (slow + fast) (x - level) + (source + height * shape(s, x)) e_1,    0 <= s <= 1.

The answers come from variation of constants.
"""

from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple

import numpy as np

from experiments.search.family import (
    STIFF,
    Family,
    Field,
    Model,
    Outcome,
    Wrapper,
    chance,
    decades,
    save_fractions,
    unwrapped,
)

_KNOTS = np.linspace(0, 1, 31)
_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(12)
_DOUBLINGS = 2.0 ** np.arange(7)


class Forcing(NamedTuple):
    """The numbers of one problem."""

    span: float
    scale: float
    saves: np.ndarray
    slow: np.ndarray
    fast: np.ndarray
    level: np.ndarray
    start: np.ndarray  # x - level at s = 0
    source: float
    height: float
    fast_share: float  # The part of the forcing that is in the fast term.
    shape: int  # A position in `SHAPES`.
    onset: float
    width: float
    offset: float
    frequency: float
    phase: float
    table: np.ndarray
    threshold: float = 0.0
    jump: float = 0.0
    slope: float = 0.0


def _beyond_threshold(xp: ModuleType, s: np.ndarray, x: np.ndarray, p: Forcing) -> np.ndarray:
    return 1 + xp.where(x > p.threshold, p.jump + p.slope * (x - p.threshold), 0)


# Each takes NumPy or jax.numpy, the time, the first entry of the state and the numbers.
_SHAPES: dict[str, Callable[[ModuleType, np.ndarray, np.ndarray, Forcing], np.ndarray]] = {
    "constant": lambda xp, s, x, p: 0 * s,
    "switch": lambda xp, s, x, p: (1 + xp.tanh((s - p.onset) / p.width)) / 2,
    "ramp": lambda xp, s, x, p: xp.maximum(s - p.onset, 0),
    "kink": lambda xp, s, x, p: xp.abs(s - p.onset),
    "jump": lambda xp, s, x, p: xp.where(s < p.onset, p.offset, 1 - p.offset),
    "table": lambda xp, s, x, p: xp.interp(s, _KNOTS, p.table),
    "periodic": lambda xp, s, x, p: p.offset + xp.sin(p.frequency * s + p.phase),
    "state kink": _beyond_threshold,
    "state jump": _beyond_threshold,
}
SHAPES = tuple(_SHAPES)
SHAPES_IN_TIME = tuple(name for name in SHAPES if not name.startswith("state"))


@dataclass(frozen=True)
class Forced(Family[Forcing]):
    """The fields are what a compiled program is specific to."""

    name: str
    size: int
    shapes: tuple[str, ...]
    forced: tuple[str, ...] = ("slow",)  # The terms that may hold the forcing.
    warped: bool = False  # The state is asinh(x), which makes both terms nonlinear.
    listed: bool = False  # The onset is given in `stops`.

    parameters = ("source", "start", "slow rate", "fast rate", "height", "onset")

    def draw(self, rng: np.random.Generator) -> Forcing:
        slow, fast, rate = _matrices(rng, self.size)
        begins = rng.choice(["anywhere", "at rest", "near rest", "at zero"], p=[0.4, 0.2, 0.1, 0.3])
        distance_from_rest = {"anywhere": 1, "near rest": 1e-9}.get(str(begins), 0)
        whole_periods = chance(rng, 0.3)  # From a flat start, they invite aliasing.
        periods = decades(rng, 0, 2)
        numbers = Forcing(
            span=decades(rng, -3, 4),
            scale=decades(rng, -3, 6),
            saves=save_fractions(rng),
            slow=slow,
            fast=fast,
            level=rng.uniform(0.5, 2, self.size) * (begins != "at zero"),
            start=rng.uniform(-0.5, 1, self.size) * distance_from_rest,
            source=0.0,
            height=decades(rng, -1, 1) * (max(rate, 1) if chance(rng, 0.5) else 1),
            fast_share=float(rng.choice(self.forced) == "fast"),
            shape=SHAPES.index(rng.choice(self.shapes)),
            onset=rng.uniform(0.02, 0.98),
            width=decades(rng, -3, -1),
            offset=1.0 if whole_periods else chance(rng, 0.5),
            frequency=2 * np.pi * (np.ceil(periods) if whole_periods else periods),
            phase=-np.pi / 2 if whole_periods else rng.uniform(0, 2 * np.pi),
            table=rng.random(len(_KNOTS)),
        )
        if SHAPES[numbers.shape] in SHAPES_IN_TIME:
            return numbers
        return _with_threshold(rng, numbers)

    def model(self, xp: ModuleType, numbers: Forcing, costly: Wrapper = unwrapped) -> Model:
        return Model(
            f_slow=costly(self._term(xp, "slow")),
            f_fast=self._term(xp, "fast"),
            y0=self._state(xp, numbers.level + numbers.start, numbers),
            ts=numbers.span * numbers.saves,
            args=numbers,
            stops=xp.reshape(numbers.onset * numbers.span, 1) if self.listed else None,
        )

    def truth(self, numbers: Forcing) -> Outcome:
        in_time = SHAPES[numbers.shape] in SHAPES_IN_TIME
        solution = _forced_in_time if in_time else _through_threshold
        at_save = {s: solution(numbers, s) for s in set(numbers.saves)}
        xs = np.array([at_save[s] for s in numbers.saves])
        return Outcome(self._state(np, xs, numbers), numbers.span)

    def is_stiff(self, numbers: Forcing) -> bool:
        return np.abs(numbers.fast).max() > STIFF

    def moved(self, numbers: Forcing, by: np.ndarray) -> Forcing:
        source, start, slow_rate, fast_rate, height, onset = by
        return numbers._replace(
            source=numbers.source + source * numbers.height,
            start=numbers.start + start,
            slow=numbers.slow * (1 + slow_rate),
            fast=numbers.fast * (1 + fast_rate),
            height=numbers.height * (1 + height),
            onset=numbers.onset + onset,
        )

    def has_derivative(self, numbers: Forcing) -> bool:
        """No solver that differentiates its steps can see a jump move, unless it is listed."""
        return self.listed or "jump" not in SHAPES[numbers.shape]

    def _state(self, xp: ModuleType, x: np.ndarray, p: Forcing) -> np.ndarray:
        """The y that stands for x."""
        return p.scale * (xp.arcsinh(x) if self.warped else x)

    def _shape(self, xp: ModuleType, t: np.ndarray, x: np.ndarray, p: Forcing) -> np.ndarray:
        if self.listed:
            # A listed jump is compared in t itself, so that rounding cannot move it.
            return _SHAPES["jump"](xp, t, x, p._replace(onset=p.onset * p.span))
        if xp is np:
            return _SHAPES[SHAPES[p.shape]](xp, t / p.span, x, p)
        chosen = [p.shape == SHAPES.index(name) for name in self.shapes]
        values = [_SHAPES[name](xp, t / p.span, x, p) for name in self.shapes]
        return xp.select(chosen, values)

    def _term(self, xp: ModuleType, part: str) -> Field:
        """The "slow" or the "fast" term."""
        first = np.eye(self.size)[0]

        def f(t: np.ndarray, y: np.ndarray, p: Forcing) -> np.ndarray:
            x = xp.sinh(y / p.scale) if self.warped else y / p.scale
            if part == "slow":
                rate = p.slow @ (x - p.level) + first * p.source
                share = 1 - p.fast_share
            else:
                rate = p.fast @ (x - p.level)
                share = p.fast_share
            if part in self.forced:
                rate = rate + first * (share * p.height * self._shape(xp, t, x[0], p))
            if self.warped:
                rate = rate / xp.cosh(y / p.scale)
            return p.scale / p.span * rate

        return f


def _matrices(rng: np.random.Generator, size: int) -> tuple[np.ndarray, np.ndarray, float]:
    """The slow and the fast matrix, and the rate at which the first entry forgets its forcing."""
    decay = decades(rng, -2, 0.7)
    rate = decades(rng, -1, 6)
    if size == 1:
        return np.array([[-decay * chance(rng, 0.5)]]), np.array([[-rate]]), rate
    slow = -decay * np.array([[rng.random(), 0], [-rng.random(), 1]])
    kind = rng.choice(["oscillator", "exchange", "relaxation"])
    if kind == "oscillator":
        frequency = decades(rng, 0.5, 2.3)
        return slow, np.array([[0, frequency], [-frequency, 0]]), 1
    if kind == "exchange":
        back = rate * decades(rng, -1, 1)
        return slow, np.array([[-rate, back], [rate, -back]]), 1
    # The first entry relaxes fast, and drives the second through the slow term.
    return slow, np.array([[-rate, rate * rng.uniform(0, 0.5)], [0, 0]]), rate


def _with_threshold(rng: np.random.Generator, p: Forcing) -> Forcing:
    """Let x rise through a threshold, and go on rising beyond it."""
    start = -np.abs(p.start)
    rate = -(p.slow + p.fast).item()
    first_slope = p.height - rate * start.item()
    rise = p.onset * first_slope * -np.expm1(-rate) / rate
    p = p._replace(start=start, threshold=(p.level + start).item() + rise)
    if SHAPES[p.shape] == "state jump":
        return p._replace(jump=rng.uniform(-0.9, 3) * (first_slope - rate * rise) / p.height)
    steepness = max(rate / 4, 1) if p.fast_share else 1
    return p._replace(slope=rng.uniform(-10, 3) * steepness / p.height)


def _forced_in_time(p: Forcing, end: float) -> np.ndarray:
    """Gauss's rule, on panels that end where the integrand has a corner or changes its scale."""
    rates, modes = np.linalg.eig(p.slow + p.fast)
    quickest = max(np.abs(rates.imag).max(), p.frequency * (SHAPES[p.shape] == "periodic"))
    around_onset = p.onset + p.width * np.concatenate([-_DOUBLINGS, [0], _DOUBLINGS])
    corners = np.concatenate([_KNOTS, around_onset, np.linspace(0, 1, 2 + int(quickest / 2))])
    # Panels are laid out in the time before the end, which keeps the digits of a short memory.
    corner_ages = np.append(end - corners, np.outer(1 / np.abs(rates), _DOUBLINGS))
    edges = np.unique(np.clip(corner_ages, 0, end))
    half_widths = np.diff(edges)[:, None] / 2
    ages = (edges[:-1, None] + half_widths * (1 + _GAUSS_NODES)).ravel()
    weights = (half_widths * _GAUSS_WEIGHTS).ravel()
    forcing = p.source + p.height * _SHAPES[SHAPES[p.shape]](np, end - ages, p.start, p)
    inverse = np.linalg.inv(modes)
    response = np.exp(np.outer(rates, ages)) @ (weights * forcing)
    free = np.exp(rates * end) * (inverse @ p.start)
    return p.level + (modes @ (free + inverse[:, 0] * response)).real


def _through_threshold(p: Forcing, end: float) -> np.ndarray:
    """Two linear pieces, which meet where x crosses the threshold."""
    rate = (p.slow + p.fast).item()
    start = (p.level + p.start).item()
    slope = p.source + p.height + rate * p.start.item()
    rise = p.threshold - start
    crossing = np.log1p(rate * rise / slope) / rate
    if end <= crossing:
        return np.array([start + slope * np.expm1(rate * end) / rate])
    later_slope = slope + rate * rise + p.height * p.jump
    later_rate = rate + p.height * p.slope
    later_rise = later_slope * np.expm1(later_rate * (end - crossing)) / later_rate
    return np.array([p.threshold + later_rise])
