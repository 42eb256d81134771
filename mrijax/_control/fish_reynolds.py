"""The controllers of Fish and Reynolds (SIAM J. Sci. Comput. 45, 2023), as their runs behaved.

The paper prints the formulas. The safety factor, the acceptance test and the rules after a
rejection are those that regenerate its stored results.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.tree_util import register_dataclass

from mrijax._control.contract import Attempt, Proposal, check_numbers, static

_SAFETY = 0.85
_ERROR_FLOOR = 1e-6
_LARGEST_RATIO = 10_000
_CUT_AFTER_REJECTION = 0.3
_CONSTANT_GAINS = (0.42, 0.44)


class Entry(NamedTuple):
    """Logarithms of H, M and the two errors, along the last axis from newest to oldest."""

    step: Array
    ratio: Array
    slow: Array
    fast: Array


class Past(NamedTuple):
    """The last two accepted steps."""

    entries: Entry
    steps: Array
    step: Array  # the last accepted H
    ratio: Array
    retrying: Array


class _AsInThePaper:
    """The verdict and the bookkeeping that all eight share."""

    max_rejections: ClassVar[int] = 12

    def _first_ratio(self) -> Any:
        raise NotImplementedError

    def _formula(self, recent: Entry, past: Past, attempt: Attempt) -> tuple[Array, Array]:
        """The next H and M, from the attempt and the two steps before it."""
        raise NotImplementedError

    def init(self, first_step: Array) -> tuple[Proposal, Past]:
        """The first proposal and state."""
        zero = jnp.zeros_like(first_step)
        entries = Entry(*[jnp.zeros(2, zero.dtype)] * 4)
        past = Past(entries, jnp.zeros((), jnp.int32), zero + jnp.inf, zero, jnp.array(False))
        return Proposal(first_step, ratio=self._first_ratio()), past

    def update(self, state: Past, attempt: Attempt) -> tuple[Array, Proposal, Past]:
        """The verdict, the next proposal and the new state."""
        slow = jnp.maximum(attempt.slow_error, _ERROR_FLOOR)
        fast = jnp.maximum(attempt.fast_error, _ERROR_FLOOR)
        accepted = slow + fast < 1
        newest = (jnp.log(x)[None] for x in (attempt.step, attempt.ratio, slow, fast))
        recent = Entry(*map(jnp.concatenate, zip(newest, state.entries, strict=True)))
        step, ratio = self._formula(recent, state, attempt)
        cautious = jnp.minimum(_CUT_AFTER_REJECTION * attempt.step, state.step)
        proposal = Proposal(
            jnp.where(accepted, step, jnp.minimum(step, cautious)),
            jnp.where(accepted, ratio, jnp.maximum(ratio, state.ratio)),
        )
        remembers = self._remembers(accepted, state)
        return (
            accepted,
            proposal,
            Past(
                Entry(*(jnp.where(remembers, x[:2], x[1:]) for x in recent)),
                state.steps + accepted.astype(jnp.int32),
                jnp.where(accepted, attempt.step, state.step),
                jnp.where(accepted, attempt.ratio, state.ratio),
                ~accepted,
            ),
        )

    def _remembers(self, accepted: Array, state: Past) -> Array:
        return accepted


class _Multirate(_AsInThePaper):
    """Adapts H and M from the last `_depth` errors at both scales."""

    _depth: ClassVar[int]
    _extrapolates: ClassVar[bool] = False
    k1: Any
    k2: Any
    first_ratio: Any

    def _check(self) -> None:
        for name in ("k1", "k2"):
            check_numbers(name, getattr(self, name), (self._depth,) if self._depth > 1 else ())
        check_numbers("first_ratio", self.first_ratio, above=0)
        check_numbers("warm_up", self._warm_up(), (2,))

    def _warm_up(self) -> Any:
        """The gains of the Constant-Constant formula, which stands in until there is a history."""
        return getattr(self, "warm_up", (self.k1, self.k2))

    def _first_ratio(self) -> Any:
        return self.first_ratio

    def _drive(self, gains: Any, warm_up: Array, log_errors: Array, settled: Array) -> Array:
        """The sum over n of (exponent n) log(eta n), less the division by the order."""
        gains, log_eta = jnp.asarray(gains, log_errors.dtype).ravel(), math.log(0.5) - log_errors
        terms = [
            (-1) ** n * gains[: self._depth - n].sum() * log_eta[n] for n in range(self._depth)
        ]
        return jnp.where(settled, sum(terms) / self._depth, warm_up * log_eta[0])

    def _formula(self, recent: Entry, past: Past, attempt: Attempt) -> tuple[Array, Array]:
        P, p, settled = attempt.slow_order, attempt.fast_order, past.steps >= self._depth - 1
        warm_up = jnp.asarray(self._warm_up(), recent.slow.dtype)
        slow = self._drive(self.k1, warm_up[0], recent.slow, settled) / P
        fast = self._drive(self.k2, warm_up[1], recent.fast, settled) / p
        grow_step, grow_ratio = slow, (p + 1) / p * slow - fast
        if self._extrapolates:
            grow_step += jnp.where(settled, recent.step[0] - recent.step[1], 0)
            grow_ratio += jnp.where(settled, recent.ratio[0] - recent.ratio[1], 0)
        ratio = jnp.ceil(_SAFETY * attempt.ratio * jnp.exp(grow_ratio))
        return _SAFETY * attempt.step * jnp.exp(grow_step), jnp.clip(ratio, 1, _LARGEST_RATIO)


@register_dataclass
@dataclass(frozen=True)
class ConstantConstant(_Multirate):
    """Adapts H and M from the last step's errors, taking both error constants as steady.

    With eta = 0.5 / error, H grows by eta_slow^(k1/P), and M by
    eta_slow^((p+1) k1 / (P p)) eta_fast^(-k2/p); both are then multiplied by 0.85.

    Attributes:
        k1: The slow gain, a scalar.
        k2: The fast gain, a scalar.
        fast_error: "LASA-mean", "LASA-max", "SA-mean", "SA-max" or "FS".
        first_ratio: M of the first step.
    """

    k1: Any = _CONSTANT_GAINS[0]
    k2: Any = _CONSTANT_GAINS[1]
    fast_error: str = static("LASA-mean")
    first_ratio: Any = 10
    _depth: ClassVar[int] = 1


@register_dataclass
@dataclass(frozen=True)
class LinearLinear(_Multirate):
    """Adapts H and M from the last two steps, extrapolating both error constants.

    `k1` and `k2` have shape (2,). After the first step there is no history yet, so
    `ConstantConstant(*warm_up)` proposes the second. The rest is as in `ConstantConstant`.
    """

    k1: Any = (0.82, 0.54)
    k2: Any = (0.94, 0.9)
    fast_error: str = static("LASA-mean")
    first_ratio: Any = 10
    warm_up: Any = _CONSTANT_GAINS
    _depth: ClassVar[int] = 2
    _extrapolates: ClassVar[bool] = True


@register_dataclass
@dataclass(frozen=True)
class PIMR(_Multirate):
    """The multirate PI controller: `LinearLinear` without the trend in H and M.

    `k1` and `k2` have shape (2,); the rest is as in `LinearLinear`.
    """

    k1: Any = (0.18, 0.86)
    k2: Any = (0.34, 0.8)
    fast_error: str = static("LASA-mean")
    first_ratio: Any = 10
    warm_up: Any = _CONSTANT_GAINS
    _depth: ClassVar[int] = 2


@register_dataclass
@dataclass(frozen=True)
class PIDMR(_Multirate):
    """The multirate PID controller, from the last three steps' errors.

    `k1` and `k2` have shape (3,), and the warm-up lasts two steps; the rest is as in
    `LinearLinear`.
    """

    k1: Any = (0.34, 0.1, 0.78)
    k2: Any = (0.46, 0.42, 0.74)
    fast_error: str = static("LASA-mean")
    first_ratio: Any = 10
    warm_up: Any = _CONSTANT_GAINS
    _depth: ClassVar[int] = 3


@dataclass(frozen=True)
class _SingleRate(_AsInThePaper):
    """Holds M, and adapts H from the slow error alone."""

    ratio: Any = 10
    fast_error: str = static("LASA-mean")
    _exponents: ClassVar[tuple[float, ...]]

    def _check(self) -> None:
        check_numbers("ratio", self.ratio, above=0)

    def _first_ratio(self) -> Any:
        return self.ratio

    def _growth(self, log_errors: Array, order: int) -> Array:
        return jnp.asarray(sum(k * log_errors[n] for n, k in enumerate(self._exponents))) / order

    def _formula(self, recent: Entry, past: Past, attempt: Attempt) -> tuple[Array, Array]:
        growth = self._growth(recent.slow, attempt.slow_order)
        return _SAFETY * attempt.step * jnp.exp(growth), attempt.ratio


@register_dataclass
@dataclass(frozen=True)
class I(_SingleRate):  # noqa: E742
    """Single-rate: M stays at `ratio`, and H grows by 0.85 e0^(-1/P), e0 being the slow error."""

    _exponents: ClassVar[tuple[float, ...]] = (-1,)


@register_dataclass
@dataclass(frozen=True)
class PI(_SingleRate):
    """Single-rate: H grows by 0.85 e0^(-0.6/P). The paper's runs never used their second gain."""

    _exponents: ClassVar[tuple[float, ...]] = (-0.6,)


