"""Drop a peer's clearly slower candidates after a short trial, so that few need a full timing."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from experiments.bench.candidate import Candidate
from experiments.bench.case import CACHE, Case
from experiments.bench.measure import NO_SPAN, Runner, solve_once
from experiments.bench.reference import load_reference
from experiments.bench.search import search
from experiments.bench.store import Store

MARGIN, MOST_FINALISTS = 1.25, 2
# On these workloads a CPU spends its time in f, so a better schedule gains less than HOPELESS.
COSTLY_WORKLOADS, HOPELESS = ("hybrid", "planets", "network"), 3
RULE = (
    "Each candidate of a peer first has a short trial, at the tolerance that reaches the error on "
    f"a sample of the members. Those within {MARGIN}× of the fastest, {MOST_FINALISTS} at most, "
    "are then timed in full. On a CPU and a costly workload, a solver that is "
    f"{HOPELESS}× slower than the best under its first schedule is not tried under the second."
)
# The members of the sample, and the share of the span that a trial covers. It is the whole span
# where the cost is uneven in time.
TRIALS = {
    "hybrid": (7, 0.05),
    "planets": (3, 0.1),
    "network": (3, 1.0),
    "brusselator": (31, 1.0),
    "kpr": (31, 1.0),
}
# A shorter trial is repeated, and the best of three counts.
SHORT_SECONDS = 0.05


class Trial(NamedTuple):
    """`cost` is per member over the whole span, and infinite if no tolerance reaches the error."""

    candidate: Candidate
    grid_index: int | None
    cost: float


def finalists(trials: list[Trial]) -> list[Trial]:
    """Apply RULE."""
    ranked = sorted((each for each in trials if each.cost < math.inf), key=lambda each: each.cost)
    return [each for each in ranked[:MOST_FINALISTS] if each.cost <= MARGIN * ranked[0].cost]


def is_hopeless(candidate: Candidate, trials: list[Trial]) -> bool:
    """Whether the same options were far behind the best under another schedule."""
    best = min((each.cost for each in trials), default=math.inf)
    alike = [each for each in trials if each.candidate.options == candidate.options]
    return any(each.cost > HOPELESS * best for each in alike)


def spread_sample(args: Any, size: int) -> np.ndarray:
    """Members at even quantiles of the parameter, which is what sets their cost and error."""
    size = min(size, len(args))
    return np.argsort(np.asarray(args))[((np.arange(size) + 0.5) * len(args) / size).astype(int)]


def screen(case: Case, candidates: list[Candidate], guess: int | None = None) -> list[Trial]:
    """Give each candidate its trial. No compile time is taken here, so programs are cached."""
    jax.config.update("jax_compilation_cache_dir", str(CACHE / "programs"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    workload, (size, span) = case.build(), TRIALS[case.workload]
    chosen = spread_sample(workload.args, size)
    sample = workload._replace(y0=workload.y0[chosen], args=workload.args[chosen])
    may_skip = case.workload in COSTLY_WORKLOADS and jax.default_backend() == "cpu"
    trials: list[Trial] = []
    for candidate in candidates:
        if may_skip and is_hopeless(candidate, trials):
            continue
        reference = load_reference(case, candidate.gradient).values[chosen]
        runner = Runner(candidate.build(workload), sample, reference)
        store = Store(case, candidate, size)
        runner.errors = store.load()
        index = search(runner.error_at, store.start(guess), case.target)
        if runner.runs:
            store.save(runner.errors)
        # The speed of `vmap` depends on the size of the batch, so it gets the whole one.
        batch = workload if candidate.schedule == "vmap" else sample
        cost = math.inf
        if index:
            solve_once(runner.solver, batch, index, NO_SPAN)
            cost, guess = solve_once(runner.solver, batch, index, span)[2], index
            for _ in range(2 * (cost < SHORT_SECONDS)):
                cost = min(cost, solve_once(runner.solver, batch, index, span)[2])
        trials.append(Trial(candidate, index, cost / span / len(batch.args)))
    return trials
