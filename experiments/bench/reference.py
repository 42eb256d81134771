"""References that owe nothing to the solvers under test: SciPy's DOP853, or a closed form."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import DOP853

from experiments.bench.case import CACHE, TARGET_ERRORS, Case, digest, loss, pack_gradient
from experiments.workloads import Workload, error

# Each reference is computed at two tolerances, given as fractions of the target error. The orbits
# of `planets` turn a local error into a global one ten thousand times as large.
TOLERANCES = dict.fromkeys(TARGET_ERRORS, (1e-5, 1e-6)) | {"planets": (3e-7, 5e-8)}
# A gradient costs more, so it is looser, and its second computation is of a few members only.
GRADIENT_TOLERANCES, GRADIENT_CHECKED = (1e-5, 1e-4), 5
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


def integrate(workload: Workload, tolerance: float) -> np.ndarray:
    """All members as one system, with shape (members, times, ...).

    A step ends on every save, since DOP853's interpolant is poor on the stiff workloads.
    """
    field = jax.vmap(_whole_field(workload), in_axes=(None, 0, 0))
    rate = jax.jit(lambda t, y: field(t, y, workload.args))
    ts, saves = np.asarray(workload.ts), [np.asarray(workload.y0)]
    for start, end in zip(ts[:-1], ts[1:], strict=True):
        saves.append(_advance(rate, saves[-1], start, end, tolerance))
    return np.stack(saves, axis=1)


def integrate_adjoint(workload: Workload, ys: np.ndarray, tolerance: float) -> np.ndarray:
    """The gradient of `loss` for flat states, from the continuous adjoint equations.

    The state runs backwards beside its adjoint, and restarts from `ys` at every save.
    """
    field, size = _whole_field(workload), ys.shape[-1]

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


def load_reference(case: Case, gradient: bool = False) -> Reference:
    """The reference of `case`, computed and checked on first use and then read from disk."""
    fractions = GRADIENT_TOLERANCES if gradient else TOLERANCES[case.workload]
    key = digest(case.fingerprint, gradient, case.target, *fractions)
    path = CACHE / "references" / f"{case.workload}-{key}.npz"
    if not path.exists():
        values, check = _compute_twice(case, gradient, fractions)
        uncertainty = error(check, values[: len(check)])
        if not uncertainty <= AGREEMENT * case.target:
            raise RuntimeError(
                f"The reference for {case} is uncertain by {uncertainty:.1e}, too much to judge an "
                f"error of {case.target:.0e}. Lower its tolerances in {__file__}."
            )
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}.npz")  # Another run may be reading `path`.
        np.savez(draft, values=values, uncertainty=uncertainty)
        draft.replace(path)
    with np.load(path) as stored:
        return Reference(stored["values"], float(stored["uncertainty"]))


def _compute_twice(case: Case, gradient: bool, fractions: tuple[float, float]) -> tuple[Any, Any]:
    workload = case.build()
    check, final = (fraction * case.target for fraction in fractions)
    if gradient:
        ys, few = load_reference(case).values, slice(GRADIENT_CHECKED)
        second = integrate_adjoint(workload._replace(args=workload.args[few]), ys[few], check)
        return integrate_adjoint(workload, ys, final), second
    if case.workload == "kpr":
        return kpr_closed_form(workload.ts, workload.args), integrate(workload, check)
    return integrate(workload, final), integrate(workload, check)


def _whole_field(workload: Workload) -> Callable[..., jax.Array]:
    return lambda t, y, args: workload.f_slow(t, y, args) + workload.f_fast(t, y, args)


def _advance(
    rate: Callable[..., jax.Array], y: np.ndarray, start: float, end: float, tolerance: float
) -> np.ndarray:
    def flat_rate(t: float, flat: np.ndarray) -> np.ndarray:
        return np.asarray(rate(np.float64(t), flat.reshape(y.shape))).ravel()

    solver = DOP853(flat_rate, start, y.ravel(), end, rtol=tolerance, atol=tolerance)
    while solver.status == "running":
        message = solver.step()
    if solver.status != "finished":
        raise RuntimeError(f"The reference solver stopped at t = {solver.t}: {message}")
    return solver.y.reshape(y.shape).copy()
