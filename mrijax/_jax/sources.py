"""The line of the user's code that an operation came from."""

import sysconfig
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from functools import cache
from pathlib import Path

import jax
from jax.extend.source_info_util import SourceInfo, current_name_stack, user_context

from mrijax._jax.releases import frames

_OURS = Path(__file__).parent.parent
_LIBRARIES = [
    Path(jax.__file__).parent,
    *(Path(sysconfig.get_path(name)) for name in ("stdlib", "purelib", "platlib")),
]


def user_line(sources: Iterable[SourceInfo]) -> str:
    """The innermost "file:line" outside mrijax and the installed libraries, or "" if none is.

    Args:
        sources: That of an equation, and then those of the calls around it. A library's jitted
            function holds no line of the user's, so the line is that of the call.
    """
    for source in sources:
        for file, line in frames(source):
            if _is_the_users(file):
                return f"{file}:{line}"
    return ""


def located(what: str, sources: Iterable[SourceInfo]) -> str:
    """The text, followed by "at" and the user's line if there is one."""
    line = user_line(sources)
    return f"{what} at {line}" if line else what


@cache
def _is_the_users(file: str) -> bool:
    return not any(Path(file).is_relative_to(folder) for folder in (_OURS, *_LIBRARIES))


def as_if_at(sources: Sequence[SourceInfo]) -> AbstractContextManager[None]:
    """A context in which an inlined operation is traced again with its own line and scopes."""
    names = current_name_stack()
    for source in reversed(sources):
        names += source.name_stack
    origin = sources[0]
    if len(sources) > 1:
        origin = next((one for one in sources if user_line([one])), sources[-1])
    return user_context(origin.traceback, name_stack=names)
