"""The controllers of Fish and Reynolds (SIAM J. Sci. Comput. 45, 2023), as their runs behaved.

The paper prints the formulas and the gains. Every other number here, the acceptance test and the
rules after a rejection are those of the authors' code, and regenerate its stored results.

The formulas are products of powers, so they are evaluated as sums of logarithms.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import register_dataclass
from jax.typing import ArrayLike

from mrijax._control.contract import Attempt, Proposal, check_numbers, static
from mrijax._jax.trees import count, select
from mrijax._jax.types import Count, Flag, Time

# One gain for each step that a controller looks back on.
Gains: TypeAlias = ArrayLike | Sequence[ArrayLike]

_SAFETY = 0.85
_ERROR_FLOOR = 1e-6
_TARGET_ERROR = 0.5  # Each of the two scales aims at half of the tolerance.
_LARGEST_RATIO = 10_000
_CUT_AFTER_REJECTION = 0.3
_CONSTANT_GAINS = (0.42, 0.44)
_STEPS_REMEMBERED = 2


class Logarithms(NamedTuple):
    """The logarithms of H, M and the two errors of some steps. Entry 0 of each is the newest."""

    step: Array
    ratio: Array
    slow_error: Array
    fast_error: Array

    def without_oldest(self) -> "Logarithms":
        return jax.tree.map(lambda values: values[:-1], self)

    def without_newest(self) -> "Logarithms":
        return jax.tree.map(lambda values: values[1:], self)


class PastSteps(NamedTuple):
    """The state of each of these controllers."""

    logarithms: Logarithms
    accepted_steps: Count
    last_step: Time  # H and M of the last step that was accepted
    last_ratio: Array
    retrying: Flag  # The last attempt was rejected.


class _AsInThePaper:
    """The verdict and the bookkeeping that all eight controllers share."""

    max_rejections: ClassVar[int] = 12

    def _first_ratio(self) -> ArrayLike:
        raise NotImplementedError

    def _formula(
        self, recent: Logarithms, past: PastSteps, attempt: Attempt
    ) -> tuple[Array, Array]:
        """The next H and M. `recent` holds the attempt and the two steps before it."""
        raise NotImplementedError

    def _remembers(self, accepted: Flag, past: PastSteps) -> Flag:
        """Whether the attempt joins the steps that later proposals look back on."""
        return accepted

    def init(self, first_step: Array) -> tuple[Proposal, PastSteps]:
        """The first proposal and state."""
        blank = jnp.zeros(_STEPS_REMEMBERED, jnp.result_type(first_step))
        past = PastSteps(
            logarithms=Logarithms(step=blank, ratio=blank, slow_error=blank, fast_error=blank),
            accepted_steps=count(0),
            last_step=jnp.full_like(first_step, jnp.inf),
            last_ratio=jnp.zeros_like(first_step),
            retrying=jnp.array(False),
        )
        return Proposal(first_step, ratio=self._first_ratio()), past

    def update(self, state: PastSteps, attempt: Attempt) -> tuple[Array, Proposal, PastSteps]:
        """The verdict, the next proposal and the new state."""
        assert attempt.ratio is not None
        slow_error = jnp.maximum(attempt.slow_error, _ERROR_FLOOR)
        fast_error = jnp.maximum(attempt.fast_error, _ERROR_FLOOR)
        accepted = slow_error + fast_error < 1

        before = state.logarithms
        recent = Logarithms(
            step=_with_newest(attempt.step, before.step),
            ratio=_with_newest(attempt.ratio, before.ratio),
            slow_error=_with_newest(slow_error, before.slow_error),
            fast_error=_with_newest(fast_error, before.fast_error),
        )
        step, ratio = self._formula(recent, state, attempt)
        longest_retry = jnp.minimum(_CUT_AFTER_REJECTION * attempt.step, state.last_step)
        proposal = Proposal(
            step=jnp.where(accepted, step, jnp.minimum(step, longest_retry)),
            ratio=jnp.where(accepted, ratio, jnp.maximum(ratio, state.last_ratio)),
        )
        past = PastSteps(
            logarithms=select(self._remembers(accepted, state), recent.without_oldest(), before),
            accepted_steps=state.accepted_steps + count(accepted),
            last_step=jnp.where(accepted, attempt.step, state.last_step),
            last_ratio=jnp.where(accepted, attempt.ratio, state.last_ratio),
            retrying=~accepted,
        )
        return accepted, proposal, past


def _with_newest(value: Array, logarithms: Array) -> Array:
    return jnp.concatenate([jnp.log(value)[None], logarithms])


class _AdaptsRatio(_AsInThePaper):
    """Adapts H and M from the last `_depth` errors at both scales."""

    _depth: ClassVar[int]
    _extrapolates: ClassVar[bool] = False
    k1: Gains
    k2: Gains
    first_ratio: ArrayLike

    def _check(self) -> None:
        shape = (self._depth,) if self._depth > 1 else ()
        check_numbers("k1", self.k1, shape)
        check_numbers("k2", self.k2, shape)
        check_numbers("first_ratio", self.first_ratio, above=0)
        check_numbers("warm_up", self._warm_up(), (2,))

    def _warm_up(self) -> Gains:
        """The gains of the Constant-Constant formula, which stands in until there is a history."""
        if hasattr(self, "warm_up"):
            return self.warm_up
        return jax.tree.leaves((self.k1, self.k2))

    def _first_ratio(self) -> ArrayLike:
        return self.first_ratio

    def _response(
        self, gains: Gains, warm_up_gain: Array, log_errors: Array, has_history: Flag
    ) -> Array:
        """The logarithm of the paper's product of powers of eta, before division by the order."""
        k = jnp.asarray(gains, log_errors.dtype).ravel()
        log_eta = math.log(_TARGET_ERROR) - log_errors
        terms = [(-1) ** n * k[: self._depth - n].sum() * log_eta[n] for n in range(self._depth)]
        return jnp.where(has_history, sum(terms) / self._depth, warm_up_gain * log_eta[0])

    def _formula(
        self, recent: Logarithms, past: PastSteps, attempt: Attempt
    ) -> tuple[Array, Array]:
        assert attempt.ratio is not None
        P = attempt.slow_order
        p = attempt.fast_order
        has_history = past.accepted_steps >= self._depth - 1
        warm_up = jnp.asarray(self._warm_up(), recent.slow_error.dtype)
        slow = self._response(self.k1, warm_up[0], recent.slow_error, has_history) / P
        fast = self._response(self.k2, warm_up[1], recent.fast_error, has_history) / p
        log_step_growth = slow
        log_ratio_growth = (p + 1) / p * slow - fast
        if self._extrapolates:
            log_step_growth += jnp.where(has_history, recent.step[0] - recent.step[1], 0)
            log_ratio_growth += jnp.where(has_history, recent.ratio[0] - recent.ratio[1], 0)
        step = _SAFETY * attempt.step * jnp.exp(log_step_growth)
        ratio = jnp.ceil(_SAFETY * attempt.ratio * jnp.exp(log_ratio_growth))
        return step, jnp.clip(ratio, 1, _LARGEST_RATIO)


