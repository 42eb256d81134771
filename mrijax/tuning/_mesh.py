"""The paper's search over three ever finer meshes of gains."""

import math
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
from tqdm.auto import tqdm

from mrijax.tuning import _checkpoint
from mrijax.tuning._checkpoint import DIVISIONS, MeshProgress
from mrijax.tuning._gains import GainSpace, Tunable, Tuned
from mrijax.tuning._resume import resume
from mrijax.tuning._suite import Suite


class MeshLevel(NamedTuple):
    """One of the paper's meshes, in steps of the finest."""

    half_width: int
    spacing: int


LEVELS = (
    MeshLevel(half_width=25, spacing=10),
    MeshLevel(half_width=10, spacing=2),
    MeshLevel(half_width=2, spacing=1),
)
LARGEST_ROUND = 1024  # Candidates judged between two checkpoints.


def mesh_search(
    suite: Suite,
    controller: Tunable,
    *,
    checkpoint: str | os.PathLike[str] | None = None,
    prune: bool = True,
    progress: bool = True,
) -> Tuned:
    """Find the best gains on the paper's three meshes.

    The first covers [0, 1] in every gain at a spacing of 0.2. The second, 0.4 wide at a
    spacing of 0.04, and the third, 0.08 wide at 0.02, are each centred on the best point so
    far and cut off at 0 and 1. That is up to 182 candidates for two gains, 16,562 for four
    and 1.8 million for six; `tune` takes 162.

    Args:
        suite: The cases whose objective is summed.
        controller: A controller with gains `k1` and `k2`. Its other settings are kept.
        checkpoint: A file to keep progress in. The same call resumes from it.
        prune: Whether to drop a candidate once its partial sum exceeds the best total. No
            term is negative, so the answer is the same either way.
        progress: Whether to show a bar for each mesh.

    Raises:
        CheckpointError: If the file is damaged or from another search. It is left untouched.
        RuntimeError: If no candidate finishes every case.
    """
    if not isinstance(suite, Suite):
        raise TypeError(f"suite is a {type(suite).__name__}; pass Suite([Case(problem, tol)]).")
    space = GainSpace(controller, suite)
    path = None if checkpoint is None else Path(checkpoint)
    search = f"{space.controller(np.ones_like(space.start))!r} on {suite._fingerprint()}"
    middle = [DIVISIONS // 2] * space.start.size
    state = None if path is None else resume(path, search, space)
    if state is None:
        state = MeshProgress(
            level=0, done=0, centre=middle, best=middle, objective=math.inf, solves=0
        )
    while state.level < len(LEVELS):
        mesh = _mesh(state.centre, LEVELS[state.level])
        label = f"mesh {state.level + 1} of {len(LEVELS)}"
        with tqdm(desc=label, total=len(mesh), initial=state.done, disable=not progress) as bar:
            while state.done < len(mesh):
                # Rounds start small, so that a good bound is known before the batches grow.
                size = min(max(state.done, 2), LARGEST_ROUND)
                state = _judge(space, state, mesh[state.done : state.done + size], prune)
                if path is not None:
                    _checkpoint.save(path, search, state)
                bar.set_postfix(best=f"{state.objective:.6g}", refresh=False)
                bar.update(state.done - bar.n)
        state = state._replace(level=state.level + 1, done=0, centre=state.best)
    return space.result(np.array(state.best) / DIVISIONS, state.objective, state.solves)


def _mesh(centre: list[int], level: MeshLevel) -> np.ndarray:
    """The points of one mesh as rows, nearest the centre first, where the best are likeliest."""
    offsets = np.arange(-level.half_width, level.half_width + 1, level.spacing, dtype=np.int16)
    axes = [gain + offsets for gain in centre]
    axes = [axis[(axis >= 0) & (axis <= DIVISIONS)] for axis in axes]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(centre))
    distances = ((points - np.array(centre, np.int16)) ** 2).sum(axis=1)
    return points[np.argsort(distances, kind="stable")]


def _judge(
    space: GainSpace, state: MeshProgress, candidates: np.ndarray, prune: bool
) -> MeshProgress:
    scores = space.scores(candidates / DIVISIONS, state.objective if prune else math.inf)
    state = state._replace(done=state.done + len(candidates), solves=state.solves + scores.solves)
    # A dropped candidate's partial sum is above the best total, so it cannot win here.
    winner = np.argmin(scores.total)
    if scores.total[winner] < state.objective:
        return state._replace(best=candidates[winner].tolist(), objective=scores.total.item(winner))
    return state
