"""The error that a table makes when the slow term drifts linearly, and its embedding cannot see.

Most tables force the fast problem with a broken line that has only the first moments of the drift.
The rest is harmless until the fast term acts within a step. On y' = (z / H) y + g(t) it then leaves
an error E(z) H (g(H) - g(0)), which is 2% of that product for ERK45a at z = 3i. An embedding that
differs in the last leg alone makes the very same error.

Here E(z) is fitted by a rational function that the solver can apply with one factorisation.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import expm
from scipy.special import factorial

from mrijax._methods.legs import IMPLICIT, list_legs
from mrijax._methods.tables import CouplingTable

# The fit peaks near |z| = 1 / SHIFT. The true errors peak where the fast term turns about once in a
# step, at |z| = 2 pi.
SHIFT = 1 / 6
# The values of z at which to fit: from modes that turn a little in a step to stiff ones.
_SAMPLES = np.array([1j, 3j, -1, -3, -10, -30])
# An embedding that shows this share of the error at every sample needs no help: a step that it
# accepts is then wrong by five tolerances at most.
_SEEN = 0.2
_ROUNDING = 1e-10  # An error below this comes from the last digits of the coefficients.
_SMALL_Z = 0.1j  # Halving z from here shows the power of z with which the error starts.


class DriftError(NamedTuple):
    """E(z) as about `weight` (1 - R)^`power` R, where R = 1 / (1 - SHIFT z)."""

    weight: float
    power: int


class _StepError(NamedTuple):
    true: float
    estimated: float  # by the embedding


def _response(forcing: np.ndarray, z: complex, length: float) -> complex:
    """v(length), where v' = z v + a polynomial and v(0) = 0."""
    matrix = np.eye(len(forcing) + 1, k=1, dtype=complex)
    matrix[0, 0] = z
    derivatives = forcing * factorial(np.arange(len(forcing)))
    return expm(length * matrix)[0, 1:] @ derivatives


def _step_error(table: CouplingTable, part: int, z: complex) -> _StepError:
    """The error of one step of length 1 on y' = z y + t from zero. The slopes are then `c`."""
    stage = 0j
    embedded = 0j
    for leg in list_legs(table, embedding=True):
        length = leg.end - leg.start
        first = 0 if leg.restarts else stage
        reached = np.exp(z * length) * first + _response(leg.forcing[:, part] @ table.c, z, length)
        reached += leg.correction[part] @ table.c + (part == IMPLICIT) * leg.diagonal * leg.end
        if leg.stage == table.stages:
            embedded = reached
        else:
            stage = reached
    exact = _response(np.array([0, 1]), z, 1)
    return _StepError(true=abs(stage - exact), estimated=abs(stage - embedded))


def drift_error(table: CouplingTable, part: int) -> DriftError:
    """For one part of the slow term. The weight is zero if the table is exact or sees its error."""
    true, estimated = np.transpose([_step_error(table, part, z) for z in _SAMPLES])
    if true.max() < _ROUNDING or (estimated >= _SEEN * true).all():
        return DriftError(weight=0.0, power=0)
    halving = _step_error(table, part, _SMALL_Z).true / _step_error(table, part, _SMALL_Z / 2).true
    power = round(np.log2(halving))
    damping = 1 / (1 - SHIFT * _SAMPLES)
    shape = np.abs((1 - damping) ** power * damping)
    return DriftError(weight=float(np.median(true / shape)), power=power)
