"""Decide whether a checkpoint belongs to a search, and carry one of an earlier release over.

Two things identify a search. The fingerprint covers the numbers and names of its cases. It cannot
see an edit to f_slow or f_fast, so the stored best gains are also scored again. For a file of this
release both must match. An earlier release had another solver, so its files are excused whatever
that alone could have changed.
"""

import math
import warnings
from pathlib import Path

import numpy as np

from mrijax.tuning import _checkpoint
from mrijax.tuning._checkpoint import DIVISIONS, VERSION, Checkpoint, MeshProgress
from mrijax.tuning._gains import GainSpace

# Scores that agree this well come from the same steps.
_SAME_STEPS = 1e-6
# The paper fixes every step of an explicit method with sub-cycles, but not the last bit of a sine
# or a sum. That bit can still decide a rejection or round M up, and so shift a run's cost by a few
# steps of some hundred.
_ROUNDING_ONLY = 0.02


def resume(path: Path, search: str, space: GainSpace) -> MeshProgress | None:
    """The progress to go on from, or None if there is no file yet."""
    stored = _checkpoint.load(path)
    if stored is None:
        return None
    other_search = "is from another search: the controller, cases or options differ"
    same_fingerprint = stored.search == search
    if not same_fingerprint and not _fingerprint_may_differ(stored, search, space):
        raise _checkpoint.refusal(path, other_search)

    progress = stored.progress
    score = space.scores(np.array([progress.best]) / DIVISIONS, math.inf).total.item()
    if math.isclose(score, progress.objective, rel_tol=_SAME_STEPS):
        return progress
    change = f"its best gains scored {progress.objective:.8g} and now score {score:.8g}"
    if not _score_may_differ(stored, score, same_fingerprint, space):
        cause = "so the equations, the solver or the hardware have changed"
        raise _checkpoint.refusal(path, f"is from another search: {change}, {cause}")
    warnings.warn(
        f"The checkpoint {path} is from a release that took other steps: {change}. The search "
        "goes on from there. To judge the earlier candidates again, move the file away.",
        stacklevel=3,
    )
    progress = progress._replace(objective=score)
    _checkpoint.save(path, search, progress)
    return progress


def _fingerprint_may_differ(stored: Checkpoint, search: str, space: GainSpace) -> bool:
    if _controller_of(stored.search) != _controller_of(search):
        return False
    # The fingerprint holds the baselines, and those of `optimal_steps` come from the solver.
    other_baselines = stored.version < VERSION and space.suite._has_computed_baselines()
    return other_baselines or _holds_an_address(stored, space)


def _score_may_differ(
    stored: Checkpoint, score: float, same_fingerprint: bool, space: GainSpace
) -> bool:
    if stored.version == VERSION:
        return False
    if math.isclose(score, stored.progress.objective, rel_tol=_ROUNDING_ONLY):
        return True
    # Where the solver chooses steps of its own, any score is possible. The score then says nothing
    # of the cases, so it must not stand in for baselines that differ.
    same_cases = same_fingerprint or _holds_an_address(stored, space)
    return same_cases and space.suite._has_adaptive_inner_solves(space.template)


def _holds_an_address(stored: Checkpoint, space: GainSpace) -> bool:
    """Version 1 digested the address in the text of a norm, which no later process can match."""
    return stored.version == 1 and space.suite._norm_has_an_address()


def _controller_of(search: str) -> str:
    controller, _, _ = search.rpartition(" on ")
    return controller
