"""Keep communication over named axes out of a member's loops, whose lengths differ."""

from collections.abc import Callable
from math import prod
from typing import Any, TypeVar

import jax
from jax.extend import linear_util
from jax.extend.core import Jaxpr, JaxprEqn, Primitive, Var, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from mrijax._jax.rewriting import equations, rewrite
from mrijax._jax.trees import varying

T = TypeVar("T")


def axis_names(program: Jaxpr | JaxprEqn) -> set[Any]:
    """The axes of `vmap` or `shard_map` over which it communicates, or whose index it reads."""
    effects: Any = program.effects
    return {one.name for one in effects if type(one).__name__ == "NamedAxisEffect"}


def _variables(atoms: Any) -> set[Var]:
    return {atom for atom in atoms if isinstance(atom, Var)}


def lift_collectives(jaxpr: Jaxpr, constants: list[Any]) -> tuple[Jaxpr, list[Any]]:
    """Run now the collectives that read only the constants, and make constants of their results."""
    if not axis_names(jaxpr):
        return jaxpr, constants
    given, arguments = jaxpr.invars[: len(constants)], jaxpr.invars[len(constants) :]
    known, fixed, lifted, kept = set(given), [], [], []
    for equation in jaxpr.eqns:
        names = axis_names(equation)
        is_fixed = _variables(equation.invars) <= known and len(equation.effects) == len(names)
        if is_fixed:
            known.update(equation.outvars)
            fixed.append(equation)
        if is_fixed and names:
            lifted += equation.outvars
        else:
            kept.append(equation)
    values = jax.core.eval_jaxpr(_with(jaxpr, given, fixed, lifted), (), *constants)
    return _with(jaxpr, [*given, *lifted, *arguments], kept, jaxpr.outvars), [*constants, *values]


def _with(jaxpr: Jaxpr, inputs: Any, equations: list[JaxprEqn], outputs: Any) -> Jaxpr:
    return jaxpr.replace(
        invars=inputs,
        eqns=equations,
        outvars=outputs,
        effects=frozenset().union(*(one.effects for one in equations)),
        debug_info=jaxpr.debug_info.with_unknown_names(),
    )


def on_each_device(function: Callable[..., T], *trees: Any) -> T:
    """`function(*trees)`, with the types that its loops need inside a caller's `shard_map`.

    Within, every value is marked as varying over every axis of the mesh. The results vary only
    over those that an argument, or a value that the function closes over, does.
    """
    mesh = jax.sharding.get_abstract_mesh()
    if not mesh.manual_axes:
        return function(*trees)
    closed, shapes = jax.make_jaxpr(lambda: function(*varying(trees)), return_shape=True)()
    given = [varying_axes(jax.typeof(x)) for x in closed.consts]
    differing = frozenset(axis_names(closed.jaxpr)).union(*given)

    def narrowed(x: Any) -> Any:
        axes = varying_axes(jax.typeof(x))
        if axes <= differing:
            return x
        # The devices along the other axes hold copies, whose gradients will be summed.
        copies = prod(mesh.shape[name] for name in axes - differing)
        return _relabel.bind(x, axes=axes & differing, share=1 / copies)

    return jax.tree.unflatten(jax.tree.structure(shapes), map(narrowed, jaxpr_as_fun(closed)()))


def vary_constants(jaxpr: Jaxpr, constants: list[Any]) -> tuple[Jaxpr, list[Any]]:
    """Under `shard_map`, give each device its own copy of constants that all of them share.

    Where such a value meets one that varies, its gradient is summed over the devices. That must
    happen once, here, and not at each evaluation inside a loop. The program therefore only
    relabels its values, and each device keeps its own share of a gradient until the end.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes or axis_names(jaxpr):
        return jaxpr, constants
    own = [varying(x) if isinstance(x, jax.core.Tracer) else x for x in constants]
    if all(new is old for new, old in zip(own, constants, strict=True)):
        return jaxpr, constants
    if any(map(_sums_in_its_own_rule, equations(jaxpr))):
        return jaxpr, constants
    relabelling = rewrite(jaxpr, _relabel_instead)

    def call(*values: Any) -> list[Any]:
        pairs = zip(values, jaxpr.invars, strict=True)
        as_traced = (_relabel.bind(varying(x), axes=varying_axes(var.aval)) for x, var in pairs)
        return _labelled_varying(jax.core.eval_jaxpr(relabelling, (), *as_traced))

    types = [*map(jax.typeof, own), *(var.aval for var in jaxpr.invars[len(own) :])]
    return jax.make_jaxpr(call)(*types).jaxpr, own


def _labelled_varying(values: list[Any]) -> list[Any]:
    axes = frozenset(jax.sharding.get_abstract_mesh().manual_axes)
    return [_relabel.bind(x, axes=axes) for x in values]


def varying_axes(aval: Any) -> frozenset:
    """The axes of a `shard_map` over which values of this type differ."""
    return aval.manual_axis_type.varying if hasattr(aval, "manual_axis_type") else frozenset()


def _sums_in_its_own_rule(equation: JaxprEqn) -> bool:
    """Whether shared and varying values meet under a derivative rule that cannot be rewritten."""
    if equation.primitive.name not in ("custom_vjp_call", "call_hi_primitive"):
        return False
    return len({varying_axes(var.aval) for var in _variables(equation.invars)}) > 1


def _relabel_instead(equation: JaxprEqn) -> JaxprEqn:
    if rule := equation.params.get("jvp_jaxpr_fun"):

        def relabelled(*zeros: bool) -> Any:
            jaxpr, *rest = rule.call_wrapped(*zeros)
            return rewrite(jaxpr, _relabel_instead), *rest

        wrapped = linear_util.wrap_init(relabelled, debug_info=rule.debug_info)
        return equation.replace(params=equation.params | {"jvp_jaxpr_fun": wrapped})
    if equation.primitive.name != "pvary":
        return equation
    axes = varying_axes(equation.outvars[0].aval)
    return equation.replace(primitive=_relabel, params={"axes": axes})


def _relabelled_type(aval: Any, *, axes: frozenset, share: float = 1) -> Any:
    return aval.update(
        sharding=aval.sharding.update(mesh=jax.sharding.get_abstract_mesh()),
        manual_axis_type=aval.manual_axis_type.update(varying=axes),
    )


def _relabel_back(change: Any, x: Any, *, axes: frozenset, share: float = 1) -> list[Any]:
    change = change if share == 1 else share * change
    return [_relabel.bind(change, axes=varying_axes(x.aval))]


# The identity, which says over which axes its result varies. Its transpose passes back a share.
_relabel = Primitive("mrijax_relabel")
_relabel.def_impl(lambda x, **_: x)
_relabel.def_abstract_eval(_relabelled_type)
ad.deflinear2(_relabel, _relabel_back)
batching.defvectorized(_relabel)
mlir.register_lowering(_relabel, lambda _, x, **__: [x])
