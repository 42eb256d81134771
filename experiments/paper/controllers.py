"""The paper's eight controllers, and a way to run them all in one compiled program."""

import dataclasses
from typing import ClassVar, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import mrijax

MultirateController: TypeAlias = (
    mrijax.ConstantConstant | mrijax.LinearLinear | mrijax.PIMR | mrijax.PIDMR
)
SingleRateController: TypeAlias = mrijax.I | mrijax.PI | mrijax.PID | mrijax.Gustafsson
PaperController: TypeAlias = MultirateController | SingleRateController
SharedState = TypeVar("SharedState")  # All eight have states of one structure.

MULTIRATE: dict[str, type[MultirateController]] = {
    "ConstantConstant": mrijax.ConstantConstant,
    "LinearLinear": mrijax.LinearLinear,
    "PIMR": mrijax.PIMR,
    "PIDMR": mrijax.PIDMR,
}
SINGLE_RATE: dict[str, type[SingleRateController]] = {
    "I": mrijax.I,
    "PI": mrijax.PI,
    "PID": mrijax.PID,
    "Gustafsson": mrijax.Gustafsson,
}
_KINDS: tuple[type[PaperController], ...] = (*MULTIRATE.values(), *SINGLE_RATE.values())


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OneOf:
    """Acts as `options[index]`. The index is a number, so a batch can mix the options."""

    index: Array
    options: tuple[mrijax.Controller, ...]
    fast_error: str = dataclasses.field(metadata={"static": True})
    max_rejections: ClassVar[int] = mrijax.ConstantConstant.max_rejections

    def init(self, first_step: Array) -> tuple[mrijax.Proposal, object]:
        """The chosen controller's first proposal and state."""
        return lax.switch(self.index.astype(int), [one.init for one in self.options], first_step)

    def update(
        self, state: SharedState, attempt: mrijax.Attempt
    ) -> tuple[Array, mrijax.Proposal, SharedState]:
        """The chosen controller's verdict, proposal and state."""
        branches = [lambda one=one: one.update(state, attempt) for one in self.options]
        return lax.switch(self.index.astype(int), branches)


def in_one_structure(controller: mrijax.Controller) -> OneOf:
    """The controller, as a pytree whose structure depends on its fast error strategy alone."""
    assert isinstance(controller, PaperController)
    # The strategies other than the default are only ever run with the multirate controllers.
    usual = controller.fast_error == "LASA-mean" or type(controller) not in MULTIRATE.values()
    kinds = _KINDS if usual else tuple(MULTIRATE.values())
    index = kinds.index(type(controller))
    options = [kind(fast_error=controller.fast_error) for kind in kinds]
    options[index] = controller
    one_of = OneOf(jnp.asarray(index), tuple(options), controller.fast_error)
    return jax.tree.map(np.float64, one_of)
