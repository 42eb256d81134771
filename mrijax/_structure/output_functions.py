"""Take into a costly part the functions that only reshape its value, such as a final softplus.

A network's output is often made positive or bounded before the dynamics read it. Such a function of
g alone is as slow as g, but left outside the part it would run in every fast stage, where it may be
most of the work.
"""

from mrijax._ir.primitives import Kind, traits
from mrijax._ir.program import Operation, Program, Variable, live, walk
from mrijax._structure.part import CostlyPart

# They are smooth and monotone. A sine is not among them: that of a slow phase may be fast.
_MONOTONE = frozenset(("erf", "exp", "expm1", "log", "log1p", "logistic", "tanh"))


def with_output_functions(program: Program, part: CostlyPart, varying: set[Variable]) -> CostlyPart:
    """The part with any such functions, unless it would then hand on more numbers."""
    followers = _followers(part, varying)
    functions = [operation for operation in followers if _is_monotone(operation)]
    if not functions:
        return part
    results = [variable for operation in functions for variable in operation.outputs]
    feeding = live(followers, results, keep=lambda _: False)
    # Where g is cut into pieces, only the other pieces need to be handed on as they are.
    pieces = [operation for operation in followers if operation.name in ("slice", "split")]
    makers = [one for one in part.inside if not set(part.outputs).isdisjoint(one.outputs)]
    larger = CostlyPart.of(program, {*makers, *feeding, *pieces}, varying)
    return larger if larger.width <= part.width else part


def _followers(part: CostlyPart, varying: set[Variable]) -> list[Operation]:
    """The operations that see t and y only through g, and cannot make it rough or fast."""
    slow = set(part.outputs)
    followers = []
    for operation in part.outside:
        read = varying.intersection(operation.inputs)
        is_linear = operation.traits.linear and operation.name != "select_n"
        is_gentle = is_linear or operation.name == "mul" or _is_monotone(operation)
        is_real = all(variable.kind == "f" for variable in operation.outputs)
        if read and read <= slow and is_gentle and is_real and not operation.has_effects:
            followers.append(operation)
            slow.update(operation.outputs)
    return followers


def _is_monotone(operation: Operation) -> bool:
    """Whether it is one of the functions, or a call such as `softplus` that is made of them."""
    if operation.kind is not Kind.CUSTOM_CALL:
        return operation.name in _MONOTONE
    inner = (one for body in operation.bodies for one in walk(body))
    costly = {one.name for one in inner if one.traits.cost >= traits("exp").cost}
    return bool(costly) and costly <= _MONOTONE
