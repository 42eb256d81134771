"""The answers to the draws, by variation of constants. No ODE solver has a part in them."""

import numpy as np

from experiments.search.draws import DIRECTIONS, IN_TIME, KNOTS, NAMES, SHAPES, Draw, Family, moved

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
_DOUBLINGS = 2.0 ** np.arange(7)


def states(family: Family, d: Draw) -> np.ndarray:
    """y at the saves."""
    solution = _forced if NAMES[d.shape] in IN_TIME else _through_threshold
    found = {s: solution(d, s) for s in set(d.saves)}
    return family.state(np, np.array([found[s] for s in d.saves]), d)


def gradient(family: Family, d: Draw) -> np.ndarray:
    """Of the last entry of the last state, along `DIRECTIONS`, by central differences."""
    end, step = d._replace(saves=d.saves[-1:]), 1e-6
    if NAMES[d.shape] not in IN_TIME:  # The start must stay below the threshold.
        step = min(step, (d.threshold - d.level - d.start).item() / 100)
    ahead, behind = (
        np.array([states(family, moved(end, by))[0, -1] for by in h * np.eye(len(DIRECTIONS))])
        for h in (step, -step)
    )
    return (ahead - behind) / (2 * step)


def _forced(d: Draw, end: float) -> np.ndarray:
    """Gauss's rule, on panels that end where the integrand has a corner or changes its scale."""
    rates, modes = np.linalg.eig(d.slow + d.fast)
    quickest = max(np.abs(rates.imag).max(), d.frequency * (NAMES[d.shape] == "periodic"))
    around = d.onset + d.width * np.concatenate([-_DOUBLINGS, [0], _DOUBLINGS])
    corners = np.concatenate([KNOTS, around, np.linspace(0, 1, 2 + int(quickest / 2))])
    # Panels are laid out in the time before the end, which keeps the digits of a short memory.
    ages = np.append(end - corners, np.outer(1 / np.abs(rates), _DOUBLINGS))
    edges = np.unique(np.clip(ages, 0, end))
    halves = np.diff(edges)[:, None] / 2
    age, weights = (edges[:-1, None] + halves * (1 + _NODES)).ravel(), (halves * _WEIGHTS).ravel()
    forcing = d.source + d.height * SHAPES[NAMES[d.shape]](np, end - age, None, d)
    inverse = np.linalg.inv(modes)
    response = np.exp(np.outer(rates, age)) @ (weights * forcing)
    free = np.exp(rates * end) * (inverse @ d.start)
    return d.level + (modes @ (free + inverse[:, 0] * response)).real


def _through_threshold(d: Draw, end: float) -> np.ndarray:
    """Two linear pieces, which meet where x crosses the threshold."""
    rate, start = (d.slow + d.fast).item(), (d.level + d.start).item()
    slope, rise = d.source + d.height + rate * d.start.item(), d.threshold - start
    crossing = np.log1p(rate * rise / slope) / rate
    if end <= crossing:
        return np.array([start + slope * np.expm1(rate * end) / rate])
    slope, rate = slope + rate * rise + d.height * d.jump, rate + d.height * d.slope
    return np.array([d.threshold + slope * np.expm1(rate * (end - crossing)) / rate])
