"""Let `checkify` see the user's functions inside a member's program, and nothing else there.

The solver reads past the end of a buffer and divides by zero on purpose, and discards the results.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax._src import checkify
from jax.extend.core import ClosedJaxpr, JaxprEqn, Primitive, jaxprs_in_params
from jax.interpreters import mlir

from mrijax._batching import layouts
from mrijax._batching.lowering import Axis, alone
from mrijax._jax.rewriting import rewrite

_SCOPE = "mrijax_user_function"


def checkable(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, with its operations marked as the user's."""
    return jax.named_scope(_SCOPE)(function)


def _is_the_users(equation: JaxprEqn) -> bool:
    return _SCOPE in str(equation.source_info.name_stack)


def _hidden(equation: JaxprEqn) -> JaxprEqn:
    if equation.primitive not in checkify.error_checks or any(jaxprs_in_params(equation.params)):
        return equation
    return equation.replace(primitive=_unchecked, params={"equation": _Operation(equation)})


class _Operation:
    """An equation as a parameter, which must be hashable."""

    def __init__(self, equation: JaxprEqn) -> None:
        self.primitive, self.parameters = equation.primitive, equation.params

    def __call__(self, *operands: Any) -> list[Any]:
        return jax.tree.leaves(self.primitive.bind(*operands, **self.parameters))


def _check_member(
    *given: Any, program: ClosedJaxpr, loop: layouts.Loop | None, axes: tuple[Axis, ...], **_: Any
) -> Any:
    # Newer releases of JAX pass a context before the error.
    first = len(given) - len(program.in_avals)
    (*context, error, enabled), arguments = given[:first], given[first:]
    run = alone(program.replace(jaxpr=rewrite(program.jaxpr, _hidden, _is_the_users)), loop)
    for axis in axes:  # `checkify` cannot follow members in lockstep.
        run = layouts.one_by_one(run, axis.batched)
    check: Any = checkify.checkify_jaxpr
    return check(*context, jax.make_jaxpr(run)(*arguments), enabled, error, *arguments)


def register(member: Primitive) -> None:
    """Say how the member primitive is checked."""
    checkify.error_checks[member] = _check_member


_unchecked = Primitive("mrijax_unchecked")
_unchecked.multiple_results = True
_unchecked.def_impl(lambda *operands, equation: equation(*operands))
_unchecked.def_abstract_eval(lambda *types, equation: jax.make_jaxpr(equation)(*types).out_avals)
mlir.register_lowering(_unchecked, mlir.lower_fun(lambda *operands, equation: equation(*operands)))
