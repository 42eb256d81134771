"""A context in which member programs are left to XLA, and never become kernels."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_plain = ContextVar("plain_xla", default=False)


def is_plain_xla() -> bool:
    """Whether this is inside `plain_xla(True)`."""
    return _plain.get()


@contextmanager
def plain_xla(wanted: bool) -> Iterator[None]:
    """Trace or lower for XLA alone, if that is wanted."""
    token = _plain.set(wanted)
    try:
        yield
    finally:
        _plain.reset(token)
