"""What the kernel reads of the member primitive's parameters, which a higher layer defines."""

from typing import Protocol


class LoopLike(Protocol):
    """Says that the program is the body of a loop.

    Its arguments are constants, then the state, then buffers. Its results are the last two. The
    loop goes on while the first leaf of the state is true.
    """

    @property
    def constants(self) -> int: ...

    @property
    def states(self) -> int: ...


class AxisLike(Protocol):
    """One `vmap` around the program: its length, and which arguments it runs over."""

    @property
    def size(self) -> int: ...

    @property
    def batched(self) -> tuple[bool, ...]: ...
