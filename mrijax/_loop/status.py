"""How a solve ended."""

from enum import IntEnum

import jax.numpy as jnp
from jax import Array

from mrijax._fast.contract import Fault
from mrijax._jax.trees import count


class Status(IntEnum):
    """The codes in `Solution.status`. Only `SUCCESS` and `EVENT` count as success.

    Examples:
        >>> Status(2)
        Status.MAX_STEPS
    """

    SUCCESS = 0
    EVENT = 1
    MAX_STEPS = 2
    MAX_FAST_STEPS = 3
    STEP_TOO_SMALL = 4
    NOT_FINITE = 5
    NEWTON_FAILED = 6
    TOO_MANY_REJECTIONS = 7
    TOLERANCE_TOO_SMALL = 8
    BAD_START = 9
    BAD_TIMES = 10
    BAD_OPTION = 11
    NOT_VERIFIED = 12
    CHATTERING = 13
    EVENTS_PILED_UP = 14
    MAX_EVENTS = 15

    def __repr__(self) -> str:
        return f"Status.{self.name}"

    def __str__(self) -> str:
        return self.name


def first_that_holds(*cases: tuple[Array | bool, Array | Status]) -> Array:
    """The status of the first true condition, or `SUCCESS`."""
    status = count(Status.SUCCESS.value)
    for condition, code in reversed(cases):
        status = jnp.where(condition, code.value if isinstance(code, Status) else code, status)
    return status


def status_of(fault: Array) -> Array:
    """The status of a solve that a fault has ended."""
    return first_that_holds(
        (fault == Fault.NOT_FINITE.value, Status.NOT_FINITE),
        (fault == Fault.FAST_STEP_TOO_SMALL.value, Status.STEP_TOO_SMALL),
        (fault == Fault.FAST_BUDGET.value, Status.MAX_FAST_STEPS),
        (fault == Fault.NEWTON.value, Status.NEWTON_FAILED),
    )
