"""The eight test problems of Fish and Reynolds, as their code ran them.

Four of them are misprinted in the paper (*Adaptive time step control for multirate
infinitesimal methods*); each builder says how it differs from the printed form.

Example:
    ```python
    import mrijax
    from mrijax.problems import kpr

    problem = kpr()
    solution = mrijax.solve(problem.f_slow, problem.f_fast, problem.y0, problem.ts, problem.args)
    error = abs(solution.ys - problem.reference()).max()
    ```
"""

from collections.abc import Callable

from mrijax.problems._brusselator import brusselator, brusselator_1d
from mrijax.problems._closed_form import bicoupling, kaps, kpr
from mrijax.problems._n_body import four_body_3d, pleiades
from mrijax.problems._problem import Problem
from mrijax.problems._van_der_pol import forced_van_der_pol

PROBLEMS: dict[str, Callable[..., Problem]] = {
    "Bicoupling": bicoupling,
    "Brusselator": brusselator,
    "Kaps": kaps,
    "KPR": kpr,
    "ForcedVanDerPol": forced_van_der_pol,
    "Pleiades": pleiades,
    "FourBody3D": four_body_3d,
    "Brusselator1D": brusselator_1d,
}
"""The builders, by the paper's names."""

__all__ = [
    "PROBLEMS",
    "Problem",
    "bicoupling",
    "brusselator",
    "brusselator_1d",
    "forced_van_der_pol",
    "four_body_3d",
    "kaps",
    "kpr",
    "pleiades",
]
