"""Check `suggest_split` against the measured time of every split, on the eight workloads.

Each workload's equation is cut into three terms, in shuffled order. Every subset is then
compiled as the slow term and timed on one member, in CPU time, at the default tolerance.
"""

import argparse
import math
import random
import time
from collections.abc import Callable
from itertools import combinations
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import mrijax
from experiments.bench.case import NAMES, Case
from experiments.bench.process import run_pinned
from experiments.bench.report import markdown_table
from experiments.workloads import Field
from mrijax.tuning import suggest_split

# A split that needs more steps than these is far from the best, and is given up.
LIMITS: dict[str, Any] = {"max_steps": 20_000, "max_total_fast_steps": 1_000_000}
CLOSE = 1.5


def part(f: Field, shape: tuple[int, ...], where: Any) -> Field:
    """A term on some entries of the state, and zero on the others."""
    mask = np.zeros(shape, bool)
    mask[where] = True
    return lambda t, y, args: jnp.where(mask, f(t, y, args), 0)


def cut(name: str, f_slow: Field, f_fast: Field, shape: tuple[int, ...]) -> dict[str, Field]:
    """A workload's own two terms, one of them cut in two by entries of the state."""
    cuts: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
        "hybrid": ({"network": ...}, {"first mode": [0, 2], "second mode": [1, 3]}),
        "planets": ({"pairs": ...}, {"motion": 0, "star": 1}),
        "network": ({"exchange": ...}, {"u and v": slice(2), "w": 2}),
        "chip": ({"plate": ...}, {"q": 0, "p": 1}),
        "reactor": ({"transport": ...}, {"a and b": slice(2), "c": 2}),
        "front": ({"advection": ...}, {"long waves": np.s_[:, :16], "short waves": np.s_[:, 16:]}),
        "brusselator": ({"u and v": slice(2), "w": 2}, {"relaxation": ...}),
        "kpr": ({"v": ...}, {"u": ...}),
    }
    terms = {
        label: f if where is ... else part(f, shape, where)
        for f, pieces in zip((f_slow, f_fast), cuts[name], strict=True)
        for label, where in pieces.items()
    }
    if name == "kpr":  # Its two entries cannot give three terms, so the forcing stands apart.

        def forcing(t: Any, y: Any, beta: Any) -> Any:
            return jnp.stack([-beta * jnp.sin(beta * t) / (2 * y[0]), 0.0])

        terms |= {"u": lambda *x: f_fast(*x) - forcing(*x), "forcing": forcing}
    return terms


def total(terms: list[Field]) -> Field:
    """The sum of some terms, which may be none."""
    return lambda t, y, args: sum((f(t, y, args) for f in terms), jnp.zeros_like(y))


def seconds(solve: Callable[[], mrijax.Solution]) -> float:
    """The least CPU time of a few solves after the first, or infinity if that fails."""
    if not solve().success:
        return math.inf
    times: list[float] = []
    while len(times) < 50 and sum(times) < 0.3:
        start = time.process_time()
        jax.block_until_ready(solve())
        times.append(time.process_time() - start)
    return min(times)


def check(name: str, seed: int) -> dict[str, Any]:
    """One row of the table."""
    f_slow, f_fast, y0, args, ts = Case(name, seed).build()
    y0, args = y0[0], args[0]
    pieces = list(cut(name, f_slow, f_fast, y0.shape).items())
    random.Random(seed).shuffle(pieces)
    terms = dict(pieces)
    split = suggest_split(terms, y0, ts, args)
    print(f"\n{name}\n{split}", flush=True)
    times = {}
    for slow in (one for count in range(len(terms) + 1) for one in combinations(terms, count)):
        sides = [total([terms[one] for one in terms if (one in slow) == x]) for x in (True, False)]
        solve = jax.jit(lambda *x, sides=sides: mrijax.solve(*sides, *x, **LIMITS))
        times[slow] = seconds(lambda solve=solve: solve(y0, ts, args))  # type: ignore[misc]
        print(f"  slow: {' + '.join(slow) or 'nothing'}: {1e3 * times[slow]:.3g} ms", flush=True)
    gain = min(times[()], times[tuple(terms)]) / times[split.slow]
    return {
        "Workload": name,
        "Suggested as slow": ", ".join(split.slow) or "nothing",
        "Time over the best": times[split.slow] / min(times.values()),
        "Estimated gain": split.gain,
        "Promised": split.pays,
        "Measured gain": gain,
    }


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.splits", description=__doc__)
    parser.add_argument("--workloads", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    rows = [run_pinned(check, name, options.seed) for name in options.workloads]
    close = sum(row["Time over the best"] <= CLOSE for row in rows)
    broken = sum(row["Promised"] and row["Measured gain"] < CLOSE for row in rows)
    print(f"\n{markdown_table(rows)}\n")
    print(f"{close} of {len(rows)} are within {CLOSE} times the best; {broken} broke a promise.")


if __name__ == "__main__":
    main()
