"""Controllers that leave the fast step sizes to the fast solver.

Both are due to Reynolds, Amihere, Mitchell and Luan (arXiv:2510.14964). The constants here were
chosen by measurement, and differ from those of SUNDIALS.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.tree_util import register_dataclass
from jax.typing import ArrayLike

from mrijax._control.contract import Attempt, Proposal, check_numbers
from mrijax._jax.types import Flag, Time

# The safety factor is the one that Fish and Reynolds ran. The limits on a change of H are the usual
# ones: see Hairer, Norsett and Wanner, Solving Ordinary Differential Equations I, II.4.
_SAFETY = 0.85
_DEEPEST_CUT = 0.1
_MOST_GROWTH = 5.0
# The first step is only a cautious guess, so the second may exceed it by more.
_MOST_FIRST_GROWTH = 20.0
# This only keeps an error of zero from a negative power. It gives more than any growth allowed.
_LEAST_ERROR = 1e-20

# Before the number of fast steps in a slow one is known, it is taken to be ten.
_FIRST_FAST_TOLERANCE = 0.1
# These two bound how far one misleading estimate can move the fast tolerance, and how far many can.
_MOST_TOLERANCE_CHANGE = 20
_TIGHTEST_FAST_TOLERANCE = 1e-5
# `HTol.fast_target` holds as it stands for a fast embedding of this order.
_REFERENCE_ORDER = 4


class StepMemory(NamedTuple):
    """What the rule for H remembers from one attempt to the next."""

    step: Time  # the last proposal
    most_growth: Array  # the factor by which the next proposal may exceed the step taken


def _first_memory(first_step: Time) -> StepMemory:
    return StepMemory(first_step, most_growth=jnp.full_like(first_step, _MOST_FIRST_GROWTH))


def _adapt_slow_step(
    memory: StepMemory, attempt: Attempt, safety: ArrayLike
) -> tuple[Flag, StepMemory]:
    """The verdict, and the next H by the elementary rule for an error that goes as H^(P+1)."""
    accepted = attempt.slow_error <= 1
    error = jnp.maximum(attempt.slow_error, _LEAST_ERROR)
    growth = safety * error ** (-1 / (attempt.slow_order + 1))
    step = attempt.step * jnp.clip(growth, _DEEPEST_CUT, memory.most_growth)
    # A step that was cut short to land on a stop says nothing against the size before it, if only
    # the limit on growth keeps the next step from that size.
    was_cut_short = accepted & (attempt.step < memory.step / 2)
    is_held_back = growth > memory.most_growth
    step = jnp.where(was_cut_short & is_held_back, jnp.maximum(step, memory.step), step)
    # The step after a rejection does not grow.
    most_growth = jnp.where(accepted, _MOST_GROWTH, jnp.ones_like(step))
    return accepted, StepMemory(step, most_growth)


@register_dataclass
@dataclass(frozen=True)
class Decoupled:
    """Each scale adapts its own step, and they exchange nothing.

    Attributes:
        fast_tolerance: The tolerance of each fast step, as a fraction of `rtol` and `atol`. Below
            1, it keeps fast error out of the slow estimate.
        safety: H grows by `safety` error^(-1/(P+1)).
    """

    fast_tolerance: ArrayLike = _FIRST_FAST_TOLERANCE
    safety: ArrayLike = _SAFETY
    even_steps: ClassVar[bool] = True

    def _check(self) -> None:
        check_numbers("fast_tolerance", self.fast_tolerance, above=0)
        check_numbers("safety", self.safety, above=0)

    def init(self, first_step: Array) -> tuple[Proposal, StepMemory]:
        """The first proposal and state."""
        return Proposal(first_step, fast_tolerance=self.fast_tolerance), _first_memory(first_step)

    def update(self, state: StepMemory, attempt: Attempt) -> tuple[Array, Proposal, StepMemory]:
        """The verdict, the next proposal and the new state."""
        accepted, state = _adapt_slow_step(state, attempt, self.safety)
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

    fast_target: ArrayLike = 1.0
    safety: ArrayLike = _SAFETY
    even_steps: ClassVar[bool] = True

    def _check(self) -> None:
        check_numbers("fast_target", self.fast_target, above=0)
        check_numbers("safety", self.safety, above=0)

    def init(self, first_step: Array) -> tuple[Proposal, StepMemory]:
        """The first proposal and state."""
        fast_tolerance = jnp.minimum(_FIRST_FAST_TOLERANCE * self.fast_target, 1)
        return Proposal(first_step, fast_tolerance=fast_tolerance), _first_memory(first_step)

    def update(self, state: StepMemory, attempt: Attempt) -> tuple[Array, Proposal, StepMemory]:
        """The verdict, the next proposal and the new state."""
        accepted, state = _adapt_slow_step(state, attempt, self.safety)
        assert attempt.fast_tolerance is not None
        # The sum grows with the number of fast steps, and so with H.
        expected = attempt.fast_error * jnp.maximum(state.step / attempt.step, 1)
        target = self.fast_target * 2.0 ** (_REFERENCE_ORDER - attempt.fast_order)
        change = jnp.clip(target / expected, 1 / _MOST_TOLERANCE_CHANGE, _MOST_TOLERANCE_CHANGE)
        fast_tolerance = jnp.clip(attempt.fast_tolerance * change, _TIGHTEST_FAST_TOLERANCE, 1)
        return accepted, Proposal(state.step, fast_tolerance=fast_tolerance), state
