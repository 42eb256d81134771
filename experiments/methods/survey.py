"""Change one choice at a time from the defaults, and compare the work at equal achieved error.

It runs the paper's problems, and the first member of each benchmark workload.
"""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import mrijax
from experiments.methods.curves import curve_maker, geometric_mean
from experiments.workloads import WORKLOADS
from mrijax.problems import PROBLEMS, Problem

TOLERANCES = np.geomspace(1e-2, 1e-9, 22)
ERRORS = (1e-4, 1e-6)
CHANGES: dict[str, dict[str, Any]] = {
    **{name: {"method": name} for name in ("ERK33a", "MERK43", "MERK54")},
    **{
        name: {"fast_method": name}
        for name in ("Bogacki-Shampine", "Dormand-Prince", "Verner-9-stage", "Prince-Dormand")
    },
    "Decoupled": {"controller": mrijax.Decoupled()},
    "ConstantConstant": {"controller": mrijax.ConstantConstant()},
}


def problems() -> Iterator[Problem]:
    """Brusselator1D is left out: its slow term is stiff, and needs an implicit method."""
    yield from (build() for name, build in PROBLEMS.items() if name != "Brusselator1D")
    for name, build in WORKLOADS.items():
        f_slow, f_fast, y0, args, ts = build(1)
        yield Problem(f"{name} workload", f_slow, f_fast, y0[0], ts, args[0])


def work(
    problem: Problem, reference: np.ndarray, controller: Any = None, **options: Any
) -> np.ndarray:
    """Slow and fast evaluations at each of `ERRORS`; NaN where it is not reached."""
    maker = curve_maker(problem, reference, max_total_fast_steps=3e5, **options)
    curve = maker(TOLERANCES, TOLERANCES, controller)
    return np.array([curve.work_at(error) for error in ERRORS])


def main() -> None:
    """Print a Markdown table of work relative to the defaults."""
    jax.config.update("jax_enable_x64", True)
    ratios: dict[str, list[np.ndarray]] = {label: [] for label in CHANGES}
    for problem in problems():
        reference = problem.reference()
        default = work(problem, reference)
        for label, change in CHANGES.items():
            ratios[label] += list(work(problem, reference, **change) / default)
        jax.clear_caches()
    print("| Change | Compared | Slow evaluations | Range | Fast evaluations | Range |")
    print("|---|---|---|---|---|---|")
    for label, found in ratios.items():
        both = np.array([one for one in found if np.isfinite(one).all()])
        cells = [f"{geometric_mean(x):.2f} | {x.min():.2g} to {x.max():.2g}" for x in both.T]
        print(f"| `{label}` | {len(both)} of {len(found)} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
