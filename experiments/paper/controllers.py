"""The paper's eight controllers, and a way to run them all in one compiled program."""

import dataclasses
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array, lax

import mrijax

MULTIRATE: dict[str, Any] = {
    "ConstantConstant": mrijax.ConstantConstant,
    "LinearLinear": mrijax.LinearLinear,
    "PIMR": mrijax.PIMR,
    "PIDMR": mrijax.PIDMR,
}
SINGLE_RATE: dict[str, Any] = {
    "I": mrijax.I,
    "PI": mrijax.PI,
    "PID": mrijax.PID,
    "Gustafsson": mrijax.Gustafsson,
}
_KINDS = (*MULTIRATE.values(), *SINGLE_RATE.values())


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OneOf:
    """Acts as `options[index]`. The index is a number, so a batch can mix the options."""

    index: Any
    options: tuple[Any, ...]
    fast_error: str = dataclasses.field(metadata={"static": True})
    max_rejections: ClassVar[int] = mrijax.ConstantConstant.max_rejections

    def init(self, first_step: Array) -> tuple[mrijax.Proposal, Any]:
        """The chosen controller's first proposal and state."""
        return lax.switch(self.index.astype(int), [one.init for one in self.options], first_step)

    def update(self, state: Any, attempt: mrijax.Attempt) -> tuple[Array, mrijax.Proposal, Any]:
        """The chosen controller's verdict, proposal and state."""
        branches = [lambda one=one: one.update(state, attempt) for one in self.options]
        return lax.switch(self.index.astype(int), branches)


def in_one_structure(controller: Any) -> OneOf:
    """The controller, as a pytree whose structure depends on its fast error strategy alone."""
    # The strategies other than the default are only ever run with the multirate controllers.
    usual = controller.fast_error == "LASA-mean" or type(controller) not in MULTIRATE.values()
    kinds = _KINDS if usual else tuple(MULTIRATE.values())
    index = kinds.index(type(controller))
    options = [kind(fast_error=controller.fast_error) for kind in kinds]
    options[index] = controller
    return jax.tree.map(np.float64, OneOf(index, tuple(options), controller.fast_error))
