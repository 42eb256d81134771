"""What is solved, and to what error."""

import ast
import hashlib
from dataclasses import dataclass
from pathlib import Path

import jax
import jax.numpy as jnp

from experiments import workloads

RESULTS = Path(__file__).resolve().parents[2] / "results"
CACHE = RESULTS / "bench-cache"

TARGET_ERRORS = {"hybrid": 1e-6, "planets": 1e-4, "network": 1e-6, "brusselator": 1e-6, "kpr": 1e-6}


def digest(*parts: object) -> str:
    """A short name for a cache entry that depends on `parts`."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def loss(ys: jax.Array) -> jax.Array:
    """The misfit that gradient rows differentiate. The offset makes it feel the fast phase."""
    return 0.5 * jnp.sum((ys - 1.0) ** 2)


def pack_gradient(wrt_y0: jax.Array, wrt_args: jax.Array) -> jax.Array:
    """One member's gradient, shaped as a single save so that `workloads.error` can judge it."""
    return jnp.append(wrt_y0, wrt_args)[None]


@dataclass(frozen=True)
class Case:
    """One ensemble of `experiments.workloads`; `members=None` is its own size."""

    workload: str
    seed: int = 0
    members: int | None = None

    @property
    def target(self) -> float:
        """The error at which solvers are compared, for the solution and for its gradient."""
        return TARGET_ERRORS[self.workload]

    @property
    def fingerprint(self) -> str:
        """Changes with the case and with the workloads' code, but not with their comments."""
        code = ast.parse(Path(workloads.__file__).read_text())
        return digest(self, [type(node).__name__ for node in ast.walk(code)], _leaves(code))

    def build(self) -> workloads.Workload:
        """The ensemble, in float64. This starts JAX's backend."""
        jax.config.update("jax_enable_x64", True)
        size = {} if self.members is None else {"members": self.members}
        return workloads.WORKLOADS[self.workload](seed=self.seed, **size)


def _leaves(code: ast.AST) -> list[object]:
    # `ast.dump` would do, but its text differs between Python releases, which share references.
    return [getattr(node, name, None) for node in ast.walk(code) for name in ("id", "attr")] + [
        node.value for node in ast.walk(code) if isinstance(node, ast.Constant)
    ]
