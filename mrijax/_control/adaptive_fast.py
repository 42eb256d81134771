"""Controllers that leave the fast step sizes to the fast solver.

Both are due to Reynolds, Amihere, Mitchell and Luan (arXiv:2510.14964). The constants here were
chosen by measurement, and differ from those of SUNDIALS.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.tree_util import register_dataclass

from mrijax._control.contract import Attempt, Proposal, check_numbers

_SAFETY = 0.85
_SHRINK, _GROW, _FIRST_GROWTH = 0.1, 5.0, 20.0
_TIGHTEST_FAST_TOLERANCE = 1e-5


class Trend(NamedTuple):
    """What the slow rule remembers."""

    step: Array  # the last proposal
    growth: Array  # how much the next may exceed it


def _first_trend(first_step: Array) -> Trend:
    return Trend(first_step, jnp.full_like(first_step, _FIRST_GROWTH))


def _slow_rule(trend: Trend, attempt: Attempt, safety: Any) -> tuple[Array, Trend]:
    accepted = attempt.slow_error <= 1
    factor = safety * jnp.maximum(attempt.slow_error, 1e-20) ** (-1 / (attempt.slow_order + 1))
    step = attempt.step * jnp.clip(factor, _SHRINK, trend.growth)
    # A step that was cut short to land on a stop says nothing against the size before it.
    cut_short = accepted & (attempt.step < trend.step / 2) & (factor >= 1)
    step = jnp.where(cut_short & (factor > trend.growth), jnp.maximum(step, trend.step), step)
    return accepted, Trend(step, jnp.where(accepted, _GROW, jnp.ones_like(step)))


@register_dataclass
@dataclass(frozen=True)
class Decoupled:
    """Each scale adapts its own step, and they exchange nothing.

    Attributes:
        fast_tolerance: The tolerance of each fast step, as a fraction of `rtol` and `atol`. Below
            1, it keeps fast error out of the slow estimate.
        safety: H grows by `safety` error^(-1/(P+1)).
    """

    fast_tolerance: Any = 0.1
    safety: Any = _SAFETY
    even_steps: ClassVar[bool] = True

    def _check(self) -> None:
        check_numbers("fast_tolerance", self.fast_tolerance, above=0)
        check_numbers("safety", self.safety, above=0)

    def init(self, first_step: Array) -> tuple[Proposal, Trend]:
        """The first proposal and state."""
        return Proposal(first_step, fast_tolerance=self.fast_tolerance), _first_trend(first_step)

    def update(self, state: Trend, attempt: Attempt) -> tuple[Array, Proposal, Trend]:
        """The verdict, the next proposal and the new state."""
        accepted, state = _slow_rule(state, attempt, self.safety)
        return accepted, Proposal(state.step, fast_tolerance=self.fast_tolerance), state


@register_dataclass
@dataclass(frozen=True)
class HTol:
    """Adapts H, and the fast tolerance so that the fast errors of a slow step sum to a target.

    Attributes:
        fast_target: That sum, in units of the tolerance, for a fast embedding of order p = 4. It is
            multiplied by 2^(4 - p), since the lower the order, the more an estimate overstates.
        safety: H grows by `safety` error^(-1/(P+1)).
    """

    fast_target: Any = 1.0
    safety: Any = _SAFETY
    even_steps: ClassVar[bool] = True

    def _check(self) -> None:
        check_numbers("fast_target", self.fast_target, above=0)
        check_numbers("safety", self.safety, above=0)

    def init(self, first_step: Array) -> tuple[Proposal, Trend]:
        """The first proposal and state."""
        fast_tolerance = jnp.minimum(0.1 * self.fast_target, 1)
        return Proposal(first_step, fast_tolerance=fast_tolerance), _first_trend(first_step)

    def update(self, state: Trend, attempt: Attempt) -> tuple[Array, Proposal, Trend]:
        """The verdict, the next proposal and the new state."""
        accepted, state = _slow_rule(state, attempt, self.safety)
        # The sum grows with the number of fast steps, and so with H.
        expected = attempt.fast_error * jnp.maximum(state.step / attempt.step, 1)
        target = self.fast_target * 2.0 ** (4 - attempt.fast_order)
        change = jnp.clip(target / expected, 1 / 20, 20)
        fast_tolerance = jnp.clip(attempt.fast_tolerance * change, _TIGHTEST_FAST_TOLERANCE, 1)
        return accepted, Proposal(state.step, fast_tolerance=fast_tolerance), state
