"""The error that a table makes when the slow term drifts linearly, and its embedding cannot see.

Most tables force the fast problem with a broken line that has only the first moments of the drift.
The rest is harmless until the fast term acts within a step. On y' = (z / H) y + g(t) it then leaves
an error E(z) H (g(H) - g(0)), which is 2% of that product for ERK45a at z = 3i. An embedding that
differs in the last leg alone makes the very same error.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import expm
from scipy.special import factorial

from mrijax._methods.legs import IMPLICIT, list_legs
from mrijax._methods.tables import CouplingTable

SHIFT = 1 / 6
_SAMPLES = np.array([1j, 3j, -1, -3, -10, -30])  # of z
_SEEN = 0.2  # An embedding that shows this share of the error needs no help.


class DriftError(NamedTuple):
    """E(z) as about `weight` (1 - R)^`power` R, where R = 1 / (1 - SHIFT z)."""

    weight: float
    power: int


def _response(forcing: np.ndarray, z: complex, length: float) -> complex:
    """v(length), where v' = z v + a polynomial and v(0) = 0."""
    matrix = np.eye(len(forcing) + 1, k=1, dtype=complex)
    matrix[0, 0] = z
    return expm(length * matrix)[0, 1:] @ (forcing * factorial(np.arange(len(forcing))))


def _errors(table: CouplingTable, part: int, z: complex) -> tuple[float, float]:
    """Of one step on y' = z y + t from zero: the true error, and the embedding's estimate."""
    stage = embedded = 0j
    for leg in list_legs(table, embedding=True):
        length, first = leg.end - leg.start, 0 if leg.restarts else stage
        end = np.exp(z * length) * first + _response(leg.forcing[:, part] @ table.c, z, length)
        end += leg.correction[part] @ table.c + (part == IMPLICIT) * leg.diagonal * leg.end
        stage, embedded = (stage, end) if leg.stage == table.stages else (end, embedded)
    return abs(stage - _response(np.array([0, 1]), z, 1)), abs(stage - embedded)


def drift_error(table: CouplingTable, part: int) -> DriftError:
    """For one part of the slow term. The weight is zero if the table is exact or sees its error."""
    true, seen = np.transpose([_errors(table, part, z) for z in _SAMPLES])
    if true.max() < 1e-10 or (seen >= _SEEN * true).all():
        return DriftError(0.0, 0)
    near, nearer = (_errors(table, part, z)[0] for z in (0.1j, 0.05j))
    power, damping = round(np.log2(near / nearer)), 1 / (1 - SHIFT * _SAMPLES)
    return DriftError(float(np.median(true / np.abs((1 - damping) ** power * damping))), power)
