"""The paper's closer look at the four multirate controllers, on Brusselator1D."""

import jax
import numpy as np

import mrijax
from experiments.paper.controllers import MULTIRATE, in_one_structure
from experiments.paper.published import BRUSSELATOR_TOLERANCES
from experiments.paper.study import METHODS
from experiments.paper.tables import Row
from mrijax.problems import brusselator_1d
from mrijax.tuning import relative_error

FIRST_RATIO = 7  # as in the paper's runs of this problem
HISTORY_TOLERANCE = 1e-4
HISTORY_LENGTH = 1000  # The runs at that tolerance take about 400 steps.


def runs() -> tuple[list[Row], list[Row]]:
    """A table of errors and costs at each tolerance, and one of every step at 1e-4."""
    problem = brusselator_1d()

    def run(tol: jax.Array, controller: mrijax.Controller) -> mrijax.Solution:
        return mrijax.solve(
            problem.f_slow,
            problem.f_fast,
            problem.y0,
            problem.ts,
            problem.args,
            rtol=tol,
            atol=tol,
            method=METHODS["ERK45a"],
            controller=controller,
            norm="l2",
            first_step=problem.first_step,
            history=HISTORY_LENGTH,
        )

    members = [(name, tol) for name in MULTIRATE for tol in BRUSSELATOR_TOLERANCES]
    controllers = [
        in_one_structure(MULTIRATE[name](first_ratio=FIRST_RATIO)) for name, _ in members
    ]
    solutions = jax.device_get(
        mrijax.ensemble(run)(
            np.array([tol for _, tol in members]),
            jax.tree.map(lambda *leaves: np.stack(leaves), *controllers),
        )
    )
    # The paper measures this problem's error at the final time alone.
    errors = relative_error(solutions.ys[:, -1:], problem.reference()[-1:])
    costs: list[Row] = []
    steps: list[Row] = []
    for member, (name, tol) in enumerate(members):
        costs.append(
            {
                "controller": name,
                "tol": tol,
                "failed": int(not solutions.success[member]),
                "error": errors.item(member),
                "slow_evals": solutions.stats.slow_evals.item(member),
                "fast_evals": solutions.stats.fast_evals.item(member),
            }
        )
        if tol == HISTORY_TOLERANCE:
            history = solutions.history
            steps += [
                {"controller": name, "t": t, "H": H, "M": M}
                for t, H, M in zip(
                    history.t[member], history.H[member], history.M[member], strict=True
                )
                if np.isfinite(t)
            ]
    return costs, steps
