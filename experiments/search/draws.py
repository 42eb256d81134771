"""Random problems with known answers.

In units of its span and its scale, each is a linear system with a forcing on its first entry:

    x' = (slow + fast) (x - level) + (source + height * shape(s, x)) e_1,    0 <= s <= 1.

The draws of one family differ in numbers only, so the family compiles once.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

KNOTS = np.linspace(0, 1, 31)
STIFF = 1e3  # the fast rate, times the span, beyond which a draw counts as stiff


class Draw(NamedTuple):
    """The numbers of one problem."""

    span: Any
    scale: Any
    saves: Any
    slow: Any
    fast: Any
    level: Any
    start: Any  # x - level at s = 0
    source: Any
    height: Any
    share: Any  # of the forcing that is in the fast term
    shape: Any  # a position in `SHAPES`
    onset: Any
    width: Any
    offset: Any
    frequency: Any
    phase: Any
    table: Any
    threshold: Any
    jump: Any
    slope: Any


def _beyond(xp: Any, s: Any, x: Any, d: Draw) -> Any:
    return 1 + xp.where(x > d.threshold, d.jump + d.slope * (x - d.threshold), 0)


# Each takes NumPy or jax.numpy, the time, the first entry of the state and the draw.
SHAPES: dict[str, Callable[[Any, Any, Any, Draw], Any]] = {
    "constant": lambda xp, s, x, d: 0 * s,
    "switch": lambda xp, s, x, d: (1 + xp.tanh((s - d.onset) / d.width)) / 2,
    "ramp": lambda xp, s, x, d: xp.maximum(s - d.onset, 0),
    "kink": lambda xp, s, x, d: xp.abs(s - d.onset),
    "jump": lambda xp, s, x, d: xp.where(s < d.onset, d.offset, 1 - d.offset),
    "table": lambda xp, s, x, d: xp.interp(s, KNOTS, d.table),
    "periodic": lambda xp, s, x, d: d.offset + xp.sin(d.frequency * s + d.phase),
    "state kink": _beyond,
    "state jump": _beyond,
}
NAMES = tuple(SHAPES)
IN_TIME = NAMES[:-2]


@dataclass(frozen=True)
class Family:
    """What a compiled program is specific to."""

    name: str
    size: int
    shapes: tuple[str, ...]
    forced: tuple[str, ...] = ("slow",)  # the terms that may hold the forcing
    warped: bool = False  # The state is asinh(x), which makes both terms nonlinear.
    listed: bool = False  # The onset is given in `stops`.

    def term(self, part: str, xp: Any, shape: Callable[..., Any]) -> Callable[..., Any]:
        """The "slow" or the "fast" term, as f(t, y, draw)."""
        first = np.eye(self.size)[0]

        def f(t: Any, y: Any, d: Draw) -> Any:
            x = xp.sinh(y / d.scale) if self.warped else y / d.scale
            matrix, share = (d.slow, 1 - d.share) if part == "slow" else (d.fast, d.share)
            rate = matrix @ (x - d.level)
            if part == "slow":
                rate = rate + first * d.source
            if part in self.forced:
                # A listed jump is compared in t itself, so that rounding cannot move it.
                timed = (t, x[0], d._replace(onset=d.onset * d.span))
                where = timed if self.listed else (t / d.span, x[0], d)
                rate = rate + first * (share * d.height * shape(xp, *where))
            return d.scale / d.span * (rate / xp.cosh(y / d.scale) if self.warped else rate)

        return f

    def state(self, xp: Any, x: Any, d: Draw) -> Any:
        """The y that stands for x."""
        return d.scale * (xp.arcsinh(x) if self.warped else x)

    def has_gradient(self, d: Draw) -> bool:
        """No solver that differentiates its steps can see a jump move, unless it is listed."""
        return self.listed or "jump" not in NAMES[d.shape]


FAMILIES = (
    Family("slow forcing", 1, NAMES),
    Family("fast forcing", 1, NAMES, forced=("fast",)),
    Family("linear pair", 2, IN_TIME),
    Family("nonlinear pair", 2, IN_TIME, warped=True),
    Family("listed jump", 1, ("jump",), forced=("slow", "fast"), listed=True),
)


def draw(family: Family, seed: int, index: int) -> Draw:
    """One problem, which depends on nothing but these arguments."""
    rng = np.random.default_rng([seed, FAMILIES.index(family), index])

    def decades(low: float, high: float) -> float:
        return 10 ** rng.uniform(low, high)

    slow, fast, rate = _matrices(rng, family.size)
    begins = rng.choice(["anywhere", "at rest", "near rest", "at zero"], p=[0.4, 0.2, 0.1, 0.3])
    away = {"anywhere": 1, "near rest": 1e-9}.get(str(begins), 0)
    whole = rng.random() < 0.3  # Whole periods from a flat start invite aliasing.
    periods = decades(0, 2)
    numbers = Draw(
        span=decades(-3, 4),
        scale=decades(-3, 6),
        saves=np.array([0, *(np.sort(rng.random(3)) if rng.random() < 0.5 else [1, 1, 1]), 1.0]),
        slow=slow,
        fast=fast,
        level=rng.uniform(0.5, 2, family.size) * (begins != "at zero"),
        start=rng.uniform(-0.5, 1, family.size) * away,
        source=0.0,
        height=decades(-1, 1) * (max(rate, 1) if rng.random() < 0.5 else 1),
        share=float(rng.choice(family.forced) == "fast"),
        shape=NAMES.index(rng.choice(family.shapes)),
        onset=rng.uniform(0.02, 0.98),
        width=decades(-3, -1),
        offset=1.0 if whole else float(rng.integers(2)),
        frequency=2 * np.pi * (np.ceil(periods) if whole else periods),
        phase=-np.pi / 2 if whole else rng.uniform(0, 2 * np.pi),
        table=rng.random(len(KNOTS)),
        threshold=0.0,
        jump=0.0,
        slope=0.0,
    )
    return numbers if NAMES[numbers.shape] in IN_TIME else _with_threshold(rng, numbers)


def _matrices(rng: np.random.Generator, size: int) -> tuple[np.ndarray, np.ndarray, float]:
    """The slow and the fast matrix, and the rate at which the first entry forgets its forcing."""
    decay, rate = 10 ** rng.uniform(-2, 0.7), 10 ** rng.uniform(-1, 6)
    if size == 1:
        return np.array([[-decay * (rng.random() < 0.5)]]), np.array([[-rate]]), rate
    slow, kind = -decay * np.array([[rng.random(), 0], [-rng.random(), 1]]), rng.integers(3)
    if kind == 0:  # an oscillator
        frequency = 10 ** rng.uniform(0.5, 2.3)
        return slow, np.array([[0, frequency], [-frequency, 0]]), 1
    other = rate * 10 ** rng.uniform(-1, 1)
    if kind == 1:  # an exchange, which conserves the sum
        return slow, np.array([[-rate, other], [rate, -other]]), 1
    # The first entry relaxes fast, and drives the second through the slow term.
    return slow, np.array([[-rate, rate * rng.uniform(0, 0.5)], [0, 0]]), rate


def _with_threshold(rng: np.random.Generator, d: Draw) -> Draw:
    """Let x rise through a threshold, and go on rising beyond it."""
    start, rate = -np.abs(d.start), -(d.slow + d.fast).item()
    first_slope = d.height - rate * start.item()
    rise = d.onset * first_slope * -np.expm1(-rate) / rate
    jumps = NAMES[d.shape] == "state jump"
    return d._replace(
        start=start,
        threshold=(d.level + start).item() + rise,
        jump=jumps * rng.uniform(-0.9, 3) * (first_slope - rate * rise) / d.height,
        slope=(not jumps) * rng.uniform(-10, 3) * (max(rate / 4, 1) if d.share else 1) / d.height,
    )


DIRECTIONS = ("source", "start", "slow rate", "fast rate", "height", "onset")


def moved(d: Draw, by: Any) -> Draw:
    """The draw, changed along `DIRECTIONS`. A change of 1 is as large as the number itself."""
    return d._replace(
        source=d.source + by[0] * d.height,
        start=d.start + by[1],
        slow=d.slow * (1 + by[2]),
        fast=d.fast * (1 + by[3]),
        height=d.height * (1 + by[4]),
        onset=d.onset + by[5],
    )
