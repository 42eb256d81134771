"""Fields of a registered dataclass that are structure, not traced numbers."""

from dataclasses import field
from typing import Any

# The metadata of a dataclass field that is structure, not a traced number.
STATIC = {"static": True}


def static(**options: Any) -> Any:  # noqa: ANN401  # It stands for a field of any type.
    """A dataclass field that is structure, not a traced number."""
    return field(metadata=STATIC, **options)
