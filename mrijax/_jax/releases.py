"""All that depends on the release of JAX: private imports, version tests and parameter names.

Private modules are imported when they are first needed. If a new release moves one, only the
feature that it serves stops working, and `import mrijax` does not.
"""

from collections.abc import Iterator, Sequence

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxprs_in_params
from jax.extend.source_info_util import SourceInfo


def inner_programs(equation: JaxprEqn) -> Sequence[Jaxpr | ClosedJaxpr]:
    """The programs that an equation runs: a call's body, branches in order, or a loop's parts."""
    params = equation.params
    if equation.primitive.name == "call_hi_primitive":
        return [_expanded(equation)]
    if equation.primitive.name == "while":
        return [params["cond_jaxpr"], params["body_jaxpr"]]
    if "branches" in params:
        return params["branches"]
    for name in ("call_jaxpr", "jaxpr", "program"):
        if isinstance(params.get(name), Jaxpr | ClosedJaxpr):
            return [params[name]]
    return list(jaxprs_in_params(params))


def _expanded(equation: JaxprEqn) -> ClosedJaxpr:
    """JAX 0.12 keeps some operations opaque until it lowers them."""
    bound = jax.jit(lambda *operands: equation.primitive.bind(*operands, **equation.params))
    return bound.trace(*(x.aval for x in equation.invars)).lojax.jaxpr


def is_plain_composite(equation: JaxprEqn) -> bool:
    """Whether it is one of JAX 0.12's opaque operations whose derivative is that of its body."""
    return type(equation.params.get("_prim")).__name__ == "Einsum"


def frames(source: SourceInfo) -> Iterator[tuple[str, int]]:
    """The file and line of each frame of an equation's traceback, innermost first.

    It ends where the trace began. A cached trace is shared, so frames beyond belong to whichever
    call came first.
    """
    for frame in source.traceback.frames if source.traceback else ():
        if frame.function_name.startswith("trace_to_jaxpr"):
            return
        yield frame.file_name, frame.line_num
