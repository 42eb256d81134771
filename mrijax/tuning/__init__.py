"""Find a split, measure a controller as Fish and Reynolds do, and tune its gains.

Example:
    ```python
    from mrijax.problems import kpr
    from mrijax.tuning import tune

    controller = tune(kpr(), 1e-4).controller
    ```
"""

from mrijax.tuning._checkpoint import CheckpointError
from mrijax.tuning._gains import Tuned
from mrijax.tuning._measures import FAILURE, Measures, relative_error
from mrijax.tuning._mesh import mesh_search
from mrijax.tuning._optimal import OptimalSteps, optimal_steps
from mrijax.tuning._split import Split, suggest_split
from mrijax.tuning._suite import Case, Suite
from mrijax.tuning._tuner import tune

__all__ = [
    "FAILURE",
    "Case",
    "CheckpointError",
    "Measures",
    "OptimalSteps",
    "Split",
    "Suite",
    "Tuned",
    "mesh_search",
    "optimal_steps",
    "relative_error",
    "suggest_split",
    "tune",
]
