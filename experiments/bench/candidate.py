"""One way to solve an ensemble, and the contract that every library's adapter keeps."""

from collections.abc import Callable
from dataclasses import astuple, dataclass
from typing import Any, NamedTuple

import jax

from experiments.bench.case import loss, pack_gradient

# (y0, args, ts, tolerance) to (values, slow evaluations), for one member or for all of them.
Solver = Callable[[Any, Any, Any, Any], tuple[Any, Any]]
MEMBER_AXES = (0, 0, None, None)


class Task(NamedTuple):
    """What a solver returns, and the cores that it may use."""

    gradient: bool = False
    cores: int = 1


@dataclass(frozen=True)
class Candidate:
    """A library and its settings, bar the tolerance. `None` leaves the library's default."""

    library: str
    method: str | None = None
    fast_method: str | None = None
    variant: str | None = None
    schedule: str | None = None
    adjoint: str | None = None

    @property
    def settings(self) -> str:
        """The settings, as the table shows them."""
        return ", ".join(setting for setting in astuple(self)[1:] if setting)


def differentiated(member: Solver) -> Solver:
    """Return the gradient of the loss with respect to y0 and args, in place of the saves."""

    def gradient(y0: jax.Array, args: jax.Array, ts: jax.Array, tol: Any) -> tuple[Any, Any]:
        def objective(y0: jax.Array, args: jax.Array) -> tuple[jax.Array, Any]:
            ys, slow_evals = member(y0, args, ts, tol)
            return loss(ys), slow_evals

        parts, slow_evals = jax.grad(objective, argnums=(0, 1), has_aux=True)(y0, args)
        return pack_gradient(*parts), slow_evals

    return gradient


def batched(member: Solver, schedule: str | None) -> Solver:
    """Run `member` over the ensemble under plain JAX: "vmap" or "lax.map"."""

    def one_at_a_time(y0: jax.Array, args: jax.Array, ts: jax.Array, tol: Any) -> tuple[Any, Any]:
        return jax.lax.map(lambda pair: member(pair[0], pair[1], ts, tol), (y0, args))

    schedules: dict[str | None, Solver] = {
        "vmap": jax.vmap(member, MEMBER_AXES),
        "lax.map": one_at_a_time,
    }
    return jax.jit(schedules[schedule])
