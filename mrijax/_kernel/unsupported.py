"""The one way in which the kernel declines a program."""

from jax.extend.core import JaxprEqn


class Unsupported(Exception):
    """The program holds something that a kernel does not take.

    The message is a noun phrase, which completes "a kernel does not take ...".
    """

    def __init__(self, what: str) -> None:
        super().__init__(what)
        # The offending equation, and then the calls and loops around it, from the inside out.
        # The list is empty if the cause is the machine, or the program as a whole.
        self.equations: list[JaxprEqn] = []
