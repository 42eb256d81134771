"""Let `checkify` see the user's functions inside a member's program, and nothing else there.

The solver reads past the end of a buffer and divides by zero on purpose, and discards the results.
"""

from collections.abc import Callable
from typing import ParamSpec, TypeVar, Unpack

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn, Primitive, jaxprs_in_params
from jax.interpreters import mlir

from mrijax._batching import layouts
from mrijax._batching.lowering import alone
from mrijax._batching.parameters import MemberParams
from mrijax._jax.releases import is_checked, register_check
from mrijax._jax.rewriting import rewrite

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

_SCOPE = "mrijax_user_function"


def checkable(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """The function, with its operations marked as the user's."""
    return jax.named_scope(_SCOPE)(function)


def _is_the_users(equation: JaxprEqn) -> bool:
    return _SCOPE in str(equation.source_info.name_stack)


def _hidden(equation: JaxprEqn) -> JaxprEqn:
    if not is_checked(equation.primitive) or any(jaxprs_in_params(equation.params)):
        return equation
    return equation.replace(primitive=_unchecked, params={"equation": _HiddenEquation(equation)})


class _HiddenEquation:
    """An equation as a parameter, which must be hashable."""

    def __init__(self, equation: JaxprEqn) -> None:
        self.primitive = equation.primitive
        self.params = equation.params

    def __call__(self, *operands: Array) -> list[Array]:
        return jax.tree.leaves(self.primitive.bind(*operands, **self.params))


def _as_checked(*arguments: Array, **params: Unpack[MemberParams]) -> ClosedJaxpr:
    program = params["program"]
    hidden = program.replace(jaxpr=rewrite(program.jaxpr, _hidden, _is_the_users))
    run = alone(hidden, params["loop"])
    for axis in params["axes"]:  # `checkify` cannot follow members in lockstep.
        run = layouts.one_by_one(run, axis.batched)
    return jax.make_jaxpr(run)(*arguments)


def register(member: Primitive) -> None:
    """Say how the member primitive is checked."""
    register_check(member, _as_checked)


_unchecked = Primitive("mrijax_unchecked")
_unchecked.multiple_results = True
_unchecked.def_impl(lambda *operands, equation: equation(*operands))
_unchecked.def_abstract_eval(lambda *types, equation: jax.make_jaxpr(equation)(*types).out_avals)
mlir.register_lowering(_unchecked, mlir.lower_fun(lambda *operands, equation: equation(*operands)))
