"""Solutions and their failures, in words."""

from typing import Any

import jax
import numpy as np

from mrijax._jax.tracing import is_known
from mrijax._loop.status import Status
from mrijax._methods.catalogue import butcher_table, fast_method_names
from mrijax._solve.advice import ADVICE
from mrijax._solve.records import method_names

_MOST_LISTED = 5
_ENOUGH_STEPS, _FEW_FAST_STEPS = 5, 1.25  # The second counts the steps of one fast solve.


def _name(code: Any) -> str:
    return Status(code).name if code in list(Status) else str(code)


class _Named(np.ndarray):
    """Status codes that print by name. Arithmetic on them gives plain arrays."""

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        plain = array.view(np.ndarray)
        return plain[()] if return_scalar else plain

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(super().__getitem__(index)).view(_Named)

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(self.item())

    def __str__(self) -> str:
        return np.array2string(self.view(np.ndarray), formatter={"int": _name})

    def __format__(self, specification: str) -> str:
        return format(self.item() if specification.endswith("d") else str(self), specification)

    __repr__ = __str__


def is_readable(value: Any) -> bool:
    """Whether this process can see the array's values."""
    if isinstance(value, jax.Array) and is_known(value):
        return value.is_fully_addressable or value.is_fully_replicated
    return isinstance(value, np.ndarray | np.generic)


def named(codes: Any) -> np.ndarray:
    """The codes as an array that prints by name."""
    return np.asarray(codes).view(_Named)


def _span(values: Any, style: str) -> str:
    low, high = np.min(values), np.max(values)
    return f"{low:{style}}" if low == high else f"{low:{style}} to {high:{style}}"


def summary(solution: Any) -> str:
    """A few lines on a solution, single or batched."""
    codes, stats = np.asarray(solution.code), jax.device_get(solution.stats)
    if not codes.size:
        return "Solution of no members"
    if codes.ndim:
        tally = zip(*np.unique(codes, return_counts=True), strict=True)
        members = " x ".join(f"{length:,}" for length in codes.shape)
        head = f"Solution of {members} members: " + ", ".join(f"{n:,} {_name(c)}" for c, n in tally)
    else:
        head = f"Solution: {_name(codes)}"
    shapes = jax.tree.map(lambda x: f"{x.dtype}{list(x.shape)}", solution.ys)
    lines = [
        head,
        f"  t_final: {_span(np.asarray(solution.t_final), '.6g')}",
        f"  ys: {shapes}",
        f"  slow steps: {_span(stats.steps, ',')} (rejected: {_span(stats.rejected_steps, ',')})",
        f"  evaluations: {_span(stats.slow_evals, ',')} slow, {_span(stats.fast_evals, ',')} fast",
    ]
    lines += _what_was_used(stats)
    if (codes > Status.EVENT).any():
        lines.append("  Call `raise_for_status()` for the cause and what to try.")
    return "\n".join(lines)


def _what_was_used(stats: Any) -> list[str]:
    if stats.methods is None:
        return []
    slow, fast = (
        [name for name in dict.fromkeys(method_names(codes).ravel()) if name]
        for codes in stats.methods
    )
    lines = [f"  methods: {', '.join(slow)} (slow); {', '.join(fast)} (fast)"]
    if len(levels := stats.level_evals) > 2:
        lines.append(f"  by level: {'; '.join(_span(level, ',') for level in levels)}")
    if np.any(stats.events):
        lines.append(f"  events: {_span(stats.events, ',')}")
    # A stiff or an exact solver may well cross a leg in one step where an explicit one could not.
    explicit = all(name in _explicit_pairs() for name in fast)
    steps, solves = np.sum(stats.fast_steps), np.sum(stats.fast_solves)
    if explicit and np.min(stats.steps) >= _ENOUGH_STEPS and steps < _FEW_FAST_STEPS * solves:
        lines.append(
            "  The split gains nothing: slow steps are about as short as fast ones. "
            "`mrijax.tuning.suggest_split` may find a better one."
        )
    return lines


def _explicit_pairs() -> set[str]:
    return {name for name in fast_method_names() if not butcher_table(name).implicit}


def failures(solution: Any) -> str:
    """Which members failed, when, why, and what to try."""
    codes, t_final = np.asarray(solution.code), np.asarray(solution.t_final)
    failed = codes > Status.EVENT
    head = (
        f"{failed.sum():,} of {codes.size:,} members failed." if codes.ndim else "The solve failed."
    )
    lines = [head]
    for code in np.unique(codes[failed]):
        members = [tuple(index.tolist()) for index in np.argwhere(codes == code)[:_MOST_LISTED]]
        labels = [f"member {m[0] if len(m) == 1 else m} " if m else "" for m in members]
        places = [
            f"{label}at t = {t_final[index]:.8g}"
            for label, index in zip(labels, members, strict=True)
        ]
        others = (codes == code).sum() - len(members)
        rest = f" and {others:,} more" if others else ""
        lines += [f"{_name(code)}: {', '.join(places)}{rest}.", f"  {ADVICE[Status(code)]}"]
    return "\n".join(lines)
