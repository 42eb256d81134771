"""References that owe nothing to the solvers under test: DOP853, Radau or a closed form."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.integrate import DOP853, Radau

from experiments.bench.case import NAMES, Case, loss, pack_gradient, subset
from experiments.workloads import Workload, error

# The tolerance of a reference, and that of a second computation of a few members. The orbits of
# `planets` turn a local error into a global one ten thousand times as large.
TOLERANCES = dict.fromkeys(NAMES, (1e-12, 1e-11)) | {"planets": (5e-12, 3e-11)}
TOLERANCES |= {"chip": (1e-12, 3e-13), "reactor": (1e-11, 1e-10)}
GRADIENT_TOLERANCES, CHECKED_MEMBERS = (1e-10, 1e-11), 3
# The two must agree to this fraction of the target error.
AGREEMENT = 0.02


class Reference(NamedTuple):
    """Saves or gradients of every member, and their distance from a second computation."""

    values: Any
    uncertainty: float


def kpr_closed_form(ts: Any, beta: Any) -> np.ndarray:
    """KPR from its usual start, with shape (members, times, 2)."""
    ts, beta = np.broadcast_arrays(np.asarray(ts)[None], np.asarray(beta)[:, None])
    return np.stack([np.sqrt(3 + np.cos(beta * ts)), np.sqrt(2 + np.cos(ts))], axis=-1)


def integrate(workload: Workload, tolerance: float, pattern: Any = None) -> np.ndarray:
    """All members as one system, with shape (members, times, ...).

    A step ends on every save, since DOP853's interpolant is poor on the stiff workloads.
    Given the pattern of the Jacobian, it uses Radau instead.
    """
    field = jax.vmap(whole_field(workload), in_axes=(None, 0, 0))
    rate = jax.jit(lambda t, y: field(t, y, workload.args))
    ts, saves = np.asarray(workload.ts), [np.asarray(workload.y0)]
    for start, end in zip(ts[:-1], ts[1:], strict=True):
        saves.append(_advance(rate, saves[-1], start, end, tolerance, pattern))
    return np.stack(saves, axis=1)


def integrate_adjoint(workload: Workload, ys: np.ndarray, tolerance: float) -> np.ndarray:
    """The gradient of `loss` for flat states, from the continuous adjoint equations.

    The state runs backwards beside its adjoint, and restarts from `ys` at every save.
    """
    field, size = whole_field(workload), ys.shape[-1]

    def member_rate(t: jax.Array, state: jax.Array, args: jax.Array) -> jax.Array:
        slope, pull_back = jax.vjp(lambda y, args: field(t, y, args), state[:size], args)
        return jnp.append(slope, -pack_gradient(*pull_back(state[size:-1])))

    rate = jax.jit(lambda t, state: jax.vmap(member_rate, (None, 0, 0))(t, state, workload.args))
    ts, jumps = np.asarray(workload.ts), np.asarray(jax.grad(loss)(ys))
    state = np.zeros((len(ys), 2 * size + 1))
    for i in reversed(range(len(ts))):
        state[:, :size] = ys[:, i]
        state[:, size:-1] += jumps[:, i]
        if i > 0:
            state = _advance(rate, state, ts[i], ts[i - 1], tolerance)
    return state[:, None, size:]


def ring_pattern(species: int, cells: int) -> Any:
    """Where the Jacobian of `reactor` is not zero: within a cell, and between neighbours."""
    ring = sum(sparse.eye(cells, k=k) for k in (1, -1, cells - 1, 1 - cells))
    within = sparse.kron(np.ones((species, species)), sparse.eye(cells))
    return (within + sparse.kron(sparse.eye(species), ring)).tocsc()


def load_reference(case: Case, gradient: bool = False) -> Reference:
    """The reference of `case`, computed and checked on first use and then read from disk."""
    path = case.cached("gradient.npz" if gradient else "reference.npz")
    if not path.exists():
        values, check = _compute_twice(case, gradient)
        uncertainty = error(check, values[: len(check)])
        if not uncertainty <= AGREEMENT * case.target:
            raise RuntimeError(
                f"The reference for {case} is uncertain by {uncertainty:.1e}, too much to judge an "
                f"error of {case.target:.0e}. Lower its tolerances in {__file__}."
            )
        np.savez(path, values=values, uncertainty=uncertainty)
    with np.load(path) as stored:
        return Reference(stored["values"], float(stored["uncertainty"]))


def _compute_twice(case: Case, gradient: bool) -> tuple[Any, ...]:
    workload = case.build()
    members = np.arange(min(CHECKED_MEMBERS, len(workload.args)))
    few = subset(workload, members)
    final, check = GRADIENT_TOLERANCES if gradient else TOLERANCES[case.workload]
    if gradient:
        ys = load_reference(case).values
        return integrate_adjoint(workload, ys, final), integrate_adjoint(few, ys[members], check)
    if case.workload == "kpr":
        return kpr_closed_form(workload.ts, workload.args), integrate(few, check)
    if case.workload == "reactor":
        cell = ring_pattern(*workload.y0.shape[1:])
        return tuple(
            integrate(one, tolerance, sparse.block_diag([cell] * len(one.args)))
            for one, tolerance in ((workload, final), (few, check))
        )
    return integrate(workload, final), integrate(few, check)


def whole_field(workload: Workload) -> Callable[..., jax.Array]:
    """The sum of the two terms."""
    return lambda t, y, args: workload.f_slow(t, y, args) + workload.f_fast(t, y, args)


def _advance(
    rate: Callable[..., jax.Array],
    y: np.ndarray,
    start: float,
    end: float,
    tolerance: float,
    pattern: Any = None,
) -> np.ndarray:
    def flat_rate(t: float, flat: np.ndarray) -> np.ndarray:
        return np.asarray(rate(np.float64(t), flat.reshape(y.shape))).ravel()

    method, options = (DOP853, {}) if pattern is None else (Radau, {"jac_sparsity": pattern})
    solver = method(flat_rate, start, y.ravel(), end, rtol=tolerance, atol=tolerance, **options)
    while solver.status == "running":
        message = solver.step()
    if solver.status != "finished":
        raise RuntimeError(f"The reference solver stopped at t = {solver.t}: {message}")
    return solver.y.reshape(y.shape).copy()
