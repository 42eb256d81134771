"""The paper's figures, to draw beside ours.

The means are over the results stored in https://github.com/fishac/AdaptiveHMControllerPaper
(commit e183ad0), without the failed runs. That repository stores nothing for Brusselator1D, so
those counts come from repeating the authors' procedure.
"""

from typing import NamedTuple, TypeAlias

Gains: TypeAlias = float | tuple[float, ...]


class Means(NamedTuple):
    """The mean Error Deviation and Slow and Fast Cost Deviation, and the runs that failed."""

    error: float
    slow: float
    fast: float
    failed: int = 0


CONTROLLER_MEANS = {
    "ConstantConstant": Means(-0.08, 3.58, 5.72),
    "LinearLinear": Means(-0.20, 4.21, 6.55),
    "PIMR": Means(-0.08, 3.49, 6.07),
    "PIDMR": Means(-0.11, 3.66, 5.84),
    "I": Means(-0.11, 79.99, 123.93, failed=3),
    "PI": Means(-0.08, 24.79, 90.13),
    "PID": Means(-0.33, 4.34, 10.44),
    "Gustafsson": Means(-0.28, 5.91, 13.05),
}

# The authors' file exchanges the slow and fast baselines; these have them the right way round.
STRATEGY_MEANS = {
    "FS": Means(-0.20, 7.70, 23.61),
    "SA-mean": Means(-0.07, 4.83, 9.61),
    "SA-max": Means(-0.15, 4.83, 22.58),
    "LASA-mean": Means(-0.08, 3.79, 5.35),
    "LASA-max": Means(-0.17, 3.81, 12.51),
}

# The k1 and k2 with which the strategies were compared, before the final tuning.
STRATEGY_GAINS: dict[str, tuple[Gains, Gains]] = {
    "ConstantConstant": (0.46, 0.56),
    "LinearLinear": ((0.70, 0.50), (0.98, 0.96)),
    "PIMR": ((0.08, 0.82), (0.14, 1.00)),
    "PIDMR": ((0.26, 0.10, 0.94), (0.70, 0.04, 0.92)),
}

BRUSSELATOR_TOLERANCES = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7)
BRUSSELATOR_SLOW_EVALS = {
    "ConstantConstant": (1205, 1865, 3350, 5995, 10745),
    "LinearLinear": (1395, 2200, 3915, 7055, 12625),
    "PIMR": (1170, 1855, 3315, 5955, 10675),
    "PIDMR": (1225, 1965, 3465, 6220, 11150),
}
BRUSSELATOR_FAST_EVALS = {
    "ConstantConstant": (8150, 11805, 20585, 36000, 66140),
    "LinearLinear": (9450, 13875, 23820, 42360, 76275),
    "PIMR": (8010, 11790, 20415, 35760, 65995),
    "PIDMR": (8275, 12505, 21220, 37350, 68645),
}
# From the text of the paper's section 4.8.
BRUSSELATOR_ERROR_DEVIATIONS = (-4.0, -2.0)
BRUSSELATOR_STIFF_PERIOD = (0.9, 1.25)
