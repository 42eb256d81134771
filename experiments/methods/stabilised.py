"""Design the stabilised fast pairs, and print them as `mrijax/_methods/data/stabilised.json`.

A least-squares search starts from Chebyshev's recurrence. It meets the order conditions, damps
y' = -k y for h k up to a given length, and spends the freedom that is left on small errors, both
the classical ones and those of a stiff mode that follows a polynomial forcing. The search is
local, so another machine may find other pairs that are as good.
"""

import json
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import least_squares

Matrix: TypeAlias = Array | np.ndarray

_DAMPING = 0.7  # the most of a stiff mode that one step may leave
_PENALTIES = (0.3, 3, 30, 300)  # on the constraints, in successive searches


class Design(NamedTuple):
    """What is asked of a pair. Its last stage, the solution, is the next step's first."""

    order: int
    evaluations: int
    length: float
    sensitivity: float  # the largest error estimate for a stiff transient of size 1

    @property
    def grid(self) -> np.ndarray:
        """Values of -h k, closer towards both ends."""
        return -self.length * (1 - np.cos(np.linspace(0, np.pi, 12 * self.evaluations)[1:])) / 2


DESIGNS = {"Stabilised-3": Design(3, 10, 38, 0.3), "Stabilised-4": Design(4, 8, 14, 1.0)}


def trees(matrix: Matrix, order: int) -> list[tuple[Matrix, int]]:
    """Butcher's conditions of one order: the weights times each vector must be 1 / its number."""
    c = matrix.sum(axis=1)
    ac = matrix @ c
    third = [(c * c, 3), (ac, 6)]
    fourth = [(c**3, 4), (c * ac, 8), *((matrix @ v, 4 * n) for v, n in third)]
    fifth = [(c**4, 5), (c * c * ac, 10), (ac * ac, 20)]
    fifth += [(c * (matrix @ v), 5 * n) for v, n in third]
    fifth += [(matrix @ v, 5 * n) for v, n in fourth]
    return [[(0 * c + 1, 1)], [(c, 2)], third, fourth, fifth][order - 1]


def defects(matrix: Matrix, *orders: int) -> Array:
    """How far the last row is from meeting the conditions of these orders."""
    return jnp.stack([matrix[-1] @ v - 1 / n for order in orders for v, n in trees(matrix, order)])


def stage_errors(matrix: Matrix, z: np.ndarray, power: int) -> Array:
    """On y' = z (y - t^power) + (t^power)'. For power 0, the stages of y' = z y instead."""
    c = matrix.sum(axis=1)
    sources = c**power - power * matrix @ c ** (power - 1) if power else 0 * c + 1
    stages: list[Array] = []
    for row, source in zip(matrix, sources, strict=True):
        stages.append(source + z * sum((row[j] * y for j, y in enumerate(stages)), 0 * z))
    return jnp.stack(stages)


def misfit(design: Design, matrix: Array, penalty: float) -> Array:
    """What the search makes small.

    The weights only trade one error against another. The order conditions are met exactly later.
    """
    z = design.grid
    c = matrix.sum(axis=1)
    stages = stage_errors(matrix, z, 0)
    mean = len(z) ** -0.5
    growth = abs(stages[-1]) - np.maximum(_DAMPING, np.exp(0.8 * z))
    terms = [
        penalty * defects(matrix, *range(1, design.order + 1)),
        penalty * 0.03 * jnp.maximum(jnp.concatenate([growth, c[:-1] - 1, -c]), 0),
        3 * defects(matrix, design.order + 1),
        30 * mean * stage_errors(matrix, z, 2)[-1] / (1 - z),
        10 * mean * stage_errors(matrix, z, 3)[-1] / (1 - z),
        0.9 * mean * (stages[-1] - np.exp(z)) / (1 - z),
        0.03 * mean * jnp.maximum(abs(stages) - 1, 0),
        0.01 * matrix,
    ]
    return jnp.concatenate([term.ravel() for term in terms])


def chebyshev_matrix(design: Design) -> np.ndarray:
    """The stages of a damped first-order Chebyshev method."""
    size = design.evaluations + 1
    shift = 1 + 2 / design.evaluations**2
    scale = (1 + shift) / design.length
    values = np.cosh(np.arange(size) * np.arccosh(shift))
    matrix = np.zeros((size, size))
    matrix[1, 0] = scale / shift
    for j in range(2, size):
        matrix[j] = 2 * shift * values[j - 1] * matrix[j - 1] - values[j - 2] * matrix[j - 2]
        matrix[j, j - 1] += 2 * scale * values[j - 1]
        matrix[j] /= values[j]
    return matrix


def find_matrix(design: Design) -> np.ndarray:
    """The stage weights, with those of the solution as the last row."""
    start = chebyshev_matrix(design)
    below = np.tril_indices(len(start), -1)

    def filled(entries: Array) -> Array:
        return jnp.zeros_like(start).at[below].set(entries)

    def residuals(entries: Array, penalty: float) -> Array:
        return misfit(design, filled(entries), penalty)

    def conditions(entries: Array) -> Array:
        return defects(filled(entries), *range(1, design.order + 1))

    x = start[below] * (1 + 0.1 * np.random.default_rng(0).normal(size=len(below[0])))
    value = jax.jit(residuals)
    jacobian = jax.jit(jax.jacfwd(residuals))
    for penalty in _PENALTIES:
        x = least_squares(value, x, jacobian, args=(penalty,), max_nfev=400, method="lm").x
    for _ in range(4):  # Newton's method takes the order conditions down to rounding.
        x = x - np.linalg.lstsq(jax.jacfwd(conditions)(x), conditions(x))[0]
    return np.array(filled(x))


def find_estimator(design: Design, matrix: np.ndarray) -> np.ndarray:
    """Weights that see the error of one order less, and make least of stiff modes beside it."""
    z = design.grid
    size = len(matrix)
    blind = [v for order in range(1, design.order) for v, _ in trees(matrix, order)]
    rules = np.array([*blind, trees(matrix, design.order)[-1][0]])
    transient = np.array(z * stage_errors(matrix, z, 0))
    small = np.hstack([transient, 30 * z * stage_errors(matrix, z, 2) / (1 - z), np.eye(size)])
    system = np.block([[small @ small.T, rules.T], [rules, np.zeros((len(rules), len(rules)))]])
    weights = np.linalg.solve(system, np.eye(len(system))[-1])[:size]
    return design.sensitivity * weights / abs(weights @ transient).max()


def entry(design: Design) -> dict[str, int | str | list[str]]:
    """The pair in the catalogue's format."""

    def words(row: np.ndarray) -> str:
        return " ".join(map(repr, row.tolist()))

    matrix = find_matrix(design)
    return {
        "order": design.order,
        "embedded_order": design.order - 1,
        "source": "Designed for mrijax by experiments/methods/stabilised.py",
        "c": words(np.append(matrix[:-1].sum(axis=1), 1)),
        "A": [words(row[:i]) for i, row in enumerate(matrix)],
        "b": words(matrix[-1, :-1]),
        "b_embedded": words(matrix[-1] - find_estimator(design, matrix)),
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps({name: entry(design) for name, design in DESIGNS.items()}, indent=1))
