"""Compare mrijax with the truth, and ask SciPy about each draw on which it looks wrong."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

import mrijax
from experiments.search import peer, trial
from experiments.search.cases import Case
from experiments.search.family import Outcome
from experiments.search.trial import Trial

# Errors are in tolerances. A result beyond this is wrong.
WRONG = 1000
# SciPy gets a draw right if it is not wrong itself, and this many times nearer than mrijax. Without
# a margin, two results that are almost equally good could fall on either side of `WRONG`.
MARGIN = 10

# The step of the difference quotients. The closed forms of stiff draws have about ten digits, and
# the quickest draws turn by 1e-3 radians in such a step. Both leave about five digits.
_STEP = 4e-6
# Two successive quotients that differ by this part of their size give a derivative to about its
# square, which is 25 tolerances in float64.
_SMOOTH = 5e-3
# Those that differ by this many times their size span a jump, of 0.04% or more.
_JUMP = 100
# A move of this size takes the quotients clear of a kink.
_ASIDE = 3 * _STEP


class Verdict(NamedTuple):
    """How SciPy does on a draw."""

    is_right: bool
    error: float  # The least of the methods that were tried. It is infinite if all fail.


class Finding(NamedTuple):
    """A draw that went wrong."""

    index_of_draw: int
    kind: str  # "wrong value", "wrong derivative", "failure" or "NaN derivative"
    detail: str
    peer: Verdict


class Tally(NamedTuple):
    """The result of one case."""

    values: int  # How many outcomes were compared with the truth.
    derivatives: int  # Likewise. A draw that has no derivative is left out.
    findings: list[Finding]


def search(case: Case, seed: int, count: int) -> Tally:
    """Draw `count` problems, solve them and judge the results."""
    draws = {index: case.draw(seed, index) for index in range(count)}
    return judge(case, draws, trial.run(case, draws))


def judge(case: Case, draws: dict[int, tuple], trials: dict[int, Trial]) -> Tally:
    """The tally of some trials."""
    findings = []
    derivatives = 0
    for index, numbers in draws.items():
        truth = case.family.truth(numbers)
        if not np.isfinite(truth.ys).all():
            raise RuntimeError(f"Draw {index} of {case.name} has no finite answer.")
        finding = _judge_value(case, index, numbers, trials[index], truth)
        if case.mode and trials[index].success and not finding:
            sides = _true_derivatives(case, index, numbers, truth)
            if sides:
                derivatives += 1
                finding = _judge_derivative(case, index, numbers, trials[index], truth, sides)
        if finding:
            findings.append(finding)
    return Tally(len(draws), derivatives, findings)


def errors(case: Case, numbers: tuple, outcome: Outcome, truth: Outcome) -> np.ndarray:
    """The largest error over the saves of each entry, and last that of the final time."""
    ts = case.family.model(np, numbers).ts
    of_states = np.abs(outcome.ys - truth.ys) / (case.atol + case.rtol * np.abs(truth.ys))
    of_time = abs(outcome.t_final - truth.t_final) / (case.rtol * (ts[-1] - ts[0]))
    return np.nan_to_num(np.append(of_states.max(axis=0), of_time), nan=np.inf, posinf=np.inf)


def ask_peer(case: Case, numbers: tuple, truth: Outcome, ours: np.ndarray | None = None) -> Verdict:
    """Try SciPy's methods until one is right.

    If our errors are given, SciPy is judged on the entries in which we are wrong. After a failure,
    or for a derivative, it is judged on the whole outcome.
    """
    model = case.family.model(np, numbers)
    limit = WRONG if ours is None else min(WRONG, ours.max() / MARGIN)
    least = np.inf
    for method in peer.STIFF_METHODS if case.family.is_stiff(numbers) else peer.METHODS:
        outcome = peer.outcome(model, method, case.rtol, case.atol)
        if outcome is not None:
            theirs = errors(case, numbers, outcome, truth)
            least = min(least, (theirs if ours is None else theirs[ours > WRONG]).max())
        if least <= limit:
            return Verdict(is_right=True, error=least)
    return Verdict(is_right=False, error=least)


def _judge_value(
    case: Case, index: int, numbers: tuple, tried: Trial, truth: Outcome
) -> Finding | None:
    if not tried.success:
        if tried.status == mrijax.Status.EVENTS_PILED_UP and case.family.piles_up(numbers):
            return None
        return Finding(index, "failure", tried.status.name, ask_peer(case, numbers, truth))
    found = errors(case, numbers, tried.outcome, truth)
    if found.max() <= WRONG:
        return None
    detail = f"{found.max():.3g} tolerances in entry {found.argmax()}"
    return Finding(index, "wrong value", detail, ask_peer(case, numbers, truth, ours=found))


def _derivative_tolerance(case: Case, truth: Outcome, derivative: float) -> float:
    """Each parameter is of size 1, so the state's own size is a floor for that of a derivative."""
    return case.atol + case.rtol * max(abs(derivative), np.abs(truth.ys).max())


