"""What is solved, to what error, and on which members that error is judged."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from experiments import costly, models, structured, workloads
from experiments.bench import equations
from experiments.bench.equations import Ensemble

RESULTS = Path(__file__).resolve().parents[2] / "results"
CACHE = RESULTS / "bench-cache"


class Definition(NamedTuple):
    """How to build a case, from the keywords `seed` and perhaps `members`.

    Solvers are compared at each of the `targets`, which are errors, loosest first. Every solver's
    error is judged on the same `sample_size` members, since a reference is costly.
    """

    build: Callable[..., Ensemble]
    targets: tuple[float, ...] = (1e-6,)
    sample_size: int = 8


def _workload(name: str) -> Callable[..., Ensemble]:
    build = (workloads.WORKLOADS | structured.WORKLOADS)[name]
    return lambda **size: equations.of_workload(build(**size))


def _model(build: Callable[..., models.Model], sample_size: int = 16) -> Definition:
    return Definition(lambda **size: equations.of_model(build(**size)), (1e-4, 1e-7), sample_size)


def _costly(build: Callable[..., models.Model]) -> Definition:
    return Definition(lambda **size: equations.of_costly(lambda mark: build(mark=mark, **size)))


def _learned_training(members: int = 16, seed: int = 0) -> Ensemble:
    return equations.of_trainable(partial(costly.learned_trainable, members, seed))


def _neural_ode(**size: int) -> Ensemble:
    return equations.of_model(equations.neural_ode(**size).model)


def _neural_ode_training(**size: int) -> Ensemble:
    return equations.of_trainable(lambda mark: equations.neural_ode(**size))._replace(marked=None)


WORKLOADS = {
    "hybrid": Definition(_workload("hybrid")),
    "planets": Definition(_workload("planets"), targets=(1e-4,)),
    "network": Definition(_workload("network")),
    "chip": Definition(_workload("chip")),
    "reactor": Definition(_workload("reactor")),
    "front": Definition(_workload("front")),
    "brusselator": Definition(_workload("brusselator"), sample_size=64),
    "kpr": Definition(_workload("kpr"), sample_size=64),
}
MODELS = {
    "rober": _model(models.rober),
    "orego": _model(models.orego),
    "hires": _model(models.hires),
    "boehm": _model(models.boehm),
    "heart_cell": _model(models.heart_cell),
    "pollu": _model(models.pollu),
    "pleiades": _model(models.pleiades),
    "mechanism": _model(equations.mechanism),
    "reactor_whole": _model(models.reactor),
    "brusselator_line": _model(models.brusselator_line),
    "brusselator_plane": _model(models.brusselator_plane),
}
COSTLY = {
    "learned": _costly(costly.learned),
    "calcium": _costly(costly.calcium),
    "calcium_feedback": _costly(partial(costly.calcium, feedback=1.0)),
    "hybrid": WORKLOADS["hybrid"],
    "neural_ode": Definition(_neural_ode),
}
# Training needs far fewer digits of a gradient than a simulation does of a state.
TRAINING = {
    "learned_training": Definition(_learned_training, targets=(1e-4,)),
    "neural_ode_training": Definition(_neural_ode_training, targets=(1e-4,)),
}
POOR_SPLITS = {
    f"{name}_split": Definition(partial(equations.published_split, name), targets=(1e-4,))
    for name in ("rober", "orego", "hires", "pollu")
}
POOR_SPLITS["brusselator_line_split"] = Definition(equations.stiff_slow_term, targets=(1e-4,))

DEFINITIONS = WORKLOADS | MODELS | COSTLY | TRAINING | POOR_SPLITS


@dataclass(frozen=True)
class Case:
    """One of the ensembles, at its own size unless `members` is given, or only its sample."""

    name: str
    seed: int = 0
    members: int | None = None
    is_sample: bool = False
    cache: Path = CACHE

    @property
    def targets(self) -> tuple[float, ...]:
        """The errors at which solvers are compared, loosest first."""
        return DEFINITIONS[self.name].targets

    @property
    def sample(self) -> "Case":
        """The members on which the error is judged. A training case is judged as a whole."""
        return self if self.name in TRAINING else replace(self, is_sample=True)

    def build(self) -> Ensemble:
        """The ensemble, in float64. This starts JAX's backend."""
        jax.config.update("jax_enable_x64", True)
        size = {} if self.members is None else {"members": self.members}
        ensemble = DEFINITIONS[self.name].build(seed=self.seed, **size)
        return ensemble.subset(self.judged(ensemble)) if self.is_sample else ensemble

    def judged(self, ensemble: Ensemble) -> np.ndarray:
        """The members of the sample: evenly spaced quantiles of the first parameter."""
        members = len(ensemble.args)
        size = min(members, DEFINITIONS[self.name].sample_size)
        order = np.argsort(np.asarray(ensemble.args).reshape(members, -1)[:, 0])
        return order[(2 * np.arange(size) + 1) * members // (2 * size)]

    def cached(self, finding: str) -> Path:
        """Where a finding on this case is kept. The definitions are fixed, so it stays true."""
        members = "all" if self.members is None else self.members
        part = "-sample" if self.is_sample else ""
        folder = self.cache / f"{self.name}-seed-{self.seed}-members-{members}{part}"
        folder.mkdir(parents=True, exist_ok=True)
        return folder / finding.replace(",", "").replace(" ", "_")
