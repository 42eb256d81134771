"""What is solved, and to what error."""

import hashlib
from dataclasses import dataclass, replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from experiments import structured, workloads
from experiments.workloads import Workload

RESULTS = Path(__file__).resolve().parents[2] / "results"
CACHE = RESULTS / "bench-cache"

NAMES = ("hybrid", "planets", "network", "chip", "reactor", "front", "brusselator", "kpr")
TARGET_ERRORS = dict.fromkeys(NAMES, 1e-6) | {"planets": 1e-4}
# Every solver's error is judged on the same few members, since a reference is costly.
SAMPLE_SIZES = dict.fromkeys(NAMES, 8) | {"brusselator": 64, "kpr": 64}


def loss(ys: jax.Array) -> jax.Array:
    """The misfit whose gradient is timed. The offset makes it feel the fast phase."""
    return 0.5 * jnp.sum((ys - 1.0) ** 2)


def pack_gradient(wrt_y0: jax.Array, wrt_args: jax.Array) -> jax.Array:
    """One member's gradient, shaped as a single save so that `workloads.error` can judge it."""
    return jnp.append(wrt_y0, wrt_args)[None]


def subset(workload: Workload, members: np.ndarray) -> Workload:
    """The same problem for some of its members."""
    y0, args = (jnp.asarray(np.asarray(x)[members]) for x in (workload.y0, workload.args))
    return workload._replace(y0=y0, args=args)


@dataclass(frozen=True)
class Case:
    """One of the eight ensembles, at its own size unless `members` is given, or its sample."""

    workload: str
    seed: int = 0
    members: int | None = None
    is_sample: bool = False

    @property
    def target(self) -> float:
        """The error at which solvers are compared, for the solution and for its gradient."""
        return TARGET_ERRORS[self.workload]

    @property
    def sample(self) -> "Case":
        """The members on which the error is judged."""
        return replace(self, is_sample=True)

    def build(self) -> Workload:
        """The ensemble, in float64. This starts JAX's backend."""
        jax.config.update("jax_enable_x64", True)
        size = {} if self.members is None else {"members": self.members}
        builders = workloads.WORKLOADS | structured.WORKLOADS
        workload = builders[self.workload](seed=self.seed, **size)
        return subset(workload, self.judged(workload)) if self.is_sample else workload

    def judged(self, workload: Workload) -> np.ndarray:
        """The members of the sample: evenly spaced quantiles of `args`."""
        members = len(workload.args)
        size = min(members, SAMPLE_SIZES[self.workload])
        return np.argsort(np.asarray(workload.args))[
            (2 * np.arange(size) + 1) * members // (2 * size)
        ]

    def cached(self, name: str) -> Path:
        """Where a finding on this case is kept. The path changes if the workloads do."""
        sources = [Path(str(module.__file__)).read_text() for module in (workloads, structured)]
        key = repr((self, self.target, SAMPLE_SIZES[self.workload], sources))
        CACHE.mkdir(parents=True, exist_ok=True)
        return CACHE / f"{self.workload}-{hashlib.sha256(key.encode()).hexdigest()[:12]}-{name}"
