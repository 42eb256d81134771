"""Work out a repeated operation on large arrays once. The graph does so for scalars by itself."""

from typing import Any

import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal

IDENTITIES = frozenset(
    """copy mrijax_anyone mrijax_relabel name optimization_barrier pvary reshard
    sharding_constraint stop_gradient""".split()  # noqa: SIM905
)
_COSTLY = frozenset(("dot_general", "fft", "reduce_sum"))


def without_repeats(jaxpr: Jaxpr) -> tuple[list[JaxprEqn], list[Any]]:
    """The equations and results, where a repeat reads the first of its kind."""
    if _COSTLY.isdisjoint(equation.primitive.name for equation in jaxpr.eqns):
        return jaxpr.eqns, list(jaxpr.outvars)
    first: dict[Any, Any] = {}
    renamed: dict[Any, Any] = {}

    def current(x: Any) -> Any:
        return x if type(x) is Literal else renamed.get(x, x)

    equations = []
    for equation in jaxpr.eqns:
        operands = same = [*map(current, equation.invars)]
        if equation.primitive.name not in IDENTITIES:
            same = first.setdefault(_meaning(equation, operands), equation.outvars)
        if same is equation.outvars:
            equations.append(equation.replace(invars=operands))
        else:
            renamed.update(zip(equation.outvars, same, strict=True))
    return equations, [*map(current, jaxpr.outvars)]


def _meaning(equation: JaxprEqn, operands: list[Any]) -> Any:
    """A key that equations share only if their results are equal."""
    literals: list[Any] = [x for x in operands if type(x) is Literal]
    is_dropped = any(type(x).__name__ == "DropVar" for x in equation.outvars)
    if is_dropped or any(x.aval.shape for x in literals):
        return equation
    named = (_bits(x) if type(x) is Literal else x for x in operands)
    key = equation.primitive, tuple(named), tuple(equation.params.items())
    try:
        hash(key)
    except TypeError:
        return equation
    return key


def _bits(x: Any) -> tuple[Any, bytes]:
    return x.aval.dtype, np.asarray(x.val, x.aval.dtype).tobytes()
