"""Keep communication over named axes out of a member's loops, whose lengths differ."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from math import prod
from typing import TypeVar

import jax
from jax import Array
from jax.core import AbstractValue, ShapedArray
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Primitive, Var, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jax.typing import ArrayLike

from mrijax._jax.releases import axis_names, has_fixed_rule, with_rewritten_rule
from mrijax._jax.rewriting import equations, rewrite
from mrijax._jax.trees import varying
from mrijax._jax.types import PyTree

T = TypeVar("T")


def _variables(atoms: Iterable[Var | Literal]) -> set[Var]:
    return {atom for atom in atoms if isinstance(atom, Var)}


def lift_collectives(jaxpr: Jaxpr, constants: list[ArrayLike]) -> tuple[Jaxpr, list[ArrayLike]]:
    """Run now the collectives that read only the constants, and make constants of their results."""
    if not axis_names(jaxpr):
        return jaxpr, constants
    given = jaxpr.invars[: len(constants)]
    arguments = jaxpr.invars[len(constants) :]
    known = set(given)
    fixed = []  # the equations that read only constants
    lifted = []  # the results of those among them that communicate
    kept = []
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
    rest = _with(jaxpr, [*given, *lifted, *arguments], kept, jaxpr.outvars)
    return rest, [*constants, *values]


def _with(
    jaxpr: Jaxpr, inputs: Sequence[Var], equations: list[JaxprEqn], outputs: Sequence[Var | Literal]
) -> Jaxpr:
    return jaxpr.replace(
        invars=inputs,
        eqns=equations,
        outvars=outputs,
        effects=frozenset().union(*(one.effects for one in equations)),
        debug_info=jaxpr.debug_info.with_unknown_names(),
    )


def on_each_device(function: Callable[..., T], *trees: PyTree) -> T:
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

    def narrowed(x: Array) -> Array:
        axes = varying_axes(jax.typeof(x))
        if axes <= differing:
            return x
        # The devices along the other axes hold copies, whose gradients will be summed.
        copies = prod(mesh.shape[name] for name in axes - differing)
        return _relabel.bind(x, axes=axes & differing, share=1 / copies)

    return jax.tree.unflatten(jax.tree.structure(shapes), map(narrowed, jaxpr_as_fun(closed)()))


def vary_constants(jaxpr: Jaxpr, constants: list[ArrayLike]) -> tuple[Jaxpr, list[ArrayLike]]:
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

    def call(*values: Array) -> list[Array]:
        pairs = zip(values, jaxpr.invars, strict=True)
        as_traced = (_relabel.bind(varying(x), axes=varying_axes(var.aval)) for x, var in pairs)
        return _labelled_varying(jax.core.eval_jaxpr(relabelling, (), *as_traced))

    types = [*map(jax.typeof, own), *(var.aval for var in jaxpr.invars[len(own) :])]
    return jax.make_jaxpr(call)(*types).jaxpr, own


def _labelled_varying(values: list[Array]) -> list[Array]:
    axes = frozenset(jax.sharding.get_abstract_mesh().manual_axes)
    return [_relabel.bind(x, axes=axes) for x in values]


def varying_axes(aval: AbstractValue) -> frozenset[Hashable]:
    """The axes of a `shard_map` over which values of this type differ."""
    return aval.manual_axis_type.varying if hasattr(aval, "manual_axis_type") else frozenset()


def _sums_in_its_own_rule(equation: JaxprEqn) -> bool:
    """Whether shared and varying values meet under a derivative rule that cannot be rewritten."""
    if not has_fixed_rule(equation):
        return False
    return len({varying_axes(var.aval) for var in _variables(equation.invars)}) > 1


def _relabel_instead(equation: JaxprEqn) -> JaxprEqn:
    if equation.primitive.name != "pvary":
        return with_rewritten_rule(equation, lambda rule: rewrite(rule, _relabel_instead))
    axes = varying_axes(equation.outvars[0].aval)
    return equation.replace(primitive=_relabel, params={"axes": axes})


def _relabelled_type(
    aval: ShapedArray, *, axes: frozenset[Hashable], share: float = 1
) -> ShapedArray:
    return aval.update(
        sharding=aval.sharding.update(mesh=jax.sharding.get_abstract_mesh()),
        manual_axis_type=aval.manual_axis_type.update(varying=axes),
    )


def _relabel_back(
    change: Array, x: ad.UndefinedPrimal, *, axes: frozenset[Hashable], share: float = 1
) -> list[Array]:
    change = change if share == 1 else share * change
    return [_relabel.bind(change, axes=varying_axes(x.aval))]


# The identity, which says over which axes its result varies. Its transpose passes back a share.
_relabel = Primitive("mrijax_relabel")
_relabel.def_impl(lambda x, **_: x)
_relabel.def_abstract_eval(_relabelled_type)
ad.deflinear2(_relabel, _relabel_back)
batching.defvectorized(_relabel)
mlir.register_lowering(_relabel, lambda _, x, **__: [x])
