"""References that owe nothing to mrijax: SciPy's DOP853, Radau or LSODA, or a closed form."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy import sparse
from scipy.integrate import DOP853, LSODA, OdeSolver, Radau

from experiments.bench.case import Case
from experiments.bench.equations import Ensemble, Values, loss, of_workload
from experiments.costly import Weights
from experiments.workloads import Workload

# From an ensemble and a tolerance to the results of all its members.
Method = Callable[[Ensemble, float], np.ndarray]

# A second computation, of a few members and at another tolerance, must agree with the reference to
# this fraction of the tightest target error.
AGREEMENT = 0.02
CHECKED_MEMBERS = 2
# The bound on the steps between two saves.
MAX_STEPS = 50_000


class Reference(NamedTuple):
    """The results of every member, and their distance from a second computation."""

    values: np.ndarray
    uncertainty: float


def kpr_closed_form(ts: Values, beta: Values) -> np.ndarray:
    """KPR from its usual start, with shape (members, times, 2)."""
    times, frequencies = np.broadcast_arrays(np.asarray(ts)[None], np.asarray(beta)[:, None])
    fast = np.sqrt(3 + np.cos(frequencies * times))
    slow = np.sqrt(2 + np.cos(times))
    return np.stack([fast, slow], axis=-1)


def ring_pattern(species: int, cells: int) -> sparse.csc_matrix:
    """Where the Jacobian of a ring of cells is not zero: within a cell, and between neighbours."""
    ring = sum(sparse.eye(cells, k=k) for k in (1, -1, cells - 1, 1 - cells))
    within = sparse.kron(np.ones((species, species)), sparse.eye(cells))
    return (within + sparse.kron(sparse.eye(species), ring)).tocsc()


def integrate(
    problem: Workload | Ensemble, tolerance: float, pattern: sparse.spmatrix | None = None
) -> np.ndarray:
    """All members as one system, with shape (members, times, ...).

    It uses DOP853, or Radau if it is given the pattern of that system's Jacobian.
    """
    ensemble = problem if isinstance(problem, Ensemble) else of_workload(problem)
    field = jax.vmap(ensemble.f, in_axes=(None, 0, 0))
    rate = _flattened(lambda t, y: field(t, y, ensemble.args), ensemble.y0.shape)
    method = DOP853 if pattern is None else partial(Radau, jac_sparsity=pattern)
    saves = _through_saves(
        _with_tolerance(method, rate, tolerance, ensemble), ensemble.y0, ensemble.ts
    )
    return np.moveaxis(saves, 0, 1)


def integrate_rings(ensemble: Ensemble, tolerance: float) -> np.ndarray:
    """Stiff members whose state has shape (species, cells)."""
    one_member = ring_pattern(*ensemble.y0.shape[1:])
    return integrate(ensemble, tolerance, sparse.block_diag([one_member] * len(ensemble.args)))


def integrate_each(ensemble: Ensemble, tolerance: float) -> np.ndarray:
    """Small stiff members, one at a time, by LSODA with the exact Jacobian."""
    shape = ensemble.y0.shape[1:]

    def field(t: jax.Array, y: jax.Array, args: jax.Array) -> jax.Array:
        return ensemble.f(t, y.reshape(shape), args).ravel()

    rate = jax.jit(field)
    jacobian = jax.jit(jax.jacfwd(field, 1))

    def member(y0: np.ndarray, args: jax.Array) -> np.ndarray:
        method = partial(LSODA, jac=lambda t, y: np.asarray(jacobian(np.float64(t), y, args)))
        start = _with_tolerance(
            method, lambda t, y: np.asarray(rate(np.float64(t), y, args)), tolerance, ensemble
        )
        return _through_saves(start, y0, ensemble.ts)

    members = zip(np.asarray(ensemble.y0), jnp.asarray(ensemble.args), strict=True)
    return np.stack([member(y0, args) for y0, args in members])


def gradient_by_weights(ensemble: Ensemble, tolerance: float) -> np.ndarray:
    """The gradient of `loss`, from the continuous adjoint equations, with shape (1, 1, weights).

    The state runs backwards beside its adjoint, and restarts from the forward solve at every save.
    """
    weights = ensemble.weights

    def field(t: jax.Array, y: jax.Array, weights: Weights | None) -> jax.Array:
        return jax.vmap(lambda y, p: ensemble.f(t, y, (weights, p)))(y, ensemble.args)

    fixed = ensemble._replace(f=lambda t, y, p: ensemble.f(t, y, (weights, p)))
    ys = integrate(fixed, tolerance)
    jumps = np.asarray(jax.grad(loss)(ys))
    flat, unravel = ravel_pytree((ys[:, 0], ys[:, 0], weights))

    def rate(t: jax.Array, state: jax.Array) -> jax.Array:
        y, adjoint, _ = unravel(state)
        slope, pull_back = jax.vjp(partial(field, t), y, weights)
        return ravel_pytree((slope, *pull_back(-adjoint)))[0]

    start = _with_tolerance(DOP853, _flattened(rate, flat.shape), tolerance, ensemble)
    size = ys[:, 0].size
    ts = np.asarray(ensemble.ts)
    state = np.zeros(flat.shape)
    for save in range(len(ts) - 1, 0, -1):
        state[:size] = ys[:, save].ravel()
        state[size : 2 * size] += jumps[:, save].ravel()
        state = _finish(start(ts[save], state, ts[save - 1]))
    return state[None, None, 2 * size :]


class Recipe(NamedTuple):
    """How a reference is computed, and the tolerance of the second computation that checks it."""

    method: Method
    tolerance: float = 1e-12
    second_tolerance: float = 1e-11


_SMALL_STIFF = ("rober", "orego", "hires", "boehm", "heart_cell", "pollu", "mechanism")
_RINGS = ("reactor", "reactor_whole", "brusselator_line", "brusselator_line_split")
# Any other case takes DOP853 at the usual tolerances.
RECIPES = {
    **{name: Recipe(integrate_each, 1e-13, 1e-12) for name in _SMALL_STIFF},
    **{f"{name}_split": Recipe(integrate_each, 1e-10, 1e-9) for name in _SMALL_STIFF},
    **{name: Recipe(integrate_rings, 1e-11, 1e-10) for name in _RINGS},
    # Orbits turn a local error into a global one some ten thousand times as large.
    "planets": Recipe(integrate, 5e-12, 3e-11),
    "pleiades": Recipe(integrate, 5e-14, 3e-13),
    "chip": Recipe(integrate, 1e-12, 3e-13),
    # The weights make up nearly all of the adjoint system, and dilute its error norm.
    "learned_training": Recipe(gradient_by_weights, 3e-13, 3e-12),
    "neural_ode_training": Recipe(gradient_by_weights, 1e-11, 1e-10),
}


def load_reference(case: Case) -> Reference:
    """The reference of `case`, computed and checked on first use and then read from disk."""
    path = case.cached("reference.npz")
    if not path.exists():
        reference = _compute_twice(case)
        if not reference.uncertainty <= AGREEMENT * case.targets[-1]:
            raise RuntimeError(
                f"The reference for {case.name} is uncertain by {reference.uncertainty:.1e}, too "
                f"much to judge an error of {case.targets[-1]:.0e}. Tighten it in {__file__}."
            )
        np.savez(path, values=reference.values, uncertainty=reference.uncertainty)
    with np.load(path) as stored:
        return Reference(stored["values"], float(stored["uncertainty"]))


def _compute_twice(case: Case) -> Reference:
    ensemble = case.build()
    recipe = RECIPES.get(case.name, Recipe(integrate))
    if case.name == "kpr":
        values = kpr_closed_form(ensemble.ts, ensemble.args)
    else:
        values = recipe.method(ensemble, recipe.tolerance)
    if ensemble.weights is None:
        ensemble = ensemble.subset(np.arange(min(CHECKED_MEMBERS, len(ensemble.args))))
    second = recipe.method(ensemble, recipe.second_tolerance)
    return Reference(values, ensemble.error(second, values[: len(second)]))


def load_sensitivity(case: Case, moves_start: bool = True) -> float:
    """The derivative of the first member's `loss` along `direction`, good to about six figures.

    It is a central difference of fourth order, between four solves by the reference's method.
    Without `moves_start`, only the parameters move.
    """
    path = case.cached("sensitivity.npy" if moves_start else "sensitivity-by-args.npy")
    if not path.exists():
        ensemble = case.build()
        along_y0, along_args = direction(ensemble)
        spacing = 1e-5
        shifts = spacing * np.array([-2, -1, 1, 2])
        y0 = np.asarray(ensemble.y0)[0] + np.multiply.outer(shifts, moves_start * along_y0)
        args = np.asarray(ensemble.args)[0] + np.multiply.outer(shifts, along_args)
        recipe = RECIPES.get(case.name, Recipe(integrate))
        solutions = recipe.method(ensemble._replace(y0=y0, args=args), recipe.tolerance)
        losses = np.asarray(jax.vmap(loss)(jnp.asarray(solutions)))
        np.save(path, losses @ np.array([1, -8, 8, -1]) / (12 * spacing))
    return float(np.load(path))


def direction(ensemble: Ensemble) -> tuple[np.ndarray, np.ndarray]:
    """A change of the first member's start and parameters, each in proportion to its size."""
    rng = np.random.default_rng(0)
    y0 = np.asarray(ensemble.y0)[0]
    args = np.asarray(ensemble.args)[0]
    return y0 * rng.normal(size=y0.shape), args * rng.normal(size=args.shape)


