"""Mark the products of a weighted sum, in which a weight of zero stands for a term that is absent.

Zero times x is NaN if x is, so no compiler may drop such a product unasked. The mark is a named
scope, which costs nothing to trace, outlasts `vmap` and derivatives, and means nothing to XLA.
"""

from collections.abc import Iterable
from contextlib import AbstractContextManager

import jax
from jax.extend.source_info_util import SourceInfo

_SCOPE = "mrijax_weighted_sum"


def weighted_sum() -> AbstractContextManager[None]:
    """Within this, a kernel may take the product of a constant zero and anything for zero."""
    return jax.named_scope(_SCOPE)


def is_in_weighted_sum(sources: Iterable[SourceInfo]) -> bool:
    """Whether an equation, or one of the calls around it, was traced in `weighted_sum`."""
    return any(_SCOPE in str(source.name_stack) for source in sources)
