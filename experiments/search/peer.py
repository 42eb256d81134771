"""The draws as SciPy solves them: by RK45, or by Radau if they are stiff."""

import hashlib
from pathlib import Path

import numpy as np
import scipy
from scipy.integrate import solve_ivp

from experiments.search.draws import NAMES, SHAPES, STIFF, Draw, Family, draw

RTOL, ATOL = 1e-6, 1e-8  # the defaults of `mrijax.solve`
CACHE = Path("results/search")


def states(family: Family, d: Draw) -> np.ndarray:
    """y at the saves, or NaN if SciPy fails. A listed jump parts the solve in two."""
    slow, fast = (family.term(part, np, SHAPES[NAMES[d.shape]]) for part in ("slow", "fast"))
    method = "Radau" if np.abs(d.fast).max() > STIFF else "RK45"
    ts, y = d.span * d.saves, family.state(np, d.level + d.start, d)
    ends = [0, d.onset * d.span, d.span] if family.listed else [0, d.span]
    ys = np.tile(y, (len(ts), 1))
    for start, end in zip(ends, ends[1:], strict=False):

        def f(t: float, y: np.ndarray, latest: float = np.nextafter(end, 0)) -> np.ndarray:
            return slow(min(t, latest), y, d) + fast(min(t, latest), y, d)

        with np.errstate(all="ignore"):  # A rejected step may overflow.
            piece = solve_ivp(f, (start, end), y, method, rtol=RTOL, atol=ATOL, dense_output=True)
        if not piece.success:
            return np.full_like(ys, np.nan)
        inside, y = (ts > start) & (ts <= end), piece.y[:, -1]
        ys[inside] = piece.sol(ts).T[inside]
    return ys


def cached_states(family: Family, seed: int, count: int) -> np.ndarray:
    """`states` of the first draws. They take most of the search's time, so they are kept."""
    sources = [Path(__file__).with_name(name).read_text() for name in ("draws.py", "peer.py")]
    key = hashlib.sha256(repr((sources, scipy.__version__, family, seed)).encode()).hexdigest()
    path = CACHE / f"{key[:16]}.npy"
    known = list(np.load(path)) if path.exists() else []
    if len(known) < count:
        known += [states(family, draw(family, seed, i)) for i in range(len(known), count)]
        CACHE.mkdir(parents=True, exist_ok=True)
        np.save(path, known)
    return np.array(known[:count])
