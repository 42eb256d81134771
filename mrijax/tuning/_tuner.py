"""Gain tuning by any Optax optimiser, on a gradient estimated from perturbed gains."""

import math
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from tqdm.auto import trange

import mrijax
from mrijax.problems import Problem
from mrijax.tuning._gains import GainSpace, Tuned
from mrijax.tuning._suite import Case, Scores, Suite

# A candidate is dropped once its sum is this many times the best total: its rank is low anyway.
HOPELESS = 2.0
FINAL_SPREAD = 0.2  # The last iteration's spread, as a share of the first's.


def tune(
    problems: Problem | Iterable[Problem] | Suite,
    tol: float | None = None,
    *,
    controller: Any = None,
    optimizer: optax.GradientTransformation | None = None,
    iterations: int = 20,
    pairs: int = 4,
    spread: float = 0.1,
    seed: int = 0,
    progress: bool = True,
) -> Tuned:
    """Tune a controller's gains, within [0, 1], to minimise the paper's objective.

    The objective has no gradient, since M is an integer and a run can fail. Each iteration
    therefore scores a batch of gains perturbed in opposite pairs, and estimates from it the
    gradient of the objective's rank under Gaussian smoothing. Ranks keep one failed run from
    swamping the rest, and give the gradient a size of order one on any problem.

    Args:
        problems: A problem, or the members of an ensemble, to be solved with "ERK45a" and the
            default norm. Pass a `Suite` instead to choose methods, norms or baselines.
        tol: The tolerance, both relative and absolute. A `Suite` has its own.
        controller: The controller to start from, `mrijax.ConstantConstant()` by default. Only
            `k1` and `k2` are changed.
        optimizer: Any Optax optimiser without a line search. By default Adam, with a rate
            that decays from 0.08.
        iterations: How many updates to make.
        pairs: Pairs of perturbed gains per iteration.
        spread: The first perturbations' standard deviation; it shrinks to a fifth of that.
        seed: The same seed gives the same result.
        progress: Whether to show a bar.

    Returns:
        The best of all the gains that were scored, the start and the last iterate included.

    Raises:
        RuntimeError: If no gains that were tried finish every case.
    """
    if iterations < 1 or pairs < 1 or not 0 < spread < math.inf:
        raise ValueError(f"{iterations=}, {pairs=} and {spread=} must all be positive.")
    controller = mrijax.ConstantConstant() if controller is None else controller
    if optimizer is None:
        optimizer = optax.adam(optax.cosine_decay_schedule(0.08, iterations, alpha=0.1), b1=0.5)
    optimizer = optax.with_extra_args_support(optimizer)
    _check_optimizer(optimizer)
    space = GainSpace(controller, _as_suite(problems, tol, progress))
    random = np.random.default_rng(seed)
    gains = jnp.asarray(space.start)
    state = optimizer.init(gains)
    best, objective, solves = space.start, math.inf, 0
    for iteration in (bar := trange(iterations + 2, desc="tuning", disable=not progress)):
        # The first and last rounds score the iterate itself; the others, points around it.
        exploring = 0 < iteration <= iterations
        centre = np.asarray(gains, float) if iteration else space.start
        if exploring:
            noise = _opposite_pairs(random, pairs, centre.size)
            radius = spread * FINAL_SPREAD ** ((iteration - 1) / max(iterations - 1, 1))
        candidates = np.clip(centre + radius * noise, 0, 1) if exploring else centre[None]
        scores = space.scores(candidates, HOPELESS * objective)
        solves += scores.solves
        if scores.total.min() < objective:
            best, objective = candidates[scores.total.argmin()], scores.total.min()
        if exploring:
            gradient = _centred_ranks(scores) @ noise / len(noise)
            gains, state = _descend(optimizer, gains, state, gradient, np.median(scores.total))
        bar.set_postfix(best=f"{objective:.6g}", refresh=False)
    return space.result(best, objective, solves)


def _as_suite(problems: Any, tol: Any, progress: bool) -> Suite:
    if isinstance(problems, Suite):
        if tol is not None:
            raise ValueError(f"tol={tol} was given, but a Suite's cases have their own; omit it.")
        return problems
    members = problems if isinstance(problems, Iterable) else [problems]
    return Suite([Case(problem, tol) for problem in members], progress=progress)


def _descend(optimizer: Any, gains: Any, state: Any, gradient: Any, value: Any) -> tuple[Any, Any]:
    """One update, kept inside the unit cube."""
    gradient, value = (jnp.asarray(x, gains.dtype) for x in (gradient, value))
    with jax.numpy_dtype_promotion("standard"):  # Optax's schedules mix integers and floats.
        updates, state = optimizer.update(gradient, state, gains, value=value)
        return jnp.clip(jnp.asarray(optax.apply_updates(gains, updates)), 0, 1), state


def _check_optimizer(optimizer: optax.GradientTransformationExtraArgs) -> None:
    """Try one update before any solve is paid for."""
    gains = jnp.ones(2)
    try:
        _descend(optimizer, gains, optimizer.init(gains), gains, 1.0)
    except TypeError as error:
        raise TypeError(
            f"optimizer needs more than a gradient and a value ({error}). The objective cannot be "
            "traced, so turn off any line search, as in optax.lbfgs(0.1, linesearch=None)."
        ) from error


def _opposite_pairs(random: np.random.Generator, pairs: int, size: int) -> np.ndarray:
    noise = random.standard_normal((pairs, size))
    return np.concatenate([noise, -noise])


def _centred_ranks(scores: Scores) -> np.ndarray:
    """From -1 for the best to 1 for the worst. Ties are equal, and dropped sooner is worse."""
    sooner = np.sign(scores.cases_summed[None, :] - scores.cases_summed[:, None])
    larger = np.sign(scores.total[:, None] - scores.total[None, :])
    return np.where(sooner != 0, sooner, larger).sum(axis=1) / (len(scores.total) - 1)