@register_dataclass
@dataclass(frozen=True)
class PID(_SingleRate):
    """Single-rate: H grows by 0.85 e0^(-0.49/P) e1^(0.34/P) e2^(-0.1/P), e0 being the newest."""

    _exponents: ClassVar[tuple[float, ...]] = (-0.49, 0.34, -0.1)


@register_dataclass
@dataclass(frozen=True)
class Gustafsson(_SingleRate):
    """Single-rate: H grows by 0.85 (H / H_before) e0^(-0.8/P) e1^(0.6/P).

    As in the paper's runs, H and e are those of each step's first attempt, even if it was rejected.
    """

    _exponents: ClassVar[tuple[float, ...]] = (-0.8, 0.6)

    def _formula(self, recent: Entry, past: Past, attempt: Attempt) -> tuple[Array, Array]:
        step, slow = (jnp.where(past.retrying, x[1:], x[:2]) for x in (recent.step, recent.slow))
        settled = step[0] - step[1] + self._growth(slow, attempt.slow_order)
        growth = jnp.where(past.steps > 0, settled, -slow[0] / attempt.slow_order)
        return _SAFETY * jnp.exp(step[0] + growth), attempt.ratio

    def _remembers(self, accepted: Array, state: Past) -> Array:
        return ~state.retrying