Rate = Callable[[float, np.ndarray], np.ndarray]
Start = Callable[[float, np.ndarray, float], OdeSolver]


def _flattened(field: Callable[..., jax.Array], shape: tuple[int, ...]) -> Rate:
    compiled = jax.jit(lambda t, y: field(t, y.reshape(shape)).ravel())
    return lambda t, y: np.asarray(compiled(np.float64(t), y))


def _with_tolerance(
    method: Callable[..., OdeSolver], rate: Rate, tolerance: float, ensemble: Ensemble
) -> Start:
    return partial(method, rate, rtol=tolerance, atol=tolerance * (ensemble.floor or 1.0))


def _through_saves(start: Start, y0: Values, ts: Values) -> np.ndarray:
    """A step ends on every save, since DOP853's interpolant is poor on stiff problems."""
    times = np.asarray(ts)
    saves = [np.asarray(y0).ravel()]
    for begin, end in zip(times[:-1], times[1:], strict=True):
        saves.append(_finish(start(begin, saves[-1], end)))
    return np.stack(saves).reshape(len(times), *y0.shape)


def _finish(solver: OdeSolver) -> np.ndarray:
    for _ in range(MAX_STEPS):
        message = solver.step()
        if solver.status == "finished":
            return solver.y.copy()
        if solver.status == "failed":
            break
    reason = message or f"it took {MAX_STEPS} steps"
    raise RuntimeError(f"The reference solver stopped at t = {solver.t}: {reason}")