@register_dataclass
@dataclass(frozen=True)
class ConstantConstant(_AdaptsRatio):
    """Adapts H and M from the last step's errors, taking both error constants as steady.

    With eta = 0.5 / error, H grows by eta_slow^(k1/P), and M by
    eta_slow^((p+1) k1 / (P p)) eta_fast^(-k2/p); both are then multiplied by 0.85.

    Attributes:
        k1: The slow gain, a scalar.
        k2: The fast gain, a scalar.
        fast_error: "LASA-mean", "LASA-max", "SA-mean", "SA-max" or "FS".
        first_ratio: M of the first step.
    """

    k1: Gains = _CONSTANT_GAINS[0]
    k2: Gains = _CONSTANT_GAINS[1]
    fast_error: str = static("LASA-mean")
    first_ratio: ArrayLike = 10
    _depth: ClassVar[int] = 1


@register_dataclass
@dataclass(frozen=True)
class LinearLinear(_AdaptsRatio):
    """Adapts H and M from the last two steps, extrapolating both error constants.

    `k1` and `k2` have shape (2,). After the first step there is no history yet, so
    `ConstantConstant(*warm_up)` proposes the second. The rest is as in `ConstantConstant`.
    """

    k1: Gains = (0.82, 0.54)
    k2: Gains = (0.94, 0.9)
    fast_error: str = static("LASA-mean")
    first_ratio: ArrayLike = 10
    warm_up: Gains = _CONSTANT_GAINS
    _depth: ClassVar[int] = 2
    _extrapolates: ClassVar[bool] = True


