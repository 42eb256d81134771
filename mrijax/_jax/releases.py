"""All that depends on the release of JAX: private imports, version tests and parameter names.

Private modules are imported when they are first needed. If a new release moves one, only the
feature that it serves stops working, and `import mrijax` does not.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from types import ModuleType
from typing import Protocol

import jax
from jax import Array
from jax.extend import linear_util
from jax.extend.core import (
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    Primitive,
    jaxpr_as_fun,
    jaxprs_in_params,
)
from jax.extend.source_info_util import SourceInfo
from jax.interpreters.mlir import ModuleContext

from mrijax._jax.types import Params, PyTree


class AxisData(Protocol):
    """What a batching rule is told of its `vmap`. JAX keeps the class private."""

    name: Hashable
    size: int
    spmd_name: Hashable
    explicit_mesh_axis: tuple[Hashable, ...] | None


class PartialTrace(Protocol):
    """What a rule for partial evaluation is given. JAX keeps the class private."""

    parent_trace: jax.core.Trace

    def default_process_primitive(
        self, primitive: Primitive, tracers: Sequence[jax.core.Tracer], params: Params
    ) -> Sequence[Array]:
        """Record the primitive whole, with all its results unknown."""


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
    bound = jax.jit(lambda *operands: equation.primitive.bind(*operands, **equation.params))
    return bound.trace(*(x.aval for x in equation.invars)).lojax.jaxpr


def with_values_or_inputs(program: Jaxpr | ClosedJaxpr) -> Jaxpr | ClosedJaxpr:
    """The program, with its constants as its first arguments if it does not hold their values.

    In JAX 0.10 the `jaxpr` of a closed program has lost them. In JAX 0.12 it keeps them.
    """
    if isinstance(program, Jaxpr) and len(getattr(program, "consts", ())) < len(program.constvars):
        return program.replace(constvars=[], invars=[*program.constvars, *program.invars])
    return program


def expanded(program: ClosedJaxpr) -> ClosedJaxpr:
    """The program as it will be lowered. Until then, JAX 0.12 keeps some operations opaque."""
    if not program.jaxpr.is_high:
        return program
    return jax.jit(jaxpr_as_fun(program)).trace(*program.in_avals).lojax.jaxpr


def keep_whole(primitive: Primitive) -> None:
    """Stop JAX from expanding a primitive for the sake of opaque operations in its parameters."""
    primitive.is_high = lambda *_, **__: False  # type: ignore[method-assign]


def is_plain_composite(equation: JaxprEqn) -> bool:
    """Whether it is one of JAX 0.12's opaque operations whose derivative is that of its body."""
    return type(equation.params.get("_prim")).__name__ == "Einsum"


def scan_counts(params: Params) -> tuple[int, int]:
    """How many of a `scan`'s operands are constants, and how many are carried."""
    if "ft_in" in params:  # JAX 0.12
        constants, carried, _ = params["ft_in"].unpack()
        return len(constants), len(carried)
    return params["num_consts"], params["num_carry"]


def has_fixed_rule(equation: JaxprEqn) -> bool:
    """Whether it has a derivative rule of its own that `with_rewritten_rule` cannot reach."""
    return equation.primitive.name in ("custom_vjp_call", "call_hi_primitive")


def with_rewritten_rule(equation: JaxprEqn, rewrite: Callable[[Jaxpr], Jaxpr]) -> JaxprEqn:
    """The equation, where any `custom_jvp` rule will be rewritten when it comes to be traced."""
    rule = equation.params.get("jvp_jaxpr_fun")
    if rule is None:
        return equation

    def rewritten(*zeros: bool) -> tuple[object, ...]:
        jaxpr, *rest = rule.call_wrapped(*zeros)
        return rewrite(jaxpr), *rest

    wrapped = linear_util.wrap_init(rewritten, debug_info=rule.debug_info)
    return equation.replace(params=equation.params | {"jvp_jaxpr_fun": wrapped})


def is_only_transposable(equation: JaxprEqn) -> bool:
    """Whether it is the tangent of a `custom_vjp`, which can be transposed but not run."""
    return equation.primitive.name in ("custom_lin", "call_hi_primitive_linearized")


def axis_names(program: Jaxpr | JaxprEqn) -> set[Hashable]:
    """The axes of `vmap` or `shard_map` over which it communicates, or whose index it reads."""
    return {
        one.name  # type: ignore[attr-defined]
        for one in program.effects
        if type(one).__name__ == "NamedAxisEffect"
    }


def frames(source: SourceInfo) -> Iterator[tuple[str, int]]:
    """The file and line of each frame of an equation's traceback, innermost first.

    It ends where the trace began. A cached trace is shared, so frames beyond belong to whichever
    call came first.
    """
    if source.traceback is None:
        return
    for frame in source.traceback.frames:
        if frame.function_name.startswith("trace_to_jaxpr"):
            return
        yield frame.file_name, frame.line_num


def jvp_program(
    program: ClosedJaxpr, moving: Sequence[bool], wanted: Sequence[bool]
) -> tuple[ClosedJaxpr, list[bool]]:
    """The forward derivative, and which results have a tangent. The wanted ones always do."""
    from jax._src.interpreters.ad import jvp_jaxpr

    derivative, reached = jvp_jaxpr(program, moving, wanted)
    return derivative, list(reached)


def batch_program(
    program: ClosedJaxpr, axis: AxisData, batched: Sequence[bool], wanted: Sequence[bool]
) -> tuple[ClosedJaxpr, list[bool]]:
    """The program under `vmap`, and which results have the axis. The wanted ones always do."""
    from jax._src.interpreters.batching import batch_jaxpr

    vectorised, reached = batch_jaxpr(program, axis, tuple(batched), tuple(wanted))
    return vectorised, list(reached)


def register_check(primitive: Primitive, trace: Callable[..., ClosedJaxpr]) -> None:
    """Have `checkify` check the primitive by checking `trace(*operands, **params)` in its place.

    If the release has moved the table of rules, `checkify` does not look inside the primitive.
    """
    try:
        from jax._src.checkify import checkify_jaxpr, error_checks
    except ImportError:
        return
    check: Callable[..., PyTree] = checkify_jaxpr

    def rule(*given: Array, **params: PyTree) -> PyTree:
        # Newer releases pass a context before the error.
        first = len(given) - len(params["program"].in_avals)
        *context, error, enabled = given[:first]
        operands = given[first:]
        return check(*context, trace(*operands, **params), enabled, error, *operands)

    error_checks[primitive] = rule


def is_checked(primitive: Primitive) -> bool:
    """Whether `checkify` has a rule for the primitive."""
    from jax._src.checkify import error_checks

    return primitive in error_checks


def mlir_dialects() -> tuple[ModuleType, ModuleType]:
    """The bindings of MLIR's `func` and `stablehlo`, which JAX exports with no promise."""
    from jax.extend.mlir.dialects import func, stablehlo

    return func, stablehlo


def keeps_tuples(module: ModuleContext) -> bool:
    """Whether a call keeps its tuples. On several devices, releases before 0.12 take them apart."""
    one_device = getattr(module.axis_context, "num_devices", None) == 1
    return one_device or jax.__version_info__ >= (0, 12)
