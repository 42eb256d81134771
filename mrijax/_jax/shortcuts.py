"""A fault in a shortcut must neither fail a solve nor go unseen."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from traceback import extract_tb

import jax


class ShortcutWarning(RuntimeWarning):
    """One of mrijax's optimisations failed in a way that it should not have."""


@contextmanager
def shortcut(name: str, *declined: type[Exception]) -> Iterator[None]:
    """Leave the block at any exception, so that the general path that follows it runs.

    Args:
        name: What the block does, such as "building a kernel".
        declined: The exceptions by which the shortcut says that it does not apply. Any other is
            a bug of ours, and is reported by a warning.
    """
    try:
        yield
    except declined:
        pass
    except Exception as error:
        # Python shows a warning once for each text, so the text names the place of the fault and
        # leaves out the exception's message, whose shapes and values differ from call to call.
        place = extract_tb(error.__traceback__)[-1]
        warnings.warn(
            f"mrijax met a bug of its own while {name}: {type(error).__name__} at "
            f"{place.filename}:{place.lineno}, with JAX {jax.__version__}. It took the general "
            "path instead, which gives the same answer but may be slower. Please report this to "
            "mrijax's issue tracker, with the traceback that `python -W error::RuntimeWarning` "
            "prints.",
            ShortcutWarning,
            stacklevel=1,
        )