def _true_derivatives(case: Case, index: int, numbers: tuple, truth: Outcome) -> list[float]:
    """The derivatives from above and from below, as far as they exist, by quotients of order 2."""
    if not case.family.has_derivative(numbers):
        return []
    along = trial.parameter_of(case, index)
    sides = []
    for step in (_STEP, -_STEP):
        with np.errstate(invalid="ignore"):  # A step may leave the domain of a closed form.
            near = case.family.truth(case.family.moved(numbers, step * along))
            far = case.family.truth(case.family.moved(numbers, 2 * step * along))
        first = float(trial.total(near.ys) - trial.total(truth.ys)) / step
        second = float(trial.total(far.ys) - trial.total(near.ys)) / step
        size = _derivative_tolerance(case, truth, second) / case.rtol
        change = abs(second - first) / size
        if change <= _SMOOTH:
            sides.append((3 * first - second) / 2)
        elif change < _JUMP:
            return []  # This side may have a derivative, but the quotients do not resolve it.
    return sides


def _sides_nearby(case: Case, index: int, numbers: tuple) -> Iterator[list[float]]:
    """The true derivatives after a tiny move along each parameter, unless that crosses a jump."""
    truth = case.family.truth(numbers)
    for along in np.eye(len(case.family.parameters)):
        for move in (_ASIDE, -_ASIDE):
            nearby = case.family.moved(numbers, move * along)
            there = case.family.truth(nearby)
            change = abs(trial.total(there.ys) - trial.total(truth.ys))
            is_continuous = change < _JUMP * _ASIDE * np.abs(truth.ys).max()
            if is_continuous and (sides := _true_derivatives(case, index, nearby, there)):
                yield sides


def _judge_derivative(
    case: Case, index: int, numbers: tuple, tried: Trial, truth: Outcome, sides: list[float]
) -> Finding | None:
    """At a kink there is no derivative, and any value between the two sides is right.

    Where several kinks meet, so is the derivative of any smooth piece that touches the point. The
    two sides along one parameter lie in only two of those pieces.
    """
    parameter = case.family.parameters[trial.parameter_of(case, index).argmax()]
    if np.isnan(tried.derivative):
        return Finding(index, "NaN derivative", f"by {parameter}", ask_peer(case, numbers, truth))

    def miss(sides: list[float]) -> tuple[float, float]:
        nearest = np.clip(tried.derivative, min(sides), max(sides))
        tolerance = _derivative_tolerance(case, truth, nearest)
        return abs(tried.derivative - nearest) / tolerance, nearest

    error, nearest = miss(sides)
    if error <= WRONG:
        return None
    is_kink = max(sides) - min(sides) > WRONG * _derivative_tolerance(case, truth, nearest)
    if is_kink and any(miss(near)[0] <= WRONG for near in _sides_nearby(case, index, numbers)):
        return None
    detail = f"{error:.3g} tolerances by {parameter}, {tried.derivative:.6g} for {nearest:.6g}"
    return Finding(index, "wrong derivative", detail, ask_peer(case, numbers, truth))
