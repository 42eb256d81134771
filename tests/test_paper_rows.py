"""A sample of the runs that Fish and Reynolds stored is reproduced.

The values are from https://github.com/fishac/AdaptiveHMControllerPaper (commit e183ad0): the
error, the slow and fast evaluations, and, from repeating those runs, the accepted and rejected
steps. `python -m experiments.paper.compare` checks every row.
"""

import pytest

from experiments.paper import study
from experiments.paper.controllers import MULTIRATE, SINGLE_RATE

WITH_FINAL_GAINS = {
    ("KPR", "ERK33", 1e-3, "LASA-mean"): {
        "ConstantConstant": (8.0438e-05, 108, 5948, 36, 0),
        "LinearLinear": (1.1091e-04, 171, 4768, 53, 4),
        "PIMR": (1.5661e-04, 102, 7052, 34, 0),
        "PIDMR": (1.4468e-04, 102, 5348, 34, 0),
        "I": (1.2954e-04, 1149, 24512, 197, 186),
        "PI": (1.4813e-04, 282, 6016, 53, 41),
        "PID": (8.1639e-05, 150, 3200, 48, 2),
        "Gustafsson": (1.1540e-04, 1062, 22656, 192, 162),
    },
    ("Kaps", "ESDIRK34a", 1e-7, "LASA-mean"): {
        "ConstantConstant": (5.1983e-07, 4467, 4176, 344, 0),
        "LinearLinear": (3.5125e-07, 5143, 4800, 396, 0),
        "PIMR": (5.2017e-07, 4419, 4144, 340, 0),
        "PIDMR": (4.6737e-07, 4627, 4320, 356, 0),
    },
}
WITH_EARLIER_GAINS = {
    ("Bicoupling", "ERK45a", 1e-3, "FS"): {
        "ConstantConstant": (2.5925e-06, 870, 11220, 87, 0),
        "LinearLinear": (4.1973e-06, 1330, 12925, 124, 9),
        "PIDMR": (3.9401e-06, 950, 11440, 93, 2),
    },
    ("Brusselator", "IRK21a", 1e-7, "SA-mean"): {
        "ConstantConstant": (4.4743e-08, 30639, 30808, 4377, 2),
        "PIMR": (4.2620e-08, 31315, 31728, 4473, 2),
    },
    ("KPR", "ERK45a", 1e-7, "SA-max"): {
        "ConstantConstant": (7.3864e-09, 1500, 62205, 279, 21),
        "PIMR": (5.9990e-09, 1495, 60060, 283, 16),
    },
    ("ForcedVanDerPol", "ERK33", 1e-7, "LASA-max"): {
        "LinearLinear": (5.9206e-07, 11304, 62184, 3767, 1),
        "PIDMR": (8.8692e-07, 9597, 53668, 3199, 0),
    },
}
STORED = WITH_FINAL_GAINS | WITH_EARLIER_GAINS


@pytest.mark.parametrize("key", STORED, ids=lambda key: "-".join(map(str, key)))
def test_stored_runs_are_reproduced(key):
    problem, method, tol, strategy = key
    entries = {
        (name, strategy): (MULTIRATE | SINGLE_RATE)[name]()
        if key in WITH_FINAL_GAINS
        else study.with_strategy(name, strategy)
        for name in STORED[key]
    }
    # The baseline only bounds the work here.
    case = {"problem": problem, "method": method, "tol": tol, "slow_evals": 1e3, "fast_evals": 1e3}
    for run in study.measure(study.suite([case]), [case], entries):
        error, slow, fast, steps, rejected = STORED[key][run["controller"]]
        assert run["error"] == pytest.approx(error, rel=0.01), run
        assert run["steps"] == pytest.approx(steps, rel=0.002), run
        assert run["rejected_steps"] == rejected, run
        # The authors repeat evaluations that mrijax reuses.
        assert 0.4 * slow <= run["slow_evals"] <= slow, run
        assert 0.7 * fast <= run["fast_evals"] <= 1.1 * fast, run