@register_dataclass
@dataclass(frozen=True)
class PIMR(_AdaptsRatio):
    """The multirate PI controller: `LinearLinear` without the trend in H and M.

    `k1` and `k2` have shape (2,); the rest is as in `LinearLinear`.
    """

    k1: Gains = (0.18, 0.86)
    k2: Gains = (0.34, 0.8)
    fast_error: str = static("LASA-mean")
    first_ratio: ArrayLike = 10
    warm_up: Gains = _CONSTANT_GAINS
    _depth: ClassVar[int] = 2


@register_dataclass
@dataclass(frozen=True)
class PIDMR(_AdaptsRatio):
    """The multirate PID controller, from the last three steps' errors.

    `k1` and `k2` have shape (3,), and the warm-up lasts two steps; the rest is as in
    `LinearLinear`.
    """

    k1: Gains = (0.34, 0.1, 0.78)
    k2: Gains = (0.46, 0.42, 0.74)
    fast_error: str = static("LASA-mean")
    first_ratio: ArrayLike = 10
    warm_up: Gains = _CONSTANT_GAINS
    _depth: ClassVar[int] = 3


@dataclass(frozen=True)
class _HoldsRatio(_AsInThePaper):
    """Holds M, and adapts H from the slow error alone."""

    ratio: ArrayLike = 10
    fast_error: str = static("LASA-mean")
    _exponents: ClassVar[tuple[float, ...]]

    def _check(self) -> None:
        check_numbers("ratio", self.ratio, above=0)

    def _first_ratio(self) -> ArrayLike:
        return self.ratio

    def _log_growth(self, log_errors: Array, order: int) -> Array:
        terms = [exponent * log_errors[n] for n, exponent in enumerate(self._exponents)]
        return jnp.asarray(sum(terms)) / order

    def _formula(
        self, recent: Logarithms, past: PastSteps, attempt: Attempt
    ) -> tuple[Array, Array]:
        assert attempt.ratio is not None
        log_growth = self._log_growth(recent.slow_error, attempt.slow_order)
        return _SAFETY * attempt.step * jnp.exp(log_growth), attempt.ratio


@register_dataclass
@dataclass(frozen=True)
class I(_HoldsRatio):  # noqa: E742
    """Single-rate: M stays at `ratio`, and H grows by 0.85 e0^(-1/P), e0 being the slow error."""

    _exponents: ClassVar[tuple[float, ...]] = (-1,)


@register_dataclass
@dataclass(frozen=True)
class PI(_HoldsRatio):
    """Single-rate: H grows by 0.85 e0^(-0.6/P). The paper's runs never used their second gain."""

    _exponents: ClassVar[tuple[float, ...]] = (-0.6,)


@register_dataclass
@dataclass(frozen=True)
class PID(_HoldsRatio):
    """Single-rate: H grows by 0.85 e0^(-0.49/P) e1^(0.34/P) e2^(-0.1/P), e0 being the newest."""

    _exponents: ClassVar[tuple[float, ...]] = (-0.49, 0.34, -0.1)


@register_dataclass
@dataclass(frozen=True)
class Gustafsson(_HoldsRatio):
    """Single-rate: H grows by 0.85 (H / H_before) e0^(-0.8/P) e1^(0.6/P).

    As in the paper's runs, H and e are those of each step's first attempt, even if it was rejected.
    """

    _exponents: ClassVar[tuple[float, ...]] = (-0.8, 0.6)

    def _formula(
        self, recent: Logarithms, past: PastSteps, attempt: Attempt
    ) -> tuple[Array, Array]:
        assert attempt.ratio is not None
        first_attempts = select(past.retrying, recent.without_newest(), recent.without_oldest())
        log_steps = first_attempts.step
        log_errors = first_attempts.slow_error
        with_history = (
            log_steps[0] - log_steps[1] + self._log_growth(log_errors, attempt.slow_order)
        )
        without_history = -log_errors[0] / attempt.slow_order
        log_growth = jnp.where(past.accepted_steps > 0, with_history, without_history)
        return _SAFETY * jnp.exp(log_steps[0] + log_growth), attempt.ratio

    def _remembers(self, accepted: Flag, past: PastSteps) -> Flag:
        return ~past.retrying
