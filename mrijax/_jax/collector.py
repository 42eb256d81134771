"""Keep Python's cycle collector from running while a program is built."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collector_paused() -> Iterator[None]:
    """For work that makes very many small objects and keeps nearly all, as tracing does.

    The collector would pass over them, and over all of JAX, again and again and find nothing to
    free. Objects that are in no cycle are still freed at once.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
