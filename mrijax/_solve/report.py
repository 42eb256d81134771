"""Solutions and their failures, in words."""

from typing import Protocol

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mrijax._jax.tracing import is_known
from mrijax._jax.types import PyTree
from mrijax._loop.status import Status
from mrijax._methods.catalogue import butcher_table, fast_method_names
from mrijax._slow.single_rate import SingleRate
from mrijax._solve.advice import ADVICE
from mrijax._solve.records import Stats, method_names
from mrijax._solve.status_names import StatusArray, status_name

# A report names at most so many of the members that share a failure.
_MOST_LISTED = 5
# With fewer slow steps than this, a solve has spent them all on starting, and says nothing of its
# split.
_ENOUGH_STEPS = 5
# A split gains nothing if at least three fast solves in four take a single step.
_FEW_FAST_STEPS = 1.25

# A status that version 0.1 has pickled names its class so.
_Named = StatusArray


class Reportable(Protocol):
    """The fields of a `Solution` that a report reads."""

    @property
    def code(self) -> Array: ...
    @property
    def t_final(self) -> Array: ...
    @property
    def ys(self) -> PyTree: ...
    @property
    def stats(self) -> Stats: ...


def is_readable(value: object) -> bool:
    """Whether this process can see the array's values."""
    if isinstance(value, jax.Array) and is_known(value):
        return value.is_fully_addressable or value.is_fully_replicated
    return isinstance(value, np.ndarray | np.generic)


def _span(values: ArrayLike, style: str = ",") -> str:
    """The one value of all members, or the range of their values."""
    low = np.min(values)
    high = np.max(values)
    return f"{low:{style}}" if low == high else f"{low:{style}} to {high:{style}}"


def summary(solution: Reportable) -> str:
    """A few lines on a solution, single or batched."""
    codes = np.asarray(solution.code)
    if not codes.size:
        return "Solution of no members"
    shapes = jax.tree.map(lambda x: f"{x.dtype}{list(x.shape)}", solution.ys)
    lines = [
        _headline(codes),
        f"  t_final: {_span(np.asarray(solution.t_final), '.6g')}",
        f"  ys: {shapes}",
        *_work_done(jax.device_get(solution.stats)),
    ]
    if (codes > Status.EVENT).any():
        lines.append("  Call `raise_for_status()` for the cause and what to try.")
    return "\n".join(lines)


def _headline(codes: np.ndarray) -> str:
    if not codes.ndim:
        return f"Solution: {status_name(codes)}"
    members = " x ".join(f"{length:,}" for length in codes.shape)
    tally = zip(*np.unique(codes, return_counts=True), strict=True)
    statuses = ", ".join(f"{number:,} {status_name(code)}" for code, number in tally)
    return f"Solution of {members} members: {statuses}"


def _names(codes: tuple[Array, ...]) -> list[str]:
    """The methods that any member has used, each once."""
    return [name for name in dict.fromkeys(method_names(codes).ravel()) if name]


def _work_done(stats: Stats) -> list[str]:
    steps = f"{_span(stats.steps)} (rejected: {_span(stats.rejected_steps)})"
    lines = [
        f"  slow steps: {steps}",
        f"  evaluations: {_span(stats.slow_evals)} slow, {_span(stats.fast_evals)} fast",
    ]
    if stats.methods is None:
        return lines
    slow, fast = map(_names, stats.methods)
    is_single_rate = tuple(slow) == SingleRate.names
    if is_single_rate:
        lines = [
            f"  steps: {steps}",
            f"  evaluations: {_span(stats.fast_evals)}",
            f"  methods: {', '.join(fast)} (single-rate)",
        ]
    else:
        lines.append(f"  methods: {', '.join(slow)} (slow); {', '.join(fast)} (fast)")
    if len(stats.level_evals) > 2:
        lines.append(f"  by level: {'; '.join(map(_span, stats.level_evals))}")
    if np.any(stats.events):
        lines.append(f"  events: {_span(stats.events)}")
    if not is_single_rate and _split_gains_nothing(stats, slow, fast):
        lines.append(
            "  The split gains nothing: slow steps are about as short as fast ones. "
            "`mrijax.integrate` takes the equation as one function."
        )
    return lines


def _split_gains_nothing(stats: Stats, slow: list[str], fast: list[str]) -> bool:
    if SingleRate.names[0] in slow:
        # Each step as one function evaluates both terms.
        return bool(2 * np.sum(stats.slow_evals) > np.sum(stats.fast_evals))
    # A stiff or an exact solver may well cross a leg in one step where an explicit one could not.
    explicit_pairs = {name for name in fast_method_names() if not butcher_table(name).implicit}
    if not set(fast) <= explicit_pairs or np.min(stats.steps) < _ENOUGH_STEPS:
        return False
    return bool(np.sum(stats.fast_steps) < _FEW_FAST_STEPS * np.sum(stats.fast_solves))


def failures(solution: Reportable) -> str:
    """Which members failed, when, why, and what to try."""
    codes = np.asarray(solution.code)
    t_final = np.asarray(solution.t_final)
    failed = codes > Status.EVENT
    lines = ["The solve failed."]
    if codes.ndim:
        lines = [f"{failed.sum():,} of {codes.size:,} members failed."]
    for code in np.unique(codes[failed]):
        lines.append(f"{status_name(code)}: {_places(codes == code, t_final)}.")
        lines.append(f"  {ADVICE[Status(code)]}")
    return "\n".join(lines)


def _places(members: np.ndarray, t_final: np.ndarray) -> str:
    """The first members of the mask, each with the time at which it ended."""
    places = []
    for position in np.argwhere(members)[:_MOST_LISTED]:
        index = tuple(position.tolist())
        label = f"member {index[0] if len(index) == 1 else index} " if index else ""
        places.append(f"{label}at t = {t_final[index]:.8g}")
    others = members.sum() - len(places)
    return ", ".join(places) + (f" and {others:,} more" if others else "")
