"""Arrays of status codes that print by name."""

from typing import SupportsIndex

import numpy as np
from jax.typing import ArrayLike

from mrijax._loop.status import Status


def status_name(code: SupportsIndex) -> str:
    """The name of a status, or the number itself if it is none."""
    number = code.__index__()
    return Status(number).name if number in list(Status) else str(number)


class StatusArray(np.ndarray):
    """Status codes that print by name. Arithmetic on them gives plain arrays."""

    def __array_wrap__(  # type: ignore[override]
        self, array: np.ndarray, context: object = None, return_scalar: bool = False
    ) -> np.ndarray | np.generic:
        plain = array.view(np.ndarray)
        return plain[()] if return_scalar else plain

    def __getitem__(self, index: object) -> "StatusArray":  # type: ignore[override]
        return named(self.view(np.ndarray)[index])  # type: ignore[call-overload]

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(self.item())

    def __str__(self) -> str:
        return np.array2string(self.view(np.ndarray), formatter={"int": status_name})

    def __format__(self, specification: str) -> str:
        as_number = specification.endswith("d")
        return format(self.item() if as_number else str(self), specification)

    __repr__ = __str__


def named(codes: ArrayLike) -> StatusArray:
    """The codes as an array that prints by name."""
    return np.asarray(codes).view(StatusArray)
