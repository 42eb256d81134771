"""Gain tuning by any Optax optimiser, on a gradient estimated from perturbed gains."""

import math
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike
from tqdm.auto import trange

import mrijax
from mrijax.problems import Problem
from mrijax.tuning._gains import GainSpace, Tunable, Tuned
from mrijax.tuning._optimal import check_tolerance
from mrijax.tuning._suite import Case, Scores, Suite

# A candidate is dropped once its sum is this many times the best total: its rank is low anyway.
HOPELESS = 2.0
FINAL_SPREAD = 0.2  # The last iteration's spread, as a share of the first's.
# Adam moves each gain by about its rate, so the 20 default iterations can cross most of [0, 1].
# With so few iterations, and a noisy gradient that changes fast, it must also forget quickly.
_FIRST_RATE = 0.08
_LAST_SHARE_OF_RATE = 0.1
_MOMENTUM = 0.5


def tune(
    problems: Problem | Iterable[Problem] | Suite,
    tol: float | None = None,
    *,
    controller: Tunable | None = None,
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
        rate = optax.cosine_decay_schedule(_FIRST_RATE, iterations, alpha=_LAST_SHARE_OF_RATE)
        optimizer = optax.adam(rate, b1=_MOMENTUM)
    optimizer = optax.with_extra_args_support(optimizer)
    _check_optimizer(optimizer)
    space = GainSpace(controller, _as_suite(problems, tol, progress))
    random = np.random.default_rng(seed)
    gains = jnp.asarray(space.start)
    state = optimizer.init(gains)
    best = space.start
    objective = math.inf
    solves = 0
    for iteration in (bar := trange(iterations + 2, desc="tuning", disable=not progress)):
        # The first and last rounds score the iterate itself; the others, points around it.
        exploring = 0 < iteration <= iterations
        centre = np.asarray(gains, float) if iteration else space.start
        if exploring:
            noise = _opposite_pairs(random, pairs, centre.size)
            radius = spread * FINAL_SPREAD ** ((iteration - 1) / max(iterations - 1, 1))
            candidates = np.clip(centre + radius * noise, 0, 1)
        else:
            candidates = centre[None]
        scores = space.scores(candidates, HOPELESS * objective)
        solves += scores.solves
        if scores.total.min() < objective:
            best = candidates[scores.total.argmin()]
            objective = scores.total.min()
        if exploring:
            gradient = _centred_ranks(scores) @ noise / len(noise)
            gains, state = _descend(optimizer, gains, state, gradient, np.median(scores.total))
        bar.set_postfix(best=f"{objective:.6g}", refresh=False)
    return space.result(best, objective, solves)


def _as_suite(
    problems: Problem | Iterable[Problem] | Suite, tol: float | None, progress: bool
) -> Suite:
    if isinstance(problems, Suite):
        if tol is not None:
            raise ValueError(f"tol={tol} was given, but a Suite's cases have their own; omit it.")
        return problems
    check_tolerance(tol)
    assert tol is not None
    members = problems if isinstance(problems, Iterable) else [problems]
    return Suite([Case(problem, tol) for problem in members], progress=progress)


def _descend(
    optimizer: optax.GradientTransformationExtraArgs,
    gains: Array,
    state: optax.OptState,
    gradient: ArrayLike,
    value: ArrayLike,
) -> tuple[Array, optax.OptState]:
    """One update, kept inside the unit cube."""
    gradient = jnp.asarray(gradient, gains.dtype)
    value = jnp.asarray(value, gains.dtype)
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
