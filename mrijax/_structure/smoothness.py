"""Whether the trace of a term shows it to be free of kinks and jumps."""

from mrijax._ir.primitives import Kind
from mrijax._ir.program import Operation, flatten, walk
from mrijax._jax.hoisting import Hoisted
from mrijax._jax.shortcuts import shortcut

# These are continuous, but their slopes jump.
_KINKS = frozenset(
    (
        "abs",
        "clamp",
        "cummax",
        "cummin",
        "max",
        "min",
        "reduce_max",
        "reduce_min",
        "reduce_window_max",
        "reduce_window_min",
        "scatter-max",
        "scatter-min",
        "sort",
    )
)


def is_smooth(term: Hoisted) -> bool:
    """False unless the trace proves it, as it does not for a `softplus` that takes a maximum."""
    with shortcut("looking for kinks in f"):
        return not any(map(_may_be_rough, walk(flatten(term.jaxpr))))
    return False


def _may_be_rough(operation: Operation) -> bool:
    if operation.kind in (Kind.CALLBACK, Kind.UNKNOWN):
        return True
    reads_floats = any(variable.kind in "fc" for variable in operation.inputs)
    return reads_floats and (operation.traits.jumps or operation.name in _KINKS)
