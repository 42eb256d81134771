"""heyoka's Taylor method. It needs each equation in its own symbols, and a stiff one defeats it."""

import itertools
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from experiments.bench.equations import Values
from experiments.bench.solvers import Counts, Solver

if TYPE_CHECKING:
    import heyoka

# Each variable with its derivative.
System = list[tuple["heyoka.expression", "heyoka.expression"]]


def _brusselator() -> System:
    import heyoka

    u, v, w = heyoka.make_vars("u", "v", "w")
    epsilon = heyoka.par[0]
    turnover = u * w - u * u * v
    return [(u, 1.0 - u - turnover), (v, turnover), (w, (3.5 - w) / epsilon - u * w)]


def _kpr() -> System:
    import heyoka

    u, v = heyoka.make_vars("u", "v")
    t = heyoka.time
    beta = heyoka.par[0]
    fast = (u * u - 3.0 - heyoka.cos(beta * t)) / (2.0 * u)
    slow = (v * v - 2.0 - heyoka.cos(t)) / (2.0 * v)
    return [
        (u, -10.0 * fast - 8.1 * slow - beta * heyoka.sin(beta * t) / (2.0 * u)),
        (v, 0.9 * fast - slow - heyoka.sin(t) / (2.0 * v)),
    ]


def _pleiades() -> System:
    """Each pair of stars is visited once, as in heyoka's own N-body models."""
    import heyoka

    positions = heyoka.make_vars(*(f"q{i}" for i in range(14)))
    velocities = heyoka.make_vars(*(f"v{i}" for i in range(14)))
    pulls: list[list[heyoka.expression]] = [[] for _ in positions]
    for i, j in itertools.combinations(range(7), 2):
        gaps = {axis: positions[axis + j] - positions[axis + i] for axis in (0, 7)}
        strength = (gaps[0] ** 2 + gaps[7] ** 2) ** -1.5
        for axis, gap in gaps.items():
            pull = gap * strength
            pulls[axis + i].append(heyoka.par[j] * pull)
            pulls[axis + j].append(-heyoka.par[i] * pull)
    derivatives = [*velocities, *map(heyoka.sum, pulls)]
    return list(zip([*positions, *velocities], derivatives, strict=True))


_SYSTEMS = {"brusselator": _brusselator, "kpr": _kpr, "pleiades": _pleiades}


def build(name: str, lanes: int) -> Solver:
    """A member in each SIMD lane. heyoka compiles anew for each tolerance."""
    import heyoka

    system = _SYSTEMS[name]()
    state = np.ones((len(system), lanes))
    compiled = cache(lambda tolerance: heyoka.taylor_adaptive_batch(system, state, tol=tolerance))

    def solve(y0: Values, args: Values, ts: Values, tolerance: float) -> tuple[np.ndarray, Counts]:
        integrator = compiled(float(tolerance))
        starts = np.asarray(y0)
        parameters = np.asarray(args).reshape(len(starts), -1)
        grid = np.repeat(np.asarray(ts)[:, None], lanes, axis=1)
        ys = np.empty((len(starts), len(grid), len(system)))
        for first in range(0, len(starts), lanes):
            members = np.minimum(np.arange(first, first + lanes), len(starts) - 1)
            integrator.set_time(grid[0, 0])
            integrator.state[:] = starts[members].T
            integrator.pars[:] = parameters[members].T
            ys[members] = integrator.propagate_grid(grid)[-1].transpose(2, 0, 1)
        return ys, {}

    return solve
