"""One way to solve an ensemble, and the contract that every library's adapter keeps."""

import importlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from experiments.bench.case import loss, pack_gradient
from experiments.workloads import Workload

# (y0, args, ts, tolerance) to (values, slow evaluations), for one member or for all of them.
Solver = Callable[[Any, Any, Any, Any], tuple[Any, Any]]
MEMBER_AXES = (0, 0, None, None)
ENSEMBLE_OPTIONS = ("schedule", "chunk_size", "lanes")


class Candidate(NamedTuple):
    """A library and its settings, bar the tolerance. `options` are those of its adapter."""

    library: str
    options: dict[str, Any]
    schedule: str = ""
    gradient: bool = False

    @property
    def settings(self) -> str:
        """The settings, as the table shows them."""
        words = [
            value if isinstance(value, str) and name != "stops" else f"{name}={value}"
            for name, value in self.options.items()
        ]
        return ", ".join(filter(None, [*words, self.schedule]))

    def under(self, schedule: str) -> "Candidate":
        """The same solve under plain JAX."""
        options = {k: v for k, v in self.options.items() if k not in ENSEMBLE_OPTIONS}
        return self._replace(options=options, schedule=schedule)

    def build(self, workload: Workload) -> Solver:
        """The ensemble's solver. Only now is the library imported, since it may be missing."""
        adapter = importlib.import_module(f"experiments.bench.with_{self.library.lower()}")
        return adapter.build(self, workload)


def differentiated(member: Solver) -> Solver:
    """Return the gradient of the loss with respect to y0 and args, in place of the saves."""

    def gradient(y0: jax.Array, args: jax.Array, ts: jax.Array, tol: Any) -> tuple[Any, Any]:
        def objective(y0: jax.Array, args: jax.Array) -> tuple[jax.Array, Any]:
            ys, slow_evals = member(y0, args, ts, tol)
            return loss(ys), slow_evals

        parts, slow_evals = jax.grad(objective, argnums=(0, 1), has_aux=True)(y0, args)
        return pack_gradient(*parts), slow_evals

    return gradient


def batched(member: Solver, schedule: str) -> Solver:
    """Run `member` over the ensemble under plain JAX: "vmap" or "lax.map"."""

    def one_at_a_time(y0: jax.Array, args: jax.Array, ts: jax.Array, tol: Any) -> tuple[Any, Any]:
        return jax.lax.map(lambda pair: member(pair[0], pair[1], ts, tol), (y0, args))

    schedules: dict[str, Solver] = {"vmap": jax.vmap(member, MEMBER_AXES), "lax.map": one_at_a_time}
    return jax.jit(schedules[schedule])
