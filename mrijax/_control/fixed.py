"""No control at all."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.tree_util import register_dataclass
from jax.typing import ArrayLike

from mrijax._control.contract import Attempt, Proposal, check_numbers


@register_dataclass
@dataclass(frozen=True)
class FixedStep:
    """Steps of one size, with no error test. It needs no embedding.

    A step is still shortened to end on a stop or the last time. One that gives no finite result
    ends the solve.

    Attributes:
        step: The slow step H, a positive scalar.
        ratio: M, for fast sub-cycles of size H / M.
    """

    step: ArrayLike
    ratio: ArrayLike
    adaptive: ClassVar[bool] = False

    def _check(self) -> None:
        check_numbers("step", self.step, above=0)
        check_numbers("ratio", self.ratio, above=0)

    def init(self, first_step: Array) -> tuple[Proposal, None]:
        """The one proposal, and no state."""
        return Proposal(self.step, ratio=self.ratio), None

    def update(self, state: None, attempt: Attempt) -> tuple[Array, Proposal, None]:
        """Accept, and propose the same again."""
        return jnp.array(True), Proposal(self.step, ratio=self.ratio), None
