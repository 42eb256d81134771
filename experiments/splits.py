"""Check `suggest_split` against the measured time of every split, on the eight workloads.

Each workload's equation is cut into three terms, in shuffled order. Every subset is then
compiled as the slow term and timed on one member, in CPU time, at the default tolerance.
"""

import argparse
import math
import random
import time
from collections.abc import Callable
from functools import partial
from itertools import combinations
from types import EllipsisType

import jax
import jax.numpy as jnp
import numpy as np

import mrijax
from experiments import structured, workloads
from experiments.bench.process import run_pinned
from experiments.bench.report import Row, markdown_table
from experiments.workloads import Field
from mrijax.tuning import suggest_split

# A split that needs more steps than these is far from the best, and is given up.
MAX_STEPS = 20_000
MAX_FAST_STEPS = 1_000_000
# Times within this factor of each other count as alike.
CLOSE = 1.5
WORKLOADS = workloads.WORKLOADS | structured.WORKLOADS

Index = int | slice | list[int] | tuple[slice, ...] | EllipsisType


def part(f: Field, shape: tuple[int, ...], where: Index) -> Field:
    """A term on some entries of the state, and zero on the others."""
    mask = np.zeros(shape, bool)
    mask[where] = True
    return lambda t, y, args: jnp.where(mask, f(t, y, args), 0)


def cut(name: str, f_slow: Field, f_fast: Field, shape: tuple[int, ...]) -> dict[str, Field]:
    """A workload's own two terms, one of them cut in two by entries of the state."""
    cuts: dict[str, tuple[dict[str, Index], dict[str, Index]]] = {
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

        def forcing(t: jax.Array, y: jax.Array, beta: jax.Array) -> jax.Array:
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


def solver(terms: dict[str, Field], slow: tuple[str, ...]) -> Callable[..., mrijax.Solution]:
    """The solve of (y0, ts, args) in which the terms of these names are the slow ones."""
    f_slow = total([f for name, f in terms.items() if name in slow])
    f_fast = total([f for name, f in terms.items() if name not in slow])
    return jax.jit(
        partial(
            mrijax.solve, f_slow, f_fast, max_steps=MAX_STEPS, max_total_fast_steps=MAX_FAST_STEPS
        )
    )


def check(name: str, seed: int) -> Row:
    """One row of the table."""
    jax.config.update("jax_enable_x64", True)
    f_slow, f_fast, starts, parameters, ts = WORKLOADS[name](seed=seed)
    y0 = starts[0]
    args = parameters[0]
    pieces = list(cut(name, f_slow, f_fast, y0.shape).items())
    random.Random(seed).shuffle(pieces)
    terms = dict(pieces)
    split = suggest_split(terms, y0, ts, args)
    print(f"\n{name}\n{split}", flush=True)
    times = {}
    for slow in (one for count in range(len(terms) + 1) for one in combinations(terms, count)):
        times[slow] = seconds(partial(solver(terms, slow), y0, ts, args))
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
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    rows = [run_pinned(check, name, options.seed) for name in options.workloads]
    close = sum(float(row["Time over the best"]) <= CLOSE for row in rows)
    broken = sum(bool(row["Promised"]) and float(row["Measured gain"]) < CLOSE for row in rows)
    print(f"\n{markdown_table(rows)}\n")
    print(f"{close} of {len(rows)} are within {CLOSE} times the best; {broken} broke a promise.")


if __name__ == "__main__":
    main()
