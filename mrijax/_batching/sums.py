"""Let a kernel take the sum over its members, where that is all that becomes of a large result.

The gradient by shared weights is such a sum. `_kernel/rules/pooling.py` says what is gained.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import cast

import jax
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Primitive, Var, jaxpr_as_fun
from jax.extend.mlir import ir
from jax.interpreters import mlir

from mrijax._batching import lowering
from mrijax._batching.parameters import MemberParams
from mrijax._jax.collector import collector_paused
from mrijax._jax.shortcuts import shortcut
from mrijax._kernel.choice import suits_a_kernel
from mrijax._kernel.rules.pooling import Pooled, pool
from mrijax._kernel.targets import cpu
from mrijax._kernel.unsupported import Unsupported


@collector_paused()
def with_pooled_sums(function: Callable[[], Sequence[Array]]) -> list[Array]:
    """`function()`, in a program that is being lowered for a CPU and will not be transformed."""
    closed = jax.make_jaxpr(function)()
    jaxpr = closed.jaxpr
    for equation in closed.jaxpr.eqns:
        if equation.primitive.name == "mrijax_member":
            with shortcut("pooling a sum over members"):
                jaxpr = _with_sums_inside(jaxpr, equation)
    return jaxpr_as_fun(ClosedJaxpr(jaxpr, closed.consts))()


def _sums_of(jaxpr: Jaxpr, member: JaxprEqn) -> dict[int, list[JaxprEqn]]:
    """For each result that is only summed over all the members, the equations that do so."""
    atoms = [*jaxpr.outvars, *(x for equation in jaxpr.eqns for x in equation.invars)]
    reads = Counter(x for x in atoms if isinstance(x, Var))
    sums = {
        equation.invars[0]: equation
        for equation in jaxpr.eqns
        if equation.primitive.name == "reduce_sum" and isinstance(equation.invars[0], Var)
    }
    found = {}
    for result, x in enumerate(member.outvars):
        axes = len(member.params["axes"])
        chain = []
        while reads[x] == 1 and x in sums and all(axis < axes for axis in sums[x].params["axes"]):
            chain.append(sums[x])
            axes -= len(sums[x].params["axes"])
            (x,) = sums[x].outvars
        if chain and not axes:
            found[result] = chain
    return found


def _with_sums_inside(jaxpr: Jaxpr, member: JaxprEqn) -> Jaxpr:
    params = cast(MemberParams, member.params)
    is_fit = params["loop"] is None and not member.effects and not lowering.is_empty(params)
    may_be_kernel = lowering.asks_for_a_kernel(params) or not lowering.is_left_to_xla(params)
    sums = _sums_of(jaxpr, member) if is_fit and may_be_kernel else {}
    pooled = pool(params["program"], sums) if sums else None
    if pooled is None or not pooled.results:
        return jaxpr
    outputs = list(member.outvars)
    for result in pooled.results:
        (outputs[result],) = sums[result][-1].outvars
    fused = member.replace(
        primitive=_pooled_member,
        outvars=outputs,
        params={
            "member": member.primitive,
            "params": tuple(params.items()),
            "pooled": pooled,
            "types": tuple(x.aval for x in outputs),
        },
    )
    dropped = {id(one) for result in pooled.results for one in sums[result]}
    kept = [fused if one is member else one for one in jaxpr.eqns if id(one) not in dropped]
    return jaxpr.replace(eqns=kept)


def _lower(
    context: mlir.LoweringRuleContext,
    *arguments: ir.Value,
    member: Primitive,
    params: tuple[tuple[str, object], ...],
    pooled: Pooled,
    types: tuple[ShapedArray, ...],
) -> Sequence[ir.Value]:
    own = cast(MemberParams, dict(params))
    if not lowering.is_exported(context):
        with shortcut("building a kernel", Unsupported):
            if suits_a_kernel(pooled.usage):
                return cpu.lower_pooled(context, arguments, own["program"], own["axes"], pooled)

    def sum_afterwards(*given: Array) -> list[Array]:
        batch = tuple(range(len(own["axes"])))
        results = member.bind(*given, **own)
        return [x.sum(batch) if k in pooled.results else x for k, x in enumerate(results)]

    return mlir.lower_fun(sum_afterwards)(context, *arguments)


_pooled_member = Primitive("mrijax_pooled_member")
_pooled_member.multiple_results = True
_pooled_member.def_abstract_eval(lambda *_, types, **__: list(types))
mlir.register_lowering(_pooled_member, _lower)
